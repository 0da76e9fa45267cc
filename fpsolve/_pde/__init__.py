"""Finite elements: the Fokker-Planck equation and Dynkin's equations."""

# First, since PyPI's PETSc and DOLFINx find MPI's library only once mpi4py has loaded it.
from mpi4py import MPI  # noqa: F401  # isort: skip

from fpsolve._pde.problems.density_answer import density
from fpsolve._pde.problems.in_a_frame import evolve, exit, exit_densities
from fpsolve._pde.problems.preview import mesh
from fpsolve._pde.problems.transition.transition_answer import transition
from fpsolve._pde.solvers.options import reviewed

__all__ = ["density", "evolve", "exit", "exit_densities", "mesh", "reviewed", "transition"]
