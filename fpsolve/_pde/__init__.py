"""Finite elements: the Fokker-Planck equation and Dynkin's equations."""

from fpsolve._pde.problems.first_exit import exit
from fpsolve._pde.problems.preview import mesh
from fpsolve._pde.problems.stationary import density
from fpsolve._pde.problems.transient import evolve

__all__ = ["density", "evolve", "exit", "mesh"]
