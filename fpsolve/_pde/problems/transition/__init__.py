"""Transition path theory between the sets that paths visit."""
