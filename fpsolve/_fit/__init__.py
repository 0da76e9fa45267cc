"""Estimating parameters from data, by maximum likelihood."""
