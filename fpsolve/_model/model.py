"""The symbolic part of a problem, which every value of its parameters shares."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import sympy
from sympy import Expr, ImmutableMatrix

from fpsolve._errors import InputError
from fpsolve._model.parse.differentials import BareTerm, Differential, bare_term
from fpsolve._model.parse.functions import indicator
from fpsolve._model.parse.names import blame, quoted, resolve
from fpsolve._model.parse.namespace import TIME, Namespace, Value, is_condition
from fpsolve._model.parse.notations.langevin import refuse_white_noise
from fpsolve._model.parse.syntax import parse
from fpsolve._model.parse.tables import Tables
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.sparse import matrix_of

Column = dict[int, Expr]  # the entries of a vector that are not zero, by state


@dataclass(frozen=True)
class Jump:
    """At a `rate`, or else `when` a condition holds. `to` has the new states, in terms of the old."""

    rate: Expr | None
    when: Value | None
    to: Mapping[str, Expr]

    @property
    def formulas(self) -> tuple[Value, ...]:
        return self.when if self.rate is None else self.rate, *self.to.values()


def strict(condition: Value) -> Value:
    """Without the surface on which it begins to hold."""
    form = condition.to_nnf(simplify=False) if hasattr(condition, "to_nnf") else condition
    return form.replace(sympy.Le, sympy.Lt).replace(sympy.Ge, sympy.Gt)


class Model:
    """dx = drift dt + sum over the sources of sqrt(rate) column dW, in Itô's sense."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.states: tuple[str, ...] = tuple(tables["start"])
        self.namespace, self.parameters = _declare(tables)
        self.symbols = tuple(self.namespace.states.values())
        self.start = self._read("start", self.constant)
        self.history = self._read("history", lambda text: self.constant(text, TIME))
        self.periodic = self._read("periodic", lambda ends: tuple(map(self.constant, ends)))
        ways_out = self._read("exits", self._exit)
        self.exit_rates = MappingProxyType({k: f for k, f in ways_out.items() if not is_condition(f)})
        self.exits = MappingProxyType(dict(ways_out) | dict.fromkeys(self.exit_rates, sympy.false))
        self.jumps = self._read("jumps", self._jump)
        self.walls = self._read("walls", self._region)
        self.observables = self._read("observables", self.formula)
        self.lyapunov = self._read("lyapunov", self.expression)
        self.events = self._read("events", self._event)
        self.definitions: tuple[str, ...] = tuple(tables["definitions"])
        self.drift, self.noiseless_drift, self.sources = self._dynamics()
        changes = [entry for rate, column in self.sources for entry in (rate, *column.values())]
        used = [*self.drift, *changes, *self.exits.values(), *self.walls.values(), *self.observables.values()]
        used += [*self.exit_rates.values(), *(f for jump in self.jumps.values() for f in jump.formulas)]
        changed = {state for event in tables["events"].values() for state in event["change"]}
        self.discrete = tuple(
            s for s in self.states if s not in changed and f"d{s}" not in tables["equations"]
        )
        # A count may rest on a wall, as a path may start on one.
        moving = [x for x in self.symbols if x.name not in self.discrete]
        self.walls = MappingProxyType({k: c if c.has(*moving) else strict(c) for k, c in self.walls.items()})
        symbols = set().union(*(formula.free_symbols for formula in used))
        self.delays = tuple(delay for symbol, delay in self.namespace.delays.items() if symbol in symbols)
        self.depends_on_time = TIME in symbols
        for name, symbol in self.namespace.states.items():
            if self.observables.get(name, symbol) != symbol:
                raise InputError(f"[observables] {name}: a state has the same name. Rename the observable.")

    def _read(self, table: str, reader: Callable[[Any], Any]) -> Mapping[str, Any]:
        values = {}
        for key, entry in self.tables[table].items():
            with blame(f"[{table}] {key}"):
                values[key] = reader(entry)
        return MappingProxyType(values)

    def formula(self, text: str) -> Value:
        """An expression or a condition."""
        with suppress(BareTerm):
            if not isinstance(value := self.namespace.value(parse(text)), Differential):
                return value
        raise InputError(f"{quoted(text)} holds dt or dW, which belong in [equations] only. Remove it.")

    def expression(self, text: str) -> Expr:
        value = self.formula(text)
        return indicator(value) if is_condition(value) else value

    def constant(self, text: str, *also: sympy.Symbol) -> Expr:
        """An expression in the parameters."""
        value = self.formula(text)
        if is_condition(value) or value.free_symbols - {*self.namespace.parameters.values(), *also}:
            allowed = "numbers, parameters and t" if also else "numbers and parameters"
            raise InputError(f"{quoted(text)} is not allowed here. Write a formula of {allowed}.")
        return value

    def _region(self, text: str) -> Value:
        value = self.formula(text)
        if not is_condition(value):
            raise InputError(f"{quoted(text)} is not a condition. Compare it, as in 'x <= 0'.")
        if value.free_symbols & self.namespace.delays.keys():
            raise InputError("a boundary cannot depend on a delayed state. Use the present one.")
        return value

    def _exit(self, entry: str | Mapping[str, str]) -> Value:
        return self._region(entry) if isinstance(entry, str) else self.expression(entry["rate"])

    def _jump(self, jump: Mapping[str, Any]) -> Jump:
        to = MappingProxyType({state: self.expression(text) for state, text in jump["to"].items()})
        if "rate" in jump:
            return Jump(self.expression(jump["rate"]), None, to)
        return Jump(None, self._region(jump["when"]), to)

    def _event(self, event: Mapping[str, Any]) -> tuple[Expr, Column]:
        change = {self.states.index(state): self.expression(text) for state, text in event["change"].items()}
        return self.expression(event["rate"]), change

    def _equation(self, text: str) -> dict[str, Expr]:
        refuse_white_noise(tree := parse(text), self.namespace)
        value = self.namespace.value(tree)
        if isinstance(value, Differential):
            return value.coefficients
        if value != 0:
            raise bare_term(text)
        return {}

    def _dynamics(self) -> tuple[tuple[Expr, ...], tuple[Expr, ...], list[tuple[Expr, Column]]]:
        """The drift with and without Stratonovich's correction, and the sources of noise."""
        equations = self._read("equations", self._equation)
        columns: dict[str, Column] = {"dt": {}}
        for i, state in enumerate(self.states):
            for name, coefficient in equations.get(f"d{state}", {}).items():
                if coefficient != 0:
                    columns.setdefault(name, {})[i] = coefficient
        plain = columns.pop("dt")
        _check_noises(columns)
        terms = [[plain.get(i, sympy.S.Zero)] for i in range(len(self.states))]
        for rate, change in self.events.values():
            for i, step in change.items():
                terms[i].append(rate * step)
        noiseless = tuple(sympy.Add(*parts) for parts in terms)
        if self.tables["calculus"] == "stratonovich":
            for column in columns.values():
                for i, entry in column.items():
                    terms[i] += [g * derivative(entry, self.symbols[k]) / 2 for k, g in column.items()]
        sources = [(sympy.S.One, column) for column in columns.values()] + list(self.events.values())
        return tuple(sympy.Add(*parts) for parts in terms), noiseless, sources

    @cached_property
    def noise(self) -> ImmutableMatrix:
        entries = {
            (i, j): sympy.sqrt(rate) * entry
            for j, (rate, column) in enumerate(self.sources)
            for i, entry in column.items()
        }
        return matrix_of(len(self.states), len(self.sources), entries)

    @cached_property
    def covariance(self) -> ImmutableMatrix:
        terms: dict[tuple[int, int], list[Expr]] = {}
        for rate, column in self.sources:
            for i, left in column.items():
                for k, right in column.items():
                    terms.setdefault((i, k), []).append(rate * left * right)
        entries = {place: sympy.Add(*parts) for place, parts in terms.items()}
        return matrix_of(len(self.states), len(self.states), entries)


