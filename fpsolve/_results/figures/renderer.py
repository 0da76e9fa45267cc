"""Scenes to images with PyVista. This runs as a child process, since VTK may crash without graphics.

Usage: python -m fpsolve._results.figures.renderer FOLDER, which holds the scenes and gets the images.
"""

from __future__ import annotations

import pickle
import resource
import sys
from pathlib import Path

import numpy as np
import pyvista

from fpsolve._results.figures.scene import HALF_WIDTH, VIEW, Scene, Surface

_PIXELS = 1000
_LIGHT = {"ambient": 0.45, "diffuse": 0.6, "specular": 0.15, "specular_power": 25}


def render(scene: Scene) -> np.ndarray:
    """The scene on a transparent background, as RGBA bytes."""
    plotter = pyvista.Plotter(off_screen=True, window_size=[_PIXELS, _PIXELS])
    for surface in scene.surfaces:
        _add_surface(plotter, surface)
    if scene.volume is not None:
        grid = pyvista.ImageData(
            dimensions=scene.volume.shape, spacing=1 / (np.array(scene.volume.shape) - 1)
        )
        grid["values"] = np.nan_to_num(scene.volume).ravel(order="F")
        inside = grid.extract_points(np.isfinite(scene.volume).ravel(order="F"), adjacent_cells=False)
        for level, colour in scene.levels.items() if inside.n_cells else ():
            if (shell := inside.contour([level], scalars="values")).n_cells:
                plotter.add_mesh(shell, color=colour[:3], opacity=colour[3], smooth_shading=True, **_LIGHT)
    plotter.enable_parallel_projection()
    plotter.camera_position = [tuple(0.5 + 3 * VIEW[2]), (0.5, 0.5, 0.5), tuple(VIEW[1])]
    plotter.camera.parallel_scale, plotter.camera.clipping_range = HALF_WIDTH, (1, 5)
    # Over black and over white, which give each pixel's colour and opacity on any graphics driver.
    shots = []
    for background in ("black", "white"):
        plotter.set_background(background)
        plotter.render()
        shots.append(plotter.screenshot()[..., :3] / 255)
    plotter.close()
    opacity = np.clip(1 - (shots[1] - shots[0]).mean(axis=-1, keepdims=True), 0, 1)
    colours = np.clip(shots[0] / np.maximum(opacity, 1e-3), 0, 1)
    return np.rint(255 * np.concatenate([colours, opacity], axis=-1)).astype(np.uint8)


def _add_surface(plotter: pyvista.Plotter, surface: Surface) -> None:
    count, corners, _ = surface.polygons.shape
    if not count:
        return
    faces = np.arange(count * corners).reshape(count, corners)
    mesh = pyvista.PolyData.from_regular_faces(surface.polygons.reshape(-1, 3), faces)
    if surface.colours.ndim == 2:
        mesh.cell_data["colours"] = np.rint(255 * surface.colours[:, :3]).astype(np.uint8)
        plotter.add_mesh(mesh, scalars="colours", rgb=True, lighting=surface.shaded)
    else:
        *colour, opacity = surface.colours.tolist()
        edges = {"show_edges": surface.edges, "edge_color": "#30363d"}
        plotter.add_mesh(mesh, color=colour, opacity=opacity, **edges, **_LIGHT)


def main(folder: Path) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    scenes = pickle.loads((folder / "scenes.pickle").read_bytes())
    np.save(folder / "images.npy", [render(scene) for scene in scenes])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
