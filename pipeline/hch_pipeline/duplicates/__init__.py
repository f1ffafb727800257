"""The parts of `hch dedup`."""
