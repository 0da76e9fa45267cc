"""The mesh of the domain."""

from __future__ import annotations

from collections.abc import Callable
from typing import Unpack

from fpsolve._questions.ask import ask
from fpsolve._questions.figures.mesh import pictures
from fpsolve._questions.options import Options
from fpsolve._questions.suitability import ProblemOrFile, as_problem
from fpsolve._results.core.views import UNNAMED
from fpsolve._results.files.folder import Stage
from fpsolve._results.files.gmsh import write_gmsh
from fpsolve._results.report.tables import Table
from fpsolve._results.result import Result


def mesh(problem: ProblemOrFile, **options: Unpack[Options]) -> Result:
    """The first mesh of the domain, with the name of each boundary, to plot or to save."""
    return ask(MeshResult, as_problem(problem), "pde", options, "Only `--method paths` can answer this.")


class MeshResult(Result):
    question, _heading, _is_solved = "mesh", "Mesh", False
    _pictures = pictures

    def _own_tables(self) -> list[Table]:
        rows = [["domain", "cells", self.details["cells"]]]
        for name, count in self.details["facets"].items():
            kind = "exit" if name in self.problem.exit_names else "other" if name in UNNAMED else "wall"
            rows.append([UNNAMED.get(name, name), f"{kind} facets", count])
        return [Table("", ["part", "made of", "count"], rows)]

    def _own_files(self) -> dict[str, Callable[[Stage], None]]:
        return {"The mesh for Gmsh": lambda stage: write_gmsh(self._linear_mesh, stage)}
