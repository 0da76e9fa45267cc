"""Starting points drawn from a density p that the user gives as a formula, by rejection.

A point u from the proposal q is kept with probability p(u) / (M q(u)), which gives the law p wherever
p <= M q: Devroye (1986), Non-Uniform Random Variate Generation, section II.3. Here q is a Student law, fitted
to p by rounds of importance sampling, and M is the largest p / q in a sample, with a margin. That bound is a
heuristic: a peak that the sample misses is cut off.
"""

from __future__ import annotations

import math

import numpy as np
from sympy import Expr

from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.boundaries.faces import stops_of
from fpsolve._errors import InputError
from fpsolve._model.regimes import diffusing
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import wrap
from fpsolve._paths.driver.facets import contains
from fpsolve._paths.sampler import Sampler

_TRIALS = 1 << 16  # points in a round; the envelope has four times as many, to resolve _CLIPPED_MASS
_FREEDOM = 3  # of the Student law that proposes points; its heavy tails cover most densities'
_CLIPPED_MASS = 1e-5  # the share of the density that may stand above the envelope


class InitialDensity:
    """Works in u, where a density on positive states has no edge. Discrete states keep their start."""

    def __init__(self, sampler: Sampler, formula: Expr) -> None:
        self.sampler = sampler
        problem = sampler.problem
        self._evaluate = vectorised(problem, [formula, *stops_of(problem)])
        self._drawn = diffusing(problem)
        generator = sampler.generator(0)
        with np.errstate(all="ignore"):
            u, log_proposal = self._search(generator)
            for _ in range(40):  # only a limit
                weights, tempered = _tempered(self._log_density(u) - log_proposal)
                self._fit(u, weights)
                u, log_proposal = self._propose(generator, _TRIALS)
                if not tempered:
                    break
            self._fit(u, _tempered(self._log_density(u) - log_proposal)[0])
            self._envelope(*self._propose(generator, 4 * _TRIALS))

    def __call__(self, count: int, stream: tuple[int, ...]) -> Array:
        generator = self.sampler.generator(1, *stream)
        trials = min(int(1.1 * count / self._acceptance) + 16, _TRIALS)  # so that one round mostly does
        found: list[Array] = []
        with np.errstate(all="ignore"):
            while sum(map(len, found)) < count:
                u, log_proposal = self._propose(generator, trials)
                excess = self._log_density(u) - log_proposal - self._log_bound
                found.append(u[excess > -generator.exponential(size=len(u))])
        return self._completed(np.concatenate(found)[:count])

    def _completed(self, u: Array) -> Array:
        states = np.tile(self.sampler.start, (len(u), 1))
        states[:, self._drawn] = u
        return states

    def _log_density(self, u: Array) -> Array:
        sampler, coordinates = self.sampler, self.sampler.coordinates
        x = coordinates.to_user(u := self._completed(u))
        values = self._evaluate(x)
        inside = ~values[:, 1:].any(axis=1) & ((coordinates.signs != 0) | (x == u)).all(axis=1)
        inside &= ~wrap(sampler.problem, x)[1].any(axis=1)
        if sampler.problem.mesh:
            inside &= contains(sampler.problem.mesh, x)
        if (negative := inside & (values[:, 0] < 0)).any():
            where = sampler.describe(u[negative][abs(u[negative]).sum(axis=1).argmin()])
            raise InputError(
                f"initial: the density is negative at {where}. Give one that is nowhere negative."
            )
        logs = np.log(values[:, 0]) + (u * (coordinates.signs != 0)).sum(axis=1)
        return np.where(inside & (logs < math.inf), logs, -math.inf)

    def _search(self, generator: np.random.Generator) -> tuple[Array, Array]:
        """Points at all distances from the start. Their law only seeds the fit, so its density is rough."""
        sampler, n = self.sampler, len(self._drawn)
        start = sampler.coordinates.from_user(sampler.start)[self._drawn]
        sizes = np.where(sampler.coordinates.signs[self._drawn], 1.0, np.where(start == 0, 1.0, abs(start)))
        for decades in (2, 10):  # near the start's own size, and then with any size for each state
            radii = 10 ** generator.uniform(-decades, decades, (4 * _TRIALS, 1 if decades == 2 else n))
            u = start + sizes * radii * generator.normal(size=(len(radii), n))
            if np.isfinite(self._log_density(u)).sum() > n:
                return u, -np.log(np.broadcast_to(radii, u.shape)).sum(axis=1)
        raise InputError(
            "initial: the density is zero wherever it was tried in the domain. Put [start] near its peak."
        )

    def _fit(self, u: Array, weights: Array) -> None:
        u, weights = u[weights > 0], weights[weights > 0]
        self._centre = (weights[:, None] * u).sum(axis=0)
        offsets = u - self._centre
        covariance = np.array([(offsets * (weights * column)[:, None]).sum(axis=0) for column in offsets.T])
        if not (np.isfinite(covariance).all() and abs(self._centre).max() < 1e30):
            raise InputError("initial: the density has no finite integral. Give one that decays.")
        # The diagonal is raised to keep the matrix definite through rounding.
        self._factor = np.linalg.cholesky(covariance + np.diag(1e-9 * covariance.diagonal() + TINY))

    def _propose(self, generator: np.random.Generator, count: int) -> tuple[Array, Array]:
        n = len(self._centre)
        z = generator.normal(size=(n, count)) * np.sqrt(_FREEDOM / generator.chisquare(_FREEDOM, count))
        u = self._centre + sum(row[:, None] * column for row, column in zip(z, self._factor.T, strict=True))
        return u, -(_FREEDOM + n) / 2 * np.log1p((z * z).sum(axis=0) / _FREEDOM)

    def _envelope(self, u: Array, log_proposal: Array) -> None:
        logs = self._log_density(u) - log_proposal
        ratios = np.sort(np.exp(logs - logs.max()))[::-1]
        clipped = np.cumsum(ratios) - ratios * np.arange(1, len(ratios) + 1)
        bound = 1.2 * ratios[np.searchsorted(clipped, _CLIPPED_MASS * ratios.sum(), "right") - 1]
        self._log_bound, self._acceptance = logs.max() + np.log(bound), ratios.mean() / bound
        if not self._acceptance > 5e-4:  # 2,000 trials for each path
            raise InputError(
                "initial: paths cannot be drawn from this density. Either its integral is not finite, "
                "or it has several very narrow peaks; in that case evolve each peak on its own."
            )


def _tempered(logs: Array) -> tuple[Array, bool]:
    """Normalised weights, flattened until 200 points share them, and whether that was needed.

    So many give a covariance to a tenth.
    """
    enough, power = min(200, np.isfinite(logs).sum() / 2), 1.0
    while True:
        weights = np.exp(power * (logs - logs.max()))
        weights /= weights.sum()
        if not (weights**2).sum() > 1 / enough:
            return weights, power < 1 or enough < 200
        power /= 2
