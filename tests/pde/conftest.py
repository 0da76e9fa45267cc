from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.generator import Generator
from fpsolve._pde.estimate.errors import Errors
from fpsolve._pde.problems.exit.first_exit import FirstExit
from fpsolve._pde.problems.preview import first_discretisation
from fpsolve._pde.problems.stationary import Stationary
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._settings import Settings


@pytest.fixture
def on_one_mesh():
    """The assessment and the errors on a problem's first mesh, in its own box or within given bounds."""

    def assess(problem, bounds=None, **options):
        settings, exits = Settings(MPI.COMM_SELF, **options), bool(problem.exit_names)
        region, discretisation = Region(Generator(problem), exits), first_discretisation(problem, settings)
        question = (
            FirstExit(region, settings, frozenset(), False) if exits else Stationary(region, settings, None)
        )
        if bounds is not None:
            discretisation = question.discretise(replace(discretisation.box, bounds=np.array(bounds)))
        assessment = question.assess(discretisation, Solvers(question.budget, {}), frozenset(), frozenset())
        return assessment, Errors.of(assessment.goals, discretisation.high, None, smooth=False)

    return assess
