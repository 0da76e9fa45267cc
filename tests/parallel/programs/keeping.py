"""Keep what every question gives, and count the MPI communicators that each costs. Writes RANK.json.

The collector is off, so what only a cycle holds counts too.
"""

import gc
import json
import runpy
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
from mpi4py import MPI

import fpsolve
from fpsolve import Problem
from fpsolve._pde.solvers.linear import LinearSolver

LOGISTIC = Problem(dx="x*(a - x)*dt + 0.4*x*dW", parameters={"a": 0.6}, start={"x": 0.5})
INTERVAL = Problem(dx="dW", start={"x": 0.25}, exits={"left": "x <= 0", "right": "x >= 1"})
WELLS = Problem(dx="(x - x^3)*dt + dW", start={"x": -1}, exits={"left": "x <= -0.8", "right": "x >= 0.8"})
DISC = Problem(dx="dW1", dy="dW2", start={"x": 0.5, "y": 0}, exits={"out": "x^2 + y^2 >= 1"})
DRAWS = {"x": np.random.default_rng(0).gamma(6.5, 0.08, 50)}
TIMES = np.linspace(0.1, 0.2, 1100)
HOPELESS = {"pc_type": "none", "ksp_max_it": 1}
world, kept = MPI.COMM_WORLD, {}
benchmark = Path(__file__).parents[3] / "benchmarks" / "kept_results.py"
free_communicators = runpy.run_path(str(benchmark))["free_communicators"]


def error_of(question, *arguments, **options):
    try:
        question(*arguments, **options)
    except fpsolve.SolverError as error:
        return error
    raise AssertionError("It did not fail.")


def used(result):
    result(0.3), result.error_at(0.3), result.current(0.3), result.modes(), result.quantile("x", 0.5)
    assert result.nodes and result.save("saved") == []
    result.plot("density.png")
    return result


def interrupted():
    """With a factorisation in hand. PETSc clears up at the next solve."""
    solve = LinearSolver.solve

    def then_interrupt(*arguments, **keywords):
        solve(*arguments, **keywords)
        raise KeyboardInterrupt

    with mock.patch.object(LinearSolver, "solve", then_interrupt), suppress(KeyboardInterrupt):
        fpsolve.sweep("density", LOGISTIC, {"a": [0.5]}, ranks_per_point=1)
    with mock.patch.object(LinearSolver, "solve", then_interrupt), suppress(KeyboardInterrupt):
        fpsolve.density(LOGISTIC)
    return fpsolve.density(LOGISTIC)


CASES = {
    "density": lambda: fpsolve.density(LOGISTIC),
    "exit": lambda: fpsolve.exit(DISC, tol=1e-2),
    "evolve": lambda: fpsolve.evolve(Problem(dx="-x*dt + dW", start={"x": 1}), times=TIMES, tol=1e-2),
    "transition": lambda: fpsolve.transition(WELLS, tol=1e-2),
    "action": lambda: fpsolve.action(INTERVAL, tol=1e-2),
    "stability": lambda: fpsolve.stability(LOGISTIC),
    "mesh": lambda: fpsolve.mesh(DISC),
    "fit": lambda: fpsolve.fit(LOGISTIC, DRAWS, "a", tol=1e-2),
    "sweep": lambda: fpsolve.sweep("density", LOGISTIC, {"a": [0.01, 0.5]}, ranks_per_point=world.size),
    "simulate": lambda: fpsolve.simulate(LOGISTIC, 1, dt=0.1),
    "evaluated, plotted and saved": lambda: used(kept["density"]),
    "loaded": lambda: fpsolve.load("saved"),
    "an error": lambda: error_of(fpsolve.evolve, INTERVAL, 0.1, petsc_options=HOPELESS),
    "an error in setting up": lambda: error_of(
        fpsolve.density, LOGISTIC, petsc_options={"pc_type": "bjacobi", "pc_bjacobi_blocks": 200}
    ),
    "an interrupt": interrupted,
    "functions of many times": lambda: kept["evolve"].functions,
}

# PETSc and mpi4py each take a few for good, the first time that they meet a communicator.
interrupted(), CASES["simulate"]()
gc.collect()
gc.disable()
costs = {}
for name, case in CASES.items():
    before = free_communicators()
    kept[name] = case()
    costs[name] = before - free_communicators()

function = kept["exit"].function
geometry = function.function_space.mesh.geometry
x, y, _ = (centres := geometry.x[geometry.dofmaps[0]].mean(axis=1)).T
times = function.eval(centres, np.arange(len(centres), dtype=np.int32))[:, 0]
functions, later = kept["functions of many times"], {}
for k in (0, len(TIMES) - 1):
    each, mean, variance = functions[f"density[{k}]"], np.exp(-TIMES[k]), (1 - np.exp(-2 * TIMES[k])) / 2
    points = each.function_space.tabulate_dof_coordinates()[:, 0]
    exact = np.exp(-((points - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    later[each.name] = np.abs(each.x.array - exact).max()
seen = {
    "costs": costs,
    "mean time": np.abs(times - (1 - x**2 - y**2) / 2).max(),
    "unknowns": [function.function_space.dofmap.index_map.size_global, kept["exit"].details["unknowns"]],
    "densities": later,
}
Path(f"{world.rank}.json").write_text(json.dumps(seen))
