"""Single stored objects: where they are, their checksums, and who may write them."""
