"""Scenes onto Matplotlib's axes: rendered by PyVista where that works, and else painted back to front."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._arrays import Array
from fpsolve._results.figures.frame import Span
from fpsolve._results.figures.scene import HALF_WIDTH, VIEW, Scene, Surface, draw_box, project

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATIENCE = 120  # seconds
_LAMP = np.array([-0.3, 0.45, 0.84]) @ VIEW


def draw_scenes(panels: Sequence[Axes], scenes: Sequence[Scene], spans: Sequence[Span]) -> None:
    images = None if os.environ.get("FPSOLVE_RENDERER") == "matplotlib" else _rendered(scenes)
    for k, (axes, scene) in enumerate(zip(panels, scenes, strict=True)):
        if images is not None:
            axes.imshow(images[k], extent=(-HALF_WIDTH, HALF_WIDTH, -HALF_WIDTH, HALF_WIDTH), zorder=2)
        else:
            _paint_surfaces(axes, scene.surfaces)
            _paint_contours(axes, scene)
        draw_box(axes, spans)


def _rendered(scenes: Sequence[Scene]) -> Array | None:
    """The images, or None if the child process crashes, fails or hangs."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "scenes.pickle").write_bytes(pickle.dumps(list(scenes)))
            command = [sys.executable, "-P", "-m", "fpsolve._results.figures.renderer", folder]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
            subprocess.run(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                check=True,
                timeout=_PATIENCE,
            )
            images = np.load(Path(folder, "images.npy"))
    except (OSError, ValueError, subprocess.SubprocessError):
        return None
    # Some drivers return one flat colour in place of an error.
    return images if np.ptp(images[..., 3]) else None


def _paint_surfaces(axes: Axes, surfaces: Sequence[Surface]) -> None:
    from matplotlib.collections import PolyCollection

    if not surfaces:
        return
    polygons, faces, edges = [], [], []
    for surface in surfaces:
        colours = np.broadcast_to(surface.colours, (len(surface.polygons), 4)).copy()
        if surface.shaded:
            normals = np.cross(*np.diff(surface.polygons[:, :3], axis=1).swapaxes(0, 1))
            lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
            colours[:, :3] *= 0.55 + 0.45 * np.abs(normals @ _LAMP / lengths)[:, None]
        # Triangles repeat a corner, so that all can be sorted together.
        polygons.append(project(surface.polygons[:, [0, 1, 2, -1]]))
        faces.append(colours)
        edges.append(colours * [0.3, 0.3, 0.3, 1] if surface.edges else colours * (colours[:, 3:] == 1))
    corners = np.concatenate(polygons)
    order = np.argsort(corners[..., 2].mean(axis=1))
    face, edge = np.clip(np.concatenate(faces)[order], 0, 1), np.concatenate(edges)[order]
    collection = PolyCollection(corners[order, :, :2], fc=face, ec=edge, lw=0.3, zorder=2, rasterized=True)  # type: ignore[arg-type]
    axes.add_collection(collection)


def _paint_contours(axes: Axes, scene: Scene) -> None:
    """Each isosurface as a stack of its horizontal sections."""
    from contourpy import contour_generator

    if scene.volume is None:
        return
    unit = np.linspace(0, 1, len(scene.volume))
    sections = [contour_generator(unit, unit, np.ma.masked_invalid(layer)) for layer in scene.volume.T]
    for level, colour in scene.levels.items():
        for height, section in zip(unit[::2], sections[::2], strict=True):
            for line in section.lines(level):
                points = project(np.insert(np.asarray(line), 2, height, axis=1))
                axes.plot(*points.T[:2], color=colour[:3], alpha=0.45 + 0.55 * colour[3], lw=0.8, zorder=3)
