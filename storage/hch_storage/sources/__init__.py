"""Readers for users' files and arrays. Every format comes back as a `Source` of lazy `Column`s."""
