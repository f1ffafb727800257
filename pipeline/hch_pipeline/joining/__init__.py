"""The near pairs of a whole corpus, list by list: for `dedup`, and for a search of every stored row."""
