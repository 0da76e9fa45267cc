"""Densities, exit times and exit probabilities of stochastic differential equations."""
