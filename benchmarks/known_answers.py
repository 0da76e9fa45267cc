"""Random problems whose answers are known without fpsolve, in random units of state and time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import sympy as sp
from numpy.polynomial import Chebyshev
from numpy.random import Generator
from scipy.linalg import solve_continuous_lyapunov
from scipy.stats import ortho_group

import fpsolve
from fpsolve._arrays import Array

NAMES = "xyz"


@dataclass
class Draft:
    """A problem in the unit-free states z, with its answers."""

    drift: sp.Matrix
    noise: sp.Matrix
    start: Array
    mean: Array | None = None
    covariance: Array | None = None
    exits: dict[str, sp.Basic] = field(default_factory=dict)
    exit_values: dict[str, float] = field(default_factory=dict)


@dataclass
class Case:
    family: str
    question: str
    problem: fpsolve.Problem
    tol: float
    exact: dict[str, float]
    scales: dict[str, float]


def linear(rng: Generator, z: sp.Matrix) -> Draft:
    """An Ornstein-Uhlenbeck process, perhaps with fewer noises than states."""
    n = len(z)
    while True:
        matrix = rng.normal(size=(n, n))
        matrix -= (np.linalg.eigvals(matrix).real.max() + rng.uniform(0.3, 1.5)) * np.eye(n)
        noise = rng.normal(size=(n, rng.integers(max(1, n - 1), n + 1)))
        covariance = solve_continuous_lyapunov(matrix, -noise @ noise.T)
        if np.linalg.cond(covariance) < 60:
            break
    mean = 3 * rng.normal(size=n)
    drift = sp.Matrix(matrix) * (z - sp.Matrix(mean))
    return Draft(drift, sp.Matrix(noise), 5 * rng.normal(size=n), mean, covariance)


def gamma(rng: Generator, z: sp.Matrix) -> Draft:
    """Lotka-Volterra with θ_i A_ij + θ_j A_ji = 0, whose law is a product of Gamma laws."""
    n = len(z)
    mean = rng.uniform(0.5, 2, n)
    shapes = 10 ** rng.uniform({1: -1, 2: 0, 3: 0.7}[n], 2.5, n)
    rates, crowding = shapes / mean, rng.uniform(0.5, 2, n)
    skew = np.triu(rng.uniform(-1, 1, (n, n)), 1) * np.sqrt(np.outer(rates, rates))
    matrix = np.diag(crowding) + (skew - skew.T) / rates[:, None]
    sigma = np.sqrt(2 * crowding / rates)
    growth = sp.Matrix(matrix @ mean + sigma**2 / 2) - sp.Matrix(matrix) * z
    start = mean * rng.uniform(0.3, 3, n)
    return Draft(sp.diag(*z) * growth, sp.diag(*(sigma * list(z))), start, mean, np.diag(mean / rates))


def gibbs(rng: Generator, z: sp.Matrix) -> Draft:
    """The density e^-U, for quartic wells along turned axes, with a rotation added to the drift."""
    n = len(z)
    turn = ortho_group.rvs(n, random_state=rng) if n > 1 else np.eye(1)
    quartic, quadratic, tilt = rng.uniform(0.5, 2, n), rng.uniform(-6 / n, 2, n), rng.uniform(-0.5, 0.5, n)
    w = sp.Matrix(turn.T) * z
    slope = sp.Matrix([quartic[i] * w[i] ** 3 + quadratic[i] * w[i] + tilt[i] for i in range(n)])
    grid = np.linspace(-12, 12, 4001)[:, None]
    weights = np.exp(-(quartic * grid**4 / 4 + quadratic * grid**2 / 2 + tilt * grid))
    weights /= weights.sum(axis=0)
    mean = (weights * grid).sum(axis=0)
    variance = (weights * (grid - mean) ** 2).sum(axis=0)
    diffusion, skew = rng.uniform(0.5, 2, n), np.triu(rng.uniform(-2, 2, (n, n)), 1)
    drift = -sp.Matrix((np.diag(diffusion) + skew - skew.T) @ turn) * slope
    noise = sp.Matrix(np.diag(np.sqrt(2 * diffusion)))
    return Draft(drift, noise, 2 * rng.normal(size=n), turn @ mean, turn @ np.diag(variance) @ turn.T)


def quadrature(rng: Generator, z: sp.Matrix) -> Draft:
    """Exit from an interval, with a cubic drift and a varying noise, by the scale and speed measures."""
    cubic, wave, level = rng.normal(size=4) * [1, 3, 2, 4], rng.uniform(0, 0.5), rng.uniform(0.6, 1.5)
    start = rng.uniform(-0.9, 0.9)

    def integral(function: Callable[[Array], Array]) -> Chebyshev:
        return Chebyshev.interpolate(function, 300).integ(lbnd=-1)

    def variance(x: Array) -> Array:
        return (level * (1 + wave * np.sin(3 * x))) ** 2

    potential = integral(lambda x: 2 * np.polyval(cubic[::-1], x) / variance(x))
    scale = integral(lambda x: np.exp(-potential(x)))

    def gathered(f: Callable[[Array], Array]) -> Chebyshev:
        inner = integral(lambda x: 2 * f(x) * np.exp(potential(x)) / variance(x))
        outer = integral(lambda x: inner(x) * np.exp(-potential(x)))
        return scale * (outer(1) / scale(1)) - outer

    if np.ptp(potential(np.linspace(-1, 1, 50))) > 6:  # the reference itself would lose digits
        return quadrature(rng, z)
    time, right = gathered(np.ones_like), scale(start) / scale(1)
    values = {
        "mean_time": time(start),
        "std_time": np.sqrt(2 * gathered(time)(start) - time(start) ** 2),
        "probability[left]": 1 - right,
        "probability[right]": right,
    }
    drift = sp.Matrix([sum(c * z[0] ** k for k, c in enumerate(cubic))])
    noise = sp.Matrix([level * (1 + wave * sp.sin(3 * z[0]))])
    exits = {"left": z[0] <= -1, "right": z[0] >= 1}
    return Draft(drift, noise, np.array([start]), exits=exits, exit_values=values)


def ellipsoid(rng: Generator, z: sp.Matrix) -> Draft:
    """Correlated Brownian motion, carried round inside z'Az < 1: the mean time is (1 - z'Az) / tr(AΣ)."""
    n = len(z)
    axes = ortho_group.rvs(n, random_state=rng) * rng.uniform(1, 3, n)
    shape, noise = axes @ axes.T, np.eye(n) + 0.3 * rng.normal(size=(n, n))
    direction = rng.normal(size=n)
    start = direction / np.sqrt(direction @ shape @ direction) * rng.uniform(0, 0.9)
    skew = np.triu(rng.normal(size=(n, n)), 1)
    drift = sp.Matrix((skew - skew.T) @ shape) * z
    time = (1 - start @ shape @ start) / np.trace(shape @ noise @ noise.T)
    exits = {"out": (z.T * sp.Matrix(shape) * z)[0] >= 1}
    return Draft(drift, sp.Matrix(noise), start, exits=exits, exit_values={"mean_time": time})


# Each family with its dimensions, repeated as often as they should be drawn.
FAMILIES = [
    (linear, [1, 1, 1, 2, 2, 2, 2, 3]),
    (gamma, [1, 1, 1, 2, 2, 2, 2, 3]),
    (gibbs, [1, 1, 1, 2, 2, 2, 2, 3]),
    (quadrature, [1]),
    (ellipsoid, [2, 2, 2, 3]),
]
DIGITS = {1: (3, 8), 2: (2, 7), 3: (2, 4)}


def draw(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    family, dimensions = FAMILIES[seed % len(FAMILIES)]
    n = int(rng.choice(dimensions))
    states, dt = sp.symbols(list(NAMES[:n])), sp.Symbol("dt")
    units, second = 10 ** rng.uniform(-9, 9, n), 10 ** rng.uniform(-9, 9)
    draft = family(rng, sp.Matrix([x / unit for x, unit in zip(states, units, strict=True)]))
    steps = sp.Matrix(sp.symbols(f"dW1:{draft.noise.cols + 1}"))
    changes = draft.drift * dt / second + draft.noise * steps / np.sqrt(second)
    problem = fpsolve.Problem(
        equations={f"d{NAMES[i]}": units[i] * changes[i] for i in range(n)},
        start=dict(zip(NAMES, (draft.start * units).tolist(), strict=False)),
        exits=draft.exits,
    )
    exact = {name: value * (second if "time" in name else 1) for name, value in draft.exit_values.items()}
    scales = dict(exact)
    if draft.covariance is not None:
        mean, covariance = draft.mean * units, draft.covariance * np.outer(units, units)
        spread = np.sqrt(np.diag(covariance))
        for i, x in enumerate(NAMES[:n]):
            exact |= {f"mean[{x}]": mean[i], f"var[{x}]": covariance[i, i]}
            scales |= {f"mean[{x}]": max(abs(mean[i]), spread[i]), f"var[{x}]": covariance[i, i]}
        for i, j in combinations(range(n), 2):
            name = f"cov[{NAMES[i]},{NAMES[j]}]"
            exact[name], scales[name] = covariance[i, j], spread[i] * spread[j]
    tol = 10 ** -rng.uniform(*DIGITS[n])
    return Case(family.__name__, "exit" if draft.exits else "density", problem, tol, exact, scales)
