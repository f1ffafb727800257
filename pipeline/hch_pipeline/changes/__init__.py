"""What `add`, `remove` and a new training share: storing rows, carrying changes over, and drift."""
