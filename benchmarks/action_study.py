"""`action` on random models whose action is known, each in random units of its states and of time.

    ./run python benchmarks/action_study.py [--first SEED] [--count N] [--tol TOL] [FAMILY ...]

A miss is an answer whose error does not cover the truth. It is confident if its status is 0.
The ratio of the errors is the largest in the family, and the times are CPU times.
"""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.random import Generator
from scipy import integrate, linalg, optimize

import fpsolve

Known = tuple[fpsolve.Problem, float]


def in_units(
    random: Generator,
    drift: list[str],
    noise: Iterable,
    start: Sequence,
    exit: str,
    angles: Sequence[int] = (),
) -> fpsolve.Problem:
    """The states {0}, {1}, ... of the formulas, each in a unit of its own, and time in another."""
    units, rate = 10.0 ** random.uniform(-3, 3, len(start)), 10.0 ** random.uniform(-2, 2)
    names = [f"(x{i}/{unit})" for i, unit in enumerate(units)]
    equations = {}
    for i, (b, row) in enumerate(zip(drift, noise, strict=True)):
        terms = [f"{units[i] * rate}*({b})*dt"]
        terms += [f"{units[i] * rate**0.5}*({entry})*dW{k}" for k, entry in enumerate(row) if entry != 0]
        equations[f"dx{i}"] = " + ".join(terms).format(*names)
    start = {f"x{i}": float(x * unit) for i, (x, unit) in enumerate(zip(start, units, strict=True))}
    periodic = {f"x{i}": [0.0, float(2 * np.pi * units[i])] for i in angles}
    return fpsolve.Problem(
        equations=equations, start=start, exits={"out": exit.format(*names)}, periodic=periodic
    )


def combined(weights: Iterable[float], terms: list[str]) -> str:
    return (
        " + ".join(f"({weight})*({term})" for weight, term in zip(weights, terms, strict=True) if weight)
        or "0"
    )


def integral(
    f: Callable[[float], float], low: float, high: float, points: list[float] | None = None
) -> float:
    return integrate.quad(f, low, high, points=points, epsabs=0, epsrel=1e-11, limit=500)[0]


def linear(random: Generator) -> Known:
    """Noise of any rank, and a start off the equilibrium. The Gramian gives the action at each duration."""
    n = random.integers(2, 6)
    a = random.normal(size=(n, n))
    a -= (np.linalg.eigvals(a).real.max() + random.uniform(0.15, 1)) * np.eye(n)
    b, c = random.normal(size=(n, random.integers(1, n + 2))), random.normal(size=n)
    gramian = linalg.solve_continuous_lyapunov(a, -b @ b.T)
    level = random.uniform(2, 8) * np.sqrt(c @ gramian @ c)
    start = random.normal(size=n) * random.integers(2)
    start *= random.uniform(0, 0.9) * level / max(np.linalg.norm(start) * np.linalg.norm(c), 1e-9)

    def cost(t: float) -> float:
        flow = linalg.expm(a * t)
        return max(level - c @ flow @ start, 0) ** 2 / (2 * c @ (gramian - flow @ gramian @ flow.T) @ c)

    grid = np.geomspace(1e-3, 200, 1500)
    k = np.argmin([cost(t) for t in grid]).clip(1, len(grid) - 2)
    least = optimize.minimize_scalar(cost, bounds=grid[[k - 1, k + 1]], options={"xatol": 1e-9}).fun
    x = [f"{{{i}}}" for i in range(n)]
    return in_units(random, [combined(row, x) for row in a], b, start, f"{combined(c, x)} >= {level}"), least


def transverse(random: Generator, in_logarithms: bool = False) -> Known:
    """b = -(a + Q)∇U with Q antisymmetric, for a double well along a bent valley. The action is 2ΔU."""
    n = random.integers(2, 5)
    height, bends, widths = (
        random.uniform(2, 20),
        random.normal(size=(n - 1, 2)) / 2,
        random.uniform(2, 20, n - 1),
    )
    sigma = random.normal(size=(n, random.integers(1, n + 2))) / 2
    turn = np.triu(random.normal(size=(n, n)) / 2, 1)
    z = [f"log({{{i}}})" if in_logarithms else f"{{{i}}}" for i in range(n)]
    pulls = [
        f"{k}*({y} - ({p})*{z[0]} - ({q})*{z[0]}^2)"
        for y, k, (p, q) in zip(z[1:], widths, bends, strict=True)
    ]
    slopes = [f"({pull})*({p} + 2*({q})*{z[0]})" for pull, (p, q) in zip(pulls, bends, strict=True)]
    gradient = [f"{height}*({z[0]}^3 - {z[0]}) - " + " - ".join(slopes), *pulls]
    drift = [combined(-row, gradient) for row in sigma @ sigma.T + turn - turn.T]
    start, edge = np.append(-1, bends[:, 1] - bends[:, 0]), random.uniform(-0.5, 0.9)
    least = height * (min(edge, 0) ** 2 - 1) ** 2 / 2
    if not in_logarithms:
        return in_units(random, drift, sigma, start, f"{{0}} >= {edge}"), least
    noise = [[f"{entry}*{{{i}}}" for entry in row] for i, row in enumerate(sigma)]
    drift = [f"{{{i}}}*({b})" for i, b in enumerate(drift)]
    return in_units(random, drift, noise, np.exp(start), f"{{0}} >= {np.exp(edge)}"), least


