"""A stochastic differential equation with its start and its boundaries."""

from __future__ import annotations

import itertools
import math
import os
import tempfile
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, NoReturn

import sympy
from sympy import Expr, ImmutableMatrix, Symbol
from sympy.logic.boolalg import Boolean

from fpsolve._errors import InputError
from fpsolve._model.meshes.region import MeshRegion
from fpsolve._model.model import Jump, Model, strict
from fpsolve._model.parse import names, text
from fpsolve._model.parse.names import blame, quoted
from fpsolve._model.parse.namespace import TIME, Delay
from fpsolve._model.parse.notations import escapes
from fpsolve._model.parse.printing import formula_text
from fpsolve._model.parse.tables import KEYS, normalise
from fpsolve._model.symbolic.evaluate import constant_value
from fpsolve._supervision.silence import with_silenced_methods

__all__ = ["TIME", "Delay", "MeshRegion", "Problem", "restored"]
# The attributes that no value of a parameter changes.
_OF_THE_MODEL = (
    *("states", "symbols", "definitions", "drift", "noiseless_drift"),
    *("exits", "walls", "observables", "lyapunov", "delays", "depends_on_time"),
    *("exit_rates", "jumps", "discrete"),
)


@with_silenced_methods
class Problem:
    """The Itô equation dx = drift dt + noise dW, from `start`, until one of `exits` holds.

    The keywords are the tables of a problem file, and an equation may be a keyword of its own:

        Problem(dx="x*(a - x)*dt + 0.4*x*dW", parameters={"a": 0.6}, start={"x": 0.5})

    A SymPy expression serves wherever a formula does. A problem never changes: see `replace`.
    """

    title: str
    source: str | None  # the file that it came from
    states: tuple[str, ...]
    symbols: tuple[Symbol, ...]
    parameters: Mapping[str, float]
    parameter_symbols: tuple[Symbol, ...]
    start: Mapping[str, float]
    definitions: tuple[str, ...]  # their names, for `formula`
    drift: tuple[Expr, ...]
    noiseless_drift: tuple[Expr, ...]  # what is left when the noise is off: no Stratonovich correction
    exits: Mapping[str, Boolean]  # false for one that is taken at a rate
    exit_rates: Mapping[str, Expr]
    jumps: Mapping[str, Jump]
    discrete: tuple[str, ...]  # the states that only jumps change
    periodic: Mapping[str, tuple[float, float]]
    walls: Mapping[str, Boolean]
    observables: Mapping[str, Expr | Boolean]
    lyapunov: Mapping[str, Expr]
    delays: tuple[Delay, ...]
    history: Mapping[str, Expr]  # every state before time 0, in t and the parameters
    depends_on_time: bool
    mesh: MeshRegion | None
    _model: Model
    _changes: dict[str, float]

    def __init__(self, **tables: Any) -> None:
        equations = {key: tables.pop(key) for key in list(tables) if _is_equation(key)}
        if equations:
            tables["equations"] = {**tables.get("equations", {}), **equations}
        self._read(escapes.in_python(tables, escapes.declared(tables)), None, Path())

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Problem:
        """Read a problem file."""
        with blame(os.fspath(path)):
            return cls.__new__(cls)._read(text.read_toml(Path(path)), os.fspath(path), Path(path).parent)

    @classmethod
    def from_toml(cls, toml: str) -> Problem:
        """Read the text of a problem file."""
        return cls.__new__(cls)._read(text.parse_toml(toml), None, Path())

    def _read(
        self, raw: Mapping[str, Any], source: str | None, folder: Path, mesh: MeshRegion | None = None
    ) -> Problem:
        """`mesh` is the region of the [mesh] table, if that was read before."""
        tables = normalise(raw)
        model = Model(tables)
        if tables["mesh"] is not None and (mesh is None or mesh.vertices.shape[1] != len(model.states)):
            from fpsolve._model.meshes.table import mesh_table, read_region  # meshio is slow to load

            with blame("[mesh]"):
                tables["mesh"] = mesh_table(tables["mesh"], folder)
                mesh = read_region(tables["mesh"], len(model.states))
        vars(self).update(vars(_assemble(model, {}, mesh, source)))
        return self

    @property
    def noise(self) -> ImmutableMatrix:
        """A row for each state, and a column for each Wiener process and each event."""
        return self._model.noise

    @property
    def covariance(self) -> ImmutableMatrix:
        """noise * noise', with the events' rates in place of their squared roots."""
        return self._model.covariance

    @property
    def rates(self) -> Mapping[str, Expr]:
        """The rate of each event. Their columns are the last of `noise`, in this order."""
        return {name: rate for name, (rate, _) in self._model.events.items()}

    @property
    def exit_names(self) -> tuple[str, ...]:
        return self.mesh.exits if self.mesh else tuple(self.exits)

    def formula(self, formula: str | float | Expr) -> Expr | Boolean:
        """A formula or a condition in this problem's names, with its definitions written out."""
        return self._model.formula(self._text(formula))

    def _text(self, formula: str | float | Expr) -> str:
        return str(escapes.in_python({"": formula_text(formula)}, self._model.namespace.values)[""])

    def replace(self, /, **values: float | str) -> Problem:
        """The same problem with other values of parameters or of the start."""
        changes, known = dict(self._changes), [*self.parameters, *self.states]
        for written, value in values.items():
            if (name := names.resolve(written, known)) is None:
                hint = names.suggestion(written, known) or f" Those are {names.listed(known)}."
                raise InputError(f"{quoted(written)} is neither a state nor a parameter with a number.{hint}")
            with blame(name):
                given = self._text(value)
                formula = sympy.Float(value) if isinstance(value, float) else self._model.constant(given)
            changes[name] = _finite(formula, self.parameters, name)
        return _assemble(self._model, changes, self.mesh, self.source)

    def with_tables(self, **tables: Any) -> Problem:
        """The same problem with other tables, as in with_tables(exits={"far": "x >= 3"})."""
        mesh = None if "mesh" in tables else self.mesh
        return self._with(escapes.in_python(tables, escapes.declared(self._tables() | tables)), mesh)

    def _with(self, tables: Mapping[str, Any], mesh: MeshRegion | None) -> Problem:
        """With tables that are taken as they stand, since they were read before."""
        return Problem.__new__(Problem)._read({**self._tables(), **tables}, self.source, Path(), mesh)

    def with_exact_events(self) -> Problem:
        """The same problem with each event as a jump, in place of its diffusion approximation.

        An event that would pass a wall does not happen.
        """
        tables = self._tables()
        if not tables.get("events"):
            raise InputError("there are no [events] to count exactly. Leave out --exact; [jumps] are exact.")
        jumps = {
            name: {"rate": event["rate"], "to": {x: f"{x} + ({by})" for x, by in event["change"].items()}}
            for name, event in tables["events"].items()
        }
        for name, (rate, change) in self._model.events.items() if self.walls else ():
            moves = {self.symbols[i]: self.symbols[i] + by for i, by in change.items()}
            is_barred = sympy.Or(*(strict(wall).xreplace(moves) for wall in self.walls.values()))
            jumps[name]["rate"] = sympy.Piecewise((0, is_barred), (rate, True))
        return self._with({"events": {}, "jumps": tables.get("jumps", {}) | jumps}, self.mesh)

    def to_toml(self) -> str:
        """The text of a problem file that gives this problem. It names a mesh by its full path."""
        return text.to_toml(self._tables())

    def files(self, name: str = "problem.toml") -> dict[str, bytes]:
        """The problem file and, if there is one, its mesh: together they can be moved anywhere."""
        tables, files = self._tables(), {}
        if self.mesh:
            from fpsolve._model.meshes.formats import vtk

            mesh_name, numbers = f"{Path(name).stem}-mesh.vtu", itertools.count(1)
            groups = {key: {n: next(numbers) for n in getattr(self.mesh, key)} for key in ("exits", "walls")}
            tables["mesh"], files[mesh_name] = {"file": mesh_name, **groups}, vtk.written(self.mesh)
        return {name: text.to_toml(tables).encode(errors="replace"), **files}

    def _tables(self) -> dict[str, Any]:
        tables = {key: value for key, value in self._model.tables.items() if value}
        for table in tables.keys() & {"parameters", "start"}:
            tables[table] = {name: self._changes.get(name, value) for name, value in tables[table].items()}
        return tables

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._meaning() == other._meaning()

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.drift, *self.parameters.values(), *self.start.values()))

    def _meaning(self) -> list[Any]:
        tables = (
            *("parameters", "start", "history", "rates", "exits", "walls", "observables", "lyapunov"),
            *("exit_rates", "jumps", "periodic"),
        )
        entries = [list(getattr(self, table).items()) for table in tables]  # lists, since their order counts
        return [self.title, self.drift, self._model.sources, self.mesh, *entries]

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError("a Problem never changes; use replace()")

    __delattr__ = __setattr__

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._model.tables, self._changes, self.mesh, self.source)

    def __repr__(self) -> str:
        return f"<Problem {quoted(self.title)} in {names.listed(self.states)}>"


