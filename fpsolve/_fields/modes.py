"""The peaks of a density in the user's coordinates.

A maximum on a grid counts if its superlevel set, lowered by the error, holds no higher one: that is its
persistence (H. Edelsbrunner and J. Harer, Computational Topology, 2010). Nelder and Mead's method then climbs
it, since a piecewise polynomial has kinks. An error δp moves a smooth peak by H⁻¹ ∇δp, with the Hessian H,
and any peak by at most the width of the set where p is within δp of the top.

The grid and the thresholds are choices, which trade cost and false peaks against missed ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from fpsolve._arrays import ROUNDING, Array, Mask
from fpsolve._fields.field import Field

_GRID = {1: 2000, 2: 160, 3: 36}  # lines of the search grid along each axis
_TAIL = 1e-4  # of the mass, left out of the search at either end of each axis
_PROMINENCE = 0.02  # of its height, by which a peak must stand above the way to a higher one
_LOWEST = 1e-4  # of the highest peak
_MOST = 32  # peaks, each of which costs a climb
_SAME = 1e-5  # of the search's extent
_RIDGE = 6  # grid lines that a crest must run for, level as far as the grid can tell


@dataclass(frozen=True)
class Mode:
    """A local maximum of a density. `error` covers each coordinate of `point`."""

    point: Array
    error: Array
    density: float


def modes(field: Field) -> list[Mode]:
    """The peaks that stand out by 2% and by more than the density's error, highest first. Collective."""
    lines = [_grid_line(field, axis) for axis in range(field.fields.dimension)]
    grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    location = field.locate(grid.reshape(-1, len(lines)))
    heights = field.at(location).reshape(grid.shape[:-1])
    errors = np.nan_to_num(field.error_at(location, safety=1), posinf=0.0).reshape(heights.shape)
    found: list[Mode] = []
    for peak in _peaks(heights, errors):
        point, error = _climb(field, lines, peak)
        # A ridge or a plateau has no one highest point.
        top = grid[_connected(heights + errors >= (heights[peak] - errors[peak]) * (1 - 1e-9), peak)]
        crest = _connected(
            heights + errors + _interpolation_gap(heights) >= heights[peak] - errors[peak], peak
        )
        if np.abs(np.argwhere(crest) - peak).max() > _RIDGE:
            top = grid[crest]
        if len(top) > 1:
            error = np.maximum(error, np.abs(top - point).max(axis=0))
        # The grid cuts a thin ridge into several peaks, which all lead to one.
        if not any((np.abs(point - other.point) <= _SAME * np.ptp(lines, axis=1)).all() for other in found):
            found.append(Mode(point, error, float(field(point[None])[0])))
    return sorted(found, key=lambda mode: -mode.density)


def _grid_line(field: Field, axis: int) -> Array:
    """Half spread evenly and half by mass, so that narrow peaks far apart are all seen."""
    levels = np.linspace(_TAIL, 1 - _TAIL, _GRID[field.fields.dimension])
    by_mass, along = field.marginal(axis).quantiles(levels), field.fields.chart.axes[axis]
    low, high = along.to_solver(by_mass[[0, -1]])
    even = along.to_user(np.linspace(low, high, len(levels)))
    merged = np.sort(np.concatenate([by_mass, even]))
    return np.append(merged[:-2:2], merged[-1])


def _connected(mask: Mask, seed: tuple[int, ...]) -> Mask:
    labels, _ = ndimage.label(mask, np.ones((3,) * mask.ndim))
    return labels == labels[seed]


def _interpolation_gap(heights: Array) -> Array:
    """How much higher a smooth density may be between the lines of the grid: h² |p''| / 8."""
    bends = [-ndimage.correlate1d(heights, [1.0, -2.0, 1.0], axis) for axis in range(heights.ndim)]
    return np.maximum(bends, 0).sum(axis=0) / 8


