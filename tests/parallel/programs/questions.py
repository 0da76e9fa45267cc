"""Ask every question on three ranks, and then on two and on one, side by side.

Each rank writes what it saw to RANK.json, by case and by the size of the communicator.
"""

import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from mpi4py import MPI

import fpsolve
from fpsolve import Problem
from fpsolve._pde.solvers.linear import Solvers

LOGISTIC = Problem(dx="x*(a - x)*dt + s*x*dW", parameters={"a": 0.6, "s": 0.4}, start={"x": 0.5})
PAIR = Problem(dx="-x*dt + dW1", dy="(x - y)*dt + dW2", start={"x": 1, "y": 0})
INTERVAL = Problem(dx="dW", start={"x": 0.25}, exits={"left": "x <= 0", "right": "x >= 1"})
DISC = Problem(
    dx="dW1",
    dy="dW2",
    start={"x": 0.5, "y": 0},
    exits={"east": "x^2 + y^2 >= 1 and x >= 0", "west": "x^2 + y^2 >= 1"},
)
BALL = Problem(
    dx="dW1", dy="dW2", dz="dW3", start={"x": 0.5, "y": 0, "z": 0}, exits={"out": "x^2 + y^2 + z^2 >= 1"}
)
TWO_CELLS = {"file": str(Path(__file__).with_name("square.mesh"))}
SQUARE = Problem(
    dx="dW1",
    dy="dW2",
    start={"x": 0.25, "y": 0.5},
    mesh=TWO_CELLS | {"exits": {"left": [1], "right": [2]}, "walls": ["*"]},
)
WALLED = SQUARE.with_tables(mesh=TWO_CELLS | {"walls": ["*"]})
RANDOM = np.random.default_rng(0)
DRAWS = {"x": RANDOM.gamma(6.5, 0.08, 100)}
WALK = {"t": np.arange(30), "x": RANDOM.normal(size=30).cumsum(), "y": RANDOM.normal(size=30).cumsum()}
BROWNIAN = Problem(dx="s*dW1", dy="s*dW2", parameters={"s": 2}, start={"x": 0, "y": 0})
BY_HAND = {"method": "paths", "paths": 3000, "dt": 0.01}
ILU = {"ksp_type": "gmres", "pc_type": "ilu"}

FILTERS = fpsolve.Problem(dx="-x*dt + dW", dy="(x - y)*dt", dz="(y - z)*dt", start=dict.fromkeys("xyz", 0))
PASSING = fpsolve.Problem(dx="dt + 0.014*dW1", dy="0.014*dW2", start={"x": 0, "y": 0})
DEEP = fpsolve.Problem.from_file(Path(__file__).parents[2] / "cases" / "rare_disc.toml")
EXAMPLES = fpsolve.examples()
RECEDING = Problem(dx="2*dt + dW", start={"x": 0}, exits={"caught": "x >= 1 + t/2"})
# A period, a regime and a jump that crosses the mesh, all at once.
SPELLS = Problem(
    dx="(wet - x)*dt + dW1",
    ds="dt + dW2",
    start={"x": 0, "s": 0, "wet": 0},
    periodic={"s": [0, 2]},
    jumps={"turn": {"rate": 1, "to": {"wet": "1 - wet"}}, "flip": {"rate": 0.5, "to": {"x": "-x"}}},
)


def numbers(result, **more):
    quantities = {name: [float(q.value), float(q.error)] for name, q in {**result, **more}.items()}
    return {"status": result.status, "quantities": quantities}


def density(comm):
    result = fpsolve.density(PAIR, comm=comm, tol=1e-2)
    peak = fpsolve.Quantity(result([0, 0]), result.error_at([0, 0]))
    return numbers(result, peak=peak, quartile=result.quantile("y", 0.75))


def with_the_field(result):
    # Each rank asks about a different number of points, and rank 0 about none.
    x = np.linspace(0.1, 0.9, result.comm.rank)
    assert np.allclose(result(np.column_stack([x, x]), "mean_time"), x * (1 - x))
    if not result.versions:  # a loaded one has no functions
        x = result.function.function_space.tabulate_dof_coordinates()[:, 0]
        assert np.allclose(result.function.x.array, x * (1 - x))
    return numbers(result) | {"cells here": len(result.nodes["cells"])}


def exit_with_an_idle_rank(comm):
    result = fpsolve.exit(SQUARE, comm=comm, tol=0.05, degree=5, max_unknowns=40)
    if comm.size == 3:
        assert result.save("saved") == []
    return with_the_field(result)


