"""Files that HCH writes for other programs."""
