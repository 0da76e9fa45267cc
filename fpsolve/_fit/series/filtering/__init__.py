"""The Gaussian filter, which predicts each row of a series from those before it."""
