"""The paths on problems of many kinds whose answers are known: does the error cover the truth?

    ./run python benchmarks/paths_known_answers.py [PART OF A NAME ...]

`miss` is the largest true error over the reported one, which must stay below 1. An answer that
misses its tolerance must say so, and is marked by its status.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import integrate, special, stats

import fpsolve
from fpsolve import Problem

MESHES = Path(__file__).parent.parent / "meshes"
OPTIONS = {"tol": 0.04, "max_steps": 1e9}


@dataclass(frozen=True)
class Case:
    name: str
    question: str
    problem: dict[str, Any]
    truth: dict[str, float] | None  # None if there is no such thing
    options: dict[str, Any] = field(default_factory=dict)


def moments(mean: float, variance: float, state: str = "x") -> dict[str, float]:
    return {f"mean[{state}]": mean, f"var[{state}]": variance}


def one(dx: str, x: float, **tables: Any) -> dict[str, Any]:
    return {"dx": dx, "start": {"x": x}, **tables}


def two(dx: str, dy: str, x: float, y: float, **tables: Any) -> dict[str, Any]:
    return {"dx": dx, "dy": dy, "start": {"x": x, "y": y}, **tables}


def variance_with_delays(feedback: dict[float, float]) -> float:
    """Of dx = -sum(b x(t - tau)) dt + dW, from its spectrum; `feedback` gives each tau's b."""
    w = np.linspace(0, 2000, 2_000_001)
    response = 1j * w + sum(b * np.exp(-1j * w * tau) for tau, b in feedback.items())
    return (np.trapezoid(abs(response) ** -2, w) + 1 / w[-1]) / math.pi


def passage(potential: Any, variance: Any, low: float, start: float, high: float) -> float:
    """The mean time to `high` with `low` reflecting, for the scale density exp(potential)."""
    return integrate.dblquad(
        lambda z, y: 2 * math.exp(potential(y) - potential(z)) / variance(z), start, high, low, lambda y: y
    )[0]


def delays() -> Iterator[Case]:
    for name, feedback in {
        "two": {0: 0.5, 0.37: 0.4, 1.13: 0.6},
        "short": {0.003: 1.0},
        "long": {0: 2.0, 25.3: 1.0},
        "nearly unstable": {1.4: 1.0},
    }.items():
        drift = " + ".join(f"{b}*x(t - {tau})" if tau else f"{b}*x" for tau, b in feedback.items())
        truth = moments(0, variance_with_delays(feedback))
        yield Case(f"delay, {name}", "density", one(f"-({drift})*dt + dW", 0), truth)
    for tau in (0.05, 0.71, 1.003):
        dx = f"-x*dt + sqrt(1 + 0.4*x(t - {tau})^2)*dW"
        yield Case(f"delay in the noise, {tau}", "density", one(dx, 0), moments(0, 1 / 1.6))
    squared = two("-x*dt + dW", "(x(t - 0.503)^2 - y)*dt", 0, 0)
    yield Case("delay, squared", "density", squared, moments(0.5, 1 / 6, "y"))
    wave = one("-pi/2*x(t - 1)*dt + 0.01*dW", 1, history={"x": "cos(pi*t/2)"})
    yield Case("delay, history", "evolve", wave, {"mean[x]": math.cos(math.pi * 3.3 / 2)}, {"until": 3.3})
    jump = one("x(t - 0.73)*dt + 0.1*dW", 1, history={"x": "0"})
    yield Case("delay, jump", "evolve", jump, {"mean[x]": 1.47}, {"until": 1.2})
    noisy = one("x(t - 0.73)*dW", 1)
    yield Case("delay, noise alone", "evolve", noisy, moments(1, 1.2 + 0.47**2 / 2), {"until": 1.2})
    hutchinson = one("x*(1 - x(t - 1.1))*dt + 0.2*x*dW", 0.5)
    yield Case("delay, logistic", "density", hutchinson, {"mean[x]": 0.98})
    late = one("x(t - 50)*dt + dW", 0.3, history={"x": "0"}, exits={"low": "x <= 0", "high": "x >= 1"})
    yield Case("delay, exit", "exit", late, {"mean_time": 0.21, "probability[high]": 0.3})
    yield Case("delay, unstable", "density", one("-2*x(t - 1)*dt + dW", 0), None)


