"""Opening and checking what the user names."""
