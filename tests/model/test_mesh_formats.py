"""Meshes as Gmsh, DOLFINx, PyVista and Medit write them, and curved cells."""

import itertools
import locale
import pickle
from collections import Counter
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from mpi4py import MPI

import fpsolve
from fpsolve import InputError, Problem

MESHES = Path(__file__).parent / "meshes"
DOLFINX_CELLS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3}


@pytest.fixture(autouse=True)
def kept_locale():
    """The writers of some versions of VTK leave the process in the C locale."""
    before = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, before)


def problem_on(file, n=2, start=0.25, **table):
    states = "xyz"[:n]
    equations = {f"d{state}": f"dW{state}" for state in states}
    return Problem(equations=equations, start=dict.fromkeys(states, start), mesh={"file": file, **table})


def volume(region):
    """By the divergence theorem."""
    corners = region.flat_boundary()[0]
    return np.linalg.det(corners + 0.3).sum() / {2: 2, 3: 6}[corners.shape[1]]


def in_a_rectangle(x, y, height):
    """The mean time for Brownian motion to leave (0, 1) x (0, height), by its Fourier series."""
    k = np.pi * np.arange(1, 100, 2)
    return (
        x * (1 - x)
        - (8 / k**3 * np.sin(k * x) * np.cosh(k * (y - height / 2)) / np.cosh(k * height / 2)).sum()
    )


# A wall is a mirror, so the second square is half of a rectangle.
@pytest.mark.parametrize("name, y, height", [("reversed", 0.5, 1), ("overlapping", 1.5, 2)])
def test_every_facet_of_a_gmsh_group_counts(name, y, height):
    time = fpsolve.exit(MESHES / f"{name}.toml")["mean_time"]
    assert abs(time.value - in_a_rectangle(0.5, y, height)) <= time.error < 2e-5


def test_a_binary_file_with_signs_overlaps_a_shared_name_and_curved_cells():
    region = problem_on(MESHES / "disc.msh", exits=["upper", "rim"]).mesh
    assert Counter(region.facet_names) == {"upper": 6, "rim": 6} and volume(region) == pytest.approx(
        np.pi, rel=2e-4
    )
    assert (region.vertices[region.facets[np.array(region.facet_names) == "upper"], 1] >= 0).all()
    assert len(problem_on(MESHES / "disc.msh", exits="rim").mesh.facets) == 12


def test_sections_that_say_nothing_of_the_domain_are_skipped(tmp_path):
    assert volume(Problem.from_file(MESHES / "required_edges.toml").mesh) == pytest.approx(1)
    more = 'Identifier\n"made by 3 Triangles"\nCorners 2 1 2\nNormals\n1\n1.0D+00 0\nEnd'
    (tmp_path / "a.mesh").write_text((MESHES / "required_edges.mesh").read_text().replace("End", more))
    field = '$ElementData\n1\n"u"\n1\n0\n3\n0\n1\n1\n1 0.5\n$EndElementData\n$Comments\nby me\n$EndComments\n'
    (tmp_path / "a.msh").write_text((MESHES / "reversed.msh").read_text() + field)
    for name in ("a.mesh", "a.msh"):
        assert volume(
            problem_on(tmp_path / name, exits=[1] if name == "a.mesh" else "out").mesh
        ) == pytest.approx(1)


def test_a_reversed_curve_in_gmshs_vtk_file(tmp_path):
    cells, points = (
        [("triangle", [[0, 1, 2]]), ("line", [[0, 1], [2, 1]])],
        [[0.0, 0, 0], [1, 0, 0], [0, 1, 0]],
    )
    meshio.Mesh(points, cells, cell_data={"CellEntityIds": [[1], [7, -7]]}).write(tmp_path / "a.vtk")
    assert problem_on(tmp_path / "a.vtk", exits=[7], walls="*").mesh.facet_names.count("7") == 2


