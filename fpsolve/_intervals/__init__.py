"""Proving the sign of a formula on a region."""
