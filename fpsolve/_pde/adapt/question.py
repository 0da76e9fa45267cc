"""What the refinement loop needs of a question, and what all questions share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property

import dolfinx
import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.domain.rays import FARTHEST_LOG
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import InputError
from fpsolve._fields import Fields
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.chart import Chart
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._parallel import together
from fpsolve._pde.adapt.budget import Budget
from fpsolve._pde.estimate.assessment import PICTURE, Assessment
from fpsolve._pde.estimate.dual_weighted_residual import Pair
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.space import Space
from fpsolve._pde.solvers.linear import LinearSolver
from fpsolve._pde.solvers.pinned import Inverse
from fpsolve._pde.truncation.box import Layout, Site, stretched, unstretched
from fpsolve._settings import Settings


class Question(ABC):
    name: str
    may_diverge = True

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.generator = Generator(problem)
        self.region = self.make_region()
        self.budget = Budget.of(settings, self.generator.dimension)
        # Goals that do not decide the status, each with the share of the budget that it may use.
        self.optional = {PICTURE: 0.05}
        # Quantities that are computed only to be looked at.
        self.auxiliary: set[str] = set()
        self.infinite: set[str] = set()
        self.abandoned: set[str] = set()  # optional goals that refinement cannot help
        self.last_well: Array | None = None  # of the solve that left its mesh in the workspace
        self.force_direct = False
        self.work = 0  # unknowns times linear solves, so far
        # Of the last mesh: whether a Krylov solver ran, and its most iterations.
        self.iterative, self.iterations = False, 0

    def make_region(self) -> Region:
        return Region(self.generator, with_exits=True)

    @cached_property
    def survey(self) -> Survey:
        return Survey.of(self.region, self.last_well)

    @abstractmethod
    def first_layout(self) -> Layout: ...

    @abstractmethod
    def assess(self, pair: Pair) -> Assessment: ...

    def pair(self, site: Site, high: Space, low: Space) -> Pair:
        return Pair(site, *(Operator(space, self.generator, site.chart) for space in (high, low)))

    def still_suits(self, layout: Layout) -> bool:
        """Whether a layout made for other parameters holds the same wells, near where it expects them."""
        self.last_well = layout.pins[0] if len(layout.pins) == 1 else None
        found = self.survey.attractors
        if len(found.wells) != len(layout.pins) or found.cycles or len(found.runaways):
            return False
        gaps = np.abs(found.wells[:, None] - layout.pins) / layout.scale
        return bool((gaps.max(axis=2).min(axis=1, initial=np.inf) < 2.5).all())

    def diverged(self, name: str, face: tuple[int, int], assessment: Assessment) -> None:
        """A quantity grows without bound as a face (side, axis) of the box moves out."""
        self.infinite.add(name)

    def growing(self, layout: Layout) -> None:  # noqa: B027
        """The box is about to grow to this."""

    @property
    def picture_scale(self) -> float:
        """Fields converge at half the order of their integrals, so less is asked of them."""
        return min(0.02, max(100 * self.budget.tol, 1e-7)) / self.budget.tol

    @contextmanager
    def solver(self, space: Space, matrices: Array, held: Mask, solves: int) -> Iterator[LinearSolver]:
        """`solves` is about how many right-hand sides there will be."""
        direct = self.force_direct or self.budget.prefers_direct(space.unknowns, solves)
        self.iterative |= not direct
        with LinearSolver(
            space, matrices, held, self.settings.petsc_options, direct, self.budget.tol
        ) as solver:
            yield solver
            self.iterations = max(self.iterations, solver.iterations)
            self.work += solver.solves * space.unknowns

    @contextmanager
    def inverse(self, operator: Operator, held: Mask, wells: Array, solves: int) -> Iterator[Inverse]:
        """`wells` are points in natural coordinates."""
        space, pins = operator.space, [np.zeros((operator.space.size, 0))]
        near = ~held
        for well in unstretched(operator.chart, wells):
            pin = space.nearest_vertex(well, near)
            if space.total(pin.sum()):
                near = near & (pin[:, 0] == 0)
                pins.append(pin)
        with self.solver(space, operator.matrices, ~near, solves + 2 * len(wells)) as solver:
            yield Inverse(operator, solver, np.hstack(pins))

    def evaluated(self, space: Space, chart: Chart, formulas: dict[str, sp.Basic], t: float = 0.0) -> Array:
        """Observables at the quadrature points."""
        x = space.states(chart)
        values = vectorised(self.problem, formulas.values())(x, t)
        with together(space.comm):
            if not np.isfinite(values).all():
                cell, point, column = np.argwhere(~np.isfinite(values))[0]
                where = self.generator.describe(self.generator.chart.to_solver(x[cell, point]))
                raise InputError(
                    f"{list(formulas)[column]} is undefined or too large at {where}, which paths may reach. "
                    "Define it everywhere in the domain."
                )
        return values

    def out_of_range(self, space: Space, chart: Chart, measure: Array) -> list[float]:
        """For each observable, a bound on what is missed where a state is too small for floating point."""
        formulas, errors = self.problem.observables.values(), np.zeros(len(self.problem.observables))
        if len(errors):
            s, logs = stretched(chart, space.points()), self.generator.chart.logarithmic
            beyond = np.maximum(np.abs(s[..., logs]) - FARTHEST_LOG, 0).sum(axis=-1)
            far, function = beyond > 0, vectorised(self.problem, formulas)
            held = np.where(logs, np.clip(s[far], -FARTHEST_LOG, FARTHEST_LOG), s[far])
            gaps = np.abs(
                function(self.generator.chart.to_user(s[far])) - function(self.generator.chart.to_user(held))
            )
            masses = np.abs(space.weights * (measure[..., 0] @ space.element.values.T))
            errors = (masses * np.maximum(beyond / 30 - 1, 0))[far] @ gaps
        return space.total(errors).tolist()


def as_fields(site: Site, space: Space, values: dict[str, Array], densities: Iterable[str] = ()) -> Fields:
    """`values` are by cell (cells, nodes)."""
    mesh, element = site.mesh, space.element
    boundaries = {}
    for name in dict.fromkeys(part.name for part in mesh.parts):
        numbers = [k for k, part in enumerate(mesh.parts) if part.name == name]
        if np.isin(mesh.coarse.facet_parts, numbers).any():
            boundaries[name] = np.argwhere(np.isin(mesh.facet_parts, numbers))
    functions = {name: dolfinx.fem.Function(space.dolfinx, name=name) for name in values}
    for name, function in functions.items():
        function.x.array[space.dofs] = values[name]
    return Fields(
        space.comm,
        site.chart,
        element.degree,
        element.nodes,
        space.nodes,
        values,
        frozenset(densities),
        boundaries,
        functions=functions,
    )
