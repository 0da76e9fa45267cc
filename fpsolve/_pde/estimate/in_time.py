"""The error of a quantity J of the density at a time: the gap |J_p(t) - J_{p-1}(t)| between the two degrees.

The lower degree absorbs at the truncation where the higher one reflects, so the gap also shows a box that is
too small. No adjoint is solved. The gap is shared among the cells by a heuristic: by how rough the density is
and was in each, times what mass there would do to the moments.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import sympy as sp

from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.domain.surfaces import INSIDE, PartKind
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Average, QuantityOfInterest
from fpsolve._model.regimes import diffusing
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.errors import MEANINGLESS, SAFETY
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.estimate.truncation import Layer
from fpsolve._pde.fem.functionals import observables
from fpsolve._pde.fem.operator import Operator

# One gap can be small by chance. So it is at least the first share of the widest among the means and
# variances, and the second of its own at the time before, if that is later than the third share of this time.
_OF_THE_MOMENTS, _OF_THE_LAST, _RECENT = 0.1, 0.3, 0.7
# What a path that touched the truncation can do to a quantity, in its scales: as much as one at seven
# standard deviations does to a variance, or less if the lower degree has lost it, which the gap counts
# already.
_MOST_HARM, _MOST_HARM_IF_LOST = 50.0, 3.0
_OF_THE_GAP = 0.3  # is laid to those paths at most, which moves the box if refinement fails to close the gap
# The memory is read from at least so many times, and from no lag beyond this share of the whole, where the
# curves are near their end by definition. It has a floor, and a power below 1, so as to forget too slowly if
# anything.
_FEWEST_TIMES, _LONGEST_LAG, _LEAST_MEMORY, _MEMORY_POWER = 5, 0.6, 1e-4, 0.7
FAR_TAIL = 1e-10  # of the mass. Time steps are accurate in norm, and leave less than this to chance.
_OF_THE_BOUND = 0.3  # on what they do to a rare mean. They were seen to reach a tenth of it.
_STILL = 1e-3  # of the flow within a cell; less across its facet is put down to the rounding of a zero


def relative_gaps(times: Array, fine: Array, coarse: Array, scales: Array, states: int) -> Array:
    """All are by (time, quantity), with the means and the variances first."""
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.abs(fine - coarse) / scales, nan=0.0)
    gaps = np.maximum(gaps, _OF_THE_MOMENTS * gaps[:, : 2 * states].max(axis=1, keepdims=True))
    gaps[1:] = np.maximum(gaps[1:], _OF_THE_LAST * gaps[:-1] * (times[:-1] > _RECENT * times[1:])[:, None])
    return gaps


def curve_errors(gaps: Array, others: Array, scales: Array, moments: int) -> Array:
    """Absolute, by (time, quantity). `others` are the relative errors that the gaps do not show.

    A gap changes sign now and then, so the next time's counts too: for an exit's share, at its larger scale.
    """
    later = np.vstack([gaps[1:], gaps[-1:]])
    later[:-1, moments + 1 :] *= scales[1:, moments + 1 :] / scales[:-1, moments + 1 :]
    errors = SAFETY * np.maximum(gaps, later) + others
    unreliable = (errors >= MEANINGLESS) & (np.arange(errors.shape[1]) < moments)
    return np.where(unreliable, np.inf, errors * scales)


def rarities(
    operator: Operator, density: Array, t: float, scales: Mapping[QuantityOfInterest, float]
) -> Array:
    """By how much each quantity magnifies the relative error of time stepping.

    That is a norm's. By Cauchy and Schwarz it moves the mean of f by up to as much of √(E f²), which for a
    rare condition is far more than the mean. Both degrees share this error, so their gap does not show it.
    """
    space, names = operator.space, operator.coefficients.generator.problem.observables
    squares = observables(space, operator.coefficients, t)[0] ** 2
    sizes = np.sqrt(space.total(np.einsum("cq,cqk->k", np.abs(space.point_masses(density)), squares)))
    roots = dict(zip(names, sizes, strict=True))
    ratios = [roots[q.observable] / (s or 1) if isinstance(q, Average) else 0 for q, s in scales.items()]
    return np.maximum(_OF_THE_BOUND * np.array(ratios), 1)


def vertex_at_start(problem: Problem) -> list[sp.Basic]:
    """On a line, a condition that puts a vertex at the start.

    Within a cell, all gaps share the factor of one polynomial at the start, and vanish at its zeros.
    """
    moving = [problem.symbols[i] for i in diffusing(problem)]
    return [x >= problem.start[x.name] for x in moving] if len(moving) == 1 and not problem.mesh else []


def resting(discretisation: Discretisation, operator: Operator, fine: Array, coarse: Array) -> Array:
    """The share of the survivors at each time that may have come to rest on an exit, and so have left.

    Where neither noise nor drift acts across an exit it has no condition, although paths may arrive. They
    then pile up in an atom, which obeys Dynkin's formula as the stopped process does. It shows in that the
    two degrees never agree in its cell: their L¹ distance there is about its mass or more.
    """
    space, mesh, coefficients = operator.space, operator.space.mesh, operator.coefficients
    exits = [k for k, part in enumerate(mesh.parts) if part.kind == PartKind.EXIT]
    free = np.zeros(mesh.facet_parts.shape, dtype=bool)
    free[mesh.facet_parts != INSIDE] = ~operator.dirichlet
    across = coefficients.across(space, free & np.isin(mesh.facet_parts, exits))
    cells = across.facets.cells
    if not space.total(len(cells)):
        return np.zeros(fine.shape[2])
    speeds = np.linalg.norm(
        coefficients.at(mesh.corners[cells].mean(axis=1), mesh.regimes[cells])[1], axis=-1
    )
    still = np.abs(across.flow).sum(axis=1) <= _STILL * speeds * across.facets.areas.sum(axis=1)
    distances = discretisation.high.norms(fine - space.interpolate(coarse, discretisation.low))
    return space.total(distances[np.unique(cells[still])].sum(axis=0))


def gaps_of_leaving(shares: Array, values: Array, scales: Array, moments: int) -> Array:
    """What a share of the survivors does by leaving. The survival and the exits follow the moments."""
    moved = np.abs(values[:, moments, None]) / scales[:, moments:]
    return shares[:, None] * np.hstack([np.full((len(shares), moments), _MOST_HARM_IF_LOST), moved])


def memory(times: Array, curves: Array) -> Array:
    """How much each interval between two times bears on the last, judging by how fast the curves settle."""
    if len(times) < _FEWEST_TIMES:
        return np.ones(len(times))
    unsettled = np.nan_to_num(np.abs(curves - curves[-1])).max(axis=1)
    envelope = np.maximum.accumulate(unsettled[::-1])[::-1]
    lags = np.minimum(times[-1] - times, _LONGEST_LAG * times[-1])
    return np.clip(np.interp(lags, times, envelope / (envelope[0] or 1)), _LEAST_MEMORY, 1) ** _MEMORY_POWER


def truncation(
    discretisation: Discretisation, layer: Layer, measures: Array, lost: float, leverage: Array, gaps: Array
) -> Indicators:
    """The relative errors (cells, quantities) at the last time, from paths that reach the truncation.

    `measures` has the density then and its integral over time. `lost` is the mass that has flowed out.
    """
    space = discretisation.high
    beyond, arrivals = layer.mass_beyond(measures[..., :1]), layer.arrivals(measures[..., 1:])
    earlier = (arrivals.truncation - arrivals.oscillation)[:, None] * np.minimum(leverage, _MOST_HARM)
    earlier *= np.minimum(_OF_THE_GAP * gaps / np.maximum(space.total(earlier.sum(axis=0)), TINY), 1)
    # What a window leaves behind is lost at both degrees, and never came near the truncation of the whole.
    harm = _MOST_HARM if discretisation.box.has_windows else _MOST_HARM_IF_LOST
    gone = (
        lost
        * space.shares(arrivals.truncation + TINY * discretisation.layer)[:, None]
        * np.minimum(leverage, harm)
    )
    return Indicators.of(
        truncation=beyond.truncation[:, None] * leverage + gone + earlier,
        oscillation=beyond.oscillation[:, None] * leverage + gone,
    )
