"""Mesh files of every format give the same region, and faulty ones a clear refusal."""

import pickle
from collections import Counter
from pathlib import Path

import meshio
import numpy as np
import pytest

from fpsolve import InputError, Problem
from fpsolve._dynamics.domain.checks import check_domain

MESHES = Path(__file__).parents[2] / "meshes"
# The unit square with a stray point, and one triangle the wrong way round.
POINTS = np.array([[0, 0, 0], [1, 0, 0], [9, 9, 9], [1, 1, 0], [0, 1, 0]], dtype=float)
TRIANGLES = [[0, 1, 3], [0, 4, 3]]
EDGES = [[0, 4], [1, 3], [0, 1], [3, 4]]


def problem_on(file, states="xy", **table):
    equations = {f"d{state}": f"dW{state}" for state in states}
    return Problem(equations=equations, start=dict.fromkeys(states, 0.25), mesh={"file": file, **table})


def square(path, points=POINTS, cells=("triangle", TRIANGLES), edges=EDGES, tags=(1, 2, 3, 3), **options):
    key = "gmsh:physical" if path.suffix == ".msh" else "marks"
    data = {key: [np.full(len(cells[1]), 1, np.int32), np.array(tags, np.int32)]}
    meshio.Mesh(points, [cells, ("line", edges)], cell_data=data).write(path, **options)
    return path


def volumes(region):
    """By the cells, and by the divergence theorem, which needs every facet to face outwards."""
    corners, factorial = region.vertices[region.cells], {2: 2, 3: 6}[region.vertices.shape[1]]
    cells = np.linalg.det(corners[:, 1:] - corners[:, :1])
    assert cells.min() > 0
    return [cells.sum() / factorial, np.linalg.det(region.vertices[region.facets] + 0.3).sum() / factorial]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"file_format": "gmsh22", "binary": False}),
        ("a.msh", {"file_format": "gmsh22", "binary": True}),
        ("a.xdmf", {}),
        ("a.xdmf", {"data_format": "XML"}),
        ("a.vtu", {}),
        ("a.vtu", {"binary": False}),
        ("a.vtk", {}),
        ("a.mesh", {}),
        ("a.meshb", {}),
    ],
)
def test_formats(tmp_path, name, options):
    region = problem_on(square(tmp_path / name, **options), exits={"left": 1, "right": 2}, walls=[3]).mesh
    assert volumes(region) == pytest.approx([1, 1]) and region.vertices.shape == (4, 2)
    middles = region.vertices[region.facets].mean(axis=1)[:, 0]
    assert set(zip(region.facet_names, middles, strict=True)) == {("left", 0), ("right", 1), ("3", 0.5)}


def test_the_examples():
    ring = problem_on(MESHES / "annulus.msh", exits="inner", walls="*").mesh
    assert Counter(ring.facet_names) == {"inner": 96, "rest": 192}
    assert volumes(ring) == pytest.approx([384 * np.sin(np.pi / 96) - 48 * np.sin(np.pi / 48)] * 2)
    box = problem_on(MESHES / "box.msh", "xyz", exits=["lid", "floor"], walls=["sides"]).mesh
    assert volumes(box) == pytest.approx([1, 1]) and box.exits == ("lid", "floor")
    assert (box.vertices[box.facets[np.array(box.facet_names) == "lid"], 2] == 1).all()
    assert volumes(problem_on(MESHES / "ell.mesh", exits={"ends": [1, 2]}, walls=3).mesh) == pytest.approx(
        [3, 3]
    )


