"""Monte Carlo: the same questions, answered from sample paths. Nothing here depends on a PDE or its mesh."""

from fpsolve._paths.questions.check import check
from fpsolve._paths.questions.density import density
from fpsolve._paths.questions.evolve import evolve
from fpsolve._paths.questions.exit import exit
from fpsolve._paths.questions.simulate import simulate

__all__ = ["check", "density", "evolve", "exit", "simulate"]
