"""What an expert would write for three models: log coordinates, a good box, and a uniform mesh.

Each function takes the number of cells along an axis, and returns quantities by fpsolve's names.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI  # isort: skip

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray
from petsc4py import PETSc

DEGREE = 4
CROWLEY_MARTIN_BOX = np.array([[-1.25, -1.7], [-0.05, -0.3]])


def crowley_martin_drift(x: Any, y: Any) -> list[Any]:
    """Of log x and log y."""
    response = 1 / ((1 + 0.4 * x) * (1 + y))
    return [0.6 - x - 0.1 * y * response - 0.005, 0.3 - y + 0.35 * x * response - 0.005]


def crowley_martin(cells: int) -> dict[str, float]:
    box = mesh.create_rectangle(MPI.COMM_SELF, CROWLEY_MARTIN_BOX, [cells] * 2)
    return _stationary(box, crowley_martin_drift, 0.1)


def food_chain(cells: int) -> dict[str, float]:
    def drift(x: Any, y: Any, z: Any) -> list[Any]:
        return [1.4 - x - y / 2, 0.6 + x / 2 - y - z / 2, 0.2 + y / 2 - z]

    box = mesh.create_box(MPI.COMM_SELF, np.array([[-1.7, -2.2, -2.9], [1.0, 0.9, 0.8]]), [cells] * 3)
    return _stationary(box, drift, 0.4)


def gard(cells: int) -> dict[str, float]:
    """In the coordinates log V1 and log V2 the domain is a rectangle."""
    corners, turn = np.log([[0.2, 0.3], [2.0, 2.0]]), np.array([[1, -0.5], [0.5, 1]])
    box = mesh.create_rectangle(MPI.COMM_SELF, corners, [cells] * 2)
    x, y = map(ufl.exp, ufl.as_matrix(np.linalg.inv(turn)) * ufl.SpatialCoordinate(box))
    drift = ufl.as_vector([1 - x / 2 - y / (1 + x) - 0.045, x / (1 + x) - 0.42])
    diffusion = ufl.as_matrix(turn @ np.diag([0.045, 0.02]) @ turn.T)
    space = fem.functionspace(box, ("Lagrange", DEGREE))
    u, v, solution = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    form = ufl.dot(diffusion * ufl.grad(v) - v * (ufl.as_matrix(turn) * drift), ufl.grad(u)) * _dx()
    sides = np.isclose(space.tabulate_dof_coordinates()[:, :2, None], corners.T).reshape(-1, 4)
    solver = _factorised(form, np.flatnonzero(sides.any(axis=1)))
    start = np.append(turn @ np.log([0.7, 1.1]), 0)[None]
    near = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(box, 2), start)
    cell = dolfinx.geometry.compute_colliding_cells(box, near, start).array[:1]

    def at_start(load: NDArray[np.float64]) -> float:
        _solve(solver, load, solution)
        return float(solution.eval(start, cell)[0])

    def load(f: Any) -> NDArray[np.float64]:
        return fem.assemble_vector(fem.form(f * v * _dx())).array * ~sides.any(axis=1)

    mean = at_start(load(1))
    found = {"mean_time": mean, "std_time": (at_start(load(2 * solution)) - mean**2) ** 0.5}
    names = ["prey_scarce", "predator_scarce", "both_scarce", "both_abundant"]
    shares = sides / np.maximum(sides.sum(axis=1, keepdims=True), 1)
    return found | {f"probability[{name}]": at_start(g) for name, g in zip(names, shares.T, strict=True)}


def crowley_martin_by_fplanck(cells: int) -> dict[str, float]:
    from fplanck.solver import FokkerPlanck
    from scipy.constants import k

    centre, extent = CROWLEY_MARTIN_BOX.mean(axis=0), np.ptp(CROWLEY_MARTIN_BOX, axis=0)
    solver = FokkerPlanck(
        temperature=0.005 / k,
        drag=1.0,
        extent=extent,
        resolution=extent / cells,
        force=lambda u, v: np.array(crowley_martin_drift(np.exp(u + centre[0]), np.exp(v + centre[1]))),
    )
    weights = solver.steady_state()
    states = [np.exp(u + c) for u, c in zip(solver.grid, centre, strict=True)]
    return _moments(states, lambda f: float((f * weights).sum()))


def _stationary(box: mesh.Mesh, drift: Callable[..., list[Any]], sigma: float) -> dict[str, float]:
    space = fem.functionspace(box, ("Lagrange", DEGREE))
    p, v, density = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    states = [ufl.exp(u) for u in ufl.SpatialCoordinate(box)]
    form = ufl.dot(sigma**2 / 2 * ufl.grad(p) - p * ufl.as_vector(drift(*states)), ufl.grad(v)) * _dx()
    points = space.tabulate_dof_coordinates()
    pin = np.linalg.norm(points - np.quantile(points, 0.6, axis=0), axis=1).argmin()
    _solve(_factorised(form, np.array([pin])), np.arange(len(points)) == pin, density)
    return _moments(states, lambda f: fem.assemble_scalar(fem.form(f * density * _dx())))


def _moments(states: Sequence[Any], integral: Callable[[Any], float]) -> dict[str, float]:
    mass = integral(1)
    means = [integral(x) / mass for x in states]
    found = {f"mean[{name}]": mean for name, mean in zip("xyz", means, strict=False)}
    for i, j in zip(*np.triu_indices(len(states)), strict=True):
        name = f"var[{'xyz'[i]}]" if i == j else f"cov[{'xyz'[i]},{'xyz'[j]}]"
        found[name] = integral(states[i] * states[j]) / mass - means[i] * means[j]
    return found


def _dx() -> ufl.Measure:
    return ufl.dx(degree=2 * DEGREE)


def _factorised(form: ufl.Form, fixed: NDArray[np.int64]) -> PETSc.KSP:
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    matrix.zeroRows(fixed.astype(PETSc.IntType))
    solver = PETSc.KSP().create(MPI.COMM_SELF)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    return solver


def _solve(solver: PETSc.KSP, load: NDArray[Any], solution: fem.Function) -> None:
    solver.solve(PETSc.Vec().createWithArray(load.astype(float), comm=MPI.COMM_SELF), solution.x.petsc_vec)
