"""Finite elements: the Fokker-Planck equation and Dynkin's equations."""

# ruff: noqa: E402
from fpsolve._libraries import check_dolfinx

check_dolfinx()  # before any module imports it

from fpsolve._pde.problems.density_answer import density
from fpsolve._pde.problems.in_a_frame import evolve, exit, exit_densities
from fpsolve._pde.problems.preview import mesh
from fpsolve._pde.problems.transition.transition_answer import transition
from fpsolve._pde.solvers.options import reviewed

__all__ = ["density", "evolve", "exit", "exit_densities", "mesh", "reviewed", "transition"]
