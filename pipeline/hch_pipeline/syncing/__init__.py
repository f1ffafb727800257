"""Bringing a run level with its source: what has changed there, and making that the next version."""
