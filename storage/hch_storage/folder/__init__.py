"""The run folder: its versions, and reading and changing them. docs/run-format.md describes it."""
