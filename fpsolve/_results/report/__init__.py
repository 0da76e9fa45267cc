"""A result as tables, in plain text and as a page of HTML."""
