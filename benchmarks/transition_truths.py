"""Transitions with known answers: quadrature on a line and a circle, and random models built on it.

Between two neighbouring sets, with the scale density s and the speed density m = 1 / (D s), the committor of
the far set is S(x) / S(b). The density of the paths from a is p(a) m(x) / m(a) times one less that, and their
frequency is p(a) / (m(a) S(b)) (Karlin and Taylor 1981, A Second Course in Stochastic Processes, chapter 15).
In the plane and in space such a coordinate drives other states, and is seen through a curved map.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise, permutations
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.polynomial import legendre
from scipy import integrate, special

X, Y, Z = STATES = sp.symbols("X Y Z", real=True)
NAMES = "ABCD"
_POINTS = 20  # in each panel

type Tables = dict[str, Any]
type Interval = tuple[float, float]


class Known(NamedTuple):
    tables: Tables
    truth: dict[str, float]


def by_quadrature(
    drift: sp.Expr,
    noise: sp.Expr,
    sets: Sequence[Interval],
    ends: Interval,
    wraps: bool = False,
    panels: int = 300,
) -> dict[str, float]:
    """For dX = drift dt + noise dW between walls at the `ends`, or on that circle. The sets are in order."""
    cuts = np.unique(np.clip([*ends, *np.ravel(sets)], *ends))
    edges = np.unique(np.concatenate([np.linspace(a, b, panels + 1) for a, b in pairwise(cuts)]))
    (nodes, weights), halves = legendre.leggauss(_POINTS), np.diff(edges)[:, None] / 2
    x, dx = edges[:-1, None] + halves * (1 + nodes), halves * weights
    basis = np.linalg.inv(legendre.legvander(nodes, _POINTS - 1))
    partial = legendre.legval(nodes, legendre.legint(basis, lbnd=-1))

    def up_to(f: np.ndarray) -> np.ndarray:
        return np.append(0, (dx * f).sum(axis=1)[:-1].cumsum())[:, None] + halves * (f @ partial)

    def on_from(f: np.ndarray) -> np.ndarray:
        after = np.append((dx * f).sum(axis=1)[:0:-1].cumsum()[::-1], 0)
        return after[:, None] + halves * (f[:, ::-1] @ partial)[:, ::-1]

    b, diffusivity = (np.longdouble(sp.lambdify(X, f)(x) + 0 * x) for f in (drift, noise**2 / 2))
    rise, turn = up_to(b / diffusivity), np.exp((dx * b / diffusivity).sum())
    s, m = np.exp(-rise), np.exp(rise) / diffusivity
    weight = on_from(s) + up_to(s) / turn if wraps else 1 + 0 * s  # p / m, but for a factor
    mass = (dx * m * weight).sum()

    def weight_at(place: float) -> float:
        return (dx * s * np.where(x > place, 1, 1 / turn)).sum() / mass if wraps else 1 / mass

    frequency, time = Counter[tuple[int, int]](), Counter[tuple[int, int]]()
    bounds = np.array(sets, dtype=float)
    if not wraps:  # beyond the outer sets, they were the last
        bounds[0, 0], bounds[-1, 1] = -np.inf, np.inf
    share = [(dx * m * weight * (low < x) * (x < high)).sum() / mass for low, high in bounds]
    for i in range(len(sets) - (not wraps)):
        j = (i + 1) % len(sets)
        low, high = sets[i][1], sets[j][0]
        # The last gap of a circle goes on in the next turn, where s is smaller by that factor.
        first, second = (x > low) & ((x < high) | (j == 0)), (x < high) & (j == 0)
        own, speed = s * (first + second / turn), m * (first + second * turn)
        before = np.where(second, (dx * own * first).sum() + up_to(own * second), up_to(own * first))
        after = np.where(second, on_from(own * second), on_from(own * first) + (dx * own * second).sum())
        total = (dx * own).sum()
        for source, target, height, ahead in (
            (i, j, weight_at(low), after),
            (j, i, weight_at(high) / (turn if j == 0 else 1), before),
        ):
            frequency[source, target] += height / total
            share[source] += height * (dx * speed * ahead).sum() / total
            time[source, target] += height * (dx * speed * before * after).sum() / total**2
    truth = {}
    for i, j in permutations(range(len(sets)), 2):
        pair = f"[{NAMES[i]},{NAMES[j]}]"
        truth |= {f"frequency{pair}": frequency[i, j], f"rate{pair}": frequency[i, j] / share[i]}
        truth |= {f"duration{pair}": time[i, j] / frequency[i, j]} if frequency[i, j] else {}
    return {name: float(value) for name, value in truth.items()}


def tables(
    drifts: Sequence[sp.Expr],
    noise: sp.Matrix,
    sets: Sequence[Interval],
    view: Sequence[sp.Expr] | None = None,
    inverse: Sequence[sp.Expr] | None = None,
    start: float = 0.1,
) -> Tables:
    """The states X, Y, Z as u, v, w = `view`, by Itô's formula. The `inverse` is in those symbols."""
    hidden, names = STATES[: len(drifts)], "uvw"[: len(drifts)]
    view, inverse, equations = view or hidden, inverse or sp.symbols(list(names)), {}
    for name, f in zip(names, view, strict=True):
        is_positive = f.func == sp.exp  # it is written as a user would, with the state for a factor
        inner, factor = (f.args[0], sp.Symbol(name)) if is_positive else (f, 1)
        slope = sp.Matrix([inner]).jacobian(hidden)
        bend = sp.hessian(inner, hidden) + slope.T @ slope * int(is_positive)
        drift = factor * ((slope @ sp.Matrix(drifts))[0] + (noise.T @ bend @ noise).trace() / 2)
        kicks = (f" + ({g})*dW{k}" for k, g in enumerate(factor * slope @ noise) if g != 0)
        equations[f"d{name}"] = f"({drift})*dt" + "".join(kicks)
    at_start = dict.fromkeys(hidden, start)
    return {
        "definitions": {x.name: str(f) for x, f in zip(hidden, inverse, strict=True)},
        "equations": equations,
        "start": {name: float(f.subs(at_start)) for name, f in zip(names, view, strict=True)},
        "exits": {name: _condition(*each) for name, each in zip(NAMES, sets, strict=False)},
    }


