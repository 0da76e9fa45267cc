"""The part of an integral ∫ f z that lies beyond the box, where the integrand falls as a power.

With r the number of e-folds towards a face, the integral up to r is then J - C e^(-εr). For a small ε no box
that floating point allows is wide enough. Three partial integrals at even steps give J by Aitken's formula
(Aitken 1926, Proc. Roy. Soc. Edinburgh 46, 289). They end smoothly and well inside the box, where its false
condition is not felt.

The error has three parts: the change with nearer steps, which shows the terms of lower order; that with the
degree; and how far the model's formulas bend away from pure powers beyond the box. Where that is
too large, the tail is not added, but still bounds the truncation error from below.

If the formulas have the logarithm of a state, a tail may be a power of that too. It is never added, and
bounds the error in the same way.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fpsolve._arrays import ROUNDING, TINY, Array, Mask
from fpsolve._dynamics.domain.rays import FARTHEST_LOG
from fpsolve._dynamics.generator import Generator
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import QuantityOfInterest
from fpsolve._model.regimes import completed, regimes, whole
from fpsolve._model.symbolic.chart import LARGEST_EXPONENT
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.estimate.underflow import held_still
from fpsolve._pde.fem.space import Space
from fpsolve._pde.truncation.box import Box
from fpsolve._pde.truncation.quasi_potential import SIDES

_NEAREST = 4.0  # e-folds to a face. Nearer than that, terms of lower order are not yet small.
# A pilot's paths end sooner than a power tail does, and its cells there are too large to show a flux. So from
# here on, the tail along a linear axis is read as a bound.
_NEAREST_IN_A_COVER = 2.3
# Where the partial integrals end, and over what width, as shares of the way. The face is six widths off.
_ENDS, _WIDTH = np.array([0.4, 0.52, 0.64, 0.76]), 0.04
# A term of lower order that falls by only a tenth in a step leaves nine times its change.
_SAFETY = 10
_BELIEVED = 0.05  # of a tail, for its error. A logarithm's powers, which may diverge, change by more.
_STEADY = 0.15  # by which the fall may quicken from one step to the next. A normal law's does by a quarter.
# A tail that is not added counts twice as an error. One that hardly falls is taken to go on for a hundred
# times the last step.
_MARGIN, _SLOWEST = 2, 0.01
_EXPONENT = 10  # the most by which a relative change of a coefficient is taken to move ε
_BEYOND = np.linspace(0, 100, 51)  # e-folds past the face, where the formulas are read


def with_tails(
    generator: Generator,
    discretisation: Discretisation,
    indicators: Mapping[QuantityOfInterest, Indicators],
    integrals: Sequence[tuple[Array, Array]],
    normalised: bool = False,
    in_time: bool = False,
) -> tuple[dict[QuantityOfInterest, float], dict[QuantityOfInterest, Indicators]]:
    """What to add to each quantity, and its errors then.

    `integrals` has the measure z and the loads ∫ f v by cell, at the higher degree and at the lower. If z was
    `normalised` within the box, a tail is wrong by the share of the mass that lies beyond. A law `in_time`
    has had only so long to fill its tail, so nothing is added to it.
    """
    box, logs = discretisation.box, generator.chart.logarithmic
    if (np.abs(box.bounds[:, logs]) > FARTHEST_LOG).any():
        frozen = held_still(discretisation, generator, *integrals[0])
        indicators = {
            quantity: each + frozen.column(k) for k, (quantity, each) in enumerate(indicators.items())
        }
    read = partial(_read, generator.problem, discretisation, integrals, normalised, in_time)
    if generator.has_logarithms:
        indicators = read(indicators, np.zeros_like(logs))[1]
    return read(indicators, logs)


def _read(
    problem: Problem,
    discretisation: Discretisation,
    integrals: Sequence[tuple[Array, Array]],
    normalised: bool,
    in_time: bool,
    indicators: Mapping[QuantityOfInterest, Indicators],
    exponential: Mask,
) -> tuple[dict[QuantityOfInterest, float], dict[QuantityOfInterest, Indicators]]:
    """The tails as powers of e^s along the `exponential` axes, and of s along the rest."""
    space, spaces, box = discretisation.high, (discretisation.high, discretisation.low), discretisation.box
    shifts, errors = dict.fromkeys(indicators, 0.0), dict(indicators)
    reaches = _e_folds(box, exponential, box.bounds).max(axis=0)
    nearest = np.tile(
        np.where(exponential | (box.cover is None or in_time), _NEAREST, _NEAREST_IN_A_COVER), 2
    )
    far = discretisation.cut.ravel() & (reaches > nearest) & (reaches < LARGEST_EXPONENT)
    if not far.any():
        return shifts, errors
    may_add = (exponential == discretisation.chart.logarithmic).all() and not in_time
    compared = -2 if in_time else -1  # in time the lower degree absorbs at the face, so the last step differs
    (measure, loads), faces = integrals[0], np.flatnonzero(far)

    def windows(of: Space, cells: slice) -> Array:
        folds = _e_folds(box, exponential, discretisation.chart.stretch(of.nodes_of(cells)))
        return _windows(folds[..., far], reaches[far])

    sums = np.zeros((2, len(faces), len(_ENDS), 1 + loads.shape[2]))  # the first column is of the mass
    for total, each, (z, f) in zip(sums, spaces, integrals, strict=True):
        for cells in each.chunks():
            terms = z[cells] * np.dstack([each.weights[cells] @ each.element.values, f[cells]])
            total += np.tensordot(windows(each, cells), terms, ((0, 1), (0, 1)))
    for place, (face, steps) in enumerate(zip(faces, space.total(sums).swapaxes(0, 1), strict=True)):
        reach, on_face = reaches[face], discretisation.nearest_faces == face
        fine, coarse = (_Series.of(each[:, 1:], reach) for each in steps)
        outlying = normalised * abs(float(steps[0, -1, 0]))
        is_resolved = np.abs(fine.steps - coarse.steps)[compared] < np.abs(fine.steps[compared]) / 2
        for k in np.flatnonzero(fine.is_steady & is_resolved):
            old = errors[quantity := list(indicators)[k]]
            cut = max(float(space.total(old.truncation[on_face].sum())), TINY)
            tail, bound = fine.tails[1, k], _MARGIN * fine.beyond[k]
            mesh, believed = abs(tail - coarse.tails[1, k]), _BELIEVED * abs(tail + fine.steps[-1, k])
            assumed = _SAFETY * (abs(tail - fine.tails[0, k]) + outlying * abs(tail))
            if may_add and reach > _NEAREST and fine.decay[k] > 0 and assumed + mesh < believed:
                terms = measure[..., 0] * loads[..., k]
                point = _weightiest(discretisation, terms * on_face[:, None])
                bend = _bend(problem, discretisation, point, face)
                assumed += abs(tail) * _EXPONENT * bend / fine.decay[k]
                if assumed + mesh < min(believed, max(cut, bound)):
                    shifts[quantity] += float(tail)
                    weights = space.by_chunks(lambda c: windows(space, c)[:, :, place].sum(axis=-1))  # noqa: B023
                    read = (np.abs(terms) * weights).sum(axis=1)
                    hidden = old.hidden + mesh / 2 * (space.shares(old.unsigned) + space.shares(read))
                    errors[quantity] = _resized(space, replace(old, hidden=hidden), on_face, assumed)
                    continue
            if bound > cut - float(space.total(old.oscillation[on_face].sum())):
                errors[quantity] = _resized(space, old, on_face, max(bound, cut))
    return shifts, errors


@dataclass(frozen=True)
class _Series:
    """What the integrals between the ends say of each quantity."""

    steps: Array  # the integrals, of which the last is from the last end to the face
    decay: Array  # ε
    is_steady: Mask  # whether the integrand keeps its sign, and falls no faster than a power
    beyond: Array  # the size of the tail, roughly
    tails: Array  # the tail, from the nearer steps and from the further

    @staticmethod
    def of(steps: Array, reach: float) -> _Series:
        with np.errstate(all="ignore"):
            ratios = steps[1:-1] / steps[:-2]
            earlier, later = -np.log(ratios)
            steady = (later < earlier + _STEADY * np.maximum(np.abs(earlier), 1)) & (
                steps[-1] / steps[-2] > 0
            )
            step = _ENDS[-1] - _ENDS[-2]
            # A fall that is still slowing, as lower orders die out, goes on slowing as far as the face.
            slowing = np.where(earlier > np.abs(later), np.abs(later) / earlier, 1) ** (
                (1 - _ENDS[-2]) / step
            )
            decay, fall = later / step / reach, later * slowing * (1 - _ENDS[-1]) / step
            beyond = np.abs(steps[-1]) / np.maximum(np.expm1(fall), _SLOWEST)
            rests = np.cumsum(steps[:1:-1], axis=0)[::-1]
            return _Series(steps, decay, steady, beyond, steps[1:-1] * ratios / (1 - ratios) - rests)


def _resized(space: Space, indicators: Indicators, cells: Mask, error: float) -> Indicators:
    """With this truncation error in those cells, none of which is oscillation."""
    truncation = error * space.shares((indicators.truncation + TINY) * cells)
    return replace(
        indicators,
        truncation=np.where(cells, truncation, indicators.truncation),
        oscillation=indicators.oscillation * ~cells,
    )


def _e_folds(box: Box, exponential: Mask, s: Array) -> Array:
    """Of natural points (..., n) towards each face (..., 2n), and far below zero on the other side."""
    offsets = SIDES * (s - box.centre)[..., None, :]
    folds = np.where(exponential, offsets, np.log(np.maximum(offsets / box.scale, TINY)))
    return folds.reshape(*s.shape[:-1], -1)


def _windows(folds: Array, reaches: Array) -> Array:
    """Weights (..., face, end) for the integral from each end to the next or to the face, within its sector.

    The sectors add up to one, and like the radius they are smooth and the same at every scale.
    """
    from scipy.special import ndtr

    radius = np.logaddexp.reduce(2 * folds, axis=-1, keepdims=True) / 2
    past = ndtr(((radius / reaches)[..., None] - _ENDS) / _WIDTH)
    return -np.diff(past, append=0) * np.exp(2 * (folds - radius))[..., None]


def _weightiest(discretisation: Discretisation, by_node: Array) -> Array:
    """The node along the truncation that holds most of an integral, in natural coordinates."""
    sizes = (np.abs(by_node) * discretisation.layer[:, None]).ravel()
    nodes = discretisation.high.nodes.reshape(len(sizes), discretisation.mesh.dimension)
    mine = (sizes.max(), nodes[sizes.argmax()].tolist()) if len(sizes) else (-1.0, [])
    return discretisation.chart.stretch(np.array(max(discretisation.high.comm.allgather(mine))[1]))


def _bend(problem: Problem, discretisation: Discretisation, point: Array, face: np.intp) -> float:
    """The most by which the logarithm of a formula departs from a straight line, on a ray from a point."""
    box, chart, n = discretisation.box, discretisation.chart, len(point)
    folds = _e_folds(box, chart.logarithmic, point)
    moving = folds.reshape(2, n).max(axis=0) > folds[face] / 2
    offsets = point - box.centre
    steps = _BEYOND[:, None] * moving + min(FARTHEST_LOG - _BEYOND[-1] - folds[face], 0) * moving
    s = box.centre + np.where(chart.logarithmic, offsets + np.sign(offsets) * steps, offsets * np.exp(steps))
    problem, values = whole(problem), regimes(whole(problem)).table
    others = [f for jump in problem.jumps.values() for f in jump.formulas] + list(problem.exit_rates.values())
    formulas = vectorised(
        problem, [*problem.drift, *problem.covariance, *problem.observables.values(), *others]
    )
    states = completed(problem, np.tile(chart.to_user(chart.unstretch(s)), (len(values), 1, 1)), values)
    bend = ROUNDING
    with np.errstate(all="ignore"):
        for logs in np.log(np.abs(np.hstack(list(formulas(states))))).T:
            # A formula may be zero throughout, and may overflow or underflow at the end.
            logs = logs[np.logical_and.accumulate(np.abs(logs) < -np.log(TINY))]
            if len(logs) > 1:
                line = logs[-1] + (logs[-1] - logs[-2]) * np.arange(1 - len(logs), 1)
                bend = max(bend, np.abs(logs - line).max())
    return bend
