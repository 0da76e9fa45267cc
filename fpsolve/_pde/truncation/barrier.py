"""The quasi-potential U around a deep well, as the exponent of `fem.weighted` and as a guide to its cells.

U is integrated along the ray from the well, as in `quasi_potential`. Past a ridge it stays level, since the
flow carries what has crossed on to the exit. Far above the barrier it levels off too, where nothing matters.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import PartKind
from fpsolve._geometry.metric import logarithm, on_eigenvalues
from fpsolve._pde.truncation.quasi_potential import gradients

_ON_A_RAY, _POINTS_AT_ONCE = 24, 5000
_ROUNDED = 4.0  # e-folds over which U levels off
_ACROSS = 5.0  # e-folds in a cell, which the quadrature still follows
_AT_AN_EXIT, _GRADING = 2.3, 0.6  # the same in the layer where u falls to its value there, and their growth
# Along the level sets, in deviations of the local Gaussian: far out, and where the mass is to be drawn.
_ALONG, _IN_THE_WELL, _WELL = 5.0, 2.0, 8.0
_STEP = 1e-3  # of central differences, in scales


@dataclass(frozen=True)
class Barrier:
    """Points are in natural coordinates."""

    region: Region
    well: Array
    scale: Array
    rotation: Array  # Q, in scales
    top: float  # at which U levels off
    extent: Array  # the longest cells along each axis

    def exponent(self, points: Array) -> Array:
        return -_ROUNDED * np.logaddexp(-self._rises(points) / _ROUNDED, -self.top / _ROUNDED)

    def metric(self, points: Array, coarsening: float) -> Array:
        """The logarithm of one, with lengths in scales."""
        rises = self._rises(points)[:, None, None]
        slopes = self._slopes(points[:, None])
        ahead, behind = (self._slopes(points[:, None] + h * np.diag(self.scale)) for h in (_STEP, -_STEP))
        bends = on_eigenvalues(np.abs, ((ahead - behind) + (ahead - behind).mT) / (4 * _STEP))
        share = np.exp(-np.logaddexp(0, (rises - self.top) / _ROUNDED))
        share *= (slopes @ ((points - self.well) / self.scale)[..., None]) >= 0
        folds = np.minimum(
            _AT_AN_EXIT + _GRADING * self._room(points) * np.linalg.norm(slopes[:, 0], axis=1), _ACROSS
        )
        across = (share / folds[:, None, None]) ** 2 * slopes.mT @ slopes
        along = share * bends * (_ALONG**-2 + np.exp(-rises / _WELL) * _IN_THE_WELL**-2)
        return logarithm((across + along) / coarsening**2 + np.diag((self.scale / self.extent) ** 2))

    def _room(self, points: Array) -> Array:
        """The distance to the nearest exit, in scales."""
        domain, surfaces = self.region.domain, self.region.surfaces
        exits = [
            j
            for k, part in enumerate(domain.parts)
            if part.kind == PartKind.EXIT
            for j in domain.surfaces_of(k)
        ]
        with np.errstate(all="ignore"):
            room = np.abs(surfaces.values(points)) / np.linalg.norm(
                surfaces.gradients(points) * self.scale, axis=-1
            )
        return np.fmin.reduce(room[:, exits], axis=1, initial=self.top)

    def _rises(self, points: Array) -> Array:
        shares, weights = np.polynomial.legendre.leggauss(_ON_A_RAY)
        found = []
        for ways in np.array_split(points - self.well, 1 + len(points) // _POINTS_AT_ONCE):
            slopes = self._slopes(self.well + ways[:, None] * (shares[:, None] + 1) / 2)
            found.append(np.maximum(np.einsum("kqi,ki->kq", slopes, ways / self.scale), 0) @ weights / 2)
        return np.concatenate(found)

    def _slopes(self, points: Array) -> Array:
        diffusions, flows = self.region.generator.natural(points)
        slopes = gradients(diffusions / np.outer(self.scale, self.scale) + self.rotation, flows / self.scale)
        return np.nan_to_num(slopes, posinf=0, neginf=0)