def walls() -> Iterator[Case]:
    sheared = ("dW1", "0.8*dW1 + 0.4*dW2")
    disc = two(*sheared, 0, 0, walls={"rim": "x^2 + y^2 >= 1"})
    yield Case("wall, disc", "density", disc, moments(0, 0.25) | moments(0, 0.25, "y") | {"cov[x,y]": 0})
    square = two(*sheared, 0.5, 0.5, walls={"sides": "x <= 0 or x >= 1 or y <= 0 or y >= 1"})
    yield Case("wall, square", "density", square, moments(0.5, 1 / 12) | {"cov[x,y]": 0})
    ell = two(
        *sheared, 0.5, 0.5, walls={"box": "abs(x - 1) >= 1 or abs(y - 1) >= 1", "in": "x > 1 and y > 1"}
    )
    yield Case("wall, ell", "density", ell, moments(5 / 6, 11 / 36) | {"cov[x,y]": -1 / 9})
    meshed = two(*sheared, 0.5, 0.5, mesh={"file": MESHES / "ell.mesh", "walls": "*"})
    yield Case("wall, meshed ell", "density", meshed, moments(5 / 6, 11 / 36) | {"cov[x,y]": -1 / 9})
    half = two("-(x + 0.8*y)*dt + dW1", "-0.8*(x + y)*dt + 0.8*dW1 + 0.4*dW2", 1, 0, walls={"w": "x <= 0"})
    truth = moments(math.pi**-0.5, 0.5 - 1 / math.pi) | moments(0, 0.5, "y")
    yield Case("wall, half plane", "density", half, truth)
    yield Case("wall, pressed", "density", one("-dt + dW", 1, walls={"w": "x <= 0"}), moments(0.5, 0.25))
    thin = one("dW", 0.5, walls={"low": "x <= 0", "thin": "(x - 1)*(x - 1.1) <= 0", "high": "x >= 3"})
    yield Case("wall, thin", "density", thin, moments(0.5, 1 / 12))
    ends = one("dW", 0, walls={"w": "x <= 0"}, exits={"out": "x >= 1"})
    yield Case("wall, start on it", "exit", ends, {"mean_time": 1, "std_time": (2 / 3) ** 0.5})
    window = {"window": "x^2 + y^2 >= 1 and x >= cos(0.5)"}
    narrow = two("dW1", "dW2", 0, 0, exits=window, walls={"rim": "x^2 + y^2 >= 1"})
    yield Case("wall, window", "exit", narrow, {"mean_time": 0.5 - 2 * math.log(math.sin(0.25))})
    box = {"file": MESHES / "box.msh", "exits": ["floor", "lid"], "walls": "sides"}
    solid = {"dx": "dW1", "dy": "dW2", "dz": "dW3", "start": {"x": 0.5, "y": 0.4, "z": 0.3}, "mesh": box}
    yield Case("wall, meshed box", "exit", solid, {"mean_time": 0.21, "probability[lid]": 0.3})


def roots() -> Iterator[Case]:
    for theta in (0.05, 0.3, 2):
        truth = moments(theta, theta / 2)
        yield Case(f"root, Gamma {theta}", "density", one(f"({theta} - x)*dt + sqrt(x)*dW", 0.5), truth)
    beta = one("(0.2*(1 - x) - 0.4*x)*dt + sqrt(x*(1 - x))*dW", 0.5)
    yield Case("root, Beta", "density", beta, moments(1 / 3, stats.beta(0.4, 0.8).var()))
    feller = one("sqrt(x)*dW", 1, exits={"extinct": "x <= 0"})
    yield Case("root, survival", "evolve", feller, {"survival": 1 - math.exp(-1)}, {"until": 2})
    yield Case("root, absorbed", "evolve", one("sqrt(x)*dW", 1), moments(1, 2), {"until": 2})
    drift = one("sqrt(x*(1 - x))*dW", 0.2, exits={"lost": "x <= 0", "fixed": "x >= 1"})
    mean = -2 * (0.2 * math.log(0.2) + 0.8 * math.log(0.8))
    yield Case("root, fixation", "exit", drift, {"mean_time": mean, "probability[fixed]": 0.2})
    bessel = one("0.25*dt + sqrt(x)*dW", 0.25, exits={"zero": "x <= 0", "one": "x >= 1"})
    yield Case("root, pushed off an exit", "exit", bessel, {"mean_time": 1, "probability[one]": 0.5})
    bessel = one("0.25*dt + sqrt(x)*dW", 0.25, exits={"one": "x >= 1"})
    yield Case("root, reflected", "exit", bessel, {"mean_time": 3})
    never = one("0.6*dt + sqrt(x)*dW", 0.25, exits={"zero": "x <= 0", "one": "x >= 1"})
    yield Case("root, exit out of reach", "exit", never, {"mean_time": 1.25, "probability[one]": 1})
    power = one("x^0.75*dW", 0.5, exits={"zero": "x <= 0", "one": "x >= 1"})
    yield Case("root, power", "exit", power, {"mean_time": 8 * (0.5**0.5 - 0.5), "probability[one]": 0.5})


