"""The public questions: each checks its input, runs a method or two, and returns a Result."""
