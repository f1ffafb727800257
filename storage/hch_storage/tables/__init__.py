"""Columns, tables and sources, which the readers and the run folder both give."""