def _condition(low: float, high: float) -> str:
    return " and ".join([f"X >= {low}"] * (low > -np.inf) + [f"X <= {high}"] * (high < np.inf))


def _number(rng: np.random.Generator, low: float, high: float) -> float:
    return round(rng.uniform(low, high), 3)


def _wells(rng: np.random.Generator, barriers: Interval) -> tuple[sp.Expr, sp.Expr, list[Interval]]:
    """One to three wells within |X| < 2, the highest barrier in that range, and two or three sets."""
    count = int(rng.choice([1, 2, 2, 2, 3]))
    roots = np.linspace(-1.3, 1.3, 2 * count - 1) if count > 1 else np.zeros(1)
    drift = -sp.prod([X - round(root + rng.uniform(-0.12, 0.12), 3) for root in roots])
    shape = 1 + _number(rng, -0.25, 0.25) * sp.tanh(
        _number(rng, 0.5, 2) * X + _number(rng, -1, 1)
    ) * rng.integers(2)
    x = np.linspace(-1.3, 1.3, 400)
    height = np.ptp(np.cumsum(sp.lambdify(X, 2 * drift / shape**2)(x))) * (x[1] - x[0])
    noise = float(f"{(height / np.exp(rng.uniform(*np.log(barriers)))) ** 0.5:.3g}") * shape
    sets = [(-np.inf, _number(rng, -1.4, -0.8)), (_number(rng, 0.8, 1.4), np.inf)]
    if rng.random() < 0.3:
        sets[1] = sets[1][0], round(sets[1][0] + _number(rng, 0.1, 0.6), 3)
    if rng.random() < 0.3:
        sets.insert(1, (_number(rng, -0.4, -0.1), _number(rng, 0.1, 0.4)))
    return drift, noise, sets


