"""A posteriori errors of the quantities."""