def multigrid(comm):
    with mock.patch.object(Solvers, "prefers_direct", return_value=False):
        result = fpsolve.exit(BALL, comm=comm, tol=0.05, degree=3)
    assert result.details["iterations"] > 1
    return numbers(result)


def thin(comm):
    with mock.patch.object(Solvers, "prefers_direct", return_value=False):
        result = fpsolve.density(FILTERS, comm=comm, tol=0.1, degree=3)
    assert result.details["iterations"] > 1
    return numbers(result)


def sweep(comm):
    result = fpsolve.sweep("density", LOGISTIC, {"a": [0.01, 0.5, 0.7]}, comm=comm, ranks_per_point=1)
    assert result.statuses.tolist() == [3, 0, 0]
    value, error = result["mean[x]"]
    return {"status": result.status, "quantities": {f"point {k}": [value[k], error[k]] for k in (1, 2)}}


def refusal(question, problem, **options):
    try:
        question(problem, **options)
    except fpsolve.FpsolveError as error:
        return {"status": error.status, "quantities": {}}


CASES = {
    "density": density,
    "density by both": lambda comm: numbers(fpsolve.density(LOGISTIC, comm=comm, method="both")),
    "exit": lambda comm: numbers(fpsolve.exit(DISC, comm=comm, tol=1e-2)),
    "exit by paths": lambda comm: numbers(fpsolve.exit(INTERVAL, comm=comm, **BY_HAND)),
    "exit with an idle rank": exit_with_an_idle_rank,
    "loaded": lambda comm: with_the_field(fpsolve.load("saved", comm)),
    "density with an idle rank": lambda comm: numbers(
        fpsolve.density(WALLED, comm=comm, tol=1e-2, max_unknowns=40)
    ),
    "ilu": lambda comm: numbers(fpsolve.density(PAIR, comm=comm, tol=1e-2, petsc_options=ILU)),
    "ilu with an idle rank": lambda comm: numbers(
        fpsolve.exit(SQUARE, comm=comm, tol=0.05, degree=5, max_unknowns=40, petsc_options=ILU)
    ),
    "multigrid": multigrid,
    "thin": thin,
    "windows": lambda comm: numbers(
        fpsolve.evolve(PASSING, times=[1], comm=comm, tol=0.1, max_unknowns=30_000)
    ),
    "barrier": lambda comm: numbers(fpsolve.exit(DEEP, comm=comm, tol=1e-2)),
    "jumps": lambda comm: numbers(fpsolve.density(SPELLS, comm=comm, tol=1e-2)),
    "reset": lambda comm: numbers(fpsolve.density(EXAMPLES["neuron"], comm=comm, tol=1e-3)),
    "moving bound": lambda comm: numbers(fpsolve.exit(RECEDING, comm=comm, tol=5e-2)),
    "counts": lambda comm: numbers(fpsolve.evolve(EXAMPLES["gene"], times=[1], comm=comm, **BY_HAND)),
    "fewer paths than ranks": lambda comm: numbers(
        fpsolve.exit(INTERVAL, comm=comm, **BY_HAND | {"paths": 2})
    ),
    "evolve": lambda comm: numbers(fpsolve.evolve(INTERVAL, times=[0.2], comm=comm, tol=1e-3)),
    "evolve by paths": lambda comm: numbers(fpsolve.evolve(INTERVAL, times=[0.2], comm=comm, **BY_HAND)),
    "simulate": lambda comm: {
        "status": 0,
        "quantities": {"sum": [fpsolve.simulate(LOGISTIC, 1, comm=comm, paths=5).arrays["paths"].sum(), 0]},
    },
    "mesh": lambda comm: numbers(fpsolve.mesh(DISC, comm=comm)),
    "stability": lambda comm: numbers(fpsolve.stability(LOGISTIC, comm=comm)),
    "fit to draws": lambda comm: numbers(fpsolve.fit(LOGISTIC, DRAWS, "a", comm=comm, tol=1e-2)),
    "fit to a series": lambda comm: numbers(fpsolve.fit(BROWNIAN, WALK, "s", comm=comm)),
    "sweep": sweep,
    "no density": lambda comm: refusal(fpsolve.density, LOGISTIC.replace(s=2), comm=comm),
    "no such file": lambda comm: refusal(fpsolve.fit, LOGISTIC, data="none.csv", free="a", comm=comm),
}

world, seen = MPI.COMM_WORLD, {}
for comm in (world, world.Split(world.rank == 0)):
    for name in sys.argv[1:] or CASES:
        sys.stderr.write(f"rank {world.rank} of {comm.size}: {name}\n")  # shows where a job hangs
        seen.setdefault(name, {})[comm.size] = CASES[name](comm)
        Path(f"{world.rank}.json").write_text(json.dumps(seen))
