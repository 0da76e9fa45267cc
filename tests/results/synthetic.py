"""Fields that interpolate known functions, on meshes that need no solver."""

from itertools import permutations, product

import basix
import numpy as np
from mpi4py import MPI

from fpsolve._answer import Answer, Estimate
from fpsolve._fields import Fields
from fpsolve._model.meshes.simplex import barycentric
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Covariance, Mean
from fpsolve._model.symbolic.chart import Axis, Chart
from fpsolve._questions.density import DensityResult


def reference_points(dimension, degree):
    cell = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[dimension - 1]
    return basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped).points


def box_simplices(lines):
    """Kuhn's simplices of a tensor grid: (cells, vertices, dimension)."""
    dimension = len(lines)
    return np.array(
        [
            [[lines[i][corner[i] + (i in order[:k])] for i in range(dimension)] for k in range(dimension + 1)]
            for corner in product(*(range(len(line) - 1) for line in lines))
            for order in permutations(range(dimension))
        ]
    )


def interpolated(lines, functions, degree=4, *, warp=None, axes=None, densities=(), sides=None, comm=None):
    """`functions` of the user's coordinates on a grid in solver coordinates, bent by `warp`.

    `sides` maps a boundary's name to (axis, 0 or -1). Ranks share the cells; of three, the last has none.
    """
    comm, dimension = comm or MPI.COMM_SELF, len(lines)
    sharing = min(comm.size, 2)
    simplices = box_simplices(lines)[comm.rank :: sharing][: None if comm.rank < sharing else 0]
    chart = Chart(tuple(axes or [Axis()] * dimension))
    boundaries = {}
    for name, (axis, end) in (sides or {}).items():
        on_side = simplices[..., axis] == lines[axis][end]
        boundaries[name] = np.argwhere((on_side.sum(axis=1) == dimension)[:, None] & ~on_side)
    fields = None
    for order in (degree - 1, degree):
        reference = reference_points(dimension, order)
        nodes = barycentric(reference) @ simplices
        nodes = warp(nodes) if warp else nodes
        x, jacobian = np.moveaxis(chart.to_user(nodes), -1, 0), chart.jacobian(nodes)
        values = {name: f(*x) * (jacobian if name in densities else 1) for name, f in functions.items()}
        fields = Fields(
            comm, chart, order, reference, nodes, values, frozenset(densities), boundaries, fields
        )
    return fields


def polar(nodes):
    """(radius, angle) to the plane; a third coordinate stays."""
    radius, angle = nodes[..., :1], nodes[..., 1:2]
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle), nodes[..., 2:]], axis=-1)


def gaussian_result(dimension=2, title="Ornstein-Uhlenbeck", comm=None, cells=8, value=1.0):
    """The standard normal law, as if finite elements had found it."""
    states = "xyz"[:dimension]
    equations = {f"d{s}": f"-{s}*dt + sqrt(2)*dW{s}" for s in states}
    problem = Problem(title=title, start=dict.fromkeys(states, 0.0), **equations)
    fields = interpolated(
        [np.linspace(-6, 6, cells + 1)] * dimension,
        {"density": lambda *x: np.exp(-sum(c**2 for c in x) / 2) / (2 * np.pi) ** (dimension / 2)},
        densities=["density"],
        sides={"": (0, 0)},
        comm=comm,
    )
    estimates = {Mean("x"): Estimate(0.0, 1e-6), Covariance("x", "x"): Estimate(value, 2e-6)}
    history = [{"work": 100.0, "seconds": 0.1, "error": 1e-3}, {"work": 400.0, "seconds": 0.2, "error": 2e-6}]
    answer = Answer("pde", estimates, history=history, details={"degree": 4}, fields=fields)
    return DensityResult(problem, {"pde": answer}, fields.comm)
