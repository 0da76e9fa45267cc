"""Keep thousands of results, and show what each costs in MPI communicators and in memory.

./run python benchmarks/kept_results.py [COUNT]
./run mpiexec -n 2 python benchmarks/kept_results.py [COUNT]

It fails if a result holds a communicator, or if the first ones are no longer right at the end.
"""

from __future__ import annotations

import resource
import sys
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from mpi4py import MPI

import fpsolve

WORLD = MPI.COMM_WORLD
DECAY = fpsolve.Problem(dx="-k*x*dt + dW", parameters={"k": 1}, start={"x": 0})
INTERVAL = fpsolve.Problem(dx="dW", start={"x": 0.25}, exits={"left": "x <= 0", "right": "x >= 1"})
BOX = INTERVAL.with_tables(exits={"low": "x <= 0.2", "high": "x >= 0.8"}, walls={"ends": "x <= 0 or x >= 1"})
DISC = fpsolve.Problem(dx="dW1", dy="dW2", start={"x": 0, "y": 0}, exits={"rim": "x^2 + y^2 >= 1"})
DRAWS = {"x": np.random.default_rng(0).normal(0, 0.7, 50)}

# By how often each comes in a hundred results.
QUESTIONS: list[tuple[int, Callable[[], object]]] = [
    (40, lambda: fpsolve.density(DECAY, tol=1e-2)),
    (30, lambda: fpsolve.exit(INTERVAL, tol=1e-2)),
    (10, lambda: fpsolve.transition(BOX, tol=1e-2)),
    (8, lambda: fpsolve.evolve(DECAY, times=[0.5, 1], tol=1e-2)),
    (4, lambda: fpsolve.exit(DISC, tol=1e-2)),
    (4, lambda: fpsolve.mesh(DISC)),
    (1, lambda: fpsolve.fit(DECAY, DRAWS, "k", tol=1e-2)),
    (1, lambda: fpsolve.sweep("density", DECAY, {"k": [1, 2]}, tol=1e-2)),
    (1, lambda: fpsolve.stability(DECAY)),
    (1, lambda: fpsolve.simulate(DECAY, times=[1], dt=0.1)),
]


def free_communicators() -> int:
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 100_000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def main(count: int) -> None:
    turns = [question for times, question in QUESTIONS for _ in range(times)]
    for _, question in QUESTIONS:  # PETSc and mpi4py take a few for good when they first meet the world
        question()
    at_first, began = free_communicators(), time.perf_counter()

    def show(results: int) -> None:
        row = WORLD.gather((free_communicators(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024))
        if row:
            ranks = "; ".join(f"{free} free communicators, peak {peak:.0f} MiB" for free, peak in row)
            print(f"{results:6,} results, {time.perf_counter() - began:4.0f} s: {ranks}", flush=True)

    kept: list[object] = []
    for k in range(count):
        if k % max(count // 5, 1) == 0:
            show(k)
        kept.append(turns[k % len(turns)]())
    show(count)
    assert free_communicators() == at_first
    assert all(result.status == 0 for result in kept if isinstance(result, fpsolve.Result))
    assert isinstance(first := kept[0], fpsolve.Result)
    x = first.function.function_space.tabulate_dof_coordinates()[:, 0]
    assert np.allclose(first.function.x.array, np.exp(-(x**2)) / np.sqrt(np.pi), atol=1e-3)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5000)
