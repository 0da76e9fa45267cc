"""A domain to a tagged, curved mesh."""
