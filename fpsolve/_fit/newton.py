"""The maximum of a sum of log likelihoods l = Σ l_i, by Newton's method: θ ← θ + J⁻¹ Σ s_i.

The scores s_i = ∇l_i and the observed information J = -∇²l are central differences. The eigenvalues of J are
replaced by their sizes, and a line search makes each step gain (J. Nocedal and S. Wright, Numerical
Optimization, 2006, chapter 3). The covariance is J⁻¹, or the sandwich J⁻¹ (Σ s_i s_i') J⁻¹ (H. White, Maximum
likelihood estimation of misspecified models, Econometrica 50, 1982).

The numbers that steer the search are heuristics. They set its cost: the distance that is left is reported.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._errors import SolverError
from fpsolve._fit.likelihood import Terms
from fpsolve._supervision import deadline

# Scores whose correlation is within this of perfect belong to parameters that cannot be told apart.
_FLAT = 1e-10
# Nor does a parameter count if doubling it changes no observation's log likelihood by this much.
_INERT = 1e-6
_BENT = 0.1  # the root of a curvature over a parameter's size, well above what rounding feigns
_ITERATIONS = 60
ROUGHLY = 0.25  # standard errors from a maximum, at which the log likelihood is short by only 1/32


class NoLikelihoodError(SolverError):
    """The likelihood vanishes, or is undefined, at a point or right beside it."""


@dataclass(frozen=True)
class Differences:
    """The steps of the differences: a share of each parameter's uncertainty, within a share of its size."""

    sizes: Array
    of_uncertainty: float
    of_size: float

    def widths(self, theta: Array, scores: Array | None) -> Array:
        # A parameter that is next to zero is measured by its guess.
        size = np.where(abs(theta) > 1e-8 * self.sizes, abs(theta), self.sizes)
        if scores is None:
            return self.of_size * size
        with np.errstate(divide="ignore"):
            uncertainty = 1 / np.linalg.norm(scores, axis=0)
        widest = self.of_size * np.maximum(size, np.minimum(uncertainty, self.sizes))
        # The lower limit keeps rounding out of the second differences.
        return np.clip(self.of_uncertainty * uncertainty, 1e-4 * widest, widest)


@dataclass(frozen=True)
class Quadratic:
    """The log likelihood to second order around a point."""

    point: Array
    widths: Array
    terms: Array
    scores: Array  # (observations, parameters)
    information: Array  # minus the Hessian
    sizes: Array

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        """Columns that span what the data determine, scaled to unit score; and unit columns for the rest."""
        # Where a parameter's sign makes no difference, the scores vanish at 0 while the likelihood bends.
        bends = np.sqrt(np.maximum(self.information.diagonal(), 0))
        is_even = (bends > 10 * np.linalg.norm(self.scores, axis=0)) & (bends * self.sizes > _BENT)
        is_even &= bends * abs(self.point) < 1
        scores = np.vstack([self.scores, np.diag(bends * is_even)])
        norms = np.linalg.norm(scores, axis=0)
        live = norms * np.maximum(abs(self.point), self.sizes) > _INERT
        unit = np.where(live, scores / np.where(live, norms, 1), 0)
        values, vectors = np.linalg.eigh(unit.T @ unit)
        seen = values > _FLAT
        spanning = vectors[:, seen] / np.sqrt(values[seen]) / np.where(live, norms, np.inf)[:, None]
        return spanning, vectors[:, ~seen]

    @property
    def flat(self) -> Array:
        """Columns along which the likelihood does not change, in units of each parameter's uncertainty."""
        return self._directions[1]

    @property
    def undetermined(self) -> Mask:
        # Well above the √_FLAT that a determined parameter may have in a flat direction.
        return np.linalg.norm(self.flat, axis=1) > 1e-3

    @cached_property
    def inverse(self) -> Array:
        """The inverse information in the determined directions, made positive where it is not."""
        basis = self._directions[0]
        values, vectors = np.linalg.eigh(basis.T @ self.information @ basis)
        # The floor only keeps 0 out of the quotient.
        half = basis @ vectors / np.sqrt(np.maximum(abs(values), 1e-12))
        return half @ half.T

    @property
    def step(self) -> Array:
        return self.inverse @ self.scores.sum(axis=0)

    @property
    def distance(self) -> float:
        """The length of the step, in standard errors."""
        return math.sqrt(max(float(self.step @ self.scores.sum(axis=0)), 0))

    @property
    def standard_errors(self) -> Array:
        """The larger of the inverse information's and the sandwich's, which holds for any law of the data."""
        sandwich = (((self.scores - self.scores.mean(axis=0)) @ self.inverse) ** 2).sum(axis=0)
        return np.sqrt(np.maximum(sandwich, self.inverse.diagonal()))

    def shifts(self, other: Terms) -> Array:
        """J⁻¹ (s_i - s_i of the other terms): how far each observation moves the maximum between the two."""
        return (self.scores - scores_of(other, self.point, self.widths)) @ self.inverse

    def is_rough(self, terms: Terms) -> bool:
        """Whether the curvature changes with the width of the differences, as rounding makes it."""
        ahead, behind = _either_side(terms, self.point, np.diag(3 * self.widths))
        wider = (self.terms - ahead + (self.terms - behind)).sum(axis=1) / (3 * self.widths) ** 2
        return bool((abs(wider - self.information.diagonal()) > 0.05 * abs(wider))[~self.undetermined].any())

    def bias(self, terms: Terms) -> Array:
        """How far the width of the differences moves the maximum, from differences twice as wide."""
        excess = (scores_of(terms, self.point, 2 * self.widths) - self.scores).sum(axis=0) / 3  # 2² - 1
        return self.inverse @ np.nan_to_num(excess, posinf=0, neginf=0)


