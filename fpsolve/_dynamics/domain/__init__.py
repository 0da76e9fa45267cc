"""The part of the state space that paths can reach from the start."""
