"""The likelihood of a time series."""
