"""What happens to one path now and then. Numba compiles it once, for all models."""
