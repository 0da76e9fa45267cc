"""The likelihood of independent draws from the stationary density."""
