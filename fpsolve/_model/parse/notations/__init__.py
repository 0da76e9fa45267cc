"""Other ways of writing a model: each is read, or refused with its spelling here."""
