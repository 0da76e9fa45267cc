"""Transitions between sets that paths visit."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import permutations
from typing import Unpack

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.checks import check_domain
from fpsolve._dynamics.domain.sets import check_sets
from fpsolve._errors import InputError
from fpsolve._fields import reactive
from fpsolve._fields.current import Current
from fpsolve._fields.fields import GIVEN
from fpsolve._model.parse.names import blame, quoted
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import QuantityOfInterest, Scalar, transition_quantities
from fpsolve._questions.ask import ask
from fpsolve._questions.figures.transition import pictures
from fpsolve._questions.options import Options
from fpsolve._questions.suitability import ProblemOrFile, as_problem, check_autonomous
from fpsolve._questions.supervised import supervised
from fpsolve._results.core.solution import Points, Which
from fpsolve._results.figures.picture import Picture
from fpsolve._results.report import distributions
from fpsolve._results.result import Result
from fpsolve._supervision import deadline
from fpsolve._supervision.silence import with_silenced_methods


@supervised
def transition(problem: ProblemOrFile, *, method: str = "pde", **options: Unpack[Options]) -> Result:
    """How often, how fast and by which way stationary paths pass between the exits, and do not stop in them.

    Quantities, for each ordered pair of these sets: frequency[A,B], rate[A,B], duration[A,B].
    Fields: committor[B], backward_committor[A], reactive_density[A,B], density and density[A].
    """
    problem = as_problem(problem)
    with blame(problem.source), deadline.interruptible():
        _check(problem)
    return ask(TransitionResult, problem, method, options)


def _check(problem: Problem) -> None:
    if problem.mesh:
        raise InputError(
            "[mesh]: `transition` needs sets within the domain, and a mesh names only its boundary. "
            "Describe the domain by [walls], and the sets by [exits]."
        )
    for name in problem.exit_rates:
        raise InputError(
            f"[exits] {name}: this exit is taken at a rate, and `transition` needs sets. "
            "Write it as a condition, or leave it out."
        )
    if len(problem.exits) < 2:
        raise InputError(
            f"[exits]: `transition` needs two sets or more, and has {len(problem.exits)}. "
            'Name them there, as in low = "x <= -1" and high = "x >= 1".'
        )
    check_autonomous("transition", problem, with_exits=True)
    for delay in problem.delays:
        raise InputError(
            f"[equations]: `transition` cannot take the delay in {quoted(delay.symbol)}, since the state "
            "must decide what comes next. Replace it by a chain of states, or ask `exit` with --method paths."
        )
    check_domain(problem, with_exits=False)
    check_sets(problem)


@with_silenced_methods
class TransitionResult(Result):
    question, _heading, _ignores_exits = "transition", "Transitions between sets", True
    _default_field, _default_density = 1, reactive.STATIONARY
    _exits_heading = "Sets"
    _possible_quantities = staticmethod(transition_quantities)

    def current(self, points: Points, field: Which = None) -> Array:
        """The current of the paths that a density is of. The default is the first reactive density.

        The flux of a reactive current through a surface that divides its two sets is their frequency.
        """
        name = self._field(field or next(iter(self._pairs), None)).name
        if (pair := self._pairs.get(name.partition(GIVEN)[0])) is None:
            return super().current(points, name)
        regime, problem = "".join(name.partition(GIVEN)[1:]), self._diffusion_of(name)
        fields, density = self._fields, self._field(reactive.STATIONARY)

        def at(x: Array) -> Array:
            location = density.locate(x)

            def jet(name: str) -> tuple[Array, Array]:
                return location.values(fields, name + regime), location.gradients(fields, name + regime)

            return reactive.current(Current(problem, density), location.u, jet, *pair)

        return self._at(points, at)

    @cached_property
    def nodes(self) -> dict[str, Array]:
        """This rank's share of the mesh, cut into straight cells: "points", "cells", fields and currents."""
        nodes, mesh = super().nodes, self._linear_mesh
        if self.problem.discrete:  # each regime has currents of its own
            return nodes
        stationary = Current(self.problem, self._field(reactive.STATIONARY))

        def jet(name: str) -> tuple[Array, Array]:
            return mesh.sample(self._fields.values[name]), mesh.gradients(name)

        return nodes | {
            reactive.reactive_current(*pair): reactive.current(stationary, mesh.u, jet, *pair)
            for pair in self._pairs.values()
        }

    @property
    def _pairs(self) -> dict[str, tuple[str, str]]:
        """The source and the target of each reactive density, by its name."""
        pairs = {reactive.reactive_density(*pair): pair for pair in permutations(self.problem.exit_names, 2)}
        return {name: pair for name, pair in pairs.items() if name in self.field_names}

    def _quantity_of(self, name: str) -> QuantityOfInterest | None:
        return None if reactive.is_density(name) else Scalar(name, is_probability=True)

    def _distributions(self) -> distributions.Tables:
        return [], {}

    def _pictures(self) -> Iterator[Picture]:
        return pictures(self, self._pairs)
