"""Run the command, or a user's script, with a fault on one rank: failing.py FAULT RANK [WORDS...]."""

import sys

from mpi4py import MPI

import fpsolve
from fpsolve import _parallel
from fpsolve._cli import main
from fpsolve._pde.solvers.linear import LinearSolver

fault, rank = sys.argv.pop(1), int(sys.argv.pop(1))


def fail(*arguments, **keywords):
    """The other ranks are on their way into a collective solve."""
    raise {"memory": MemoryError, "refusal": fpsolve.InputError, "bug": ZeroDivisionError}[fault]("planted")


_parallel._ROLL_CALL_SECONDS = 0.5
if MPI.COMM_WORLD.rank == rank:
    LinearSolver.solve = fail
if sys.argv[1:]:
    sys.exit(main())
fpsolve.density(fpsolve.Problem(dx="-x*dt + dW", start={"x": 0}))