def events() -> Iterator[Case]:
    def table(**rows: tuple[str, dict[str, int]]) -> dict[str, Any]:
        return {name: {"rate": f"max({rate}, 0)", "change": change} for name, (rate, change) in rows.items()}

    gene = table(a=("40", {"m": 1}), b=("m", {"m": -1}), c=("5*m", {"p": 1}), d=("0.5*p", {"p": -1}))
    truth = moments(40, 40, "m") | moments(400, 400 * (1 + 5 / 1.5), "p") | {"cov[m,p]": 200 / 1.5}
    yield Case("events, gene", "density", {"events": gene, "start": {"m": 10, "p": 10}}, truth)
    linear = table(birth=("n", {"n": 1}), death=("1.5*n", {"n": -1}))
    doomed = {"events": linear, "start": {"n": 10}, "exits": {"extinct": "n <= 0"}}
    mean = 2 * (np.euler_gamma + math.log(4) + special.exp1(4) * math.exp(4))
    yield Case("events, extinction", "exit", doomed, {"mean_time": mean})
    chain = {"events": table(a=("A", {"A": -1, "B": 1}), b=("B", {"B": -1})), "start": {"A": 500, "B": 0}}
    p = math.exp(-1)
    truth = moments(500 * p, 500 * p * (1 - p), "B") | {"cov[A,B]": -500 * p * p}
    yield Case("events, chain", "evolve", chain, truth, {"until": 1})
    swap = {
        "events": table(a=("A", {"A": -1, "B": 1}), b=("B", {"A": 1, "B": -1})),
        "start": {"A": 50, "B": 9},
    }
    yield Case("events, conserved", "density", swap, None)


def many_states() -> Iterator[Case]:
    """Antisymmetric interactions leave a product of Gamma laws."""
    n = 20
    links = np.triu(np.random.default_rng(0).uniform(-0.3, 0.3, (n, n)).round(2), 1)
    links, means = links - links.T, np.linspace(0.6, 1.4, n)
    rates, species = 0.08 + means + links @ means, {}
    for i in range(n):
        crowding = " + ".join(f"({links[i, j] + (i == j)})*x{j}" for j in range(n))
        species[f"dx{i}"] = f"x{i}*({rates[i]} - ({crowding}))*dt + 0.4*x{i}*dW{i}"
    truth = {k: v for i, mean in enumerate(means) for k, v in moments(mean, 0.08 * mean, f"x{i}").items()}
    yield Case("20 species", "density", species | {"start": {f"x{i}": 1 for i in range(n)}}, truth)
    ball = {f"dx{i}": f"dW{i}" for i in range(12)} | {"start": {f"x{i}": 0.1 for i in range(12)}}
    rim = " + ".join(f"x{i}^2" for i in range(12)) + " >= 1"
    yield Case("12 dimensions", "exit", ball | {"exits": {"rim": rim}}, {"mean_time": 0.88 / 12})


