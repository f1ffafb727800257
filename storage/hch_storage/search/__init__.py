"""Searching a stored run: filters, ids, rescoring and hits."""