def line(rng: np.random.Generator, barriers: Interval = (1, 70)) -> Known:
    """Plain, between walls, or as the logarithm of the state."""
    (drift, noise, sets), kind, u = _wells(rng, barriers), rng.integers(3), sp.Symbol("u")
    ends = (_number(rng, -2, -1.5), _number(rng, 1.5, 2)) if kind == 0 else _reach(drift, noise)
    views = ([sp.exp(X)], [sp.log(u)]) if kind == 1 else (None, None)
    model = tables([drift], sp.Matrix([noise]), sets, *views)
    model |= {"walls": {"left": f"X <= {ends[0]}", "right": f"X >= {ends[1]}"}} if kind == 0 else {}
    return Known(model, by_quadrature(drift, noise, sets, ends))


def _reach(drift: sp.Expr, noise: sp.Expr) -> Interval:
    """Where the density has fallen by e^-60 beyond the wells and the sets."""
    x, slope = np.linspace(2, 30, 5000), sp.lambdify(X, 2 * drift / noise**2)
    low, high = (
        side * x[(np.cumsum(-side * slope(side * x)) * (x[1] - x[0]) > 60).argmax()] for side in (-1, 1)
    )
    return float(low), float(high)


def _ring(rng: np.random.Generator, least: float) -> tuple[sp.Expr, sp.Expr, list[Interval]]:
    drift = _number(rng, -1.3, 1.3) - sp.sin(int(rng.integers(1, 4)) * X + _number(rng, 0, 6))
    noise = round(np.exp(rng.uniform(np.log(least), 0)), 3) * (1 + _number(rng, 0, 0.3) * sp.cos(X))
    count = int(rng.integers(2, 5))
    cuts = np.round((np.arange(2 * count) + rng.uniform(0.15, 0.85, 2 * count)) * np.pi / count, 3)
    cuts[0] *= rng.integers(2)  # a set may begin at the end of the period
    return drift, noise, [(a, b) for a, b in cuts.reshape(-1, 2).tolist()]


def circle(rng: np.random.Generator) -> Known:
    """With a current, and two to four sets."""
    drift, noise, sets = _ring(rng, 0.3)
    model = tables([drift], sp.Matrix([noise]), sets) | {"periodic": {"u": [0, "2*pi"]}}
    return Known(model, by_quadrature(drift, noise, sets, (0, 2 * np.pi), wraps=True))


def cylinder(rng: np.random.Generator) -> Known:
    """The same with a state that it drives."""
    drift, noise, sets = _ring(rng, 0.5)
    driven = _number(rng, 0.2, 1) * sp.cos(X) - Y
    model = tables([drift, driven], sp.diag(noise, _number(rng, 0.4, 1)), sets) | {
        "periodic": {"u": [0, "2*pi"]}
    }
    return Known(model, by_quadrature(drift, noise, sets, (0, 2 * np.pi), wraps=True))


def plane(rng: np.random.Generator, barriers: Interval = (1, 15), is_elliptic: bool = True) -> Known:
    """The sets are curved, and so is the way between them. The states may be positive ones."""
    (drift, noise, sets), (u, v) = _wells(rng, barriers), sp.symbols("u v")
    driven = (
        _number(rng, 0.3, 0.8) * X
        + _number(rng, -0.4, 0.4) * X**2 * int(is_elliptic)
        - _number(rng, 0.7, 2) * Y
    )
    noises = sp.Matrix(
        [[noise, 0], [_number(rng, -0.2, 0.2) * int(is_elliptic), _number(rng, 0.3, 0.7) * int(is_elliptic)]]
    )
    shear, bend = _number(rng, -0.6, 0.6), _number(rng, -0.4, 0.4)
    view, inverse = [X + shear * Y + bend * sp.sin(Y), Y], [u - shear * v - bend * sp.sin(v), v]
    if rng.random() < 0.3:
        # With a drift like -v log(v)², the test of a boundary that freezes u finds that v reaches zero.
        driven = driven.subs(X**2, 0)
        view, inverse = [sp.exp(f) for f in view], [f.subs({u: sp.log(u), v: sp.log(v)}) for f in inverse]
    model = tables([drift, driven], noises, sets, view, inverse)
    return Known(model, by_quadrature(drift, noise, sets, _reach(drift, noise)))


