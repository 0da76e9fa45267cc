"""True answers. Nothing here imports fpsolve."""
