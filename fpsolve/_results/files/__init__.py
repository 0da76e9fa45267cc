"""A result on disk: written atomically, for other programs too, and read back."""
