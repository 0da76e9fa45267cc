"""One question over a range or a grid of parameters."""

QUESTIONS = ("density", "exit", "evolve", "transition", "action", "simulate", "stability", "fit")
MOST_POINTS = 1_000_000  # every rank holds every row
