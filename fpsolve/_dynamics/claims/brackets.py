"""Whether the noise reaches every direction, by Lie brackets.

Take the noise's vector fields, and their brackets with each other and with Stratonovich's drift. If these and
the drift span fewer than n directions, a path stays on a surface (T. Nagano, 1966, J. Math. Soc. Japan 18).
If they span n only with the drift, the motion across those surfaces feels no noise (L. Hörmander, 1967, Acta
Math. 119). That leaves a density if the motion is a rotation, but not if it has an equilibrium that attracts.

The rank of analytic fields is the same at almost all points, so it is taken at a few that are in no special
position, and at the start. Interval arithmetic tells a small entry from the remains of a cancellation. A low
rank proves nothing unless, at one of those few, every bracket could be evaluated.
"""

from __future__ import annotations

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._dynamics.claims.claim import Cause, Claim
from fpsolve._dynamics.generator import is_elliptic
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import InputError
from fpsolve._intervals.algebra import exact
from fpsolve._intervals.enclosure import enclose, is_smooth
from fpsolve._intervals.interval import Interval
from fpsolve._model.parse.names import in_words
from fpsolve._model.symbolic.calculus import derivative

Field = tuple[sp.Expr, ...]
_NEAR = slice(18, 30)  # the steps of a ray from half a local scale to ten
_POINTS = 15
_WELL = 1e-9  # local scales, to which Newton's method leaves a well
_GROUNDS, _ADVICE = "the Lie brackets of the noise and the drift", "Eliminate a state, or use --method paths."
_MARGIN = 100  # a singular value counts if it is so many times what rounding could make it


def degenerate_noise(survey: Survey) -> Claim | None:
    generator, rays, problem = survey.generator, survey.rays, survey.generator.problem
    near, n = rays.points[:, _NEAR][rays.visible[:, _NEAR]], generator.dimension
    off_the_axes = 0.01 * survey.scale * np.sin(1 + np.arange(n))
    points = np.vstack([survey.start, near[:: max(1, len(near) // _POINTS)]]) + off_the_axes
    points = np.vstack([survey.start, points])
    if is_elliptic(np.nan_to_num(generator.natural(points)[0])).any():
        return None
    x, noises = problem.symbols, [tuple(column) for column in exact(problem, problem.noise).T.tolist()]
    corrections = [_along(noise, noise, x) for noise in noises]
    drift = tuple(
        exact(problem, b) - sp.Add(*(c[i] for c in corrections)) / 2 for i, b in enumerate(problem.drift)
    )

    def span(fields: list[Field], at: Array = points, radius: float = 0.0) -> tuple[int, Array]:
        sides = [generator.chart.to_user(at + sign * radius * survey.scale) for sign in (-1, 1)]
        ranges = enclose(
            [f for field in fields for f in field], x, Interval(np.minimum(*sides), np.maximum(*sides))
        )
        return _span(ranges.reshape(len(at), -1, n), generator.chart.slopes(at) * survey.scale)

    # A bracket of fields that add no direction adds none either, so at most n - 1 are kept beside the
    # noise's.
    fields, waiting, tried = list(noises), list(noises), [drift, *noises]
    while waiting and (rank := span(fields)[0]) < n:
        field = waiting.pop(0)
        for other in (drift, *noises):
            bracket = tuple(
                a - b for a, b in zip(_along(other, field, x), _along(field, other, x), strict=True)
            )
            tried.append(bracket)
            if (more := span([*fields, bracket])[0]) > rank:
                fields, waiting, rank = [*fields, bracket], [*waiting, bracket], more
    rank, missed = span(fields)
    if rank == n:
        # Noise that two copies of a system share may draw them together, on to a surface where the rank
        # falls.
        for well in (w for w in survey.attractors.wells if 0 < span(fields, w[None], _WELL)[0] < n):
            reason = f"the law gathers on a surface through {generator.describe(well)}"
            return Claim(
                Cause.DEGENERATE_NOISE, problem.states, reason, _GROUNDS, advice=_ADVICE, is_weak=True
            )
        return None
    if span([*fields, drift])[0] == n and not any(
        span(fields, w[None])[0] == rank for w in survey.attractors.wells
    ):
        return None
    values = enclose(sum(tried, ()), x, Interval.point(generator.chart.to_user(points[1:])))
    is_seen = bool(np.isfinite(values.magnitude).all(axis=1).any())
    involved = [problem.states[i] for i in np.flatnonzero(missed > 1e-6)]  # more than rounding
    if len(problem.periodic) > 1 and problem.periodic.keys() & set(involved):  # a surface may fill a torus
        raise InputError(
            f"[periodic]: the noise never reaches a combination of {in_words(list(problem.periodic))}, and "
            "finite elements cannot tell whether paths fill their periods. Use --method paths."
        )
    return Claim(
        Cause.DEGENERATE_NOISE,
        involved,
        f"the noise never reaches {'a combination of ' * (len(involved) > 1)}{in_words(involved)}. "
        "The law lies on a set of lower dimension, and is not unique if that quantity is conserved",
        _GROUNDS,
        is_proved=is_seen and all(map(is_smooth, (*problem.drift, *problem.noise))),
        advice=_ADVICE,
        is_weak=not is_seen,
    )


def _along(direction: Field, field: Field, x: Field) -> Field:
    """The derivative of a field along another."""
    return tuple(sp.Add(*(v * derivative(f, y) for v, y in zip(direction, x, strict=True))) for f in field)


def _span(fields: Interval, units: Array) -> tuple[int, Array]:
    """The highest rank of fields (points, fields, n), and each state's part in a direction that they miss."""
    with np.errstate(all="ignore"):
        known = fields.excludes_zero & np.isfinite(fields.magnitude)
        values = np.where(known, fields.middle, 0) / units[:, None]
        lengths = np.abs(values).max(axis=2, keepdims=True)
        values, radii = (
            np.nan_to_num(each / lengths, posinf=0)
            for each in (values, (fields.hi - fields.lo) / abs(units[:, None]))
        )
    _, sizes, directions = np.linalg.svd(values)
    rounding = np.linalg.norm(radii, axis=(1, 2))[:, None] + np.finfo(float).eps
    return int((sizes > _MARGIN * rounding).sum(axis=1).max()), np.abs(directions[:, -1]).max(axis=0)
