"""A path as a continuous piecewise polynomial in time, with its momenta at the Gauss points of each element.

Collocation at d Gauss points gives the action with the order 2d (G. Reddien, 1979, Collocation at Gauss
points as a discretization in optimal control, SIAM Journal on Control and Optimization 17).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpsolve._arrays import Array, Indices

DEGREE = 3  # a higher one takes fewer elements, but each costs the cube of the degree


def gauss(count: int, parts: int = 1) -> tuple[Array, Array]:
    """Points and weights on [0, 1], with that count in each of its equal parts."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (np.arange(parts)[:, None] + (points + 1) / 2).ravel() / parts, np.tile(weights / 2, parts) / parts


def closely(states: int) -> int:
    """The points of a close look along a path. Each costs the square of the states, or more."""
    return min(40_000, 1_000_000 // states**2 + 1)


NODES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2
POINTS, WEIGHTS = gauss(DEGREE)


def basis(at: Array, nodes: Array = NODES, order: int = 0) -> Array:
    """Lagrange's polynomials, or a derivative of them, with a row for each place."""
    coefficients = np.polynomial.polynomial.polyder(np.linalg.inv(np.vander(nodes, increasing=True)), order)
    return np.vander(at, len(coefficients), increasing=True) @ coefficients


@dataclass(frozen=True)
class Path:
    steps: Array  # the duration of each element
    nodes: Array  # (elements * DEGREE + 1, states)

    @classmethod
    def through(cls, curve: Callable[[Array], Array], edges: Array) -> Path:
        steps = np.diff(edges)
        return cls(steps, curve(np.append(edges[:-1, None] + steps[:, None] * NODES[:-1], edges[-1])))

    @cached_property
    def edges(self) -> Array:
        return np.append(0.0, np.cumsum(self.steps))

    @property
    def duration(self) -> float:
        return float(self.edges[-1])

    @cached_property
    def elements(self) -> Array:
        """The nodes of each: (elements, DEGREE + 1, states)."""
        return self.nodes[DEGREE * np.arange(len(self.steps))[:, None] + np.arange(DEGREE + 1)]

    def times(self, each: int = DEGREE) -> Array:
        """So many in each element, and the end."""
        return np.interp(np.arange(each * len(self.steps) + 1) / each, np.arange(len(self.edges)), self.edges)

    def locate(self, times: Array) -> tuple[Indices, Array]:
        element = (np.searchsorted(self.edges, times, side="right") - 1).clip(0, len(self.steps) - 1)
        return element, (times - self.edges[element]) / self.steps[element]

    def __call__(self, times: Array) -> Array:
        element, within = self.locate(times)
        return np.einsum("ta,tan->tn", basis(within), self.elements[element])

    def interpolate(self, values: Array, times: Array) -> Array:
        """From values (elements, DEGREE, ...) at the Gauss points."""
        element, within = self.locate(times)
        return np.einsum("tq,tq...->t...", basis(within, POINTS), values[element])

    def between(self, begin: float, end: float) -> Path:
        """The edges next to the cuts are dropped if they would leave slivers."""
        first, last = self.steps[self.locate(np.array([begin, end]))[0]] / 4
        inner = self.edges[(self.edges > begin + first) & (self.edges < end - last)]
        return Path.through(self, np.concatenate([[begin], inner, [end]]))

    def then(self, other: Path) -> Path:
        return Path(np.append(self.steps, other.steps), np.vstack([self.nodes, other.nodes[1:]]))

    def divided(self, shares: Array) -> Path:
        """On a mesh that has so many elements, or parts of one, in place of each."""
        counts = np.append(0.0, np.cumsum(shares))
        places = np.linspace(0, counts[-1], int(np.ceil(counts[-1])) + 1)
        return Path.through(self, np.interp(places, counts, self.edges))