def exits() -> Iterator[Case]:
    plane = ("dW1", "dW2")
    sides = {"base": "y <= 0", "left": "y >= sqrt(3)*x", "right": "y >= sqrt(3)*(1 - x)"}
    triangle = two(*plane, 0.5, 3**0.5 / 6, exits=sides)
    yield Case("corner, triangle", "exit", triangle, {"mean_time": 1 / 18, "probability[left]": 1 / 3})
    halves = {"left": "x^2 + y^2 >= 1 and x < 0", "right": "x^2 + y^2 >= 1"}
    truth = {"mean_time": 0.375, "probability[right]": 0.5 + 2 / math.pi * math.atan(0.5)}
    yield Case("corner, split circle", "exit", two(*plane, 0.5, 0, exits=halves), truth)
    # w = (x + iy)^(2/3) maps three quarters of the disc to half of it.
    notch = two(*plane, -0.3, 0.3, exits={"notch": "x >= 0 and y <= 0", "rim": "x^2 + y^2 >= 1"})
    truth = {"probability[rim]": 4 / math.pi * math.atan(0.18 ** (1 / 3))}
    yield Case("corner, reentrant", "exit", notch, truth)
    hole = two(*plane, 0.5, 0, exits={"hole": "x^2 + y^2 <= 0.01^2", "rim": "x^2 + y^2 >= 1"})
    yield Case("corner, small hole", "exit", hole, {"probability[hole]": math.log(2) / math.log(100)})
    band = one("dW", 0.3, exits={"low": "x <= 0", "band": "abs(x - 1.0005) <= 0.0005"})
    yield Case("corner, thin exit", "exit", band, {"mean_time": 0.21, "probability[band]": 0.3})
    band = one("dW", 0.3, exits={"low": "x <= 0", "band": "(x - 1)*(x - 1.01) <= 0"})
    yield Case("corner, thin quadratic exit", "exit", band, {"mean_time": 0.21, "probability[band]": 0.3})
    near = one("dW", 0.01, exits={"low": "x <= 0", "high": "x >= 1"})
    yield Case("exit, near start", "exit", near, {"mean_time": 0.0099, "probability[high]": 0.01})
    swift = one("dt + 0.02*dW", 0, exits={"far": "x >= 1"})
    yield Case("exit, by drift", "exit", swift, {"mean_time": 1, "std_time": 0.02})
    slow = one("dt + 2*dW", 0, exits={"far": "x >= 1"})
    yield Case("exit, against noise", "exit", slow, {"mean_time": 1, "std_time": 2})
    dying = one("-0.1*x*dt + 0.5*x*dW", 1, exits={"rare": "x <= 1e-6"})
    yield Case("exit, dying", "exit", dying, {"mean_time": math.log(1e6) / 0.225})
    well = one("(x - x^3)*dt + 0.4*dW", -1, exits={"over": "x >= 0.5"})
    mean = passage(lambda x: (x**4 / 2 - x * x) / 0.16, lambda x: 0.16, -3, -1, 0.5)
    yield Case("exit, barrier", "exit", well, {"mean_time": mean})
    watched = {"x2": "x^2", "upper": "x > 0.5"}
    interval = one("dW", 0.3, exits={"out": "x <= 0 or x >= 1"}, observables=watched)
    yield Case("exit, integrals", "exit", interval, {"integral[x2]": 0.04865, "integral[upper]": 0.075})


