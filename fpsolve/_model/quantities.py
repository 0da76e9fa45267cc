"""The quantities of interest that a question answers with.

Each is a value that serves as a key. It knows the name under which users and files see it, and the size
that its tolerance is relative to. A moment also knows the function that it averages.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations, permutations
from typing import TYPE_CHECKING, ClassVar

from fpsolve._arrays import Array

if TYPE_CHECKING:
    from fpsolve._model.problem import Problem


class QuantityOfInterest(ABC):
    is_probability = False
    is_nonnegative = False

    @property
    @abstractmethod
    def name(self) -> str: ...

    def scale(self, values: Values, magnitude: float, floor: float) -> float:
        """What the tolerance is relative to.

        `magnitude` is the mean or integral of the absolute value, and `floor` a probability's least scale.
        """
        return max(abs(values[self]), floor if self.is_probability else magnitude)


type Values = Mapping[QuantityOfInterest, float]
type Columns = Mapping[str, Array]


class Moment(QuantityOfInterest):
    """E f(X) under a law."""

    @abstractmethod
    def integrand(self, states: Columns, observables: Columns, means: Mapping[str, float]) -> Array:
        """f, from the values of the states and observables at some points, and the states' means."""


@dataclass(frozen=True)
class Mean(Moment):
    state: str

    @property
    def name(self) -> str:
        return f"mean[{self.state}]"

    def integrand(self, states: Columns, observables: Columns, means: Mapping[str, float]) -> Array:
        return states[self.state]

    def scale(self, values: Values, magnitude: float, floor: float) -> float:
        deviation = _deviation(self.state, values)
        # An infinite variance would excuse any error.
        return max(abs(values[self]), deviation if math.isfinite(deviation) else magnitude)


@dataclass(frozen=True)
class Covariance(Moment):
    """Of two states in the problem's order; of a state with itself, its variance."""

    first: str
    second: str

    @property
    def is_nonnegative(self) -> bool:  # type: ignore[override]
        return self.first == self.second

    @property
    def name(self) -> str:
        return f"var[{self.first}]" if self.first == self.second else f"cov[{self.first},{self.second}]"

    def integrand(self, states: Columns, observables: Columns, means: Mapping[str, float]) -> Array:
        return (states[self.first] - means[self.first]) * (states[self.second] - means[self.second])

    def scale(self, values: Values, magnitude: float, floor: float) -> float:
        product = _deviation(self.first, values) * _deviation(self.second, values)
        is_bounded = self.first != self.second and math.isfinite(product)
        return product if is_bounded else super().scale(values, magnitude, floor)


@dataclass(frozen=True)
class Average(Moment):
    """The mean of an observable. That of a condition is a probability."""

    observable: str
    is_probability: bool = False

    @property
    def name(self) -> str:
        return f"mean[{self.observable}]"

    def integrand(self, states: Columns, observables: Columns, means: Mapping[str, float]) -> Array:
        return observables[self.observable]


@dataclass(frozen=True)
class ExitProbability(QuantityOfInterest):
    exit: str
    is_probability = is_nonnegative = True

    @property
    def name(self) -> str:
        return f"probability[{self.exit}]"


@dataclass(frozen=True)
class MeanTimeGiven(QuantityOfInterest):
    """The mean exit time of the paths that take one exit."""

    exit: str
    is_nonnegative = True

    @property
    def name(self) -> str:
        return f"mean_time[{self.exit}]"


@dataclass(frozen=True)
class Velocity(QuantityOfInterest):
    """The mean distance that a periodic state winds in a unit of time."""

    state: str

    @property
    def name(self) -> str:
        return f"velocity[{self.state}]"

    @staticmethod
    def magnitude(speed: float, diffusivity: float, period: float) -> float:
        """From the means of |drift| and of half the variance rate, since the net winding may be zero."""
        return max(speed / 10, diffusivity / period)


@dataclass(frozen=True)
class JumpRate(QuantityOfInterest):
    """The mean number of jumps of one kind in a unit of time."""

    jump: str
    is_nonnegative = True

    @property
    def name(self) -> str:
        return f"rate[{self.jump}]"


@dataclass(frozen=True)
class Integral(QuantityOfInterest):
    """The mean integral of an observable over time, until the exit."""

    observable: str

    @property
    def name(self) -> str:
        return f"integral[{self.observable}]"


@dataclass(frozen=True)
class OfTransitions(QuantityOfInterest):
    """Of the arrivals in the set `target` whose last set was `source`."""

    source: str
    target: str
    is_nonnegative = True
    kind: ClassVar[str]

    @property
    def name(self) -> str:
        return f"{self.kind}[{self.source},{self.target}]"


class Frequency(OfTransitions):
    """Their mean number in a unit of time."""

    kind = "frequency"


class TransitionRate(OfTransitions):
    """Their frequency, over the share of time for which the last set was the source."""

    kind = "rate"


class Duration(OfTransitions):
    """Their mean time since last leaving the source."""

    kind = "duration"


@dataclass(frozen=True)
class Action(QuantityOfInterest):
    """The least ½ ∫ |u|² dt of a control u that steers the start to one exit."""

    exit: str
    is_nonnegative = True

    @property
    def name(self) -> str:
        return f"action[{self.exit}]"


@dataclass(frozen=True)
class Scalar(QuantityOfInterest):
    """A quantity that is about no particular state, exit or observable."""

    name: str = ""
    is_nonnegative: bool = False
    is_probability: bool = False


MEAN_TIME = Scalar("mean_time", is_nonnegative=True)
STD_TIME = Scalar("std_time", is_nonnegative=True)
DECAY_RATE = Scalar("decay_rate", is_nonnegative=True)
SURVIVAL = Scalar("survival", is_nonnegative=True, is_probability=True)


def moments(problem: Problem, crossed: bool = True) -> list[Moment]:
    """The states' means, their variances, their covariances if `crossed`, and the observables' means.

    An observable with a state's name is that state, which the model sees to, and so adds no mean.
    """
    from fpsolve._model.parse.namespace import is_condition  # results are imported without SymPy

    states, observables = problem.states, problem.observables.items()
    return [
        *map(Mean, states),
        *(Covariance(state, state) for state in states),
        *(Covariance(*pair) for pair in combinations(states if crossed else (), 2)),
        *(Average(name, is_condition(formula)) for name, formula in observables if name not in states),
    ]


def tallies(problem: Problem) -> list[QuantityOfInterest]:
    """What is counted along a stationary path, for each unit of time."""
    return [*(Velocity(x) for x in problem.states if x in problem.periodic), *map(JumpRate, problem.jumps)]


def stationary_quantities(problem: Problem) -> list[QuantityOfInterest]:
    return [*moments(problem), *tallies(problem)]


def exit_quantities(problem: Problem) -> list[QuantityOfInterest]:
    """What is known of the first exit, as a function of the start."""
    exits, integrals = map(ExitProbability, problem.exit_names), map(Integral, problem.observables)
    return [MEAN_TIME, STD_TIME, *exits, *integrals]


def transition_quantities(problem: Problem) -> list[OfTransitions]:
    """For each ordered pair of sets in turn."""
    kinds = Frequency, TransitionRate, Duration
    return [kind(*pair) for pair in permutations(problem.exit_names, 2) for kind in kinds]


def scales(values: Values, magnitudes: Values, floor: float) -> dict[QuantityOfInterest, float]:
    return {quantity: quantity.scale(values, magnitudes.get(quantity, 0.0), floor) for quantity in values}


def _deviation(state: str, values: Values) -> float:
    return math.sqrt(abs(values.get(Covariance(state, state), 0.0)))
