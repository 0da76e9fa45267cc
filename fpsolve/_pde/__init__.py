"""Finite elements: the Fokker-Planck equation and Dynkin's equations."""

from fpsolve._pde.first_exit import exit
from fpsolve._pde.preview import mesh
from fpsolve._pde.stationary import density
from fpsolve._pde.transient import evolve

__all__ = ["density", "evolve", "exit", "mesh"]
