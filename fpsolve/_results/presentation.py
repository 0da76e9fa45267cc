"""What a question brings to show its answer. Each question's result overrides what it needs to."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, ClassVar

from fpsolve._model.parse.names import printable
from fpsolve._results.core.solution import Solution
from fpsolve._results.figures.convergence import convergence
from fpsolve._results.figures.picture import Picture
from fpsolve._results.files import sheets
from fpsolve._results.files.document import document
from fpsolve._results.files.folder import Stage
from fpsolve._results.report import distributions, tables
from fpsolve._results.report.tables import METHOD_NAMES, Table


class Presentation(Solution):
    _heading: ClassVar[str]
    _is_solved = True  # by finite elements, paths or both, as the user chose

    def _own_tables(self) -> list[Table]:
        """Printed after the quantities."""
        return []

    def _sheets(self) -> dict[str, Table]:
        """Spreadsheets by file name, made on rank 0 alone."""
        return {"quantities": sheets.quantities(self), "exit_points": sheets.exit_points(self)}

    def _distributions(self) -> distributions.Tables:
        """Tables that only saving asks for. Collective."""
        return distributions.tables(self)

    def _pictures(self) -> Iterator[Picture]:
        """The main one first. Each step is collective."""
        return iter(())

    def _own_files(self) -> dict[str, Callable[[Stage], None]]:
        """Collective writers, by what to call their files if they fail."""
        return {}

    def _document(self) -> dict[str, Any]:
        return document(self)

    # What follows is the same for every question.

    def _subtitle(self) -> str:
        methods = " and ".join(METHOD_NAMES[method] for method in self._answers if method in METHOD_NAMES)
        until = "".join(f" to t = {time:.6g}" for time in self.arrays.get("times", [])[-1:])
        return self._heading + until + f", by {methods}" * self._is_solved

    def _all_pictures(self) -> Iterator[Picture]:
        return chain(self._pictures(), convergence(self))

    def _tables(self) -> list[Table]:
        shown = [tables.quantities(self), tables.marginal_checks(self), *self._own_tables()]
        for answer in self._answers.values():
            shown += [Table(s["title"], s["columns"], s["rows"]) for s in answer.details.get("sections", ())]
        return [table for table in shown if table.rows]

    def to_json(self) -> str:
        """The text of one JSON object."""
        return json.dumps(self._document(), indent=1, allow_nan=False)

    def __repr__(self) -> str:
        """With the message, which the command sends to standard error instead."""
        return "\n".join(filter(None, [self._text(), printable(self.message)]))

    def _text(self) -> str:
        heading = "\n".join(printable(line) for line in (self.problem.title, self._subtitle()) if line)
        return "\n\n".join([heading, *map(str, self._tables())])
