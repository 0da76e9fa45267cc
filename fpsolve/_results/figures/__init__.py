"""Figures. The module named after a question has its `pictures(result)`."""
