"""Searching a run in tasks: a batch of queries against a stretch of its rows."""
