"""Exits in the plane and in space."""

import numpy as np
import sympy as sp
from numpy.random import Generator

from ..formulas import (
    HALF,
    LINE,
    POSITIVE,
    UNIT,
    Z,
    fraction,
    generator,
    matrix,
    pick,
    require,
    signed,
    size,
    uniform,
    until_found,
)
from ..model import Model
from ..oracles.scale_speed import Diffusion
from ..views import in_stratonovich_form, some_warp
from .line import SIDES, beyond, line_exit, line_no_exit, passage
from .terms import rate_shape


def _at(formula: sp.Expr, point: list[sp.Expr]) -> float:
    return float(formula.xreplace(dict(zip(Z, point, strict=False))))


def _invertible(rng: Generator, n: int, bound: float) -> sp.Matrix:
    near_identity = sp.eye(n) + matrix(rng, n, n, bound)
    require(np.linalg.cond(np.array(near_identity, float)) < 4)
    return near_identity


def ellipsoid(rng: Generator, n: int) -> Model:
    """Correlated Brownian motion, carried round inside zᵀAz < 1: the mean time is (1 - zᵀAz) / tr(Aσσᵀ)."""
    axes, noise, half = _invertible(rng, n, 0.7), _invertible(rng, n, 0.4), matrix(rng, n, n, 1)
    shape, states, start = axes * axes.T, sp.Matrix(Z[:n]), list(matrix(rng, n, 1, 0.6))
    level = sp.expand((states.T * shape * states)[0])
    require(_at(level, start) < 0.9)
    time = (1 - _at(level, start)) / float((shape * noise * noise.T).trace())
    model = Model([LINE] * n, (half - half.T) * shape * states, noise, start, exits={"out": level >= 1})
    model.truths = {"mean_time": time, "probability[out]": 1.0}
    return model


def dynkin(rng: Generator, n: int) -> Model:
    """Any model in the bounded set where every g > 0. For v = h·Πg, -Lv has the integral v(start)."""
    states, (u, v) = Z[:n], Z[:2]
    square = sum(z**2 for z in states)
    shapes = {
        "ball": [1 - square],
        "rounded box": [1 - sum(z**4 for z in states)],
        "box": [1 - z**2 for z in states],
        "simplex": [*(z + HALF for z in states), 1 - sum(states)],
        "cap": [1 - square, v + uniform(rng, 0.1, 0.6)],
        "bean": [1 - square + v**2 - (v - size(rng, 0.3, 1) * u**2) ** 2],
        "hole": [1 - square, square - u**2 + (u - uniform(rng, 0, 0.4)) ** 2 - size(rng, 0.1, 0.35) ** 2],
    }
    name, start = pick(rng, list(shapes)), list(matrix(rng, n, 1, 0.7))
    require(all(_at(g, start) > 0.1 for g in shapes[name]))

    def term() -> sp.Expr:
        a, b = pick(rng, states), pick(rng, states)
        return pick(
            rng,
            [sp.S.One, a, a, a * b, a**3, sp.sin(2 * a), sp.tanh(2 * a), sp.log(1 + a**2), a / (1 + b**2)],
        )

    drift = sp.Matrix([signed(rng, 0.3, 3) * term() + signed(rng, 0.3, 3) * term() for _ in states])
    levels = [
        size(rng, 0.5, 1.3) * pick(rng, [1, 1, 1 + sp.sin(2 * z) / 3, sp.sqrt(1 + z**2)]) for z in states
    ]
    noise = sp.diag(*levels) * pick(rng, [sp.eye(n), _invertible(rng, n, 0.4)])
    if kinetic := rng.random() < 0.15:
        drift[0], noise[0, :] = size(rng, 0.5, 2) * v, sp.zeros(1, n)
    vanishing = sp.Mul(*shapes[name]) * pick(rng, [sp.exp(u / 2), 2 + sp.sin(u + v), 1 / (1 + v**2)])
    model = Model([LINE] * n, drift, noise, start, notes=[name, "kinetic" * kinetic])
    model.exits = {"out": sp.Or(*(g <= 0 for g in shapes[name]))}
    model.observables = {"f": -generator(drift, noise, vanishing)}
    model.truths = {"integral[f]": _at(vanishing, start), "probability[out]": 1.0}
    return in_stratonovich_form(model) if rng.random() < 0.15 else model


def _driving(rng: Generator, model: Model, n: int) -> Model:
    """Adds states that the first one drives, and that have no say in when it leaves."""
    require(not model.events)
    model.drift, model.noise = model.drift.col_join(sp.zeros(n - 1, 1)), sp.diag(model.noise, sp.eye(n - 1))
    for i in range(1, n):
        push, level = signed(rng, 0.3, 1.5) * sp.tanh(Z[i - 1]), size(rng, 0.4, 1.2)
        kind = pick(rng, ("free", "shared", "walled", "positive"))
        model.drift[i], model.noise[i, i] = push - size(rng, 0.5, 2) * Z[i], level
        if kind == "shared":
            model.noise[i, 0] = signed(rng, 0.2, 0.8)
        elif kind == "walled":
            model.walls[f"side{i}"] = Z[i] ** 2 >= 1
        elif kind == "positive":
            model.drift[i], model.noise[i, i] = Z[i] * (2 + push / 2 - Z[i]), level * Z[i] / 2
        model.domains.append(POSITIVE if kind == "positive" else LINE)
        model.start.append(uniform(rng, 0.2, 0.8))
        model.warps.append(some_warp(rng, model.domains[i], 0.1))
    return model


