"""The flow of the drift: equilibria, orbits and their stability."""