def tails() -> Iterator[Case]:
    yield Case("tail, no mean", "exit", one("dW", 1, exits={"zero": "x <= 0"}), {"mean_time": math.inf})
    wedge = two("dW1", "dW2", 1, 0, exits={"sides": "abs(y) >= 0.5*x"})
    yield Case("tail, wedge", "exit", wedge, {"mean_time": 1 / 3, "std_time": math.inf})
    truth = {"mean_time": math.inf, "probability[ruin]": math.exp(-1)}
    yield Case("tail, may never leave", "exit", one("0.5*dt + dW", 1, exits={"ruin": "x <= 0"}), truth)
    truth = {"mean_time": math.inf, "probability[ruin]": 1 - 1e-6}
    yield Case("tail, rarely stays", "exit", one("0.5*dt + dW", 1e-6, exits={"ruin": "x <= 0"}), truth)
    growing = one("0.3*x*dt + 0.5*x*dW", 1, exits={"ruin": "x <= 0.5"})
    yield Case("tail, may grow", "exit", growing, {"mean_time": math.inf, "probability[ruin]": 0.5**1.4})
    fading = one("0.5*x*dW", 1, exits={"boom": "x >= 3"})
    yield Case("tail, may fade", "exit", fading, {"mean_time": math.inf, "probability[boom]": 1 / 3})
    fading = one("sqrt(x)*dW", 1, exits={"boom": "x >= 3"})
    yield Case("tail, may be absorbed", "exit", fading, {"mean_time": math.inf, "probability[boom]": 1 / 3})
    founding = one("x*(1 - x/1e9)*dt + sqrt(x)*dW", 0.5, exits={"extinct": "x <= 0"})
    yield Case("tail, may level off", "exit", founding, {"probability[extinct]": 1})
    founding = one("x*dt + sqrt(x)*dW", 0.5, exits={"extinct": "x <= 0"})
    yield Case("tail, may take off", "exit", founding, {"probability[extinct]": math.exp(-1)})
    trapped = one("(x - x^3)*dt + 0.15*dW", -0.3, exits={"out": "x <= -0.8"})
    mean = passage(lambda x: (x**4 / 2 - x * x) / 0.0225, lambda x: 0.0225, -2, 0.3, 0.8)
    yield Case("tail, trap", "exit", trapped, {"mean_time": mean})
    yield Case("tail, Student", "density", one("-3*x*dt + sqrt(1 + x^2)*dW", 0), moments(0, 0.2))
    yield Case("tail, no variance", "density", one("(1 - x)*dt + 1.6*x*dW", 1), moments(1, math.inf))
    wells = one("(x - x^3)*dt + 0.15*dW", 1)
    yield Case("tail, two wells", "density", wells, {"mean[x]": 0})
    lognormal = one("0.1*x*dt + 0.5*x*dW", 1)
    truth = moments(math.exp(0.2), math.exp(0.4) * math.expm1(0.5))
    yield Case("tail, lognormal", "evolve", lognormal, truth, {"until": 2})
    lognormal = one("2*x*dW", 1)
    yield Case("tail, martingale", "evolve", lognormal, moments(1, math.expm1(80)), {"until": 20})


def scales() -> Iterator[Case]:
    for size, rate in ((1e-9, 1e9), (1e9, 1e-9)):
        relaxing = one(f"{rate}*({5 * size} - x)*dt + {size * (2 * rate) ** 0.5}*dW", 0)
        yield Case(f"scale {size:g}, linear", "density", relaxing, moments(5 * size, size**2))
        logistic = one(f"{rate}*x*(0.6 - x/{size})*dt + {0.4 * rate**0.5}*x*dW", size)
        yield Case(f"scale {size:g}, logistic", "density", logistic, moments(0.52 * size, 0.0416 * size**2))
        ends = {"low": "x <= 0", "high": f"x >= {size}"}
        interval = one(f"{size * rate**0.5}*dW", 0.3 * size, exits=ends)
        yield Case(f"scale {size:g}, exit", "exit", interval, {"mean_time": 0.21 / rate})
    yield Case("scale, offset", "density", one("(1e9 - x)*dt + dW", 0), moments(1e9, 0.5))
    stiff = two("-x*dt + dW1", "100*(x - y)*dt + dW2", 0, 0)
    yield Case("scale, stiff", "density", stiff, moments(0, 0.5) | moments(0, 50 / 101 + 0.005, "y"))
    ringing = two("y*dt", "(-x - 0.05*y)*dt + sqrt(0.1)*dW", 0, 0)
    yield Case("scale, ringing", "density", ringing, moments(0, 1) | moments(0, 1, "y"))
    yield Case("scale, far start", "density", one("-x^3*dt + sqrt(2)*dW", 1000), moments(0, 0.675978240067))
    faint = one("x*(0.6 - x)*dt + 0.002*x*dW", 0.5)
    yield Case("scale, faint noise", "density", faint, moments(0.599998, 1.199996e-6))


