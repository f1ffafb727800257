"""The real sets that the manual quotes, each built from its public source."""
