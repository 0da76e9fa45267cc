"""What a sweep returns."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import FpsolveError, InputError
from fpsolve._model.parse.names import printable
from fpsolve._parallel import together
from fpsolve._results.core.quantity import Quantity
from fpsolve._results.figures.display import show
from fpsolve._results.figures.picture import Picture
from fpsolve._results.files.document import FORMAT, entry_of, plain
from fpsolve._results.files.folder import Location, writing
from fpsolve._results.files.sheets import cells
from fpsolve._results.report.tables import Table
from fpsolve._supervision.silence import with_silenced_methods
from fpsolve._sweep.figure import picture
from fpsolve._sweep.grid import Grid, Point
from fpsolve._sweep.journal import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpi4py import MPI

    from fpsolve._model.problem import Problem

_GROUP = "sweep"
_NONE = Quantity(math.nan, math.inf)
_PENDING = Row(1, "Not computed yet.")


class Curve(NamedTuple):
    """A quantity over the grid, with an axis for each varied name. NaN where a point has no answer."""

    value: Array
    error: Array


@with_silenced_methods
class Sweep(Mapping[str, Curve]):
    """A read-only mapping from a quantity's name to its values and errors over the grid `over`."""

    def __init__(
        self,
        question: str,
        problem: Problem,
        over: Grid,
        rows: Mapping[Point, Row],
        comm: MPI.Intracomm,
        notes: Sequence[str] = (),
    ) -> None:
        self.question, self.problem, self.over, self.comm = question, problem, over, comm
        self._notes, self._unsaved = list(dict.fromkeys(notes)), False
        self._points = list(itertools.product(*over.values()))
        self._rows = [rows.get(point, _PENDING) for point in self._points]
        self._names = dict.fromkeys(name for row in self._rows for name in row.quantities)
        self._compared = any(q.paths for row in self._rows for q in row.quantities.values())

    def __getitem__(self, name: str) -> Curve:
        return self._curve(name, paths=False)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    @property
    def statuses(self) -> Array:
        """Each point's status, as the command would give it."""
        return self._shaped([row.status for row in self._rows])

    @property
    def messages(self) -> Array:
        return self._shaped([row.message for row in self._rows])

    @property
    def status(self) -> int:
        """0 if every point was answered or has no answer; else 1."""
        return int(self._unsaved or any(row.status in (1, 2) for row in self._rows))

    @property
    def _is_complete(self) -> bool:
        """Whether it was saved and no point failed or was refused, however exact the answers are."""
        return not self._unsaved and all(row.is_answered for row in self._rows)

    @property
    def message(self) -> str:
        said = []
        for mark, members in itertools.groupby(sorted(range(len(self._rows)), key=self._mark), self._mark):
            first, *others = members
            if mark and self._rows[first].message:
                where = ", ".join(f"{n} = {v:g}" for n, v in zip(self.over, self._points[first], strict=True))
                said.append(
                    f"{1 + len(others)} of {len(self._rows)} points: {mark}. At {where}: "
                    f"{self._rows[first].message}"
                )
        said += list(dict.fromkeys(row.message for row in self._rows if row.status == 0 and row.message))[:3]
        return " ".join(said + self._notes)

    def to_csv(self) -> str:
        """A row for each point: its values, status, each quantity with its error, and its message."""
        parts = ["", " error", *([" paths", " paths error", " verdict"] if self._compared else [])]
        counted = [name for name in self if any(row.quantities.get(name, _NONE).exact for row in self._rows)]
        columns = [*self.over, "status", *(name + part for name in self for part in parts)]
        columns += [*(name + part for name in counted for part in (" exact", " exact error")), "message"]
        rows, blank = [], [""] * len(parts)
        for point, row in zip(self._points, self._rows, strict=True):
            found = [
                cells(row.quantities[name])[: len(parts)] if name in row.quantities else blank
                for name in self
            ]
            exact = (row.quantities.get(name, _NONE).exact for name in counted)
            found += [cells(Quantity(each.value, each.error))[:2] if each else blank[:2] for each in exact]
            rows.append([*point, row.status, *itertools.chain(*found), row.message])
        return Table("", columns, rows).csv()

    def to_json(self) -> str:
        points = [
            {
                "at": dict(zip(self.over, point, strict=True)),
                "status": row.status,
                "message": row.message,
                "quantities": {name: entry_of(q, self._compared) for name, q in row.quantities.items()},
            }
            for point, row in zip(self._points, self._rows, strict=True)
        ]
        head = {"format": FORMAT, "status": self.status, "message": self.message, "question": self.question}
        return json.dumps(
            plain({**head, "title": self.problem.title, "over": self.over, "points": points}), indent=1
        )

    def plot(self, path: Location | None = None) -> Figure | None:
        """Every quantity with its error bars, shown or else written to `path`. Rank 0 returns the figure."""
        return show(self._picture(), path, self.comm)

    def save(self, directory: Location) -> list[str]:
        """Write sweep.csv, sweep.json and sweep.png. Returns a sentence on each thing that went amiss."""
        notes = self._save_numbers(directory)
        try:
            with writing(directory, self.comm, keep=True, group=_GROUP) as stage, together(self.comm):
                if self.comm.rank == 0 and self:
                    stage.write("sweep.png", self._picture().png())
            return notes + stage.notes
        except (FpsolveError, ValueError, OverflowError) as error:
            return [*notes, f"The figure could not be saved ({error}). The numbers are saved."]

    def __repr__(self) -> str:
        return "\n".join(filter(None, [self._text(), printable(self.message)]))

    def _text(self) -> str:
        rows = [
            [*point, *(str(row.quantities.get(name, "")) for name in self), self._mark(k)]
            for k, (point, row) in enumerate(zip(self._points, self._rows, strict=True))
        ]
        heading = [printable(self.problem.title), f"Sweep of {self.question} over {', '.join(self.over)}"]
        return "\n".join([*filter(None, heading), "", str(Table("", [*self.over, *self, ""], rows))])

    # The rest serves the modules beside this one.

    def _save_numbers(self, directory: Location) -> list[str]:
        with writing(directory, self.comm, group=_GROUP) as stage:
            if self.comm.rank == 0:
                stage.write("sweep.csv", self.to_csv())
                stage.write("sweep.json", self.to_json())
                for name, content in self.problem.files().items():
                    stage.write(name.replace("problem.toml", "sweep.toml"), content)
        return stage.notes

    def _picture(self) -> Picture:
        if not self:
            raise InputError("No point of the sweep has an answer, so there is nothing to draw.")
        curves = {name: (*self[name], *self._curve(name, paths=True)) for name in self}
        return picture(self.problem.title, self.over, self.statuses, curves)

    def _curve(self, name: str, paths: bool) -> Curve:
        if name not in self._names:
            raise KeyError(f"{name!r} is not among the quantities: {', '.join(self)}")
        found = [row.quantities.get(name) for row in self._rows]
        chosen = [q.paths if q and paths else q for q in found]
        return Curve(*(self._shaped([getattr(q, part, np.nan) for q in chosen]) for part in Curve._fields))

    def _shaped(self, values: Sequence[object]) -> Array:
        return np.array(values).reshape([len(line) for line in self.over.values()])

    def _mark(self, index: int) -> str:
        row = self._rows[index]
        if any(quantity.agrees is False for quantity in row.quantities.values()):
            return "methods disagree"
        return ("", "inexact" if row.quantities else "failed", "refused", "does not exist")[row.status]