@dataclass(frozen=True)
class Maximum:
    theta: Array
    value: float
    quadratic: Quadratic  # around a point close by
    distance: float  # how far theta may be from the maximum, in standard errors


def maximise(
    terms: Terms,
    theta: Array,
    differences: Differences,
    within: float,
    scores: Array | None = None,
    on_step: Callable[[Array], None] | None = None,
) -> Maximum:
    """Climb until the maximum is `within` so many standard errors, or no step gains."""
    centre = terms(theta)
    if not np.isfinite(centre).all():
        raise NoLikelihoodError("the likelihood is zero or undefined")
    nearest, stalls = math.inf, 0
    for _ in range(_ITERATIONS):
        quadratic = _expand(terms, theta, centre, differences, scores)
        distance, scores = quadratic.distance, quadratic.scores
        if distance < 0.5 and distance**2 <= within:  # a last step squares the distance
            return Maximum(theta + quadratic.step, centre.sum() + distance**2 / 2, quadratic, distance**2)
        # This near the top, steps shrink fast unless the likelihood is rough or has no top.
        nearest, stalls = min(nearest, distance), stalls + (nearest / 2 < distance < 1)
        if stalls == 4 or (better := _line_search(terms, quadratic)) is None:
            break
        theta, centre = better
        if on_step:
            on_step(theta)
    return Maximum(theta, centre.sum(), quadratic, distance)


def _in_time(terms: Terms, theta: Array) -> Array:
    deadline.check()
    return terms(theta)


def _either_side(terms: Terms, theta: Array, steps: Array) -> tuple[Array, Array]:
    ahead, behind = (np.array([_in_time(terms, theta + sign * step) for step in steps]) for sign in (1, -1))
    return ahead, behind


def scores_of(terms: Terms, theta: Array, widths: Array) -> Array:
    return np.subtract(*_either_side(terms, theta, np.diag(widths))).T / (2 * widths)


def _expand(
    terms: Terms, theta: Array, centre: Array, differences: Differences, scores: Array | None
) -> Quadratic:
    widths = differences.widths(theta, scores)
    for _ in range(5):
        ahead, behind = _either_side(terms, theta, np.diag(widths))
        defined = np.isfinite(ahead).all(axis=1) & np.isfinite(behind).all(axis=1)
        if not defined.all():
            widths = np.where(defined, widths, widths / 30)
            continue
        scores = (ahead - behind).T / (2 * widths)
        apt = differences.widths(theta, scores)
        if (abs(np.log(apt / widths)) < 3).all():  # within a factor of 20
            break
        widths, used = apt, widths
    else:
        if not defined.all():
            raise NoLikelihoodError("the likelihood ends abruptly")
        widths = used
    bends = np.diag((ahead - centre + (behind - centre)).sum(axis=1))
    for i, j in itertools.combinations(range(len(theta)), 2):
        diagonal = np.diag(widths)[[i, j]].sum(axis=0, keepdims=True)
        both = (sum(_either_side(terms, theta, diagonal)) - 2 * centre).sum()
        bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
    if not np.isfinite(bends).all() or scores is None:
        raise NoLikelihoodError("the likelihood ends abruptly")
    return Quadratic(theta, widths, centre, scores, -bends / np.outer(widths, widths), differences.sizes)


def _line_search(terms: Terms, quadratic: Quadratic) -> tuple[Array, Array] | None:
    """A better point along Newton's step: shortened until it gains, or lengthened while it does."""
    theta, step, base = quadratic.point, quadratic.step, quadratic.terms.sum()
    # No parameter moves by more than ten times its size.
    step = step / max(1, (abs(step) / np.maximum(abs(theta), quadratic.sizes)).max() / 10)

    def trial(length: float) -> tuple[float, Array]:
        values = _in_time(terms, theta + length * step)
        return values.sum() - base if np.isfinite(values).all() else -math.inf, values

    for length in 0.3 ** np.arange(14 if quadratic.distance > 1 else 3):
        gain, values = trial(length)
        if gain > 0:
            break
    else:
        return None
    # Far from the maximum the likelihood is no parabola, and Newton's step falls short. That shows in a gain
    # above the parabola's, which is half the squared distance.
    while 1 <= length < 16 and gain > 0.55 * quadratic.distance**2 > 2:
        further, its_values = trial(2 * length)
        if further <= gain:
            break
        length, gain, values = 2 * length, further, its_values
    return theta + length * step, values
