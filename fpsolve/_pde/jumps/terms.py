"""What jumps and exits at a rate add to the form of -L, for the generator

    L u = ∇·(D∇u) + β·∇u + Σ λ (u∘J - u) - κ u,    with u = u∘J on the set of a jump that has one.

See Davis (1993), Markov Models and Optimization, section 26. The integrals are taken by the cells' own
quadrature, although u∘J has kinks within them. The two degrees differ in that too, so it shows in the error.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import ROUNDING, TINY, Array, Indices
from fpsolve._dynamics.domain.hazards import negative_rate
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE, TRUNCATION, Part, PartKind
from fpsolve._dynamics.jumps.checks import check_landings
from fpsolve._dynamics.jumps.landings import Landings
from fpsolve._errors import InputError
from fpsolve._geometry.copies import Copies
from fpsolve._model.parse.names import point_text
from fpsolve._model.problem import TIME
from fpsolve._model.quantities import JumpRate, Velocity
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._parallel import together
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.space import Space
from fpsolve._pde.jumps import nitsche
from fpsolve._pde.jumps.atlas import Atlas
from fpsolve._pde.jumps.periodic import join_ends
from fpsolve._pde.jumps.support import check_atoms
from fpsolve._pde.jumps.transfers import Transfers

_MODERATE = 10.0
_MOST_HARM = 1e30  # of one landing beyond the box, against one on its face


def transfers_of(space: Space, coefficients: Coefficients) -> Transfers | None:
    """None if paths neither jump nor wrap round, and no exit has a rate."""
    if not (region := coefficients.region) or not region.has_transfers:
        return None
    terms, problem = _Terms(space, region, coefficients), region.whole
    with together(space.comm):
        for t, weight in coefficients.blend if problem.depends_on_time else ((0.0, 1.0),):
            for cells in space.chunks():
                terms.add_rates(np.arange(len(space.mesh))[cells], t, weight)
        for name in (name for name, jump in problem.jumps.items() if jump.when is not None):
            terms.add_reset(name)
    join_ends(terms.transfers, region, coefficients)
    return terms.transfers


class _Terms:
    def __init__(self, space: Space, region: Region, coefficients: Coefficients) -> None:
        self._space, self._region, self._coefficients = space, region, coefficients
        self._problem, self.transfers = region.whole, Transfers(space, region.whole)
        self._is_moving = {
            n: not j.to.keys() <= set(region.whole.discrete) for n, j in region.whole.jumps.items()
        }
        self._atlas = Atlas.of(space) if region.whole.jumps else None

    def add_rates(self, cells: Indices, t: float, weight: float) -> None:
        space, problem, values = self._space, self._problem, self._space.element.values
        u = values @ space.nodes_of(cells)
        x = self._region.completed(self._coefficients.chart.to_user(u), space.mesh.regimes[cells])
        formulas = {name: jump.rate for name, jump in problem.jumps.items() if jump.rate is not None}
        formulas |= problem.exit_rates if self._region.with_exits else {}
        for name, formula in formulas.items():
            key, rates = (
                f"[{'jumps' if name in problem.jumps else 'exits'}] {name}",
                vectorised(problem, [formula]),
            )
            if not np.isfinite(rate := rates(x, t)[..., 0]).all():
                where = point_text(x[~np.isfinite(rate)][0], problem.states)
                raise InputError(f"{key}: the rate is undefined at {where}. Define it there.")
            # The checks have found no way for paths to where a rate is negative at time 0.
            if (rate < 0).any() and formula.has(TIME):
                first = rates(x)[..., 0]
                if (turned := (first >= 0) & (rate < -ROUNDING * max(first.max(), rate.max()))).any():
                    where = f"{point_text(x[turned][0], problem.states)}, t = {t:.3g}"
                    raise negative_rate(key, rate[turned][0], where, "inside the domain")
            some = (rate > 0).any(axis=1)
            tests = (weight * space.weights[cells] * np.maximum(rate, 0))[some, :, None] * values
            self.transfers.leave(cells[some], tests, values)
            if name in problem.jumps:
                self._land(name, cells[some], tests, u[some], values, t)
            else:
                parts = np.full(tests.shape[:2], problem.exit_names.index(name))
                self.transfers.end(cells[some], tests, parts, x[some])

    def add_reset(self, name: str) -> None:
        space, element, part = self._space, self._space.element, Part(name, PartKind.RESET)
        fluxes = self._coefficients.across(space, space.mesh.facet_parts == space.mesh.parts.index(part))
        facets = fluxes.facets
        slopes = nitsche.conormal_slopes(
            fluxes, facets.inverse_jacobians, element.facet_gradients[facets.sides]
        )
        thinness = nitsche.thinness(element, facets.inverse_jacobians, facets.sides[:, None])
        tests = nitsche.rates(element, fluxes, thinness)[..., None] * facets.values - slopes
        self.transfers.leave(facets.cells, tests, facets.values)
        self.transfers.leave(facets.cells, facets.values, -slopes)
        for t, weight in self._coefficients.blend if self._problem.depends_on_time else ((0.0, 1.0),):
            self._land(name, facets.cells, weight * tests, facets.points, facets.values, t)

    def _land(self, name: str, cells: Indices, tests: Array, u: Array, values: Array, t: float) -> None:
        """`values` are those of the basis functions at the points u, from which the jump is made."""
        mesh, region, problem, chart = self._space.mesh, self._region, self._problem, self._coefficients.chart
        assert self._atlas and isinstance(mesh, Copies)
        found = Landings.of(region, chart, problem.jumps[name], u, mesh.regimes[cells], t)
        regimes = np.where(found.exits == INSIDE, found.regimes, -1)
        # Far out on a log axis, a landing may underflow.
        is_moderate = np.abs(chart.stretch(u) * chart.logarithmic).max(axis=-1) < _MODERATE
        check_atoms(problem, name, found.states[(found.exits == INSIDE) & tests.any(axis=2) & is_moderate], t)
        if self._is_moving[name]:
            targets, references = self._atlas.find(found.points, regimes)
            values = self._space.element.at(references, with_gradients=False)[0]
        else:
            copies = mesh.places[regimes, mesh.originals[cells, None]]
            targets = np.where((regimes < 0) | (copies < 0), -1, self._atlas.first + copies)
        self.transfers.arrive(cells, tests, targets, np.broadcast_to(values, tests.shape))
        is_beyond = (targets < 0) & (found.exits == INSIDE) & tests.any(axis=2)
        if is_beyond.any():
            before = region.completed(chart.to_user(u), mesh.regimes[cells])[is_beyond]
            check_landings(problem, name, before, t, region.with_exits)
            self._spill(cells[np.nonzero(is_beyond)[0]], tests[is_beyond], found.points[is_beyond])
        parts = np.where(is_beyond, mesh.parts.index(TRUNCATION), found.exits)
        self.transfers.end(cells, tests, parts, found.states)
        self.transfers.count(JumpRate(name), cells, tests)
        for state in problem.periodic:
            turns = found.turns[..., [problem.states.index(state)]]
            self.transfers.count(Velocity(state), cells, np.nan_to_num(turns) * tests)

    def _spill(self, cells: Indices, tests: Array, points: Array) -> None:
        """A landing beyond a face may move a variance by the square of its distance from the middle."""
        box, chart = self._space.mesh.coarse.box, self._coefficients.chart
        points, middle = np.nan_to_num(points), chart.to_user(box.mean(axis=0))
        faces = np.hstack([box[0] - points, points - box[1]]).argmax(axis=1)
        with np.errstate(over="ignore"):
            reaches = np.abs(chart.to_user(points) - middle)[np.arange(len(faces)), faces % box.shape[1]]
            harms = (reaches / (np.abs(chart.to_user(box) - middle).ravel()[faces] + TINY)) ** 2
        np.add.at(self.transfers.spills.mT, (cells, faces), np.clip(harms, 1, _MOST_HARM)[:, None] * tests)
