"""Time, memory and iterations of large solves in space.

    ./run python benchmarks/pde_scaling.py [size] [ranks] [drift] [barrier]

`size` is the food chain's density on two uniform meshes of degree 4, and needs 20 GB. `ranks` adapts its mesh
on one rank and on two. `drift` counts iterations where drift dominates, and `barrier` finds two huge mean
exit times. Each solve is a process of its own on one core a rank. Its memory is the sum of the ranks' peaks.
"""

from __future__ import annotations

import json
import os
import resource
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import mpmath
from timing import timed

import fpsolve

CASES = Path(__file__).parent.parent / "tests" / "cases"
UNIFORM = [{"tol": 1e-3, "degree": 4, "mesh_size": size} for size in (0.04, 0.018)]
ADAPTIVE = {"tol": 3e-9, "degree": 4, "max_memory": 16}
DRIFT = {"lorenz": (0.3, 0.03, 0.003), "seir": (0.3, 0.003, 0.0001)}  # tolerances
BARRIERS = {"rare_disc": (2, 0.00212), "rare_ball": (3, 0.0065)}  # the dimension, and eps


def solve(question: str, case: str, parameters: dict[str, float], options: dict[str, Any]) -> None:
    from mpi4py import MPI

    fpsolve.density(CASES / "food_chain.toml", tol=0.5, mesh_size=0.3)
    problem = fpsolve.Problem.from_file(CASES / f"{case}.toml").replace(**parameters)
    seconds, result = timed(lambda: getattr(fpsolve, question)(problem, **options))
    row = result.details | {
        "seconds": seconds,
        "gigabytes": MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024e-9,
        "status": result.status,
        "found": {name: (result[name].value, result[name].error) for name in result},
    }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(row))


def measure(
    question: str,
    case: str,
    options: dict[str, Any],
    ranks: int = 1,
    parameters: dict[str, float] | None = None,
    exact: tuple[str, float] | None = None,
) -> dict[str, Any]:
    task = json.dumps([question, case, parameters or {}, options])
    words, one_thread = (
        ["mpiexec", "-n", str(ranks), sys.executable, __file__, task],
        {"OMP_NUM_THREADS": "1"},
    )
    row = json.loads(
        subprocess.run(words, check=True, stdout=subprocess.PIPE, env=os.environ | one_thread).stdout
    )
    line = (
        "{unknowns:,} unknowns, {seconds:.1f} s, {gigabytes:.2f} GB, {iterations} iterations, status {status}"
    )
    if exact:
        value, error = row["found"][exact[0]]
        line += (
            f", {value:.4g} with an error of {abs(value / exact[1] - 1):.0e}, reported {error / value:.1e}"
        )
    print(f"{case} to {options['tol']:g} on {ranks} rank(s):", line.format(**row), flush=True)
    return row


def food_chain(options: dict[str, Any], ranks: int = 1) -> dict[str, Any]:
    return measure("density", "food_chain", options, ranks, exact=("var[x]", 0.08))


def size() -> None:
    small, large = map(food_chain, UNIFORM)
    print(", ".join(f"{large[k] / small[k]:.1f} times the {k}" for k in ("unknowns", "seconds", "gigabytes")))


def ranks() -> None:
    turns = [[food_chain(ADAPTIVE, count)["seconds"] for count in (1, 2)] for _ in range(3)]
    one, two = map(statistics.median, zip(*turns, strict=True))
    print(f"two ranks are {one / two:.2f} times as fast as one")


def drift() -> None:
    for case, tolerances in DRIFT.items():
        for tol in tolerances:
            measure("density", case, {"tol": tol})


def barrier() -> None:
    for case, (n, eps) in BARRIERS.items():
        # From the middle, where the rotation does not matter.
        exact = mpmath.hyper([1, 1], [2, 1 + n / 2], 1 / (2 * eps)) / (2 * n * eps)
        measure("exit", case, {"tol": 1e-3}, parameters={"eps": eps}, exact=("mean_time", float(exact)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (size, ranks, drift, barrier)}
    if sys.argv[1:] and sys.argv[1].startswith("["):
        solve(*json.loads(sys.argv[1]))
    else:
        for name in sys.argv[1:] or parts:
            parts[name]()
