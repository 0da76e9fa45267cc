"""The simulator against a plain numba loop and diffrax, and on two threads and two ranks.

    ./run --peers python benchmarks/paths_speed.py [step] [cores] [exit] [memory]

Rivals take turns, and each figure is a median of the turns, so that a drift in the machine's speed
cancels in the ratios. fpsolve is timed through its public functions, with all of their overhead.
"""

from __future__ import annotations

import math
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
import numpy as np

import fpsolve

CASES = Path(__file__).parent.parent / "tests" / "cases"
UNTIL, DT = 20.0, 0.005
STEPS = round(UNTIL / DT)
SHARED_PATHS = 131_072
GARD_MEAN_TIME = 9.94539279
ACCURACY = 0.003
DEVIATIONS = 3.29


@contextmanager
def one_core() -> Iterator[None]:
    """Threads that start meanwhile inherit the restriction."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def in_turns(rivals: Mapping[str, Callable[[], object]], turns: int) -> dict[str, float]:
    timings = [[seconds(work) for work in rivals.values()] for _ in range(turns + 1)][1:]
    return dict(zip(rivals, map(statistics.median, zip(*timings, strict=True)), strict=True))


def our_euler(problem: fpsolve.Problem, paths: int, threads: int) -> float:
    options = {"paths": paths, "dt": DT, "scheme": "euler", "threads": threads}
    return fpsolve.evolve(problem, times=[UNTIL], method="paths", **options)["mean[x]"].value


@numba.njit(fastmath=True)
def plain_euler(generator: np.random.Generator, paths: int, parameters: tuple[float, ...]) -> float:
    a, b, c, f, alpha, beta, sigma1, sigma2 = parameters
    total, root = 0.0, math.sqrt(DT)
    for _ in range(paths):
        x, y = 1.0, 0.5
        for _ in range(STEPS):
            h = 1 / ((1 + alpha * x) * (1 + beta * y))
            dx = x * (a - x - b * y * h) * DT + sigma1 * x * root * generator.standard_normal()
            dy = y * (c - y + f * x * h) * DT + sigma2 * y * root * generator.standard_normal()
            x, y = x + dx, y + dy
        total += x
    return total / paths


def diffrax_euler(paths: int, parameters: tuple[float, ...]) -> Callable[[], float]:
    """Its fastest form: compiled, mapped over paths, with diagonal noise and no Brownian tree."""
    import diffrax
    import jax
    import lineax

    jax.config.update("jax_enable_x64", True)
    a, b, c, f, alpha, beta, *sigmas = parameters

    def drift(t: Any, state: Any, _: Any) -> Any:
        x, y = state
        h = 1 / ((1 + alpha * x) * (1 + beta * y))
        return jax.numpy.array([x * (a - x - b * y * h), y * (c - y + f * x * h)])

    def noise(t: Any, state: Any, _: Any) -> Any:
        return lineax.DiagonalLinearOperator(jax.numpy.array(sigmas) * state)

    def last_x(key: Any) -> Any:
        wiener = diffrax.UnsafeBrownianPath((2,), key)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(noise, wiener))
        start, options = jax.numpy.array([1.0, 0.5]), {"max_steps": None, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, UNTIL, DT, start, **options).ys[0, 0]

    solve, keys = jax.jit(jax.vmap(last_x)), jax.random.split(jax.random.key(0), paths)
    return lambda: float(solve(keys).mean())


def step() -> None:
    problem = fpsolve.Problem.from_file(CASES / "crowley_martin.toml")
    parameters, generator = tuple(problem.parameters.values()), np.random.default_rng(0)
    paths = {"fpsolve": 65536, "plain numba": 8192, "diffrax": 2048}
    with one_core():
        rivals = {
            "fpsolve": lambda: our_euler(problem, paths["fpsolve"], 1),
            "plain numba": lambda: plain_euler(generator, paths["plain numba"], parameters),
            "diffrax": diffrax_euler(paths["diffrax"], parameters),
        }
        times = {name: time / (paths[name] * STEPS) for name, time in in_turns(rivals, 7).items()}
        for name, work in rivals.items():
            ratio = times[name] / times["fpsolve"]
            print(
                f"Euler step, {name:12} {times[name] * 1e9:6.2f} ns {ratio:5.1f} x   mean[x] = {work():.4f}"
            )


def cores() -> None:
    problem = fpsolve.Problem.from_file(CASES / "crowley_martin.toml")
    times = in_turns({str(n): lambda n=n: our_euler(problem, SHARED_PATHS, n) for n in (1, 2)}, 5)
    print(f"one thread {times['1']:.2f} s, two {times['2']:.2f} s: {times['1'] / times['2']:.2f} x")
    subprocess.run(["mpiexec", "-n", "2", sys.executable, __file__, "ranks"], check=True)


def ranks() -> None:
    """Under mpiexec: the first rank alone while the other sleeps, and then both."""
    from mpi4py import MPI

    problem, world = fpsolve.Problem.from_file(CASES / "crowley_martin.toml"), MPI.COMM_WORLD

    def run(comm: MPI.Intracomm) -> None:
        if comm is world or world.rank == 0:
            options = {"paths": SHARED_PATHS, "dt": DT, "scheme": "euler", "threads": 1}
            fpsolve.evolve(problem, times=[UNTIL], method="paths", comm=comm, **options)
        barrier = world.Ibarrier()
        while not barrier.Test():
            time.sleep(0.002)

    times = in_turns({"1": lambda: run(MPI.COMM_SELF), "2": lambda: run(world)}, 5)
    if world.rank == 0:
        print(f"one rank   {times['1']:.2f} s, two {times['2']:.2f} s: {times['1'] / times['2']:.2f} x")


@numba.njit(fastmath=True)
def plain_exits(generator: np.random.Generator, paths: int, dt: float) -> np.ndarray:
    """Gard's model by uncorrected Euler steps. Squares of V1 and V2 spare it the roots."""
    times, root = np.zeros(paths), math.sqrt(dt)
    for path in range(paths):
        x, y, steps = 0.7, 1.1, 0
        while 0.04 * y < x * x < 4 * y and 0.09 < x * y * y < 4:
            h = 1 / (1 + x)
            dx = x * (1 - 0.5 * x - y * h) * dt + 0.3 * x * root * generator.standard_normal()
            dy = y * (-0.4 + x * h) * dt + 0.2 * y * root * generator.standard_normal()
            x, y, steps = x + dx, y + dy, steps + 1
        times[path] = steps * dt
    return times


