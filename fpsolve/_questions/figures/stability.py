"""Pictures of a stability analysis: the flow without noise, and invasion rates against a parameter."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.signs import kept_signs
from fpsolve._dynamics.invasion.rates import InvasionRate
from fpsolve._lyapunov.la_salle import AttractionLevel
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._results.core.solution import Solution
from fpsolve._results.figures.picture import Picture, colour, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_GRID = 240
_RINGS = 5  # level curves of a function that attracts from everywhere


def pictures(result: Solution) -> Iterator[Picture]:
    if any(result._main.curve(InvasionRate(state)) for state in result.problem.states):
        caption = "The growth rate of each species when rare, with the thresholds."
        yield Picture("thresholds", caption, (5.6, 3.8), partial(_thresholds, result))
    if len(result.problem.states) <= 2:
        caption = "The flow without noise, its equilibria, and the regions of attraction that were found."
        yield Picture("portrait", caption, (5.6, 4.6), partial(_portrait, result))


def _thresholds(result: Solution, figure: Figure) -> None:
    details, axes = result.details, figure.subplots()
    for rate in map(InvasionRate, result.problem.states):
        for curve in result._main.curve(rate):
            axes.plot(result.arrays["varied"], curve, "o-", ms=3, label=label(rate.name))
    title = f"Thresholds in {details['varied']}"
    for value, _, below, _ in (row for s in details["sections"] if s["title"] == title for row in s["rows"]):
        axes.axvline(value, color="0.4", lw=0.8, ls=":" if below in ("stable", "unstable") else "-")
    axes.axhline(0, color="black", lw=0.6)
    axes.set(xlabel=label(details["varied"]), ylabel="growth rate")


def _portrait(result: Solution, figure: Figure) -> None:
    problem, details, axes = result.problem, result.details, figure.subplots()
    ticks = _ticks(result, details)
    points = np.stack(np.meshgrid(*ticks), axis=-1)
    drift = vectorised(problem, problem.noiseless_drift)(points)
    if len(ticks) == 2:
        u, v = np.moveaxis(np.nan_to_num(drift, posinf=0, neginf=0), -1, 0)
        axes.streamplot(ticks[0], ticks[1], u, v, color="0.65", linewidth=0.5, arrowsize=0.6)
        axes.set(ylim=ticks[1][[0, -1]], ylabel=label(problem.states[1]))
    else:
        axes.plot(ticks[0], drift[:, 0], color="0.3")
        axes.axhline(0, color="black", lw=0.6)
        axes.set(ylabel="drift")
    for k, (name, function) in enumerate(details["functions"].items()):
        if function["attraction"]["status"] != "fails":
            values = vectorised(problem, [problem.formula(function["V"])])(points)[..., 0]
            level = result[AttractionLevel(name).name].value
            _region(axes, points, values, function["minimum"], level, name, colour(k))
    for stable, words in ((True, "stable"), (False, "not shown stable")):
        chosen = [e["point"] + [0.0] for e in details["equilibria"] if _is_stable(e) == stable]
        if chosen:
            fill = "black" if stable else "white"
            axes.plot(
                *np.array(chosen).T[:2], "o", mfc=fill, mec="black", clip_on=False, zorder=4, label=words
            )
    axes.set(xlim=ticks[0][[0, -1]], xlabel=label(problem.states[0]))


def _is_stable(equilibrium: dict[str, Any]) -> bool:
    rate = equilibrium["noiseless"]
    return bool(rate and float(rate["value"]) < -float(rate["error"]))


def _ticks(result: Solution, details: dict[str, Any]) -> list[Array]:
    """A window around the start, the equilibria and the points that limit the regions."""
    marks = [list(result.problem.start.values()), *(e["point"] for e in details["equilibria"])]
    for function in details["functions"].values():
        if function["attraction"]["point"] and function["minimum"]:
            reach = np.linalg.norm(np.subtract(function["attraction"]["point"], function["minimum"]))
            marks += [np.add(function["minimum"], side * reach) for side in (-1, 1) if reach < 1e6]
    lo, hi = np.min(marks, axis=0), np.max(marks, axis=0)
    margin = np.where(hi > lo, 0.3 * (hi - lo), np.where(hi == 0, 1.0, np.abs(hi)))
    signs = np.array(kept_signs(result.problem))
    ends = zip(np.where(signs > 0, 0, lo - margin), np.where(signs < 0, 0, hi + margin), strict=True)
    return [np.linspace(a, b, _GRID) for a, b in ends]


def _region(
    axes: Axes, points: Array, values: Array, bottom: list[float], level: float, name: str, shade: str
) -> None:
    nearest = np.unravel_index(np.abs(points - bottom).sum(axis=-1).argmin(), values.shape)
    # A little below the level, the piece does not leak over a saddle.
    pieces = ndimage.label(values < level - 1e-3 * min(level - values[nearest], 1e300))[0]
    inside = (pieces == pieces[nearest]) & (pieces > 0)
    words = label(f"{name} < {level:.4g}" if level < np.inf else f"{name}: attracts everywhere")
    if not inside.any():
        return
    if values.ndim == 1:
        axes.axvspan(*points[inside, 0][[0, -1]], color=shade, alpha=0.15, label=words)
        return
    x, y = points[..., 0], points[..., 1]
    if level < np.inf:
        shown = np.ma.masked_where(~ndimage.binary_dilation(inside, iterations=3), values)
        axes.contourf(x, y, shown, [-np.inf, level], colors=shade, alpha=0.15)
        axes.contour(x, y, shown, [level], colors=shade, linestyles="solid")
    else:
        rings = np.unique(np.quantile(values[inside], (np.arange(1, _RINGS + 1) / (_RINGS + 1)) ** 2))
        axes.contour(
            x, y, np.ma.masked_invalid(values), rings, colors=shade, linewidths=0.8, linestyles="solid"
        )
    axes.plot([], [], color=shade, label=words)
