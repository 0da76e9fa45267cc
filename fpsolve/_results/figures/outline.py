"""The named boundaries of a result, gathered for drawing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._arrays import Array
from fpsolve._bulk import bulk
from fpsolve._fields.fields import WRAPS
from fpsolve._fields.linear import boundary_facets, boundary_names
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._results.core.solution import Solution
from fpsolve._results.core.views import UNNAMED
from fpsolve._results.figures.frame import Span, grid_points
from fpsolve._results.figures.picture import colour, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fpsolve._model.problem import Problem

_FACETS = 12_000  # curved facets are cut into about so many straight ones
_WALL_COLOURS, _JUMP_COLOUR = ("#222222", "#777777"), "#7B3294"


@dataclass(frozen=True)
class Boundary:
    name: str
    label: str
    colour: str
    is_exit: bool
    facets: Array  # (facets, corners, states), in the user's coordinates; on rank 0 only


def exit_colour(index: int) -> str:
    """Last come the colours that stand for the two methods."""
    return colour((1, 3, 5, 2, 7, 6, 4, 0)[index % 8])


def boundaries(result: Solution, unnamed: bool = False, parts: int | None = None) -> list[Boundary]:
    """The exits and walls of the solver's mesh, and if asked its other ends. Collective."""
    fields, exits = result._fields, result.problem.exit_names
    present = boundary_names(fields)
    count = fields.comm.allreduce(sum(len(rows) for rows in fields.boundaries.values()))
    parts = parts or int(np.clip((_FACETS / max(count, 1)) ** (1 / max(fields.dimension - 1, 1)), 1, 16))
    styles = _styles(result.problem, present)
    styles |= {name: (text, "#aab2bb") for name, text in UNNAMED.items() if unnamed and name in present}
    gathered = []
    for name, style in styles.items():
        mine = fields.chart.to_user(boundary_facets(fields, name, parts))
        facets = np.concatenate(bulk(fields.comm).gather(mine) or [mine[:0]])
        gathered.append(Boundary(name, *style, name in exits, facets))
    return gathered


def traced(problem: Problem, spans: list[Span], time: float = 0.0) -> list[Boundary]:
    """The boundaries of two states without a solver's mesh: where conditions begin to hold in the frame."""
    from contourpy import contour_generator

    facets = {}
    if (mesh := problem.mesh) is not None:
        corners, owners = mesh.flat_boundary()
        for name in (*mesh.exits, *mesh.walls):
            facets[name] = corners[np.array(mesh.facet_names)[owners] == name]
    elif conditions := {**problem.exits, **problem.walls}:
        x = grid_points(spans, 500)
        holds = np.nan_to_num(vectorised(problem, conditions.values())(x, time))
        for k, name in enumerate(conditions):
            own = np.ma.masked_where(holds.any(axis=-1) & (holds.argmax(axis=-1) != k), holds[..., k])
            lines = [np.asarray(line) for line in contour_generator(x[..., 0], x[..., 1], own).lines(0.5)]
            facets[name] = np.concatenate(
                [np.zeros((0, 2, 2)), *(np.stack([p[:-1], p[1:]], 1) for p in lines)]
            )
    styles = _styles(problem, list(facets))
    return [Boundary(name, *styles[name], name in problem.exit_names, facets[name]) for name in styles]


def _styles(problem: Problem, present: list[str]) -> dict[str, tuple[str, str]]:
    """Label and colour of the exits, in the problem's order, and then of the jumps and the walls."""
    exits = problem.exit_names
    walls = [name for name in present if name not in exits and name not in UNNAMED]
    styles = {name: (label(name), exit_colour(i)) for i, name in enumerate(exits) if name in present}
    styles |= {name: (f"{label(name)} (jump)", _JUMP_COLOUR) for name in walls if name in problem.jumps}
    walls = [name for name in walls if name not in problem.jumps and not name.endswith(WRAPS)]
    return styles | {name: (f"{label(name)} (wall)", _WALL_COLOURS[i % 2]) for i, name in enumerate(walls)}


def draw_boundaries(axes: Axes, outline: list[Boundary]) -> None:
    """Lines in a plane, or marks on an axis, within the limits that the panel has already."""
    limits = np.array([axes.get_xlim(), axes.get_ylim()])
    logs = [axes.get_xscale() == "log", axes.get_yscale() == "log"]
    for part in outline:
        low, high = limits[: part.facets.shape[-1]].T
        margin = 1e-6 * np.where(logs[: len(low)], low, high - low)
        within = (part.facets.max(axis=1) >= low - margin) & (part.facets.min(axis=1) <= high + margin)
        if not within.all(axis=1).any():
            continue
        style: dict[str, Any] = {"color": part.colour, "lw": 2.2, "label": part.label}
        if part.facets.shape[-1] == 1:
            for x in part.facets.ravel():
                axes.axvline(x, **style)
        else:
            broken = np.pad(part.facets, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
            axes.plot(*broken.T, solid_capstyle="round", zorder=5 if part.is_exit else 4, **style)
    axes.set(xlim=limits[0], ylim=limits[1])
