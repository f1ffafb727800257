"""Deciding what a file's arrays and columns are for."""
