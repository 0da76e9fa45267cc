"""A check of a solution by Dynkin's formula, E φ(X_τ) - E φ(X_0) = E ∫₀^τ Lφ dt - ∫_walls z D∇φ·n dS.

It holds for any smooth φ, whether τ is the exit or a fixed time, with the time z that is spent at each place
(Øksendal 2003, Stochastic Differential Equations, chapter 7). For a stationary z the left side is zero. The
elements obey it by construction only for their own polynomials and the form that was assembled. So φ is a
plane wave e^(ik·u), and Lφ comes from the user's own Itô coefficients: a fault in the chart, the divergence
form, a boundary condition or a solve leaves a residual. The terms of jumps and periods are taken from the
matrix, so only paths check those.

The residual is a quantity whose true value is zero, and it gets an error bar as any other does, from the two
degrees. The check fails if that bar does not cover. Then the other bars are not to be believed either.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, lru_cache, reduce
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
import sympy as sp

from fpsolve._arrays import ROUNDING, TINY, Array, Indices
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE, PartKind
from fpsolve._model.quantities import QuantityOfInterest, Scalar
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.errors import SAFETIES, Goal
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.space import Space
from fpsolve._pde.truncation.box import SPACING

# Its value is the residual, relative to the sizes of the terms, and its error is what that may be.
IDENTITIES = Scalar("the residual of Dynkin's formula")
# A failure adds so many times the residual to every relative error. A coefficient that is off by a share
# moves a moment by up to about ten times the residual that it leaves.
AMPLIFICATION = 30
_PHASE = 0.5  # radians across one of the first cells, so that every mesh resolves the waves
# A residual of so many times its change with the degree is no chance agreement, so no mesh will cure it.
_BEYOND_THE_MESH = 1e4
_LEAST_DIGITS = 1e-5  # where rounding a state moves it by this much, the user's formulas cannot be read
_ENTRY_ROUNDING = 10 * np.finfo(float).eps  # of a row of the matrix, against its diagonal
_CUT_OFF = 2.0  # in solver coordinates, the distance over which φ falls to zero at a natural boundary
_INSIDE = 1e-12  # in solver coordinates: above the rounding of a point, and below any error that is reported
# Where the elements add no flux of their own, or only by terms that are taken from the matrix.
_REFLECTING = PartKind.WALL, PartKind.TRUNCATION, PartKind.RESET, PartKind.PERIODIC
_GIVEN = PartKind.EXIT, *_REFLECTING

# From the time spent and the law at its start less that at its end (both by unknown), and the error of time
# stepping. It gives rows that add up over spans of time: the residual's real and imaginary parts, the size of
# its terms, and what is known to be missing from them. There is a column for each wave.
type Balance = Callable[[Array, Array, float], Array]


class Identities:
    """The test functions φ = w e^(ik·u).

    The factor w vanishes with its gradient on the natural boundaries, where paths may go on along the face,
    and where the chart may be singular.
    """

    def __init__(self, region: Region, discretisation: Discretisation) -> None:
        problem, domain, n = region.generator.problem, region.domain, region.generator.dimension
        self._chart, self._space = discretisation.chart, discretisation.high
        axes, self._nodal = np.eye(n), WeakKeyDictionary[Space, Array]()
        directions = [*axes, *(a + b for a, b in combinations(axes, 2)), np.resize([0.5, -0.5], n)]
        self._waves = _PHASE / SPACING[n] * np.array(directions).T
        self._ito = vectorised(region.whole, [*problem.drift, *problem.covariance])
        natural = [k for k, part in enumerate(domain.parts) if part.kind not in _GIVEN]
        surfaces = (
            []
            if problem.mesh
            else sorted(
                {j for k in natural for j in domain.surfaces_of(k)}
                | {limit.surface for limit in region.limits}
            )
        )
        self._faces = [vectorised(problem, _jet(domain.functions[j], problem.symbols)) for j in surfaces]
        seed = self._chart.unstretch(discretisation.box.seed)
        at_seed = [self._face(face, seed) for face in self._faces]
        self._units = [max(abs(g), _CUT_OFF * np.abs(slope).max(), TINY) for g, slope, _ in at_seed]

    def balance(self, operator: Operator, is_reused: bool = False) -> Balance:
        """If it `is_reused`, it keeps Lφ, which takes as much memory as the matrix."""
        space, mesh, coefficients = operator.space, operator.space.mesh, operator.coefficients
        kinds, count = np.array([part.kind for part in mesh.parts]), self._waves.shape[1]
        reflecting = np.isin(kinds, _REFLECTING)[mesh.facet_parts]
        walls = space.facets(reflecting & (mesh.facet_parts != INSIDE))
        pushes = np.zeros((0, space.element.size, 2 * count))
        if len(walls.cells):
            # Just inside, since a formula may end on the wall.
            inside = walls.points - _INSIDE * walls.normals / walls.areas[..., None]
            conormals = np.einsum(
                "fqij,fqj->fqi", self._at(coefficients, inside, mesh.regimes[walls.cells])[1], walls.normals
            )
            w, slope, _ = self._cut_off(walls.points)
            slopes = 1j * w[..., None] * (conormals @ self._waves) + (conormals * slope).sum(-1)[..., None]
            pushes = walls.tests.mT @ _parts(slopes * self._wave(walls.points))

        # What leaves by a prescribed unknown is the residual there. Nothing may leave by a wall.
        leaving = space.spread(operator.shares[:, kinds != PartKind.WALL].sum(axis=1, keepdims=True))
        losses = operator.losses - operator.transfers.losses if operator.transfers else operator.losses
        lost = losses[..., kinds != PartKind.WALL].sum(axis=2, keepdims=True)
        ending = np.flatnonzero((leaving.any(axis=1) | lost.any(axis=1))[:, 0] | bool(operator.transfers))
        phi = self._at_nodes(space, ending)
        departures = operator.blocks[ending] @ (leaving[ending] * phi) - lost[ending] * phi
        if operator.transfers and operator.couplings:
            departures -= operator.transfers.blocks @ phi + operator.couplings.apply((1 - leaving) * phi)
        staying, diagonals = (
            (1 - leaving) / space.spread(space.multiplicity),
            np.einsum("cii->ci", operator.blocks),
        )

        def generated(first: int, last: int) -> Array:
            u, regimes = space.points(slice(first, last)), mesh.regimes[first:last]
            return self._generated(coefficients, u, regimes).reshape(-1, 4 * count)

        rates_in = cache(generated) if is_reused else generated

        def balance(spent: Array, net: Array, stepping: float) -> Array:
            z, nodal, sums = space.spread(spent), space.spread(net) * staying, np.zeros(4 * count)
            masses = space.point_masses(z)
            for cells in space.chunks():
                own, rates = masses[cells].ravel(), rates_in(cells.start, cells.stop)
                sums += np.r_[own @ rates[:, : 3 * count], np.abs(own) @ rates[:, 3 * count :]]
            changed = np.flatnonzero(nodal.any(axis=(1, 2)))
            for weights, values in (
                (z[ending], departures),
                (-z[walls.cells], pushes),
                (nodal[changed], self._at_nodes(space, changed)),
            ):
                sums[: 2 * count] += weights.ravel() @ values.reshape(-1, 2 * count)
            sums[2 * count : 3 * count] = np.abs(sums[2 * count : 3 * count]) + np.abs(net).sum()
            sums[3 * count :] += _ENTRY_ROUNDING * np.abs(z[..., 0] * diagonals).sum()
            rows = space.total(sums).reshape(4, count)
            rows[3] += stepping
            return rows

        return balance

    def _at_nodes(self, space: Space, cells: Indices) -> Array:
        """The real and imaginary parts of φ. Those of all cells are kept, for the steps in time."""
        if space not in self._nodal and 2 * len(cells) <= len(space.mesh):
            return _parts(self._cut_off(nodes := space.nodes_of(cells))[0][..., None] * self._wave(nodes))
        if space not in self._nodal:
            self._nodal[space] = _parts(self._cut_off(space.nodes)[0][..., None] * self._wave(space.nodes))
        return self._nodal[space] if len(cells) == len(space.mesh) else self._nodal[space][cells]

    def stationary(self, operator: Operator, density: Array) -> Array:
        """Of a density by cell. The paths that it loses at the truncation start again somewhere."""
        space = operator.space
        truncating = [part.kind == PartKind.TRUNCATION for part in space.mesh.parts]
        restarted = abs(float(space.total((operator.losses[..., truncating] * density).sum())))
        return self.balance(operator)(space.averaged(density), np.zeros((space.size, 1)), restarted)

    def checked(
        self, goals: Mapping[QuantityOfInterest, Goal], fine: Array, coarse: Array
    ) -> dict[QuantityOfInterest, Goal]:
        """The goals with `IDENTITIES`, from the balances of both degrees, and widened if that fails."""
        space, sizes = self._space, np.maximum(fine[2], TINY)
        high, low = ((rows[0] + 1j * rows[1]) / sizes for rows in (fine, coarse))
        change = np.abs(high - low).max()  # one wave's may be small by chance, but hardly that of all
        bars = SAFETIES[1] * change + fine[3] / sizes + ROUNDING
        worst = np.argmax(np.abs(high) / bars)
        residual, bar = float(abs(high[worst])), float(bars[worst])
        check = Goal(residual, residual, 1.0, Indicators.of(np.zeros(len(space.mesh))), other=bar, effort=0.0)
        widened = dict(goals)
        for quantity, goal in goals.items() if residual > bar else ():
            error, indicators = AMPLIFICATION * residual * goal.scale, goal.indicators
            if goal.effort == 1 and residual > _BEYOND_THE_MESH * change:
                widened[quantity] = replace(goal, other=goal.other + error)
            elif goal.effort == 1:
                hidden = indicators.hidden + error * space.shares(indicators.unsigned + TINY)
                widened[quantity] = replace(goal, indicators=replace(indicators, hidden=hidden))
        return widened | {IDENTITIES: check}

    def _generated(self, coefficients: Coefficients, u: Array, regimes: Indices) -> Array:
        """At points, the rows of a `Balance` for each unit of time that is spent there."""
        drift, diffusion, blur = self._at(coefficients, u, regimes)
        k, (w, slope, curvature) = self._waves, self._cut_off(u)
        squares = (k[:, None] * k).reshape(-1, k.shape[1])
        carried, spread = drift @ k, diffusion.reshape(*u.shape[:-1], -1) @ squares
        factor, size = 1j * carried - spread, np.abs(carried) + np.abs(spread)
        if self._faces:
            own = (drift * slope).sum(axis=-1) + (diffusion * curvature).sum(axis=(-2, -1))
            mixed = 2 * np.einsum("...i,...ij->...j", slope, diffusion) @ k
            factor = w[..., None] * factor + own[..., None] + 1j * mixed
            size = w[..., None] * size + np.abs(own[..., None]) + np.abs(mixed)
        missing = blur[..., None] * size
        if (unread := blur >= _LEAST_DIGITS).any():
            # The terms there are left out, and the solver's own coefficients say how large they may be.
            solved, flow = coefficients.at(u[unread], regimes[np.nonzero(unread)[0]])
            size[unread] = missing[unread] = 2 * (np.abs(flow) + np.abs(solved).sum(axis=-1)) @ np.abs(k)
        return np.concatenate([_parts(factor * self._wave(u)), size, missing], axis=-1)

    def _at(self, coefficients: Coefficients, u: Array, regimes: Indices) -> tuple[Array, Array, Array]:
        """The Itô drift and D of the solver coordinates, and their relative rounding error."""
        chart, n = self._chart, u.shape[-1]
        with np.errstate(all="ignore"):
            jets = zip(*(axis.jet(u[..., i]) for i, axis in enumerate(chart.axes)), strict=True)
            s, stretching, x, slopes, bends = (np.stack(part, axis=-1) for part in jets)
            states = coefficients.completed(x, regimes)
            values = reduce(np.add, (weight * self._ito(states, t) for t, weight in coefficients.blend))
            diffusion = (
                values[..., n:].reshape(*u.shape, n) / slopes[..., :, None] / (2 * slopes[..., None, :])
            )
            drift = values[..., :n] / slopes - np.einsum("...ii->...i", diffusion) * bends
            steps = np.where(chart.logarithmic, np.maximum(stretching, 1), 1)
            blur = ROUNDING * np.einsum("...i,...i->...", np.abs(x / slopes), steps)
            sums = np.einsum("...i->...", drift) + np.einsum("...ij->...", diffusion)
            unread = ~((blur < _LEAST_DIGITS) & np.isfinite(sums))
        if coefficients.generator.has_logarithms:  # which go on where x is held still
            unread |= chart.is_held(s)
        drift[unread], diffusion[unread], blur[unread] = 0, 0, 1
        return drift, diffusion, blur

    def _bends(self, u: Array) -> Array:
        return np.stack([axis.bend(u[..., i]) for i, axis in enumerate(self._chart.axes)], axis=-1)

    def _wave(self, u: Array) -> Array:
        """From one exponential for each axis, which is what takes the time."""
        halves = np.exp(0.5j * _PHASE / SPACING[u.shape[-1]] * np.moveaxis(u, -1, 0))
        axes, last = halves * halves, (half.conj() if i % 2 else half for i, half in enumerate(halves))
        return np.stack(
            [*axes, *(a * b for a, b in combinations(axes, 2)), reduce(np.multiply, last)], axis=-1
        )

    def _cut_off(self, u: Array) -> tuple[Array, Array, Array]:
        """w = Π g² / (1 + g²) over the natural boundaries g = 0, with its gradient and Hessian."""
        n = u.shape[-1]
        w, slope, curvature = np.ones(u.shape[:-1]), np.zeros(n), np.zeros((n, n))
        for face, unit in zip(self._faces, self._units, strict=True):
            g, dg, ddg = (part / unit for part in self._face(face, u))
            r = 1 / (1 + g * g)
            c, first, second = g * g * r, 2 * g * r * r, (8 * r - 6) * r * r
            dc = first[..., None] * dg
            ddc = first[..., None, None] * ddg + _outer(second[..., None] * dg, dg)
            mixed = _outer(slope, dc) + _outer(dc, slope)
            curvature = c[..., None, None] * curvature + w[..., None, None] * ddc + mixed
            w, slope = w * c, c[..., None] * slope + w[..., None] * dc
        return w, slope, curvature

    def _face(self, jet: Callable[[Array], Array], u: Array) -> tuple[Array, Array, Array]:
        """A boundary's function, with its gradient and Hessian by the solver coordinates."""
        n = u.shape[-1]
        with np.errstate(all="ignore"):
            values, slopes = jet(self._chart.to_user(u)), self._chart.slopes(u)
            gradient = values[..., 1 : n + 1] * slopes
            hessian = values[..., n + 1 :].reshape(*u.shape, n) * _outer(slopes, slopes)
            hessian += np.eye(n) * (gradient * self._bends(u))[..., None]
        return np.nan_to_num(values[..., 0]), np.nan_to_num(gradient), np.nan_to_num(hessian)


@lru_cache(maxsize=64)
def _jet(function: sp.Expr, states: tuple[sp.Symbol, ...]) -> tuple[sp.Expr, ...]:
    gradient = [derivative(function, x) for x in states]
    return function, *gradient, *(derivative(slope, x) for slope in gradient for x in states)


def _outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def _parts(values: Array) -> Array:
    return np.concatenate([values.real, values.imag], axis=-1)