def test_a_valid_file_is_not_called_damaged(tmp_path):
    text = (MESHES / "reversed.msh").read_text()
    (tmp_path / "a.msh").write_text(text + "$PartitionedEntities\n0\n$EndPartitionedEntities\n")
    with pytest.raises(InputError, match="does not read.*without -part"):
        problem_on(tmp_path / "a.msh", exits="*")
    pyvista.ImageData(dimensions=(2, 2, 2)).cast_to_unstructured_grid().save(tmp_path / "a.vtu")
    with pytest.raises(InputError, match="it has voxel cells. Mesh with"):
        problem_on(tmp_path / "a.vtu", 3, exits="*")


def sheared(x):
    """A quadratic map, under which the unit cube keeps its volume."""
    return np.column_stack([x[:, :-1], x[:, -1] - x[:, 0] * (1 - x[:, 0]) + x[:, 0] * x[:, -2] / 4])


def by_dolfinx(cell, degree):
    import basix.ufl
    import ufl
    from dolfinx import fem, mesh

    n, kind = DOLFINX_CELLS[cell], mesh.CellType[cell]
    unit = (mesh.create_unit_square if n == 2 else mesh.create_unit_cube)(MPI.COMM_SELF, *[2] * n, kind)
    element = basix.ufl.element("Lagrange", cell, degree, shape=(n,))
    # The nodes of each cell, from its corners.
    weights = basix.ufl.element("Lagrange", cell, 1).tabulate(0, element.basix_element.points)[0]
    nodes = (weights @ unit.geometry.x[unit.geometry.dofmaps[0], :n]).reshape(-1, n)
    points, cells = np.unique(nodes.round(12), axis=0, return_inverse=True)
    points = sheared(points) if degree > 1 else points
    made = mesh.create_mesh(MPI.COMM_SELF, cells.reshape(-1, len(weights)), ufl.Mesh(element), points)
    field = fem.Function(fem.functionspace(made, ("Lagrange", degree)), name="u")
    return made, field, fem.Function(fem.functionspace(made, ("DG", 0)), name="by_cell")


@pytest.mark.parametrize("cell, degree", list(itertools.product(DOLFINX_CELLS, (1, 2))))
def test_files_of_dolfinx_with_tags_and_fields(tmp_path, cell, degree):
    from dolfinx import io, mesh

    (made, field, by_cell), n = by_dolfinx(cell, degree), DOLFINX_CELLS[cell]
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(made)
        for name, dimension, x in (
            ("sides", n - 1, 0),
            ("other", n - 1, 1),
            ("points", 0, 0),
            ("cells", n, 0),
        ):
            made.topology.create_connectivity(dimension, n)
            reach = 0.1 + (dimension == n)
            chosen = mesh.locate_entities(made, dimension, lambda p, x=x, r=reach: abs(p[0] - x) < r)
            tags = mesh.meshtags(made, dimension, chosen, 7)
            tags.name = name
            file.write_meshtags(tags, made.geometry)
        for time, function in itertools.product((0, 1), (field, by_cell)):
            file.write_function(function, time)
    with io.VTKFile(MPI.COMM_SELF, tmp_path / "a.pvd", "w") as file:
        file.write_function([field, by_cell], 0)
    with pytest.raises(InputError, match="which cell array.*sides, other"):
        problem_on(tmp_path / "a.xdmf", n, exits=[7], walls="*")
    region = problem_on(tmp_path / "a.xdmf", n, exits=[7], walls="*", tags="other").mesh
    assert (region.vertices[region.facets[np.array(region.facet_names) == "7"], 0] == 1).all()
    for path in (tmp_path / "a.xdmf", *tmp_path.glob("*vtu")):
        region = problem_on(path, n, exits="*").mesh
        assert volume(region) == pytest.approx(1, abs=1e-9) and region.is_curved == (degree == 2)
        lowest = region.flat_boundary()[0][..., -1].min()
        assert lowest == pytest.approx(0 if degree == 1 else {2: -0.2, 3: -0.25}[n], abs=1e-3)
    (tmp_path / "a.h5").unlink()
    with pytest.raises(InputError, match="'a.h5', which is missing"):
        problem_on(tmp_path / "a.xdmf", n, exits="*")


