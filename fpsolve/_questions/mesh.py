"""The mesh of the domain."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Unpack

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fields import Fields
from fpsolve._fields.fields import WRAPS
from fpsolve._model.meshes.simplex import unit_vertices
from fpsolve._questions.ask import ask
from fpsolve._questions.options import Options
from fpsolve._questions.suitability import ProblemOrFile, as_problem
from fpsolve._questions.supervised import supervised
from fpsolve._results.core.views import UNNAMED
from fpsolve._results.figures import panels, solid
from fpsolve._results.figures.frame import Span, to_unit, whole
from fpsolve._results.figures.outline import Boundary, boundaries, draw_boundaries
from fpsolve._results.figures.painter import draw_scenes
from fpsolve._results.figures.picture import PDE_COLOUR, Picture
from fpsolve._results.figures.scene import Scene
from fpsolve._results.files.folder import Stage
from fpsolve._results.files.gmsh import write_gmsh
from fpsolve._results.report.tables import Table
from fpsolve._results.result import Result

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_MOST_CELLS = 100_000  # beyond this the edges would be a solid block of ink


@supervised
def mesh(problem: ProblemOrFile, **options: Unpack[Options]) -> Result:
    """The first mesh of the domain, with the name of each boundary, to plot or to save."""
    return ask(MeshResult, as_problem(problem), "pde", options, "Only `--method paths` can answer this.")


class MeshResult(Result):
    question, _heading, _is_solved = "mesh", "Mesh", False

    def _own_tables(self) -> list[Table]:
        rows = [["domain", "cells", self.details["cells"]]]
        for name, count in self.details["facets"].items():
            kind = "exit" if name in self.problem.exit_names else "other" if name in UNNAMED else "wall"
            kind = "jump" if name in self.problem.jumps else "periodic" if name.endswith(WRAPS) else kind
            rows.append([UNNAMED.get(name, name), f"{kind} facets", count])
        return [Table("", ["part", "made of", "count"], rows)]

    def _own_files(self) -> dict[str, Callable[[Stage], None]]:
        return {"The mesh for Gmsh": lambda stage: write_gmsh(self._linear_mesh, stage)}

    def _pictures(self) -> Iterator[Picture]:
        fields, states = self._fields, self._axes
        spans = [
            whole(state, *ends).padded(0.02) for state, ends in zip(states, fields.bounds().T, strict=True)
        ]
        outline = boundaries(self, unnamed=True, parts=1 if len(states) == 3 else None)
        count = fields.comm.allreduce(len(fields.nodes))
        caption = f"The mesh of {count:,} cells, with its named boundaries"
        if len(states) == 3:
            yield Picture(
                "mesh", f"{caption}: whole, and cut open.", solid.SIZE, partial(_draw_solid, spans, outline)
            )
        else:
            edges = _edges(fields) if count <= _MOST_CELLS else np.zeros((0, 2, len(states)))
            start = list(self.problem.start.values())
            size = (6.0, 5.4) if len(states) == 2 else (6.0, 3.2)
            yield Picture("mesh", f"{caption}.", size, partial(_draw_flat, spans, outline, edges, start))


def _edges(fields: Fields) -> Array:
    """On rank 0, every cell's edges as short polylines in the user's coordinates."""
    corners, along = unit_vertices(fields.dimension), np.linspace(0, 1, 7)[:, None]
    pairs = [(0, 1)] if fields.dimension == 1 else [(0, 1), (1, 2), (2, 0)]
    tables = [fields.cells.basis.table(corners[a] + along * (corners[b] - corners[a])) for a, b in pairs]
    mine = fields.chart.to_user(np.concatenate([table @ fields.nodes for table in tables]))
    return np.concatenate(fields.comm.gather(mine) or [mine[:0]])


def _draw_flat(
    spans: list[Span], outline: list[Boundary], edges: Array, start: list[float], figure: Figure
) -> None:
    from matplotlib.collections import LineCollection

    axes = figure.subplots()
    if len(spans) == 1:
        ends = edges[:, [0, -1], 0]
        lengths = np.ptp(ends, axis=1)
        axes.bar(ends.min(axis=1), lengths, lengths, align="edge", fc="#cfe3f0", ec=PDE_COLOUR, lw=0.6)
        axes.set(
            yscale="log" if lengths.max() > 30 * lengths.min() else "linear", ylabel="length of the cell"
        )
        axes.axvline(start[0], color="black", lw=0.7, ls=":", label="start")
        spans[0].apply(axes, "x")
    else:
        axes.add_collection(LineCollection(list(edges), colors="#56606b", linewidths=0.3))
        axes.plot(*start, label="start", **panels.START)
        panels.frame_panel(axes, spans)
    draw_boundaries(axes, outline)


def _draw_solid(spans: list[Span], outline: list[Boundary], figure: Figure) -> list[Artist]:
    surfaces, entries = solid.boundary_surfaces(outline, spans, opacity=1.0, edges=True)
    far = [
        replace(part, facets=part.facets[to_unit(spans, part.facets)[..., 1].mean(axis=1) > 0.5])
        for part in outline
    ]
    opened, _ = solid.boundary_surfaces(far, spans, opacity=1.0, edges=True)
    draw_scenes(figure.subplots(1, 2), [Scene(surfaces), Scene(opened)], spans)
    return entries
