"""Pictures of a field of three states: isosurfaces beside slices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._arrays import Array
from fpsolve._results.figures import panels
from fpsolve._results.figures.frame import Span, density_label, to_unit
from fpsolve._results.figures.outline import Boundary
from fpsolve._results.figures.painter import draw_scenes
from fpsolve._results.figures.picture import Picture
from fpsolve._results.figures.scene import Scene, Surface

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

type Reader = Callable[[Array], Array]  # collective: from points (..., 3) to values

SIZE = (9.0, 4.4)
_SLICE_GRID = 130
# A grid is too coarse if the second differences are this share of the values, as at 1.5 points a deviation.
# The finer one is read only near values above the second share of the peak.
_ALIASED, _SHOWN, _FINE_GRID = 0.4, 0.001, 140
_OPACITIES = (0.3, 0.45, 1.0)  # from the outer shell in
_MASSES = (0.9, 0.6, 0.3)


def density_picture(
    name: str, what: str, spans: list[Span], values: Array, read: Reader, outline: list[Boundary]
) -> Picture:
    descending = np.sort(values, axis=None)[::-1]
    levels = descending[np.searchsorted(np.cumsum(descending), np.array(_MASSES) * descending.sum())]
    shells = {float(level): f"holds {mass:.0%}" for level, mass in zip(levels, _MASSES, strict=True)}
    peak = np.clip(np.array(np.unravel_index(values.argmax(), values.shape)) / (len(values) - 1), 0.02, 0.98)
    slices = _slices(spans, peak, read, floor=float(levels[0]) / 8)
    caption = f"{what}: the surfaces that hold given shares of the probability, and slices through the peak."
    bar = density_label(spans)
    return Picture(name, caption, SIZE, partial(_draw, spans, values, shells, slices, outline, bar, True))


def sharpened(spans: list[Span], values: Array, read: Reader) -> Array:
    """On a finer grid, if the density is thinner than this one. Its pictures would fall into stripes."""
    from scipy import ndimage

    if max(np.abs(np.diff(values, 2, axis)).sum() for axis in range(3)) < _ALIASED * values.sum():
        return values
    near = ndimage.maximum_filter(values, size=3) > _SHOWN * values.max()
    unit = np.linspace(0, 1, _FINE_GRID)
    nearest = np.rint(unit * (len(values) - 1)).astype(int)
    near, fine = near[np.ix_(nearest, nearest, nearest)], np.zeros((_FINE_GRID,) * 3)
    fine[near] = read(
        np.column_stack([span.from_unit(unit[k]) for span, k in zip(spans, np.nonzero(near), strict=True)])
    )
    return fine


def field_picture(
    name: str, title: str, spans: list[Span], values: Array, read: Reader, outline: list[Boundary]
) -> Picture:
    low, high = panels.value_range(values)
    levels = [float(f"{low + share * (high - low):.3g}") for share in (0.3, 0.6, 0.9)]
    shells = {level: f"{title} = {level:g}" for level in levels}
    slices = _slices(spans, np.full(3, 0.5), read, floor=-np.inf)
    caption = f"{title} as a function of the start: isosurfaces, cut open, and slices."
    return Picture(name, caption, SIZE, partial(_draw, spans, values, shells, slices, outline, title, False))


def _slices(spans: list[Span], through: Array, read: Reader, floor: float) -> tuple[Array, Array]:
    """Small squares in three planes through a point, and the values above `floor` at their centres."""
    corners = np.stack(np.meshgrid(*[np.arange(_SLICE_GRID)] * 2), axis=-1).reshape(-1, 1, 2)
    squares = (corners + [[0, 0], [1, 0], [1, 1], [0, 1]]) / _SLICE_GRID
    polygons = np.concatenate([np.insert(squares, i, through[i], axis=-1) for i in range(3)])
    centres = polygons.mean(axis=1)
    values = read(np.column_stack([span.from_unit(centres[:, i]) for i, span in enumerate(spans)]))
    return polygons[values > floor], values[values > floor]


def boundary_surfaces(
    outline: Sequence[Boundary], spans: Sequence[Span], opacity: float, edges: bool = False
) -> tuple[list[Surface], list[Artist]]:
    """The parts of the boundary within the frame, and their entries in a legend."""
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch

    surfaces: list[Surface] = []
    entries: list[Artist] = []
    for part in outline:
        unit = to_unit(spans, part.facets)
        unit = unit[(np.abs(unit - 0.5) < 0.52).all(axis=(1, 2))]
        if len(unit):
            alpha = 1 if np.abs(unit - 0.5).max() < 0.42 else opacity  # a hole hides nothing
            colour = np.array(to_rgba(part.colour, alpha))
            if colour[:3].max() < 0.5:  # a wall as dark as its line would show no shape
                colour[:3] = 0.9 - colour[:3]
            surfaces.append(Surface(unit, colour, edges=edges))
            entries.append(Patch(color=tuple(colour[:3]), alpha=max(alpha, 0.5), lw=0, label=part.label))
    return surfaces, entries


def _draw(
    spans: list[Span],
    values: Array,
    shells: dict[float, str],
    slices: tuple[Array, Array],
    outline: list[Boundary],
    bar: str,
    is_density: bool,
    figure: Figure,
) -> list[Artist]:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize, to_rgba
    from matplotlib.patches import Patch

    low, high = panels.value_range(np.append(slices[1], list(shells)))
    # White would vanish against the box.
    shades = ListedColormap(panels.density_colours()(np.linspace(0.14, 1, 256))) if is_density else "viridis"
    scale = ScalarMappable(Normalize(0 if is_density else low, high), shades)
    # A density's shells lie low on its scale, where the shades are too alike.
    tints = scale.cmap([0.15, 0.5, 0.85]) if is_density else scale.to_rgba(np.array(list(shells)))
    colours = {
        level: to_rgba(tuple(tint), opacity)
        for level, tint, opacity in zip(shells, tints, _OPACITIES, strict=False)
    }
    walls, entries = boundary_surfaces(outline, spans, opacity=0.14)
    entries += [Patch(color=colours[level][:3], lw=0, label=text) for level, text in shells.items()]
    cut = Surface(slices[0], scale.to_rgba(slices[1]), shaded=False)
    if walls:  # shells that follow a boundary would hide all within, so the nearest quarter goes
        values = values.copy()
        values[len(values) // 2 + 1 :, : len(values) // 2 - 1] = np.nan
    axes = figure.subplots(1, 2)
    draw_scenes(axes, [Scene(walls, values, colours), Scene([cut])], spans)
    figure.colorbar(scale, ax=axes[1], label=bar, shrink=0.7, aspect=25, pad=0.01)
    return entries
