"""The generator L u = ∇·(D∇u) + β·∇u, where D is half the covariance and β = b - ∇·D.

This is L u = b·∇u + D : ∇∇u in divergence form (Pavliotis 2014, Stochastic Processes and Applications).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import combinations

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.boundaries.continuation import Continued
from fpsolve._dynamics.boundaries.coordinates import natural_coordinate, transformed
from fpsolve._dynamics.boundaries.feller import Row, ends
from fpsolve._errors import InputError
from fpsolve._model.parse.names import point_text
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.chart import LARGEST_EXPONENT, Chart

# Of the determinant of the noise's correlations, which is 1 if they are independent and 0 if they are
# degenerate. Rounding leaves about 1e-16 of a zero, and this is halfway there on a logarithmic scale.
_DEGENERATE = 1e-8
JUMPS = (sp.sign, sp.floor, sp.Heaviside, sp.Piecewise)


def is_elliptic(diffusion: Array) -> Mask:
    """Whether each matrix D of a stack (..., n, n) spreads in every direction, whatever the units."""
    with np.errstate(all="ignore"):
        deviations = np.sqrt(np.einsum("...ii->...i", diffusion))
        return np.linalg.det(diffusion / deviations[..., :, None] / deviations[..., None, :]) > _DEGENERATE


class Generator:
    """The coefficients in the natural coordinates s of a problem, which are those of `chart`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.dimension = n = len(problem.states)
        self.ends = [(None, None) if problem.mesh else ends(problem, i) for i in range(n)]
        coordinates = [natural_coordinate(problem, i) for i in range(n)]
        slopes = tuple(each.slope for each in coordinates)
        self.chart = Chart(tuple(each.axis for each in coordinates))
        self.start = self.chart.to_solver(np.array(list(problem.start.values())))
        self.formulas = formulas = _divergence_form(problem.symbols, slopes, *transformed(problem, slopes))
        if any(entry.has(*JUMPS) for entry in problem.covariance):
            raise InputError(
                "The noise may jump, and finite elements need it continuous. "
                "Write it with min, max, abs or tanh, or use --method paths."
            )
        self._function = function = partial(Continued, problem, coordinates)
        self._diffusion_and_flow = function([*formulas.diffusion, *formulas.flow])
        self._flow, self._drift = function(formulas.flow), function(formulas.drift)

    def natural(self, s: Array, t: float = 0.0, hold: float = LARGEST_EXPONENT) -> tuple[Array, Array]:
        """D (..., n, n) and β (..., n). On a logarithmic axis, only logarithms change beyond ±`hold`."""
        n, values = self.dimension, self._diffusion_and_flow(s, t, hold)
        return values[..., : n * n].reshape(*s.shape, n), values[..., n * n :]

    @cached_property
    def is_elliptic(self) -> bool:
        """Whether the noise at the start acts in every direction."""
        return bool(is_elliptic(self.natural(self.start)[0]))

    def flow(self, s: Array) -> Array:
        """β alone."""
        return self._flow(s, 0.0)

    def drift(self, s: Array, t: float = 0.0) -> Array:
        """The Itô drift b."""
        return self._drift(s, t)

    def observed(self, s: Array, t: float = 0.0, hold: float = LARGEST_EXPONENT) -> Array:
        """The observables, also where the chart holds a state still."""
        return self._observed(s, t, hold)[..., : -self.dimension]

    @cached_property
    def _observed(self) -> Continued:
        return self._function([*self.problem.observables.values(), *[sp.S.Zero] * self.dimension])

    @cached_property
    def has_logarithms(self) -> bool:
        """Whether a coefficient or an observable has the logarithm of a state on a logarithmic axis."""
        observed = bool(self.problem.observables) and self._observed.has_logarithms
        return observed or self._diffusion_and_flow.has_logarithms

    def at(self, chart: Chart, u: Array, t: float = 0.0) -> tuple[Array, Array]:
        """D and β in the solver coordinates of a chart that stretches the natural one."""
        stretched = [axis.stretch(u[..., i]) for i, axis in enumerate(chart.axes)]
        s, slopes, bends = (np.stack(part, axis=-1) for part in zip(*stretched, strict=True))
        diffusion, flow = self.natural(s, t)
        diffusion = diffusion / (slopes[..., :, None] * slopes[..., None, :])
        return diffusion, flow / slopes + np.einsum("...ij,...j->...i", diffusion, bends)

    def stretched(self, centre: Array, scale: Array, knee: Array) -> Chart:
        rows = zip(self.chart.axes, centre.tolist(), scale.tolist(), knee.tolist(), strict=True)
        return Chart(tuple(replace(axis, centre=c, scale=h, knee=k) for axis, c, h, k in rows))

    def describe(self, s: Array) -> str:
        """A point, in the user's terms."""
        return point_text(self.chart.to_user(s), self.problem.states)


@dataclass(frozen=True)
class Formulas:
    """b, D and β of the natural coordinates, written in the user's states x."""

    drift: Row
    diffusion: sp.ImmutableMatrix
    flow: Row
    states: Row
    slopes: Row  # dx/ds

    def divergence(self, states: Iterable[int]) -> sp.Expr:
        """∇·β in these directions."""
        return sp.Add(*(self.slopes[i] * derivative(self.flow[i], self.states[i]) for i in states))

    def closed_sets(self) -> Iterator[tuple[int, ...]]:
        """The sets of several states, but not all, whose equations involve no others."""
        n = len(self.states)
        for chosen in (c for size in range(2, n) for c in combinations(range(n), size)):
            others = [x for i, x in enumerate(self.states) if i not in chosen]
            if not any(f.has(*others) for i in chosen for f in (self.drift[i], *self.diffusion.row(i))):
                yield chosen


@lru_cache(maxsize=64)
def _divergence_form(states: Row, slopes: Row, drift: Row, noise: sp.ImmutableMatrix) -> Formulas:
    """`slopes` are dx/ds, so that a derivative by s is one by x times its slope."""
    diffusion = noise * noise.T / 2
    flow = tuple(
        b - sp.Add(*[slope * entry.diff(x) for entry, x, slope in zip(row, states, slopes, strict=True)])
        for b, row in zip(drift, diffusion.tolist(), strict=True)
    )
    return Formulas(drift, diffusion, flow, states, slopes)