def plain_number(text: str) -> float:
    """The value of a formula without names, such as 1/3 or 2*pi."""
    value = Namespace((), ()).value(parse(text))
    if not isinstance(value, Expr) or not value.is_number:
        raise InputError(f"{quoted(text)} is not a number. A formula belongs in [definitions].")
    return float(value)


def _declare(tables: Tables) -> tuple[Namespace, dict[str, float]]:
    """The names, and the parameters' values. A parameter given in terms of others is a definition."""
    trees, places = {}, {}
    for table in ("parameters", "definitions"):
        for name, text in tables[table].items():
            places[name] = f"[{table}] {name}"
            with blame(places[name]):
                trees[name] = parse(text)
    parameters = {}
    for name, text in tables["parameters"].items():
        if not any(node.kind == "name" and resolve(node.text, trees) for node in trees[name].walk()):
            with blame(places[name]):
                parameters[name] = plain_number(text)
    namespace = Namespace(tables["start"], parameters)
    namespace.define({name: tree for name, tree in trees.items() if name not in parameters}, places)
    return namespace, parameters


def _check_noises(columns: Mapping[str, Column]) -> None:
    seen: dict[str, str] = {}
    for name in columns:
        if (other := seen.setdefault(re.sub(r"_|(?<=\d)t$", "", name), name)) != name:
            raise InputError(
                f"[equations]: {quoted(other)} and {quoted(name)} may be one noise or two. "
                "Spell a shared noise one way, and number independent ones apart."
            )