@pytest.mark.parametrize("name", ["annulus.msh", "ell.mesh"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(tmp_path, name, encoding):
    (tmp_path / name).write_text((MESHES / name).read_text(), encoding=encoding, newline="\r\n")
    regions = [problem_on(folder / name, exits=[1], walls="*").mesh for folder in (tmp_path, MESHES)]
    assert regions[0].facet_names == regions[1].facet_names
    np.testing.assert_array_equal(regions[0].vertices, regions[1].vertices)


def test_facets_in_a_file_of_their_own(tmp_path):
    meshio.Mesh(POINTS, [("triangle", TRIANGLES)]).write(tmp_path / "cells.xdmf")
    data = {"marks": [np.array([1, 2, 3, 3])], "other": [np.zeros(4, int)], "field": [np.ones(4)]}
    meshio.Mesh(POINTS, [("line", EDGES)], cell_data=data).write(tmp_path / "facets.xdmf")
    table = {"facets": tmp_path / "facets.xdmf", "exits": {"ends": [1, 2]}, "walls": "*"}
    with pytest.raises(InputError, match="which cell array.*marks, other"):
        problem_on(tmp_path / "cells.xdmf", **table)
    region = problem_on(tmp_path / "cells.xdmf", tags="marks", **table).mesh
    assert Counter(region.facet_names) == {"ends": 2, "rest": 2}


def test_xdmf_written_by_dolfinx(tmp_path):
    from mpi4py import MPI  # noqa: I001
    from dolfinx import io, mesh

    unit = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    unit.topology.create_connectivity(1, 2)
    left = mesh.locate_entities_boundary(unit, 1, lambda x: x[0] == 0)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "unit.xdmf", "w") as file:
        file.write_mesh(unit)
        file.write_meshtags(mesh.meshtags(unit, 1, left, 7), unit.geometry)
    region = problem_on(tmp_path / "unit.xdmf", exits={"left": 7}, walls="*").mesh
    assert Counter(region.facet_names) == {"left": 3, "rest": 9}


def test_a_saved_problem_carries_its_mesh(tmp_path):
    problem = problem_on(square(tmp_path / "a.vtu"), exits={"b": 2, "a": 1}, walls="*")
    (tmp_path / "a.vtu").unlink()
    for name, content in problem.files().items():
        (tmp_path / name).write_bytes(content)
    for copy in (Problem.from_file(tmp_path / "problem.toml"), pickle.loads(pickle.dumps(problem))):
        assert (copy.exit_names, copy.mesh.facet_names) == (("b", "a"), problem.mesh.facet_names)
        np.testing.assert_array_equal(
            copy.mesh.vertices[copy.mesh.facets], problem.mesh.vertices[problem.mesh.facets]
        )


def test_second_order_cells_may_be_straight_and_quadrilaterals_need_not_be_convex(tmp_path):
    points = np.array(
        [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, 0, 0], [0.5, 0.5, 0], [0, 0.5, 0], [0.3, 0.3, 0]]
    )
    for cells, area in [(("triangle6", [range(6)]), 0.5), (("quad", [[1, 6, 2, 0]]), 0.3)]:
        meshio.Mesh(points, [cells]).write(tmp_path / "a.vtu")
        assert volumes(problem_on(tmp_path / "a.vtu", exits="*").mesh) == pytest.approx([area, area])
    points[4] = 0.1, 0.1, 0
    meshio.Mesh(points, [("triangle6", [range(6)])]).write(tmp_path / "a.vtu")
    with pytest.raises(InputError, match="curved cell folds over"):
        problem_on(tmp_path / "a.vtu", exits="*")


@pytest.mark.parametrize(
    ("mesh", "table", "says"),
    [
        ({}, {"exits": [1, 2]}, r"2 boundary facets, one at \(0.5, .\), are neither"),
        ({}, {"exits": [4]}, "no boundary group '4'.*1, 2, 3"),
        ({}, {"exits": {"a": 1, "b": 1}}, "'b' has no facets"),
        ({}, {"exits": [1], "walls": [1]}, "both"),
        ({}, {"exit": [1]}, "Did you mean 'exits'"),
        ({}, {"exits": [1.5]}, "name or number"),
        ({}, {"states": "xyz"}, "dimension 2, and the problem has 3"),
        ({}, {"states": "x"}, "two or three states"),
        ({"edges": [[0, 3], *EDGES[1:]]}, {"exits": [1]}, "not on the boundary"),
        ({"points": POINTS[:, [0, 1, 0]]}, {}, "plane"),
        ({"points": POINTS * [1, 0, 0]}, {}, "no volume"),
        ({"points": POINTS * np.nan}, {}, "finite"),
        ({"cells": ("triangle", [[0, 1, 3], [0, 1, 4]])}, {}, "overlap"),
        ({"cells": ("triangle", [[0, 1, 7]])}, {}, "a point that the file does not have"),
        (
            {"points": POINTS[[0, 1, 0, 3, 4]], "cells": ("triangle", [[0, 1, 3], [2, 3, 4]])},
            {},
            "without sharing",
        ),
        ({"points": POINTS * [1, 0.5, 0], "cells": ("triangle", [[0, 1, 3], [2, 3, 4]])}, {}, "not joined"),
        ({"cells": ("pyramid", [range(5)])}, {"states": "xyz"}, "pyramid cells"),
    ],
)
def test_refusals(tmp_path, mesh, table, says):
    with pytest.raises(InputError, match=rf"\[mesh\]: .*{says}"):
        problem_on(square(tmp_path / "a.vtu", **mesh), **table)


@pytest.mark.parametrize("suffix", [".msh", ".xdmf", ".vtu", ".mesh", ".meshb", ".vtk", ".stl"])
def test_broken_files(tmp_path, suffix):
    path = tmp_path / f"broken{suffix}"
    with pytest.raises(InputError, match="broken"):
        problem_on(path, exits="*")
    for content in (b"", b"\0\1\2", (MESHES / "annulus.msh").read_bytes()[:50_000]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="broken"):
            problem_on(path, exits="*")


def test_the_start_must_be_in_the_mesh(tmp_path):
    problem = problem_on(square(tmp_path / "a.vtu"), exits={"left": 1}, walls="*")
    assert check_domain(problem.replace(x=1)) == []
    for x, says in [(0, "on the exit 'left'"), (1.01, "outside the mesh")]:
        with pytest.raises(InputError, match=says):
            check_domain(problem.replace(x=x))
