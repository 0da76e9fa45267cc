"""The fields of a result, and the laws that follow from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fpsolve._answer import Answer
from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._fields.field import Field
from fpsolve._fields.fields import GIVEN, Fields
from fpsolve._fields.linear import LinearMesh
from fpsolve._model.parse.names import listed
from fpsolve._results.core import verdict, views
from fpsolve._results.core.laws import Law, Sampled
from fpsolve._results.core.points import evaluate
from fpsolve._results.core.quantity import Quantity
from fpsolve._results.core.summary import Summary
from fpsolve._supervision.silence import with_silenced_methods

if TYPE_CHECKING:
    import pyvista
    from mpi4py import MPI

    from fpsolve._fields.modes import Mode
    from fpsolve._model.problem import Problem
    from fpsolve._model.quantities import QuantityOfInterest

type Points = ArrayLike | Mapping[str, ArrayLike]
type Which = str | float | None  # a field's name, or a time that `evolve` recorded


@with_silenced_methods
class Solution(Summary):
    """The numbers with their fields. Whatever uses a field is collective."""

    _default_field = 0  # its place among the fields
    _default_density: str | None = None  # where the default field is no density

    def __init__(self, problem: Problem, answers: Mapping[str, Answer], comm: MPI.Intracomm) -> None:
        super().__init__(problem, answers, comm)
        self._named: dict[str, Field] = {}
        if self._compared and "samples" in answers["paths"].arrays and self.field_names:
            marginals = {state: self.marginal(state) for state in self._axes}
            self._marginal_checks = verdict.compare_marginals(marginals, answers["paths"], self._columns)

    @property
    def field_names(self) -> tuple[str, ...]:
        """The fields that finite elements found. The default is the first, or for `evolve` the last."""
        return tuple(self._main.fields.values) if self._main.fields else ()

    def __call__(self, points: Points, field: Which = None) -> Array:
        """A field at points (..., states), or at a mapping from states to arrays.

        Regimes are no coordinates: each has fields of its own. Outside the domain a density is 0 and any
        other field NaN. Ranks may pass different points.
        """
        return self._at(points, self._field(field))

    def error_at(self, points: Points, field: Which = None) -> Array:
        """The error of a field at points. It is infinite beyond where an unbounded domain was cut."""
        chosen = self._field(field)
        return self._at(points, lambda x: chosen.error_at(chosen.locate(x)))

    def current(self, points: Points, field: Which = None) -> Array:
        """The probability current J = b p - div(a p)/2 of a density, with a last axis for the states."""
        from fpsolve._fields.current import Current

        density = self._density(field)
        current = Current(self._diffusion_of(density.name), density, self._field_times.get(density.name, 0.0))
        return self._at(points, lambda x: current.at(density.locate(x)))

    def marginal(self, state: str, field: Which = None) -> Law:
        """The law of one state. Call it for the density; it has `cdf`, `quantiles` and their errors."""
        if state not in self.problem.states:
            raise InputError(f"{state!r} is not a state. The states are {', '.join(self.problem.states)}.")
        axis = self.problem.states.index(state)
        if (
            field is None
            and (not self.field_names or state not in self._axes)
            and len(self.arrays.get("samples", ()))
        ):
            samples = self.arrays["samples"][:, axis]
            return Sampled(samples, verdict.step_shift(state, samples, self._main))
        if state not in self._axes:
            raise InputError(f"{state} is a regime, and has no density. Make an observable of each value.")
        return self._density(field).marginal(self._axes.index(state))

    def quantile(self, state: str, level: float, field: Which = None) -> Quantity:
        """The value that the state stays below with the given probability."""
        if not 0 < level < 1:
            raise InputError(f"The level {level} is no probability. Give one between 0 and 1, such as 0.95.")
        law = self.marginal(state, field)
        return Quantity(float(law.quantiles(level)), float(law.quantile_errors(level)))

    def modes(self, field: Which = None) -> list[Mode]:
        """The peaks of a density, highest first, each with `point`, `error` and `density`."""
        from fpsolve._fields.modes import modes

        return modes(self._density(field))

    @cached_property
    def nodes(self) -> dict[str, Array]:
        """This rank's share of the mesh, cut into straight cells: "points", "cells" and every field."""
        mesh = self._linear_mesh
        values = {name: views.sampled(self._field(name), mesh) for name in self._on_the_mesh}
        return {"points": mesh.points, "cells": mesh.simplices, **values}  # type: ignore[dict-item]

    @property
    def grid(self) -> pyvista.UnstructuredGrid:
        """The same as a PyVista grid."""
        return views.grid(self.nodes)

    @cached_property
    def functions(self) -> dict[str, Any]:
        """Every field as a DOLFINx function. From now on the result holds a few MPI communicators."""
        if self._fields.vertices is None or not self.field_names:
            raise InputError("Only a result fresh from finite elements has DOLFINx functions. Use its grid.")
        from fpsolve._results.core.functions import dolfinx_functions

        return dolfinx_functions({name: self._field(name) for name in self._on_the_mesh}, self._fields)

    @property
    def function(self) -> Any:
        """The default field as a DOLFINx function."""
        return self.functions[self._field().name]

    # The rest serves the questions, and what shows their results.

    @property
    def _fields(self) -> Fields:
        if self._main.fields is None:
            is_steered = self._main.method == "control"
            remedy = "Its paths are in `arrays`." if is_steered else 'They come from method="pde" or "both".'
            raise InputError(f"This result has no fields. {remedy}")
        return self._main.fields

    @property
    def _axes(self) -> tuple[str, ...]:
        """The states that fields are functions of."""
        return tuple(state for state in self.problem.states if state not in self.problem.discrete)

    @property
    def _columns(self) -> list[int]:
        """Their places among all states."""
        return [self.problem.states.index(state) for state in self._axes]

    @property
    def _on_the_mesh(self) -> list[str]:
        """The fields for viewers. Where bounds move, the mesh is that of the last time."""
        return [name for name in self.field_names if name not in self._fields.charts]

    def _diffusion_of(self, name: str) -> Problem:
        from fpsolve._model.regimes import InRegime, label, regimes

        if not (problem := self.problem).discrete:
            return problem
        for regime in regimes(problem, not self._ignores_exits).values:
            if name.partition(GIVEN)[2] == label(problem, regime):
                return InRegime(problem, regime)
        raise InputError("Each regime has a current of its own. Name the density of one, from field_names.")

    @property
    def _field_times(self) -> dict[str, float]:
        """The time of each field that has one."""
        return {}

    @cached_property
    def _linear_mesh(self) -> LinearMesh:
        return views.linear_mesh(self._fields)

    def _field(self, name: Which = None) -> Field:
        fields = self._fields
        if name is not None and not isinstance(name, str):
            name = self._name_at(name)
        name = name or (self.field_names or ("",))[self._default_field]
        if name not in fields.values:
            raise InputError(
                f"There is no field {name!r}. There are: {', '.join(self.field_names) or 'none'}."
            )
        if name not in self._named:
            quantity = self._quantity_of(name.partition(GIVEN)[0])
            errors = [estimate.error for estimate in self._main.estimates.values() if estimate.error]
            # A solution that gives no reliable number gives no reliable field.
            accuracy = np.inf if errors and np.isinf(errors).all() else self._accuracy(name)
            self._named[name] = Field(fields.of(name), name, accuracy, quantity)
        return self._named[name]

    def _quantity_of(self, name: str) -> QuantityOfInterest | None:
        """What a field gives, as a function of the start."""
        return next((q for q in self._main.estimates if q.name == name), None)

    def _accuracy(self, name: str) -> float:
        """The relative error of a field that a lower degree does not show."""
        last_error = self._main.history[-1]["error"] if self._main.history else 0.0
        return float(self._main.details.get("density_error", last_error))

    def _density(self, name: Which = None) -> Field:
        field = self._field(self._default_density if name is None else name)
        if not field.is_density:
            densities = ", ".join(sorted(field.fields.densities))
            raise InputError(f"{field.name} is no density. The densities are: {densities}.")
        return field

    def _name_at(self, time: float) -> str:
        times = self._field_times
        name = min(times, key=lambda name: abs(times[name] - time), default=None)
        if name is None or not np.isclose(times[name], time, rtol=1e-9, atol=0):  # as printed below
            recorded = listed([f"{t:.10g}" for t in times.values()], 30) or "none"
            raise InputError(f"No density was kept at t = {time}. The times of `evolve` are: {recorded}.")
        return name

    def _at(self, points: Points, function: Callable[[Array], Array]) -> Array:
        def wrapped(x: Array) -> Array:
            for i, state in enumerate(self._axes):
                low, high = self.problem.periodic.get(state, (-np.inf, np.inf))
                if (is_beyond := (x[..., i] < low) | (x[..., i] > high)).any():
                    x = x.copy()
                    x[is_beyond, i] = low + (x[is_beyond, i] - low) % (high - low)
            return function(x)

        return np.asarray(evaluate(wrapped, points, self._axes, self.comm))[()]