def calculus() -> Iterator[Case]:
    logistic = one("x*(0.6 - x)*dt + 0.4*x*dW", 1, calculus="stratonovich")
    yield Case("Stratonovich, logistic", "density", logistic, moments(0.6, 0.048))
    circle = two("-y*dW", "x*dW", 1, 0, calculus="stratonovich")
    truth = moments(math.exp(-1), (1 + math.exp(-4)) / 2 - math.exp(-2))
    yield Case("Stratonovich, circle", "evolve", circle, truth, {"until": 2})
    forced = one("(sin(20*t) - x)*dt + 0.05*dW", 0)
    truth = moments((math.sin(60) - 20 * math.cos(60) + 20 * math.exp(-3)) / 401, -math.expm1(-6) / 800)
    yield Case("time, forced", "evolve", forced, truth, {"until": 3})
    pulse = one("exp(-((t - 3.3)/0.01)^2)*100*dt + t*dW/10", 0)
    yield Case("time, pulse", "evolve", pulse, moments(math.pi**0.5, 10 / 3), {"until": 10})
    bridge = one("-x/(1 - t)*dt + dW", 1)
    yield Case("time, bridge", "evolve", bridge, moments(0.01, 0.0099), {"until": 0.99})
    moving = one("dW", 0, exits={"line": "x >= 1 + t"})
    truth = {"survival": stats.norm.cdf(3 / 2**0.5) - math.exp(-2) * stats.norm.cdf(1 / 2**0.5)}
    yield Case("time, moving exit", "evolve", moving, truth, {"until": 2})
    spread = one("-x*dt + dW", 0)
    truth = moments(3 / math.e, 0.5)
    yield Case("time, initial density", "evolve", spread, truth, {"until": 1, "initial": "exp(-(x - 3)^2)"})
    kink = one("-sign(x)*dt + dW", 0)
    yield Case("jump in the drift", "density", kink, moments(0, 0.5))
    layers = one("(1 + sign(x)/2)*dW", 0.1, walls={"ends": "abs(x) >= 1"})
    yield Case("jump in the noise", "density", layers, moments(-0.4, 1 / 3 - 0.16))
    pole = one("(1/x - x)*dt + dW", 1)
    yield Case("pole in the drift", "density", pole, moments(2 / math.pi**0.5, 1.5 - 4 / math.pi))


def absent() -> Iterator[Case]:
    for name, problem in {
        "dies": one("x*(0.6 - x)*dt + 1.2*x*dW", 0.5),
        "predator dies": two("x*(1 - x - y)*dt + 0.2*x*dW1", "y*(x - 1.05)*dt + 0.2*y*dW2", 1, 1),
        "unstable": one("0.1*x*dt + dW", 0),
        "drifts from a wall": one("0.2*dt + dW", 1, walls={"w": "x <= 0"}),
        "spreads from a wall": one("dW", 1, walls={"w": "x <= 0"}),
        "explodes": one("(x^2 - 1)*dt + dW", 0),
        "absorbed": one("x*(1 - x)*dt + sqrt(x)*dW", 1),
        "point": one("(1 - x)*dt + 0.3*(1 - x)*dW", 0),
        "neutral cycles": two("x*(1 - y)*dt + 0.2*x*dW1", "y*(x - 1)*dt + 0.2*y*dW2", 1, 1),
    }.items():
        yield Case(f"absent, {name}", "density", problem, None)


def miss(found: fpsolve.Quantity, true: float) -> float:
    if math.isinf(found.error) or found.value == true:
        return 0.0
    return abs(found.value - true) / found.error if found.error else math.inf


def judge(case: Case) -> tuple[bool, str]:
    try:
        question = getattr(fpsolve, case.question)
        result = question(Problem(**case.problem), method="paths", **OPTIONS | case.options)
    except fpsolve.FpsolveError as error:
        return case.truth is None and error.status == 3, f"status {error.status}  {error}"
    if case.truth is None:
        return all(math.isinf(q.error) for q in result.values()), f"status {result.status}  {result.message}"
    misses = {name: miss(result[name], true) for name, true in case.truth.items()}
    worst = max(misses, key=misses.__getitem__)
    found = f"{worst} = {result[worst].value:.5g} +- {result[worst].error:.2g}"
    return misses[worst] <= 1, f"status {result.status}  miss {misses[worst]:.2f}  {found}  {result.message}"


def cases() -> Iterator[Case]:
    for kind in (delays, walls, roots, events, many_states, exits, tails, scales, calculus, absent):
        yield from kind()


if __name__ == "__main__":
    failed = 0
    for case in cases():
        if any(part in case.name for part in sys.argv[1:] or [""]):
            began = time.process_time()
            holds, text = judge(case)
            failed += not holds
            print(
                f"{'ok' if holds else 'FAIL':4} {time.process_time() - began:6.1f} s  {case.name:28} {text}",
                flush=True,
            )
    sys.exit(failed > 0)
