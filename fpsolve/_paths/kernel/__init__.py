"""The only code that is generated for a model: one step of a pack of paths."""
