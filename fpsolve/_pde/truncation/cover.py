"""A level set of the quasi-potential as a union of ellipsoids, and the cells that suit the density within.

Samples are halved again and again across their principal axis (Boley 1998, Data Mining and Knowledge
Discovery 2, 325). For the level set a group stays whole unless its parts fit into less volume (Feroz, Hobson
and Bridges 2009, Mon. Not. R. Astron. Soc. 398, 1601). For the cells it stays whole unless its parts make a
likelier Gaussian mixture. Both are heuristics: the errors of the truncation and the mesh are measured.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._geometry.metric import logarithm, on_eigenvalues

_FEWEST = 40  # samples in a group
_INHERITED = 0.003  # of its parent's covariance, since a few samples of one path lie along a thread
_LEAST_RADIUS = 3.0  # in deviations, so that neighbours overlap
# On the radii. Paths that the flow sweeps along the truncation are lost, so it must lie well beyond them.
_MARGIN = 2.0
_WORTHWHILE = 0.9  # of the volume, for a split
_PRICE, _LEAST_GAIN = 100.0, 0.1  # in the log likelihood: of one more Gaussian, and for each sample
_BULK, _GRADING = 2.5, 0.6  # beyond so many deviations, cells grow by this share of the distance
_CELLS = {2: 2.0, 3: 2.5}  # in deviations
_PAIRS_AT_ONCE = 500_000  # of a point and a group


@dataclass(frozen=True)
class Groups:
    """Arrays by group."""

    centres: Array
    covariances: Array
    radii: Array  # in deviations

    def __getitem__(self, chosen: slice | Indices) -> Groups:
        return Groups(self.centres[chosen], self.covariances[chosen], self.radii[chosen])

    def travelled(self) -> Array:
        """The length of the way from the first centre through the others, in deviations."""
        steps = np.diff(self.centres, axis=0)[..., None]
        return np.r_[0, np.cumsum(np.sqrt(steps.mT @ np.linalg.solve(self.covariances[1:], steps)))]

    def squares(self, points: Array) -> Array:
        """Of the distances (points, groups), in deviations."""
        inverses = np.linalg.inv(self.covariances)
        pulls = np.einsum("kij,kj->ki", inverses, self.centres)
        products = (points[:, :, None] * points[:, None]).reshape(len(points), inverses[0].size)
        squares = products @ inverses.reshape(len(inverses), -1).T - 2 * points @ pulls.T
        return np.maximum(squares + (pulls * self.centres).sum(axis=1), 0)

    def chunks(self, points: Array) -> list[Array]:
        return np.array_split(points, 1 + len(points) * len(self.radii) // _PAIRS_AT_ONCE)


@dataclass(frozen=True)
class Cover:
    """Points are in natural coordinates, and the groups in `scale`s from the `centre`."""

    centre: Array
    scale: Array
    mixture: Groups
    level_set: Groups | None  # None once it has proved too small
    instants: Array | None = None  # at which a travelling density is at each group of the level set

    @staticmethod
    def of(typical: Array, outlying: Array) -> Cover:
        """From samples of the density, and of the whole level set."""
        centre, scale = typical.mean(axis=0), typical.std(axis=0)
        mixture = _grouped((typical - centre) / scale, _likelihood)
        return Cover(
            centre, scale, mixture, _grouped((np.vstack([typical, outlying]) - centre) / scale, _volume)
        )

    def holds(self, points: Array) -> Mask:
        assert (groups := self.level_set)
        chunks = groups.chunks(((points - self.centre) / self.scale).reshape(-1, len(self.scale)))
        inside = [(groups.squares(chunk) < (_MARGIN * groups.radii) ** 2).any(axis=1) for chunk in chunks]
        return np.concatenate(inside).reshape(points.shape[:-1])

    def metric(self, points: Array, coarsening: float) -> Array:
        """The logarithm of one, with lengths in scales."""
        groups, found, size = self.mixture, [], coarsening * _CELLS[len(self.scale)]
        variances, axes = np.linalg.eigh(groups.covariances)
        logarithms, bulk = -logarithm(size**2 * groups.covariances), _BULK * np.sqrt(variances)[:, None]
        for chunk in groups.chunks((points - self.centre) / self.scale):
            weights = (1 + groups.squares(chunk) / 4) ** -4
            own = np.tensordot(weights / weights.sum(axis=1, keepdims=True), logarithms, 1)
            beyond = np.maximum(np.abs((chunk - groups.centres[:, None]) @ axes) - bulk, 0)
            least = _GRADING**2 * (beyond**2).sum(axis=2).min(axis=0)[:, None]
            found.append(on_eigenvalues(lambda v: -np.log(np.exp(-v) + least), own))  # noqa: B023
        return np.concatenate(found)


# From a group's number of samples, the product of its deviations and its radius to the power n: what it
# costs, and the most that its parts may cost in its place.
type _Cost = Callable[[int, float, float], tuple[float, float]]


def _volume(count: int, size: float, reach: float) -> tuple[float, float]:
    return reach * size, _WORTHWHILE * reach * size


def _likelihood(count: int, size: float, reach: float) -> tuple[float, float]:
    cost = count * np.log(size / count) + _PRICE
    return cost, cost - _LEAST_GAIN * count


def _grouped(samples: Array, cost: _Cost) -> Groups:
    rows = _cheapest(samples, _INHERITED * np.eye(samples.shape[1]), cost)[1]
    return Groups(*map(np.array, zip(*rows, strict=True)))


def _cheapest(samples: Array, parent: Array, cost: _Cost) -> tuple[float, list[tuple[Array | float, ...]]]:
    count, offsets = len(samples), samples - (centre := samples.mean(axis=0))
    covariance = offsets.T @ offsets / count + _INHERITED * parent
    variances, axes = np.linalg.eigh(covariance)
    along = offsets @ axes
    radius = max(float(np.sqrt((along**2 @ (1 / variances)).max())), _LEAST_RADIUS)
    own, most = cost(count, float(np.sqrt(variances).prod()), radius ** len(centre))
    if count >= 2 * _FEWEST:
        # Halving the length and not the number gives the thinly sampled tails groups of their own.
        ordered = np.sort(along[:, -1])
        beyond = along[:, -1] >= np.clip((ordered[0] + ordered[-1]) / 2, ordered[_FEWEST], ordered[-_FEWEST])
        if not beyond.all():
            (one, first), (other, second) = (
                _cheapest(samples[s], covariance, cost) for s in (beyond, ~beyond)
            )
            if one + other < most:
                return one + other, first + second
    return own, [(centre, covariance, radius)]