def exit_cost() -> None:
    problem, generator = fpsolve.Problem.from_file(CASES / "gard.toml"), np.random.default_rng(0)
    fpsolve.exit(problem, method="paths", tol=0.1)
    plain_exits(generator, 1, 0.01)
    began = time.perf_counter()
    found = fpsolve.exit(problem, method="paths", tol=0.008, threads=1)["mean_time"]
    ours = time.perf_counter() - began
    print(f"gard, fpsolve: {found.value:.4f} +- {found.error / found.value:.2%} in {ours:.1f} s")
    if not abs(found.value - GARD_MEAN_TIME) <= found.error <= ACCURACY * found.value:
        sys.exit("fpsolve missed the accuracy")

    biases = {}
    for dt in (0.04, 0.01, 0.0025):
        began = time.perf_counter()
        times = plain_exits(generator, 100_000, dt)
        per_step = (time.perf_counter() - began) * dt / times.sum()
        biases[dt] = times.mean() / GARD_MEAN_TIME - 1
        print(f"gard, plain:   dt = {dt:<6} bias {biases[dt]:.2%}")
    slope = sum(bias * math.sqrt(dt) for dt, bias in biases.items()) / sum(biases)
    print(f"least squares: bias = {slope:.2f} sqrt(dt)")
    # The cost goes as 1 / (bias * sampling error)^2, so it is least when they are equal.
    dt, paths = (ACCURACY / 2 / slope) ** 2, (DEVIATIONS * times.std() / times.mean() / (ACCURACY / 2)) ** 2
    plain = paths * GARD_MEAN_TIME / dt * per_step
    print(f"extrapolated:  {paths:.1e} paths at dt = {dt:.1e} take {plain:.1e} s: {plain / ours:.0f} x")


def memory() -> None:
    problem = fpsolve.Problem.from_file(CASES / "crowley_martin.toml")
    for steps in (10**3, 10**6):
        fpsolve.evolve(problem, times=[UNTIL], method="paths", paths=512, dt=UNTIL / steps)
        print(f"{steps:9,} steps: peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["memory", "step", "cores", "exit"]:
        {"step": step, "cores": cores, "ranks": ranks, "exit": exit_cost, "memory": memory}[part]()
