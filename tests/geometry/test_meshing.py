"""Curved meshes have the volume of their domains, and each part of the boundary its area and name."""

import numpy as np
import pytest
from mpi4py import MPI

import fpsolve
from fpsolve._pde.fem.space import Space
from fpsolve._pde.problems.preview import first_discretisation
from fpsolve._settings import Settings

PI = np.pi


def measured(start, exits, degree=6, refine=lambda mesh: mesh):
    """The volume, and the area of each exit."""
    equations = {f"d{x}": f"dW{k}" for k, x in enumerate("xyz"[: len(start)])}
    problem = fpsolve.Problem(equations=equations, start=dict(zip("xyz", start, strict=False)), exits=exits)
    first = first_discretisation(problem, Settings(MPI.COMM_SELF))
    mesh = refine(first.mesh)
    space, scale = Space(mesh, degree), first.box.scale
    normals = [space.facets(mesh.facet_parts == k).normals / scale for k in range(len(exits))]
    assert not first.cut.any()
    return [
        size.sum() * scale.prod() for size in (space.weights, *(np.linalg.norm(n, axis=-1) for n in normals))
    ]


@pytest.mark.parametrize(
    ("start", "exits", "expected"),
    [
        ([0.3], {"low": "x <= 0", "high": "x^2 >= 2"}, [2**0.5, 1, 1]),
        ([0.5, 0], {"hole": "x^2 + y^2 <= 1e-4", "rim": "x^2 + y^2 >= 1"}, [PI * 0.9999, PI / 50, 2 * PI]),
        (
            [0, 0],
            {"window": "x^2 + y^2 >= 1 and x >= cos(0.05)", "rim": "x^2 + y^2 >= 1"},
            [PI, 0.1, 2 * PI - 0.1],
        ),
        (
            [0.5, 0],
            {"right": "x^2 + y^2 >= 1", "left": "(x - 1)^2 + y^2 >= 1"},
            [2 * PI / 3 - 3**0.5 / 2, 2 * PI / 3, 2 * PI / 3],
        ),
        ([-0.5, 0.5], {"notch": "x >= 0 and y <= 0", "box": "max(abs(x), abs(y)) >= 1"}, [3, 2, 6]),
        # Of two discs, only the one around the start.
        ([3, 0], {"rim": "x^2 + y^2 >= 1 and (x - 3)^2 + y^2 >= 0.25"}, [PI / 4, PI]),
        ([0, 0, 0.5], {"floor": "z <= 0", "dome": "x^2 + y^2 + z^2 >= 1"}, [2 * PI / 3, PI, 2 * PI]),
    ],
)
def test_volume_and_areas(start, exits, expected):
    assert measured(start, exits) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_random_ellipses_with_a_hole_survive_random_refinement(seed):
    rng = np.random.default_rng(seed)
    a, b, shear, radius = rng.uniform(1, 5), rng.uniform(1, 2), rng.uniform(-0.5, 0.5), rng.uniform(0.02, 0.4)
    exits = {"hole": f"x^2 + y^2 <= {radius**2}", "rim": f"((x + {shear}*y)/{a})^2 + (y/{b})^2 >= 1"}

    def refine(mesh):
        for _ in range(2):
            mesh = mesh.refined(rng.random(len(mesh)) < 0.3, rng.random(len(mesh)) < 0.1)
        return mesh

    volume, hole, _ = measured([0.7, 0], exits, refine=refine)
    assert [volume, hole] == pytest.approx([PI * (a * b - radius**2), 2 * PI * radius], rel=1e-6)


@pytest.mark.parametrize("first_cut_leaks", [False, True])
def test_the_mesh_does_not_leak_to_a_pole_of_an_exit(first_cut_leaks, monkeypatch):
    """Brownian motion in an annulus, seen through sinh and the logistic function, and turning."""
    if first_cut_leaks:
        monkeypatch.setattr("fpsolve._geometry.cut._PAST", 0)
    radius = "asinh(x)^2 + log(y/(1 - y))^2"
    problem = fpsolve.Problem(
        dx=f"(0.4418*x + 1.54*sqrt(1 + x^2)*({radius})*log(y/(1 - y)))*dt + 0.94*sqrt(1 + x^2)*dW1",
        dy=f"y*(1 - y)*(0.4418*(1 - 2*y) - 1.54*({radius})*asinh(x))*dt + 0.94*y*(1 - y)*dW2",
        start={"x": -np.sinh(0.93), "y": 1 / (1 + np.exp(0.12))},
        exits={"hole": f"{radius} <= 0.37", "rim": f"{radius} >= 2.3"},
    )
    found = fpsolve.exit(problem, tol=1e-2)["probability[rim]"]
    assert abs(found.value - np.log((0.93**2 + 0.12**2) / 0.37) / np.log(2.3 / 0.37)) <= found.error < 0.01
