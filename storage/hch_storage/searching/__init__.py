"""The parts of searching a stored run: its ids and labels, filters, and its vectors."""