def species(random: Generator) -> Known:
    """The same in the logarithms of positive states."""
    return transverse(random, in_logarithms=True)


def line(random: Generator) -> Known:
    """Several wells, and noise that varies. The action is ∫ 2 max(-b, 0)/σ² dx."""
    (c, d, e), phase, far = random.normal(size=3), random.uniform(0, 6), random.uniform(1, 8)
    drift = f"{c}*sin({{0}} + {phase}) + ({d})*cos(2.3*{{0}}) - {abs(e) / 2}"

    def against(x: np.ndarray) -> np.ndarray:
        return -(c * np.sin(x + phase) + d * np.cos(2.3 * x) - abs(e) / 2)

    x = np.linspace(0, far, 2000)
    kinks = [optimize.brentq(against, x[k], x[k + 1]) for k in np.flatnonzero(np.diff(against(x) > 0))]
    least = integral(lambda x: 2 * max(against(x), 0) / (0.5 + 0.3 * np.sin(x)) ** 2, 0, far, kinks or None)
    return in_units(random, [drift], [["0.5 + 0.3*sin({0})"]], [0.0], f"{{0}} >= {far}"), least


def pendulum(random: Generator) -> Known:
    """Noise on the velocity alone, and a torque. Over the lower barrier the action is 2γΔV/σ²."""
    damping, torque, sigma = random.uniform(0.2, 2), random.uniform(0.05, 0.6), random.uniform(0.1, 0.6)
    well, saddle = np.arcsin(torque), np.pi - np.arcsin(torque)
    least = 2 * damping * (2 * np.cos(well) - torque * (saddle - well)) / sigma**2
    drift, exit = ["{1}", f"{torque} - sin({{0}}) - {damping}*{{1}}"], "3.3 <= {0} <= 3.6"
    # The other way round, the exit lies short of the top, and above this barrier if the torque is small.
    back = 2 * damping * (np.cos(well) - np.cos(3.6) + torque * (well + 2 * np.pi - 3.6)) / sigma**2
    return in_units(random, drift, [[0], [sigma]], [well, 0.0], exit, angles=[0]), min(least, back)


def extinction(random: Generator) -> Known:
    """An epidemic by the diffusion approximation, which drives a second state. Its noise ends at the exit."""
    ratio, size = random.uniform(1.2, 4), 10 ** random.uniform(1.5, 4)
    start, end = random.uniform(0.2, 1.2) * (1 - 1 / ratio), random.choice([0, 1 / size])

    def slope(x: float) -> float:
        return 2 * size * (ratio * (1 - x) - 1) / (ratio * (1 - x) + 1)

    drift = [f"{ratio}*{{0}}*(1 - {{0}}) - {{0}}", f"{random.uniform(0.3, 3)}*({{0}} - {{1}})"]
    noise = [[f"sqrt({{0}}*({ratio}*abs(1 - {{0}}) + 1)/{size})", 0], [0, 0.1 * random.integers(2)]]
    least = integral(slope, end, max(min(start, 1 - 1 / ratio), end))
    return in_units(random, drift, noise, [start, start], f"{{0}} <= {end}"), least


def cycle(random: Generator) -> Known:
    """From a limit cycle, or across an unstable one, with shear. The radius has a gradient drift."""
    rate, speed, shear = random.uniform(0.3, 2), random.uniform(1, 4), random.uniform(-0.5, 0.5)
    sign, sigma, radius = random.choice([1, -1]), random.uniform(0.1, 0.5), random.uniform(1.2, 1.6)
    square = "({0}^2 + {1}^2)"
    out, round_ = f"({sign * rate})*(1 - {square})", f"({speed} + ({shear})*{square})"
    drift = [f"{out}*{{0}} - {round_}*{{1}}", f"{out}*{{1}} + {round_}*{{0}}"]
    start = [random.uniform(0.3, 1) if sign > 0 else 0.0, 0.0]
    least = rate * ((radius**2 - 1) ** 2 if sign > 0 else 1) / (2 * sigma**2)
    return in_units(random, drift, sigma * np.eye(2), start, f"{square} >= {radius**2}"), least


FAMILIES = {f.__name__: f for f in (linear, transverse, species, line, pendulum, extinction, cycle)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--count", type=int, default=10)
    parser.add_argument("--tol", type=float, default=1e-4)
    arguments = parser.parse_args()
    print("| Family | Models | Status 0 | Misses | Confident | True error / error | Median s | Longest s |")
    for name in arguments.families:
        rows = []
        for seed in range(arguments.first, arguments.first + arguments.count):
            problem, truth = FAMILIES[name](np.random.default_rng(seed))
            began = time.process_time()
            result = fpsolve.action(problem, tol=arguments.tol, max_time=60)
            seconds, (found,) = time.process_time() - began, result.values()
            share = abs(found.value - truth) / (found.error + 1e-10 * truth + 1e-300)
            rows.append((result.status, share, seconds))
            if result.status or share > 1:
                print(
                    f"{name} {seed}: {found} for {truth:.9g}, {seconds:.0f} s. {result.message[:120]}",
                    flush=True,
                )
        status, shares, seconds = np.array(rows).T
        counts = [len(rows), sum(status == 0), sum(shares > 1), sum((shares > 1) & (status == 0))]
        figures = [f"{np.nanmax(shares):.2f}", f"{np.median(seconds):.1f}", f"{seconds.max():.1f}"]
        print("|", " | ".join(map(str, [name, *counts, *figures])), "|", flush=True)


if __name__ == "__main__":
    main()