@pytest.mark.parametrize(
    "name, binary", [("a.vtu", True), ("a.vtu", False), ("a.vtk", True), ("a.vtp", True)]
)
def test_files_of_pyvista_with_fields_and_named_groups(tmp_path, name, binary):
    points = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    grid = pyvista.PolyData(points, faces=[3, 0, 1, 2, 3, 0, 2, 3], lines=[2, 0, 1, 2, 2, 3])
    grid.cell_data["side"], grid.cell_data["flux"] = ["floor", "lid", "in", "in"], np.ones((4, 3))
    grid.cell_data["zero"], grid.point_data["u"], grid.field_data["note"] = (
        np.zeros(4),
        np.arange(4),
        ["by me"],
    )
    (grid if name == "a.vtp" else grid.cast_to_unstructured_grid()).save(tmp_path / name, binary=binary)
    region = problem_on(tmp_path / name, exits=["lid"], walls="*").mesh
    assert Counter(region.facet_names) == {"lid": 1, "rest": 3} and volume(region) == pytest.approx(1)


@pytest.mark.parametrize(
    "cell, method", [("triangle", "both"), ("quadrilateral", "pde"), ("tetrahedron", "pde")]
)
def test_curved_cells_are_the_domain(tmp_path, cell, method):
    """By Dynkin's formula, -Lv has the integral v(start) if v vanishes on the boundary."""
    import sympy
    from dolfinx import io

    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(by_dolfinx(cell, 2)[0])
    x = sympy.symbols("x y z")[: (n := DOLFINX_CELLS[cell])]
    v = sympy.prod(w * (1 - w) for w in (*x[:-1], x[-1] + x[0] * (1 - x[0]) - x[0] * x[-2] / 4))
    start = dict(zip(x, (0.25, 0.4, 0.5)[: n - 1] + (0.1,), strict=True))
    problem = problem_on(tmp_path / "a.xdmf", n, exits="*").with_tables(
        start=start, observables={"f": -sum(v.diff(w, 2) for w in x) / 2}
    )
    result = fpsolve.exit(problem, method=method, tol=1e-5 if n == 2 else 1e-2, paths=20_000, dt=1e-3)
    assert abs(result["integral[f]"].value - v.subs(start)) <= result["integral[f]"].error
    assert result["integral[f]"].agrees is (method == "both" or None) and result["integral[f]"].error < 1e-4
    for name, content in problem.files().items():
        (tmp_path / name).write_bytes(content)
    for copy in (Problem.from_file(tmp_path / "problem.toml"), pickle.loads(pickle.dumps(problem))):
        assert copy.mesh.flat_boundary()[0] == pytest.approx(problem.mesh.flat_boundary()[0], abs=1e-14)


def test_a_start_between_a_chord_and_its_curve():
    disc = problem_on(MESHES / "disc.msh", exits="rim")
    x, y = 0.99 * np.cos(np.pi / 12), 0.99 * np.sin(np.pi / 12)
    time = fpsolve.exit(disc.replace(x=x, y=y), tol=1e-3)["mean_time"]
    assert time.value == pytest.approx((1 - 0.99**2) / 2, rel=5e-3)
    with pytest.raises(InputError, match="outside the mesh"):
        fpsolve.exit(disc.replace(x=1.02 * x, y=1.02 * y))


def test_cubic_cells_are_read_only_if_straight(tmp_path):
    lattice = [[0, 0], [3, 0], [0, 3], [1, 0], [2, 0], [2, 1], [1, 2], [0, 2], [0, 1], [1, 1]]
    points = np.pad(np.array(lattice) / 3, [(0, 0), (0, 1)])
    meshio.Mesh(points, [("VTK_LAGRANGE_TRIANGLE", [range(10)])]).write(tmp_path / "a.vtu")
    assert volume(problem_on(tmp_path / "a.vtu", exits="*").mesh) == pytest.approx(0.5)
    points[5] += 0.01, 0.01, 0
    meshio.Mesh(points, [("VTK_LAGRANGE_TRIANGLE", [range(10)])]).write(tmp_path / "a.vtu")
    with pytest.raises(InputError, match="10 nodes.*-order 2"):
        problem_on(tmp_path / "a.vtu", exits="*")
