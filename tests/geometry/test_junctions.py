"""Surfaces that meet in one point or line, coincide, or only touch the domain. The chart bends them all."""

import numpy as np
import pytest
from mpi4py import MPI

import fpsolve
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.generator import Generator
from fpsolve._geometry.background import Sizing
from fpsolve._geometry.mesh import Mesh
from fpsolve._geometry.mesher import coarse_mesh
from fpsolve._pde.fem.space import Space
from fpsolve._pde.problems.preview import first_discretisation
from fpsolve._settings import Settings

# The start, what holds outside, and the volume.
JUNCTIONS = {
    "wedge": ([0.6, 0.2], "x <= 0 or y <= 0 or y >= x or x >= 1", 1 / 2),
    "oblique": ([0.6, 0.2], "x + 0.3*y <= 0 or y + 0.2*x <= 0 or y >= x or x >= 1", 0.6),
    "fan": ([0.6, 0.2], "y <= -x or y <= -x/2 or y >= 2*x or y >= x or x >= 1", 3 / 4),
    "curved": ([0.6, 0.2], "y <= x^2/4 or x + y <= 0 or y >= x + x^2/4 or x >= 1", 1 / 2),
    "nearly": ([0.6, 0.2], "x + 0.3*y <= 0 or y <= 0 or y >= x - 1e-4 or x >= 1", 0.9999**2 / 2),
    "touching": ([0.6, 0.2], "x <= 0 or y <= 0 or x + y <= 0 or x + y >= 1 or x >= 1 or y >= 1", 1 / 2),
    "twice": ([0.6, 0.2], "x^2 + y^2 >= 1 or y >= x or sqrt(x^2 + y^2) >= 1 or 2*y >= 2*x", np.pi / 2),
    "product": ([0.6, 0.2], "x*y <= 0 or x + y >= 1", 1 / 2),
    "cone": ([0.6, 0.2], "y^2 >= x^2 or x >= 1", 1),
    "tip": ([0.6, 0.2], "y <= 0 or y >= 3*abs(x) or x >= 1 or y >= 1", 5 / 6),
    "sorted": ([0.6, 0.4, 0.2], "z <= 0 or y >= x or z >= x or z >= y or x >= 1", 1 / 6),
    "pyramid": ([0.6, 0.4, 0.2], "abs(y) >= x or abs(z) >= x or x <= 0 or x >= 1", 4 / 3),
}


@pytest.mark.parametrize("name", JUNCTIONS)
def test_volume_in_random_charts(name):
    start, outside, volume = JUNCTIONS[name]
    n, rng = len(start), np.random.default_rng(0)
    equations = {f"d{x}": f"dW{x}" for x in "xyz"[:n]}
    start = dict(zip("xyz", start, strict=False))
    region = Region(
        Generator(fpsolve.Problem(equations=equations, start=start, exits={"out": outside})), True
    )
    for _ in range(4 if n == 2 else 1):
        chart = region.generator.stretched(rng.uniform(0, 0.6, n), rng.uniform(0.15, 0.3, n), np.full(n, 3.0))
        surfaces, box = (
            region.domain.seen_in(chart, region.start_state),
            chart.to_solver(np.outer([-1.2, 1.3], [1] * n)),
        )
        sizing = Sizing(2.0, np.zeros((0, n)), np.zeros(0))
        coarse = coarse_mesh(region.domain, surfaces, box, sizing, chart.to_solver(region.start_state))
        space = Space(Mesh.from_coarse(MPI.COMM_SELF, coarse, surfaces), 5)
        assert (space.weights * chart.jacobian(space.points())).sum() == pytest.approx(volume, rel=1e-6)


def test_a_wall_and_an_exit_meet_where_another_wall_ends():
    """The time is from Chebyshev collocation in polar coordinates."""
    problem = fpsolve.Problem(
        du="(3 - u)*dt + dW1",
        dv="(1 - v)*dt + dW2",
        start={"u": 3, "v": 1},
        walls={"axes": "u <= 0 or v <= 0"},
        exits={"flip": "v >= u"},
    )
    time = fpsolve.exit(problem)["mean_time"]
    assert abs(time.value - 9.554742589) < time.error < 1e-3


def test_a_bent_surface_meets_the_truncation_in_space():
    equations = {"du": "(3 - u)*dt + dW1", "dv": "(1 - v)*dt + dW2", "dw": "-w*dt + dW3"}
    problem = fpsolve.Problem(equations=equations, start={"u": 3, "v": 1, "w": 0}, exits={"flip": "v >= u"})
    first = first_discretisation(problem, Settings(MPI.COMM_SELF))
    on_exit = first.high.element.on_facet[None] & (first.mesh.facet_parts == 0)[..., None]
    u, v, _ = first.chart.to_user(first.high.nodes[on_exit.any(axis=1)]).T
    assert first.cut.any()
    assert np.abs(u - v).max() < 1e-9
