"""Small runs that find out how to make the large one: its step, its length, and whether it can work."""
