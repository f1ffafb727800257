"""The strongest libraries, and HCH, behind one interface. Each builds on one thread."""