def space(rng: np.random.Generator) -> Known:
    (drift, noise, sets), (u, v, w) = _wells(rng, (1, 5)), sp.symbols("u v w")
    driven = _number(rng, -0.5, 0.5) * X - Y, _number(rng, -0.8, 0.8) * Y - _number(rng, 0.7, 1.5) * Z
    shear, bend = _number(rng, -0.3, 0.3), _number(rng, -0.2, 0.2)
    view, inverse = [X + shear * Y + bend * sp.sin(Z), Y, Z], [u - shear * v - bend * sp.sin(w), v, w]
    noises = sp.diag(noise, _number(rng, 0.4, 0.7), _number(rng, 0.4, 0.7))
    model = tables([drift, *driven], noises, sets, view, inverse)
    return Known(model, by_quadrature(drift, noise, sets, _reach(drift, noise)))


def telegraph(rng: np.random.Generator) -> Known:
    """No noise: the state relaxes to a level, 0 or 1, that switches at random. Its law is a beta law.

    With no net flux, p₁ (1 - x) = p₀ x, and the equations between the sets have a first integral too.
    """
    up, down, a, b = _number(rng, 2, 6), _number(rng, 2, 6), _number(rng, 0.15, 0.4), _number(rng, 0.6, 0.85)
    jumps = {"on": {"rate": f"{up}*(1 - s)", "to": {"s": 1}}, "off": {"rate": f"{down}*s", "to": {"s": 0}}}
    exits = {"A": f"u <= {a}", "B": f"u >= {b}"}
    model = {"du": "(s - u)*dt", "start": {"u": 0.5, "s": 1}, "jumps": jumps, "exits": exits}

    def flux(x: float) -> float:
        return x**up * (1 - x) ** down / special.beta(up, down)

    resistance = 1 / flux(a) + integrate.quad(lambda x: down / ((1 - x) * flux(x)), a, b, epsrel=1e-13)[0]
    return Known(model, dict.fromkeys(["frequency[A,B]", "frequency[B,A]"], 1 / resistance))


def langevin(rng: np.random.Generator) -> Known:
    """Noise on the velocity alone, and sets of positions, boxes or ellipses. No truth is known."""
    tilt, friction, heat = _number(rng, -0.1, 0.1), _number(rng, 0.4, 2.5), _number(rng, 0.05, 0.25)
    shapes = ["{0}*x >= {1}", "{0}*x >= {1} and abs(v) <= 0.5", "(x - {0})^2 + v^2 <= {2}"]
    shape, exits = rng.choice(shapes, p=[0.6, 0.2, 0.2]), {}
    for name, side in zip(NAMES, (-1, 1), strict=False):
        exits[name] = str(shape).format(f"({side})", _number(rng, 0.3, 1.1), _number(rng, 0.1, 0.3))
    force = f"x - x^3 + {tilt} - {friction}*v"
    equations = {"dx": "v*dt", "dv": f"({force})*dt + sqrt(2*{friction}*{heat})*dW"}
    return Known({"equations": equations, "start": {"x": 1, "v": 0}, "exits": exits}, {})


FAMILIES: dict[str, Callable[[np.random.Generator], Known]] = {
    "line": line,
    "circle": circle,
    "telegraph": telegraph,
    "plane": plane,
    "cylinder": cylinder,
    "degenerate": lambda rng: plane(rng, (1, 6), is_elliptic=False),
    "rare": lambda rng: plane(rng, (25, 50)),
    "space": space,
    "langevin": langevin,
}
