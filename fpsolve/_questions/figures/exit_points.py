"""The picture of where paths leave."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fields.linear import vertex_numbers
from fpsolve._model.problem import Problem
from fpsolve._results.core.laws import weighted_quantiles
from fpsolve._results.core.solution import Solution
from fpsolve._results.figures import panels
from fpsolve._results.figures.frame import Span, span_of, to_unit
from fpsolve._results.figures.outline import Boundary, draw_boundaries, exit_colour
from fpsolve._results.figures.picture import PDE_COLOUR, Picture, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


type Masses = tuple[Array, Array]  # points, and their probabilities or densities

_MOST_EXITS = 8
_DOTS = 1500
_CURVE_POINTS = 90


def pictures(result: Solution, spans: list[Span] | None, outline: list[Boundary]) -> Iterator[Picture]:
    states, exits = result.problem.states, result.problem.exit_names[:_MOST_EXITS]
    masses = {method: _by_exit(answer.arrays, exits) for method, answer in result._answers.items()}
    main = masses.get("pde") or masses.get("paths")
    if len(states) == 1 or not main:
        return
    is_on_facets = not (result.problem.jumps or result.problem.exit_rates)
    if len(states) == 2 and spans and "exit_densities" in result.arrays and is_on_facets:
        densities = _by_exit(result._answers["pde"].arrays, exits, "exit_densities")
        yield _along(spans, outline, densities, masses.get("paths", {}))
    else:
        yield _dots(result.problem, main)


def _by_exit(
    arrays: Mapping[str, Array], exits: tuple[str, ...], of: str = "exit_weights"
) -> dict[str, Masses]:
    if "exit_points" not in arrays:
        return {}
    indices = arrays["exit_indices"]
    weights = arrays.get(of, np.ones(len(indices)) / max(len(indices), 1))
    masses = {
        name: (arrays["exit_points"][indices == i], weights[indices == i]) for i, name in enumerate(exits)
    }
    return {name: part for name, part in masses.items() if part[1].sum() > 0}


def _dots(problem: Problem, masses: dict[str, Masses]) -> Picture:
    points, weights = (np.concatenate(part) for part in zip(*masses.values(), strict=True))
    start, exits = list(problem.start.values()), problem.exit_names
    spans = [
        span_of(state, partial(weighted_quantiles, points[:, i], weights)).including(start[i])
        for i, state in enumerate(problem.states[:3])
    ]
    layout = panels.Layout(1 if len(spans) == 2 else 3, (3.0, 2.8))

    def draw(figure: Figure) -> None:
        total, random = sum(np.maximum(w, 0).sum() for _, w in masses.values()), np.random.default_rng(0)
        for axes, (i, j) in zip(layout.axes(figure), [(0, 1), (0, 2), (1, 2)], strict=False):
            for name, (points, weights) in masses.items():
                dots = np.repeat(points, random.poisson(_DOTS * np.maximum(weights, 0) / total), axis=0)
                style = {"color": exit_colour(exits.index(name)), "ms": 2.5, "mew": 0, "alpha": 0.55}
                axes.plot(dots[:, i], dots[:, j], "o", label=label(name), **style)  # type: ignore[arg-type]
            axes.plot(start[i], start[j], label="start", **panels.START)
            panels.frame_panel(axes, [spans[i].padded(0.05), spans[j].padded(0.05)])

    caption = "Where paths leave. Each dot stands for the same probability."
    return Picture("exit_points", caption, layout.size, draw)


def _along(
    spans: list[Span], outline: list[Boundary], exact: dict[str, Masses], sampled: dict[str, Masses]
) -> Picture:
    parts = [part for part in outline if part.name in exact]
    layout = panels.Layout(1 + len(parts), (3.1, 2.5))

    def draw(figure: Figure) -> None:
        domain, *others = layout.axes(figure)
        panels.frame_panel(domain, [span.padded(0.04) for span in spans])
        draw_boundaries(domain, outline)
        for axes, part in zip(others, parts, strict=True):
            seen = part.facets[(np.abs(to_unit(spans, part.facets) - 0.5) <= 0.52).all(axis=2).any(axis=1)]
            curves = _chained(seen if len(seen) else part.facets, spans)
            segments = np.concatenate(curves)
            for length in np.cumsum([_lengths(curve).sum() for curve in curves[:-1]]):
                axes.axvline(length, color="#aab2bb", lw=0.8, ls=":")
            for curve in curves:
                _arrow(domain, curve, spans)
            _profile(axes, segments, spans, exact[part.name], sampled.get(part.name))
            axes.set(title=part.label, xlabel="distance along the exit", ylabel="probability per unit length")

    caption = "The distribution of the exit point along each exit, from the foot of its arrow."
    return Picture("exit_points", caption, layout.size, draw)


def _arrow(axes: Axes, curve: Array, spans: list[Span]) -> None:
    """From where distances along a curve begin, in their direction."""
    unit = to_unit(spans, curve)
    head = curve[min(int(np.searchsorted(np.cumsum(_lengths(unit)), 0.12)), len(curve) - 1), 1]
    style = {"arrowstyle": "-|>", "color": "black", "lw": 0.9, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", tuple(head), tuple(curve[0, 0]), arrowprops=style, annotation_clip=False, zorder=7)


def _profile(axes: Axes, segments: Array, spans: list[Span], exact: Masses, sampled: Masses | None) -> None:
    length = _lengths(segments).sum()
    if sampled is not None:
        edges = np.linspace(0, length, int(np.clip(2 * len(sampled[1]) ** (1 / 3), 8, 40)))
        heights = np.histogram(_distances(segments, spans, sampled[0]), edges, weights=sampled[1])[0]
        axes.stairs(heights / np.diff(edges), edges, label="paths", **panels.BARS)
    places, densities = _thinned(_distances(segments, spans, exact[0]), exact[1], length)
    axes.plot(places, densities, color=PDE_COLOUR, label="finite elements")
    # The density is infinite where an exit meets a wall.
    even = np.interp(np.linspace(0, length, 200), places, densities) if len(places) else None
    tallest = max(0.0 if even is None else panels.ceiling(even), 0.0 if sampled is None else heights.max())
    axes.set(xlim=(0, length), ylim=(0, 1.08 * tallest or 1))


def _thinned(distances: Array, densities: Array, length: float) -> tuple[Array, Array]:
    """A curve in order, averaged where its points crowd, as they do where it rings at a corner."""
    order = np.argsort(distances)[: np.isfinite(distances).sum()]
    distances, densities = distances[order], densities[order]
    if len(order) < 2:
        return distances, densities
    bins = np.unique((distances * _CURVE_POINTS / length).astype(int), return_inverse=True)[1]
    shares = np.gradient(distances) + 1e-12 * length
    places, means = (
        np.bincount(bins, shares * x) / np.bincount(bins, shares) for x in (distances, densities)
    )
    return places, means


def _lengths(segments: Array) -> Array:
    return np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)


def _distances(segments: Array, spans: list[Span], points: Array) -> Array:
    """How far along the chain of segments each point's nearest place is; NaN if that is not near."""
    from scipy.spatial import KDTree

    shares = np.linspace(0, 1, max(20_000 // len(segments), 2), endpoint=False)
    steps = segments[:, 1] - segments[:, 0]
    lengths = _lengths(segments)
    places = (segments[:, None, 0] + shares[:, None] * steps[:, None]).reshape(-1, 2)
    along = ((np.cumsum(lengths) - lengths)[:, None] + shares * lengths[:, None]).ravel()
    gaps, nearest = KDTree(to_unit(spans, places)).query(to_unit(spans, points))
    return np.where(gaps < 0.1, along[nearest], np.nan)


def _chained(segments: Array, spans: Sequence[Span]) -> list[Array]:
    """The curves of the segments (count, 2 ends, 2): in each, a segment starts where the last one ended.

    A curve starts at its leftmost loose end, or if it is closed at its leftmost point.
    """
    unit = to_unit(spans, segments)
    ends = vertex_numbers(unit + 100).tolist()  # rounding is judged against the frame, even along x = 0
    unused: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for segment, side in np.ndindex(len(ends), 2):
        unused[ends[segment][side]].append((segment, side))
    curves = []
    for vertex in sorted(unused, key=lambda v: (len(unused[v]) != 1, *unit[unused[v][0]].round(9))):
        curve = []
        while unused[vertex]:
            segment, side = unused[vertex].pop()
            curve.append(segments[segment, [side, 1 - side]])
            vertex = ends[segment][1 - side]
            unused[vertex].remove((segment, 1 - side))
        if curve:
            curves.append(np.array(curve))
    return curves