def driven(rng: Generator, n: int) -> Model:
    """The exit of one state, which a bent view turns into a curved exit of an unbounded domain."""
    return _driving(rng, until_found(line_exit, rng, 1), n)


def driven_no_exit(rng: Generator, n: int) -> Model:
    return _driving(rng, until_found(line_no_exit, rng, 1), n)


def radial(rng: Generator, n: int) -> Model:
    """A swirling model with spherical symmetry, in, outside or between spheres. |z|² is a diffusion."""
    states, u = sp.Matrix(Z[:n]), Z[0]
    square, start, level = states.dot(states), list(matrix(rng, n, 1, 1)), size(rng, 0.5, 1.3)
    growth = pick(rng, (0, 1, 1)) * uniform(rng, -1.5, 1.5) - pick(rng, (0, 1, 1)) * size(rng, 0.3, 2) * pick(
        rng, [u, 1 / (1 + u), u / (1 + u)]
    )
    origin = sum(value**2 for value in start)
    require(origin > 0.2)
    exits = pick(rng, ([True, True], [True, True], [False, True], [True, False]))
    limits = (
        size(rng, origin / 10, origin / 1.5) if exits[0] else sp.S.Zero,
        size(rng, origin * 1.3, origin * 4) if exits[1] else sp.oo,
    )
    line = Diffusion(u, POSITIVE, 2 * u * growth + n * level**2, 4 * level**2 * u, limits, origin)
    swirl = uniform(rng, -2, 2) * pick(rng, (1, square)) * sp.Matrix([-Z[1], Z[0], 0][:n])
    model = Model([LINE] * n, growth.subs(u, square) * states + swirl, level * sp.eye(n), start)
    model.exits = {SIDES[side]: beyond(square, side, limits[side]) for side in (0, 1) if exits[side]}
    model.truths, model.notes = passage(line, exits), ["/".join(end.kind for end in line.ends)]
    return model


def strains(rng: Generator, n: int, births: sp.Expr, deaths: sp.Expr) -> Model:
    """Strains with the same rates per head, which die out one by one. Their sum is a diffusion."""
    states, start = sp.Matrix(Z[:n]), [size(rng, 0.2, 2) for _ in range(n)]
    model = Model([POSITIVE] * n, sp.zeros(n, 1), sp.zeros(n, 0), start, warps=[""] * n, bends=False)
    if rng.random() < 0.4:
        pairs = (1, births), (-1, deaths)
        model.events = [(rate * Z[i], list(sign * sp.eye(n)[i, :])) for i in range(n) for sign, rate in pairs]
    else:
        model.drift = (births - deaths) * states
        model.noise = sp.diag(*(sp.sqrt((births + deaths) * z) for z in states))
    model.exits = {"low": pick(rng, [sp.And(*(z <= 0 for z in states)), sum(states) <= 0])}
    return model


def extinction(rng: Generator, n: int) -> Model:
    """The exit is the corner where all strains are gone, reached along the faces where some are."""
    u, total = Z[0], sum(Z[:n])
    births = size(rng, 0.2, 1)
    deaths = size(rng, 0.3, 1.2) + pick(rng, (0, 1)) * size(rng, 0.05, 0.5) * rate_shape(rng, u)
    model = strains(rng, n, births, deaths.subs(u, total))
    origin = sum(model.start)
    top = size(rng, 1.3 * origin, 3 * origin) if rng.random() < 0.4 else sp.oo
    if top.is_finite:
        model.exits["high"] = total >= top
    line = Diffusion(u, POSITIVE, (births - deaths) * u, (births + deaths) * u, (sp.S.Zero, top), origin)
    model.truths = passage(line, [True, top.is_finite])
    return model


def alleles(rng: Generator, n: int) -> Model:
    """Wright and Fisher's n + 1 neutral alleles. One is fixed after a mean -2 Σ (1 - p) log(1 - p)."""
    start = [uniform(rng, 0.1, 0.6) for _ in range(n)]
    require(sum(start) < 0.9)
    shares, first, pace = [*Z[:n], 1 - sum(Z[:n])], [*start, 1 - sum(start)], fraction(rng, "1 1/2 1/10 2")
    change = sp.eye(n + 1)[:, :n]
    model = Model([UNIT] * n, sp.zeros(n, 1), sp.zeros(n, 0), start, warps=[""] * n)
    model.events = [
        (pace * shares[i] * shares[j] / 2, list(change[i, :] - change[j, :]))
        for i, j in np.ndindex(n + 1, n + 1)
        if i != j
    ]
    model.exits = {f"fixed{i + 1}": Z[i] >= 1 for i in range(n)} | {f"fixed{n + 1}": sum(Z[:n]) <= 0}
    model.truths = {f"probability[{name}]": float(p) for name, p in zip(model.exits, first, strict=True)}
    model.truths["mean_time"] = float(-2 * sum((1 - p) * sp.log(1 - p) for p in first) / pace)
    return model
