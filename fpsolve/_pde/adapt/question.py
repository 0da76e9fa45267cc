"""What the refinement loop needs of a question, and what it gets back from one mesh."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from fpsolve._answer import PDE_PROBABILITY_FLOOR
from fpsolve._arrays import Array
from fpsolve._dynamics.domain.region import Region
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import QuantityOfInterest
from fpsolve._pde.budget import Budget
from fpsolve._pde.discretisation import Discretisation, discretise
from fpsolve._pde.estimate.errors import Goal
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._pde.truncation.box import Box
from fpsolve._settings import Settings

type Quantities = frozenset[QuantityOfInterest]
type Face = tuple[int, int]  # the side, 0 or 1, and the axis


@dataclass(frozen=True)
class Assessment:
    discretisation: Discretisation
    goals: Mapping[QuantityOfInterest, Goal]
    # By cell (cells, nodes), under the names that files know: at the higher degree, and at the lower.
    fields: Mapping[str, Array]
    coarser: Mapping[str, Array]
    densities: Collection[str]
    measures: Array  # by cell and at the higher degree, what the errors are weighed with
    arrays: Mapping[str, Array] = field(default_factory=dict)
    infinite: Quantities = frozenset()


@dataclass(frozen=True)
class Question(ABC):
    region: Region
    settings: Settings

    name: ClassVar[str]
    may_diverge: ClassVar = True  # whether a quantity can be infinite
    oscillations_travel: ClassVar = False  # whether those at the truncation are made elsewhere
    # Unknowns times linear solves, after which optional goals are given up.
    optional_work: ClassVar = math.inf
    # The same, after which refinement in space is given up if it gets no nearer to a first digit.
    blind_work: ClassVar = math.inf

    @abstractmethod
    def assess(
        self, discretisation: Discretisation, solvers: Solvers, infinite: Quantities, abandoned: Quantities
    ) -> Assessment:
        """Solve at both degrees. Quantities that are `infinite` or `abandoned` may be left out."""

    def diverging(self, quantity: QuantityOfInterest, face: Face, assessment: Assessment) -> Quantities:
        """All that is infinite, given that a quantity grows without bound as a face of the box moves out."""
        return frozenset([quantity])

    def check_growth(self, box: Box, grown: Box) -> None:  # noqa: B027
        """Raise if the need for a wider box shows that there is no answer."""

    def covered(self, box: Box) -> Box | None:
        """A box with a cover of the density, if the question has a way to find one."""
        return None

    @property
    def is_smooth(self) -> bool:
        """Whether nothing in the problem can cause a singularity."""
        return False

    @property
    def grades_corners(self) -> bool:
        """Whether a corner of the boundary gets extra levels whenever its cell is split."""
        return True

    @property
    def depends_on_start(self) -> bool:
        return True

    @property
    def problem(self) -> Problem:
        return self.region.whole

    @property
    def floor(self) -> float:
        """The least size that a probability's tolerance is relative to."""
        return self.settings.floor or PDE_PROBABILITY_FLOOR

    @property
    def budget(self) -> Budget:
        return Budget.of(self.settings, self.region.generator.dimension, self.is_smooth)

    def discretise(self, box: Box, degree: int | None = None) -> Discretisation:
        return discretise(self.region, box, self.settings, degree, self.is_smooth)