def restored(files: Mapping[str, bytes], folder: Path) -> Problem:
    """The problem that `files` gave, as though it had been read in that folder."""
    with tempfile.TemporaryDirectory() as copy:
        for name, content in files.items():
            Path(copy, Path(name).name).write_bytes(content)
        problem = Problem.from_file(Path(copy, "problem.toml"))
    if mesh := problem._model.tables["mesh"]:
        mesh["file"] = os.path.abspath(folder / Path(mesh["file"]).name)
    return _assemble(problem._model, {}, problem.mesh, os.fspath(folder / "problem.toml"))


def with_events_clipped(problem: Problem, events: Sequence[str], observable: str) -> Problem:
    """With max(rate, 0) for these events, and an observable that is 2 where that differs and 1 elsewhere."""
    tables = problem._tables()
    rates = {name: tables["events"][name]["rate"] for name in events}
    clipped = {name: tables["events"][name] | {"rate": f"max({rate}, 0)"} for name, rate in rates.items()}
    negative = " or ".join(f"({rate}) < 0" for rate in rates.values())
    observables = tables.get("observables", {}) | {observable: f"where({negative}, 2, 1)"}
    return problem._with({"events": tables["events"] | clipped, "observables": observables}, problem.mesh)


def without_states(problem: Problem, absent: Collection[str], observables: Mapping[str, Expr]) -> Problem:
    """With these states held at zero, with these observables alone, and with no exits."""
    tables = problem._tables()

    def others(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
        return {key: entry for key, entry in table.items() if key.removeprefix(prefix) not in absent}

    changed = {
        table: {
            name: each | {key: left}
            for name, each in tables.get(table, {}).items()
            if (left := others(each[key]))
        }
        for table, key in (("jumps", "to"), ("events", "change"))
    }
    changed |= {
        "parameters": tables.get("parameters", {}) | dict.fromkeys(absent, 0),
        "start": others(tables["start"]),
        "equations": others(tables.get("equations", {}), "d"),
        "observables": dict(observables),
    }
    return problem._with(changed | {table: {} for table in ("exits", "history", "lyapunov")}, problem.mesh)


def _is_equation(keyword: str) -> bool:
    return keyword.startswith("d") and keyword.lower() not in KEYS and not keyword.startswith("defin")


def _finite(formula: Expr, parameters: Mapping[str, float], where: str) -> float:
    value = constant_value(formula, parameters)
    if not math.isfinite(value):
        raise InputError(f"{where}: the value is {value} with these parameters. It must be a finite number.")
    return value


def _period(ends: Sequence[Expr], parameters: Mapping[str, float], state: str) -> tuple[float, float]:
    low, high = (_finite(end, parameters, f"[periodic] {state}") for end in ends)
    if not low < high:
        raise InputError(
            f"[periodic] {state}: the interval from {low:g} to {high:g} is empty. "
            'Give the lower end and then the higher, as in [0, "2*pi"].'
        )
    return low, high


def _assemble(
    model: Model, changes: dict[str, float], mesh: MeshRegion | None, source: str | None
) -> Problem:
    parameters = {name: changes.get(name, value) for name, value in model.parameters.items()}
    start = {
        state: changes[state] if state in changes else _finite(formula, parameters, f"[start] {state}")
        for state, formula in model.start.items()
    }
    periodic = {state: _period(ends, parameters, state) for state, ends in model.periodic.items()}
    for state, (low, high) in periodic.items():
        start[state] -= (high - low) * math.floor((start[state] - low) / (high - low))
        start[state] = start[state] if low <= start[state] < high else low  # after rounding
    for delay in model.delays:
        if (lag := _finite(delay.lag, parameters, str(delay.symbol))) < 0:
            raise InputError(f"{quoted(delay.symbol)} lies {-lag:g} in the future. Make the lag positive.")
    problem = Problem.__new__(Problem)
    vars(problem).update(
        {name: getattr(model, name) for name in _OF_THE_MODEL},
        title=model.tables["title"],
        source=source,
        parameters=MappingProxyType(parameters),
        parameter_symbols=tuple(model.namespace.parameters.values()),
        start=MappingProxyType(start),
        periodic=MappingProxyType(periodic),
        history=MappingProxyType({s: model.history.get(s, sympy.Float(x)) for s, x in start.items()}),
        mesh=mesh,
        _model=model,
        _changes=changes,
    )
    return problem


def _unpickle(tables: dict[str, Any], *rest: Any) -> Problem:
    return _assemble(Model(tables), *rest)
