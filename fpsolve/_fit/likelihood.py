"""What every likelihood offers to the search for its maximum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from fpsolve._answer import Estimate
from fpsolve._arrays import Array
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import QuantityOfInterest
from fpsolve._supervision import progress

# The log likelihood of each observation, as a function of the free parameters. NaN where there is none.
type Terms = Callable[[Array], Array]
# How far each observation would move the estimate under other terms: (observations, parameters).
type Shifts = Callable[[Terms], Array]


def total_shift(shifts: Array) -> Array:
    """The observations' shifts may cancel by chance, so no less than their root sum of squares is counted."""
    return np.maximum(abs(shifts.sum(axis=0)), np.linalg.norm(shifts, axis=0))


@dataclass(frozen=True)
class Parameter(QuantityOfInterest):
    """A free parameter, or the start of a state that is never observed."""

    name: str = ""


@dataclass(frozen=True)
class Family:
    """A problem as a function of its free parameters, theta."""

    problem: Problem
    names: tuple[str, ...]
    # Where the search has been. The last is the best, should the time run out.
    reached: list[Array] = field(default_factory=list, compare=False)

    def reach(self, theta: Array, errors: Array | None = None) -> None:
        self.reached.append(theta)
        known = np.full(len(theta), np.nan) if errors is None else errors
        progress.best(zip(self.names, theta.tolist(), known.tolist(), strict=True))

    @property
    def guess(self) -> Array:
        values = {**self.problem.parameters, **self.problem.start}
        return np.array([values[name] for name in self.names])

    @property
    def sizes(self) -> Array:
        """A magnitude for each parameter that holds even where it passes through zero."""
        return np.where(self.guess == 0, 1.0, abs(self.guess))

    @property
    def generic(self) -> Problem:
        """A member in which no free parameter is zero, and so switches no term off."""
        return self.at(np.where(self.guess == 0, 1e-3, self.guess))  # any small value will do

    def at(self, theta: Array) -> Problem:
        return self.problem.replace(**dict(zip(self.names, map(float, theta), strict=True)))

    def estimates(self, theta: Array, errors: Array) -> dict[QuantityOfInterest, Estimate]:
        rows = zip(self.names, theta.tolist(), errors.tolist(), strict=True)
        return {Parameter(name): Estimate(value, error) for name, value, error in rows}


class Likelihood(Protocol):
    """One discretisation of a likelihood. It stays fixed as theta varies, so it can be differenced."""

    @property
    def description(self) -> str: ...

    @property
    def smooth(self) -> bool:
        """False if the terms have small jumps, which differences must stride over."""

    @property
    def cost(self) -> float:
        """Roughly the seconds that `terms` takes. It is counted, not timed, so that runs repeat."""

    def terms(self, theta: Array) -> Array: ...

    def errors(self, shifts: Shifts) -> dict[str, Array]:
        """The numerical error of the estimate, by its cause."""

    def refined(self, cause: str, theta: Array) -> Likelihood | None:
        """A discretisation with less error of that cause, or None past the budget."""

    def suited(self, theta: Array) -> Likelihood:
        """This discretisation, or another if it was made for parameters too unlike theta."""