def _peaks(heights: Array, errors: Array) -> list[tuple[int, ...]]:
    """The grid's maxima from which every way to higher ground goes clearly down."""
    sure = heights - errors
    maxima = (heights == ndimage.maximum_filter(heights, size=3)) & (sure > _LOWEST * sure.max())
    maxima.flat[sure.argmax()] |= not maxima.any()
    peaks: list[tuple[int, ...]] = []
    covered = np.zeros_like(maxima)
    for peak in sorted(map(tuple, np.argwhere(maxima)), key=lambda index: -heights[index]):
        if covered[peak] or len(peaks) == _MOST:
            continue
        hill = _connected(heights + errors >= (1 - _PROMINENCE) * sure[peak], peak)
        if not (hill & covered).any() and sure[hill].max() <= heights[peak]:
            peaks.append(peak)
        covered |= hill
    return peaks


def _climb(field: Field, lines: list[Array], peak: tuple[int, ...]) -> tuple[Array, Array]:
    """The maximum near a point of the grid, and its error."""
    start = np.array([line[i] for line, i in zip(lines, peak, strict=True)])
    step = np.array([np.gradient(line)[i] for line, i in zip(lines, peak, strict=True)])
    box = np.array([line[[0, -1]] for line in lines]).T
    point = _maximum(field, start, step, box)
    error = np.full(len(point), np.inf)
    if field.coarser is not None and np.isfinite(field.accuracy):
        error = np.minimum(_level_width(field, point, step), _newton_shift(field, field.coarser, point, step))
    error += field.accuracy * np.ptp(box, axis=0)
    # A peak at the edge of the search goes on rising, towards the domain's end.
    at_edge = np.abs(box - point) < 1e-3 * step
    return point, np.maximum(error, (at_edge * np.abs(field.fields.bounds() - point)).max(axis=0))


def _maximum(field: Field, start: Array, step: Array, box: Array) -> Array:
    height = field(start[None])[0] or 1.0

    def depth(move: Array) -> float:
        return float(-field(np.clip(start + move * step, *box)[None])[0] / height + 1e-9 * overshoot(move))

    def overshoot(move: Array) -> float:
        return float(np.abs(np.clip(move, *((box - start) / step)) - move).sum())

    simplex = np.vstack([np.zeros(len(start)), np.diag(np.where(start < box[1], 0.5, -0.5))])
    options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-12}
    best = optimize.minimize(depth, simplex[0], method="Nelder-Mead", options=options)
    return np.clip(start + best.x * step, *box)


def _level_width(field: Field, point: Array, step: Array) -> Array:
    """Along each axis, how far from the peak the density stays within its error of the top."""
    distances = np.geomspace(1e-6, 8, 48)
    moves = np.array([-1, 1])[:, None, None, None] * distances[:, None, None] * np.diag(step)
    location = field.locate(point[None])
    top, error = field.at(location)[0], field.error_at(location, safety=1)[0]
    relative = error / top - field.accuracy - field.undershoot  # those two scale a peak without moving it
    heights = field((point + moves).reshape(-1, len(point))).reshape(moves.shape[:-1])
    level = (heights >= top * (1 - max(relative, ROUNDING))).any(axis=0)
    return distances[np.minimum(level.sum(axis=0), len(distances) - 1)] * step


def _newton_shift(field: Field, coarser: Field, point: Array, step: Array) -> Array:
    """How far the largest error of the slope nearby would move a smooth peak; inf for any other."""
    n = len(point)
    spacing = step * _GRID[n] / 80  # about a tenth of a standard deviation
    stencil = np.stack(np.meshgrid(*[np.arange(-3, 4)] * n, indexing="ij"), axis=-1)
    location = field.locate((point + stencil * spacing).reshape(-1, n))
    fine, coarse = (f.at(location).reshape(stencil.shape[:-1]) for f in (field, coarser))
    slopes = [np.gradient(fine, axis=i) for i in range(n)]
    curvature = np.array([[np.gradient(slope, axis=j)[(3,) * n] for j in range(n)] for slope in slopes])
    if not location.inside.all() or np.linalg.eigvalsh(curvature).max() >= 0:
        return np.full(n, np.inf)
    errors = [np.abs(np.diff(fine - coarse, axis=i)).max() for i in range(n)]
    return (2 * np.abs(np.linalg.inv(curvature)) @ errors + 1e-5) * spacing
