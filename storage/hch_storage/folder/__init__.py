"""The run folder: its record, and reading and filling it."""
