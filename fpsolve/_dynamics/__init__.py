"""What the SDE does, found without a mesh and without sample paths."""
