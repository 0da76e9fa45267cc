"""What every likelihood offers to the search for its maximum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from fpsolve._answer import Estimate
from fpsolve._arrays import Array, Mask
from fpsolve._fit.measurement import MeasurementError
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
    """A free parameter, the start of a state that is never observed, or an error of measurement."""

    name: str = ""


@dataclass(frozen=True)
class Family:
    """A problem and its errors of measurement, as a function of the free parameters, theta."""

    problem: Problem
    names: tuple[str, ...]
    measurement: tuple[MeasurementError, ...] = ()  # one for each state, or none
    # Where the search has been. The last is the best, should the time run out.
    reached: list[Array] = field(default_factory=list, compare=False)

    def reach(self, theta: Array, errors: Array | None = None) -> None:
        self.reached.append(theta)
        known = np.full(len(theta), np.nan) if errors is None else errors
        progress.best(zip(self.names, theta.tolist(), known.tolist(), strict=True))

    @property
    def guess(self) -> Array:
        values = {**self.problem.parameters, **self.problem.start, **self._free_errors}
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
        values = zip(self.names, map(float, theta), strict=True)
        return self.problem.replace(**{name: x for name, x in values if name not in self._free_errors})

    @property
    def _free_errors(self) -> dict[str, float]:
        return {error.name: error.size for error in self.measurement if error.is_free}

    @property
    def is_error(self) -> Mask:
        """The free parameters that are errors of measurement, whose signs make no difference."""
        return np.array([name in self._free_errors for name in self.names])

    def errors_at(self, theta: Array) -> tuple[MeasurementError, ...]:
        values = dict(zip(self.names, abs(theta).tolist(), strict=True))
        errors = self.measurement or map(MeasurementError, self.problem.states)
        return tuple(replace(error, size=values.get(error.name, error.size)) for error in errors)

    def around(self, theta: Array) -> Family:
        """The same family with theta as its guess."""
        return Family(self.at(theta), self.names, self.errors_at(theta))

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
