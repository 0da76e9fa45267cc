"""One question over a range or a grid of parameters."""
