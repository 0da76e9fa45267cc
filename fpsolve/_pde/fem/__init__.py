"""Elements, spaces, and the generator's matrix."""
