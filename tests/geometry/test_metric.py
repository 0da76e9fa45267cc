"""Meshes for a metric, with straight and with curved boundaries."""

import numpy as np
import pytest
from mpi4py import MPI

import fpsolve
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._geometry import metric
from fpsolve._geometry.mesh import Mesh
from fpsolve._geometry.mesher import adapted
from fpsolve._geometry.remesh import to_metric
from fpsolve._model.meshes.simplex import local_edges
from fpsolve._pde.fem.space import Space
from fpsolve._pde.problems.preview import first_discretisation
from fpsolve._settings import Settings


def first_mesh(n, wall):
    states = "xyz"[:n]
    equations = {f"d{x}": f"dW{k}" for k, x in enumerate(states, 1)}
    problem = fpsolve.Problem(**equations, start=dict.fromkeys(states, 0.1), walls={"wall": wall})
    return first_discretisation(problem, Settings(MPI.COMM_SELF, degree=2)).mesh


def volume(mesh):
    return Space(mesh, 4).weights.sum()


@pytest.mark.parametrize("n", [2, 3])
def test_edges_have_about_the_length_one_in_an_oblique_metric(n):
    mesh = first_mesh(n, " or ".join(f"abs({x}) >= 1" for x in "xyz"[:n]))
    normal = np.arange(1.0, n + 1) / np.linalg.norm(np.arange(1.0, n + 1))
    wanted = np.eye(n) / 1.5**2 + np.outer(normal, normal) / 0.25**2
    coarse = adapted(
        mesh.coarse, mesh.surfaces, lambda u: np.tile(metric.logarithm(wanted), (len(u), 1, 1)), True
    )
    edges = np.diff(coarse.vertices[coarse.cells[:, local_edges(n)]], axis=2).reshape(-1, n)
    lengths = np.sqrt(np.einsum("ei,ij,ej->e", edges, wanted, edges))
    assert 0.7 < np.median(lengths) < 1.3 and np.percentile(lengths, 99) < 2
    assert volume(Mesh.from_coarse(MPI.COMM_SELF, coarse, mesh.surfaces)) == pytest.approx(volume(mesh))


def test_a_metric_that_asks_for_countless_cells_is_refused():
    mesh = first_mesh(2, "abs(x) >= 1 or abs(y) >= 1")
    fine = metric.logarithm(1e14 * np.eye(2))
    with pytest.raises(RuntimeError, match="asks for"):
        to_metric(mesh.coarse, np.tile(fine, (len(mesh.coarse.vertices), 1, 1)))


@pytest.mark.parametrize("wall", ["x^2 + y^2 >= 1", "x^2 + y^2 >= 4 or (x - 1)^2 + y^2 <= 0.25"])
def test_thin_cells_along_a_curved_wall_keep_the_area(wall):
    mesh = first_mesh(2, wall)

    def thin(u):
        gradients = mesh.surfaces.gradients(u)
        slopes = np.linalg.norm(gradients, axis=-1) + 1e-9
        sizes = 0.01 + 0.5 * np.abs(mesh.surfaces.values(u)) / slopes
        normals = gradients / (slopes * sizes)[..., None]
        return metric.logarithm(np.eye(2) + normals.mT @ normals)

    fine = Mesh.from_coarse(MPI.COMM_SELF, adapted(mesh.coarse, mesh.surfaces, thin, True), mesh.surfaces)
    widths = np.linalg.svd(metric.frames(fine.corners))[1]
    assert (widths[:, 0] / widths[:, 1]).max() > 5
    assert volume(fine) == pytest.approx(volume(mesh.halved().halved()), rel=1e-7)


def test_an_intersection_is_as_fine_as_either_metric():
    random = np.random.default_rng(0)
    one, other = (each @ each.mT for each in random.normal(size=(2, 50, 3, 3)))
    both = metric.on_eigenvalues(np.exp, metric.intersection(metric.logarithm(one), other))
    assert min(np.linalg.eigvalsh(both - each).min() for each in (one, other)) > -1e-7
    assert np.linalg.eigvalsh(one + other - both).min() > -1e-7


@pytest.mark.parametrize("n", [2, 3])
def test_splitting_only_some_edges_keeps_a_curved_mesh_whole(n):
    mesh = first_mesh(n, " + ".join(f"{x}^2" for x in "xyz"[:n]) + " >= 1")

    def rises(mesh):
        return np.ptp(mesh.corners[:, local_edges(n), 0], axis=2)

    limit = 0.6 * rises(mesh).max()
    fine = mesh.split(rises(mesh) * (rises(mesh) > limit))
    assert rises(fine).max() < 0.8 * rises(mesh).max() and len(mesh) < len(fine) < 0.6 * len(mesh.halved())
    assert volume(fine) == pytest.approx(volume(mesh), rel=1e-5)
    # A hanging vertex would leave facets inside that have a cell on one side only.
    fine.straight.topology.create_connectivity(n - 1, n)
    assert (np.diff(fine.straight.topology.connectivity(n - 1, n).offsets) == 1).sum() == (
        fine.facet_parts != INSIDE
    ).sum()
