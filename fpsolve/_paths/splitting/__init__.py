"""Rare events by splitting: paths that make progress are copied, and each copy counts for less."""
