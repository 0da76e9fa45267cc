"""Jumps: where they leave from, where they land, and which are refused."""
