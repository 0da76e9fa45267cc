"""The figures of each question."""
