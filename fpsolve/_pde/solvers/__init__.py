"""Linear systems, eigenpairs and evolution in time."""
