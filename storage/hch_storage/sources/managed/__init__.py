"""Folders whose own records say which rows they hold: Delta Lake, Iceberg and saved Hugging Face sets."""
