"""Problems of the kinds that break solvers, with answers from closed forms or from quadrature."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from math import cos, cosh, e, erf, exp, inf, log, pi, sin, sqrt
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.special import exp1, expi, hyp1f1, iv, jn_zeros, ndtr

import fpsolve

Function = Callable[[float], float]


@dataclass(frozen=True)
class Hard:
    """`expected` gives values by name, or else words that the message of status 3 must hold."""

    question: str
    tol: float
    tables: dict[str, Any]
    expected: dict[str, float] | str
    options: dict[str, Any] = field(default_factory=dict)

    def solve(self) -> fpsolve.Result:
        return getattr(fpsolve, self.question)(fpsolve.Problem(**self.tables), tol=self.tol, **self.options)


CATALOGUE: dict[str, Hard] = {}


def add(name: str, question: str, tol: float, model: str, start: dict[str, float], **more: Any) -> None:
    """`model` is equations, separated by semicolons."""
    equations = dict(map(str.strip, line.split("=")) for line in model.split(";") if line)
    expected, options = (
        more.pop("expected"),
        {key: more.pop(key) for key in ("until", "initial") if key in more},
    )
    CATALOGUE[name] = Hard(question, tol, equations | {"start": start} | more, expected, options)


def integral(f: Function, a: float, b: float) -> float:
    return quad(f, a, b, epsabs=0, epsrel=1e-12, limit=500)[0]


def moments(weight: Function, *knots: float, state: str = "x") -> dict[str, float]:
    def total(f: Function) -> float:
        pieces = zip(knots, knots[1:], strict=False)
        return sum(integral(lambda x: f(x) * weight(x), a, b) for a, b in pieces)

    mass = total(lambda x: 1)
    mean = total(lambda x: x) / mass
    return {f"mean[{state}]": mean, f"var[{state}]": total(lambda x: (x - mean) ** 2) / mass}


def passage(speed: Function, scale: Function, far: float, start: float, end: float) -> float:
    """The mean time from `start` to `end`, with no way out at `far`, from the speed and scale densities."""
    return integral(lambda y: scale(y) * integral(speed, far, y), start, end)


def gamma_law(shape: float, rate: float, state: str = "x") -> dict[str, float]:
    return {f"mean[{state}]": shape / rate, f"var[{state}]": shape / rate**2}


def ring(height: Function) -> float:
    """The variance of each state under the density height(r)."""
    return integral(lambda r: r**3 * height(r), 0, 3) / integral(lambda r: r * height(r), 0, 3) / 2


PLANE, SPACE = "dx = dW1; dy = dW2", "dx = dW1; dy = dW2; dz = dW3"
R2, R3 = "x^2 + y^2", "x^2 + y^2 + z^2"
ORIGIN = {"x": 0, "y": 0}
ENDS = {"left": "x <= 0", "right": "x >= 1"}

# ruff: noqa: E501
# fmt: off
# Tails
add("heavy tail", "density", 1e-6, "dx = (1 - x)*dt + 0.8*x*dW", {"x": 1},
    expected={"mean[x]": 1, "var[x]": 0.64 / 1.36})
add("infinite variance", "density", 1e-4, "dx = (1 - x)*dt + 1.6*x*dW", {"x": 1},
    expected={"mean[x]": 1, "var[x]": inf})
add("student", "density", 1e-6, "dx = -2*x*dt + sqrt(1 + x^2)*dW", {"x": 0},
    expected={"mean[x]": 0, "var[x]": 1 / 3})
add("student in the plane", "density", 1e-4,
    f"dx = (-3*x - y)*dt + sqrt(1 + {R2})*dW1; dy = (x - 3*y)*dt + sqrt(1 + {R2})*dW2", ORIGIN,
    expected={"var[x]": 1 / 4, "cov[x,y]": 0})
add("nearly extinct", "density", 1e-6, "dx = x*(0.505 - x)*dt + x*dW", {"x": 1}, expected=gamma_law(0.01, 2))
add("infinite observable", "density", 1e-5, "dx = x*(0.8 - x)*dt + x*dW", {"x": 1},
    observables={"inverse": "1/x", "root": "x^-0.25"},
    expected={"mean[inverse]": inf, "mean[root]": 2**0.25 * 2.546146977212288 / 1.489192248812817})
add("two species near extinction", "density", 1e-4,
    "dx = x*(1.025 - x - 0.5*y)*dt + x*dW1; dy = y*(0.3 + 0.5*x - y)*dt + y*dW2", {"x": 1, "y": 1},
    expected=gamma_law(1, 2) | gamma_law(0.1, 2, "y"))
add("a surge that passes", "density", 1e-4, "dx = (y^2 - x)*dt + dW1; dy = -y*dt + dW2", ORIGIN,
    expected={"mean[x]": 0.5, "var[x]": 2 / 3})
add("rare condition", "density", 1e-4, "dx = -x*dt + sqrt(2)*dW", {"x": 0}, observables={"far": "x > 6"},
    expected={"mean[far]": ndtr(-6)})
add("laplace", "density", 1e-7, "dx = -sign(x)*dt + dW", {"x": 3}, expected={"mean[x]": 0, "var[x]": 0.5})
add("stratonovich", "density", 1e-7, "dx = x*(1 - x)*dt + 0.5*x*dW", {"x": 1}, calculus="stratonovich",
    expected=gamma_law(8, 8))

# Narrow densities, cycles and distant peaks
add("needle", "density", 1e-6, "dx = (1000 - x)*dt + 1e-4*dW", {"x": 0},
    expected={"mean[x]": 1000, "var[x]": 5e-9})
add("narrow pair", "density", 1e-6,
    "dx = x*(1.5 - x - 0.5*y)*dt + 0.001*x*dW1; dy = y*(0.5 + 0.5*x - y)*dt + 0.001*y*dW2", {"x": 3, "y": 0.1},
    expected=gamma_law(2e6 - 0.4, 2e6) | gamma_law(2e6 - 1.2, 2e6, "y"))
add("thin ridge", "density", 1e-5, "dx = -x*dt + dW1; dy = 50*(x - y)*dt + 0.1*dW2", ORIGIN,
    expected={"var[x]": 0.5, "cov[x,y]": 25 / 51, "var[y]": 25 / 51 + 1e-4})
add("limit cycle", "density", 1e-5,
    f"dx = (x*(1 - ({R2})) - 3*y)*dt + 0.1*dW1; dy = (y*(1 - ({R2})) + 3*x)*dt + 0.1*dW2", ORIGIN,
    expected={"mean[x]": 0, "var[x]": ring(lambda r: exp(-50 * (r * r - 1) ** 2))})
add("oscillator on a cycle", "density", 1e-4, "dx = y*dt; dy = (-x + (1 - x^2 - y^2)*y)*dt + 0.3*dW",
    {"x": 0.1, "y": 0}, expected={"var[y]": ring(lambda r: exp(-((r * r - 1) ** 2) / 0.18))})
add("two deep wells", "density", 1e-6, "dx = (x - x^3 + 0.003)*dt + 0.1*dW", {"x": -1},
    expected=moments(lambda x: exp(-50 * (x * x - 1) ** 2 + 0.6 * x), -3, -1, 0, 1, 3))
add("a far deeper well", "density", 1e-4, "dx = (80*exp(-(x - 30)^2/50) - x)*dt + 1.5*dW", {"x": 0},
    expected=moments(lambda x: exp((sqrt(8e4 * pi) * (erf((x - 30) / 50**0.5) + 1) - x * x / 2 - 160) / 1.125),
                     25, 36, 45))
add("many wells", "density", 1e-6, "dx = (-0.02*x - sin(x) + 0.05)*dt + 0.6*dW", {"x": 0},
    expected=moments(lambda x: exp((cos(x) - 0.01 * x * x + 0.05 * x) / 0.18), *range(-40, 41, 2)))
add("four peaks", "density", 1e-4, "dx = (9*x - x^3 + 0.05)*dt + dW1; dy = (4*y - y^3)*dt + 0.7*dW2",
    {"x": 20, "y": 0}, expected=moments(lambda x: exp(-((x * x - 9) ** 2) / 2 + 0.1 * x), -6, -3, 0, 3, 6)
    | moments(lambda y: exp(-((y * y - 4) ** 2) / 0.98), -5, -2, 0, 2, 5, state="y"))

# Walls
add("pressed on a wall", "density", 1e-7, "dx = -50*dt + dW", {"x": 2}, walls={"floor": "x <= 0"},
    expected={"mean[x]": 0.01, "var[x]": 1e-4})
add("uniform ring", "density", 1e-6, "dx = -y*dt + dW1; dy = x*dt + dW2", {"x": 1.5, "y": 0},
    walls={"inner": f"{R2} <= 1", "outer": f"{R2} >= 4"}, expected={"mean[x]": 0, "var[x]": 1.25})
add("skew noise in a triangle", "density", 1e-7, "dx = dW1 + 0.5*dW2; dy = 0.3*dW2", {"x": 0.2, "y": 0.2},
    walls={"sides": "x <= 0 or y <= 0 or x + y >= 1"}, expected={"mean[x]": 1 / 3, "cov[x,y]": -1 / 36})

add("behind a thin wall", "density", 1e-6, "dx = x*(x - 1)*(2 - x)*dt + 0.3*x*dW", {"x": 2},
    walls={"fence": "0.29 <= x <= 0.3"},
    expected=moments(lambda x: x ** (-2 - 4 / 0.09) * exp((6 * x - x * x - 8) / 0.09), 0.3, 1, 2, 6))

# Degenerate noise
add("square root at zero", "density", 1e-6, "dx = (0.05 - x)*dt + sqrt(x)*dW", {"x": 1},
    expected=gamma_law(0.1, 2))
add("mutation", "density", 1e-6, "dx = (0.1*(1 - x) - 0.3*x)*dt + sqrt(x*(1 - x))*dW", {"x": 0.5},
    expected={"mean[x]": 0.25, "var[x]": 0.25 * 0.75 / 1.8})
add("three alleles", "density", 1e-4,
    "dx = (1 - 3.5*x)*dt + sqrt(x*(1 - x - y))*dW1 + sqrt(x*y)*dW3;"
    "dy = (1.5 - 3.5*y)*dt + sqrt(y*(1 - x - y))*dW2 - sqrt(x*y)*dW3", {"x": 0.3, "y": 0.3},
    expected={"mean[x]": 2 / 7, "var[x]": 10 / 392, "cov[x,y]": -6 / 392})
add("heston", "density", 1e-4, "dx = -x*dt + sqrt(v)*dW1; dv = 2*(0.5 - v)*dt + sqrt(v)*dW2", {"x": 0, "v": 1},
    expected={"var[x]": 0.25} | gamma_law(2, 4, "v"))
add("immigration", "density", 1e-6, "", {"n": 5},
    events={"in": {"rate": "20", "change": {"n": 1}}, "out": {"rate": "n", "change": {"n": -1}}},
    walls={"none": "n <= 0"}, expected=moments(lambda n: (1 + n / 20) ** 79 * exp(-2 * n), 0, 20, 150, state="n"))
add("gene expression", "density", 1e-4, "", {"m": 10, "p": 10},
    events={"read": {"rate": "50", "change": {"m": 1}}, "decay": {"rate": "m", "change": {"m": -1}},
            "make": {"rate": "2*m", "change": {"p": 1}}, "lose": {"rate": "0.5*p", "change": {"p": -1}}},
    walls={"none": "m <= 0 or p <= 0"},
    expected={"mean[p]": 200, "var[m]": 50, "cov[m,p]": 200 / 3, "var[p]": 200 + 800 / 3})
add("light damping", "density", 1e-5, "dx = v*dt; dv = (-x - 0.02*v)*dt + 0.2*dW", {"x": 1, "v": 0},
    expected={"var[x]": 1, "var[v]": 1, "cov[x,v]": 0})
add("coloured noise", "density", 1e-4, "dx = x*(1 - log(x) + y)*dt; dy = -y*dt + 0.6*dW", {"x": 1, "y": 0},
    expected={"mean[x]": exp(1.045), "var[x]": exp(2.09) * (exp(0.09) - 1), "var[y]": 0.18})
add("fixation", "exit", 1e-6, "dx = 5*x*(1 - x)*dt + sqrt(x*(1 - x))*dW", {"x": 0.01}, exits=ENDS,
    expected={"probability[right]": (1 - exp(-0.1)) / (1 - exp(-10))})
add("neutral fixation", "exit", 1e-6, "dx = sqrt(x*(1 - x))*dW", {"x": 0.2}, exits=ENDS,
    expected={"mean_time": -2 * (0.2 * log(0.2) + 0.8 * log(0.8)), "decay_rate": 1})
add("first allele lost", "exit", 1e-4,
    "dx = sqrt(x*(1 - x - y))*dW1 + sqrt(x*y)*dW3; dy = sqrt(y*(1 - x - y))*dW2 - sqrt(x*y)*dW3",
    {"x": 0.2, "y": 0.3}, exits={"x_lost": "x <= 0", "y_lost": "y <= 0", "rest_lost": "x + y >= 1"},
    expected={"probability[x_lost]": 0.15 * (1 / 0.7 + 1 / 0.5), "decay_rate": 3,
              "mean_time": -2 * sum(p * log(p) - (1 - p) * log(1 - p) for p in (0.2, 0.3, 0.5))})
add("branching", "exit", 1e-5, "dx = -x*dt + sqrt(x)*dW", {"x": 2}, exits={"gone": "x <= 0"},
    observables={"size": "x"},
    expected={"mean_time": log(4) + np.euler_gamma + exp(4) * exp1(4), "integral[size]": 2, "decay_rate": 1})
add("who dies first", "exit", 1e-3, "dx = -x*dt + sqrt(x)*dW1; dy = -y*dt + sqrt(y)*dW2", {"x": 1, "y": 3},
    exits={"x_gone": "x <= 0", "y_gone": "y <= 0"}, expected={"probability[x_gone]": 0.75, "decay_rate": 2})
add("clock", "exit", 1e-5, "dx = dt; dy = dW", ORIGIN, exits={"late": "x >= 1", "wide": "abs(y) >= 1"},
    expected={"probability[late]": sum(
        4 / pi * (-1) ** k / (2 * k + 1) * exp(-((2 * k + 1) * pi) ** 2 / 8) for k in range(9))})


# Corners, holes and layers
add("square", "exit", 1e-6, PLANE, ORIGIN, exits={"top": "y >= 1", "rest": "abs(x) >= 1 or y <= -1"},
    expected={"probability[top]": 0.25, "decay_rate": pi**2 / 4, "mean_time": 1 - sum(
        32 * (-1) ** k / ((2 * k + 1) * pi) ** 3 / cosh((k + 0.5) * pi) for k in range(20))})
add("reentrant corner", "exit", 1e-5, PLANE, {"x": -0.5, "y": 0.5},
    exits={"notch": "x >= 0 and y <= 0", "rest": "abs(x) >= 1 or abs(y) >= 1"},
    expected={"decay_rate": 9.6397238440219 / 2})
add("small hole", "exit", 1e-5, PLANE, {"x": 0.5, "y": 0}, exits={"hole": f"{R2} <= 1e-6"},
    walls={"rim": f"{R2} >= 1"}, expected={"mean_time": log(500) - (0.25 - 1e-6) / 2})
add("narrow window", "exit", 1e-4, PLANE, ORIGIN, exits={"window": f"{R2} >= 1 and x >= cos(0.01)"},
    walls={"rim": f"{R2} >= 1"}, expected={"mean_time": 0.5 - 2 * log(sin(0.005))})
add("wedge", "exit", 1e-4, PLANE, {"x": 0.5, "y": 0.2}, exits={"floor": "y <= 0", "slope": "y >= x"},
    expected={"mean_time": 0.06, "probability[slope]": 4 / pi * np.arctan(0.4), "decay_rate": 0})
add("layer", "exit", 1e-6, "dx = dt + 0.03*dW", {"x": 0.001}, exits=ENDS,
    expected={"probability[left]": exp(-2 / 0.9), "mean_time": 0.999 - exp(-2 / 0.9)})
add("layer in the plane", "exit", 1e-4, "dx = dt + 0.1*dW1; dy = 0.1*dW2", {"x": 0.01, "y": 0}, exits=ENDS,
    walls={"banks": "abs(y) >= 1"}, expected={"probability[left]": exp(-2), "mean_time": 0.99 - exp(-2)})

# Rare exits
add("rare interval", "exit", 1e-6, "dx = -x*dt + 0.12*dW", {"x": 0}, exits={"out": "abs(x) >= 1"},
    expected={"mean_time": passage(lambda z: exp(-z * z / 0.0144) / 0.0072, lambda y: exp(y * y / 0.0144), 0, 0, 1)})
add("rare side", "exit", 1e-6, "dx = dt + 0.2*dW", {"x": 0.5}, exits=ENDS,
    expected={"probability[left]": 1 / (1 + exp(25))})
add("rare extinction", "exit", 1e-5, "dx = x*(1 - x/50)*dt + sqrt(x)*dW", {"x": 50}, exits={"gone": "x <= 0"},
    expected={"mean_time": passage(
        lambda z: 2 * exp(2 * z - z * z / 50) / z, lambda y: exp(y * y / 50 - 2 * y), 150, 50, 0)})
add("rare rim", "exit", 1e-3, "dx = (-x - y)*dt + sqrt(0.014)*dW1; dy = (x - y)*dt + sqrt(0.014)*dW2", ORIGIN,
    exits={"rim": f"{R2} >= 1"}, expected={"mean_time": (expi(1 / 0.014) + log(0.014) - np.euler_gamma) / 2})
add("rare half plane", "exit", 1e-4, "dx = -x*dt + 0.2*dW1; dy = (x - 2*y)*dt + 0.3*dW2", ORIGIN,
    exits={"out": "x >= 1"},
    expected={"mean_time": passage(lambda z: 50 * exp(-25 * z * z), lambda y: exp(25 * y * y), -3, 0, 1)})
add("rare choice", "exit", 1e-4, "dx = -x*dt + 0.2*dW1; dy = -y*dt + 0.2*dW2", ORIGIN,
    exits={"near": "x >= 0.8", "far": "x <= -1"}, walls={"banks": "abs(y) >= 0.5"},
    expected={"probability[far]": integral(lambda y: exp(25 * y * y), 0, 0.8)
              / integral(lambda y: exp(25 * y * y), -1, 0.8)})

# Unbounded domains and infinite answers
add("steady drift", "exit", 1e-6, "dx = -0.5*dt + dW", {"x": 2}, exits={"out": "x <= 0"},
    expected={"mean_time": 4, "std_time": 4})
add("free walk", "exit", 1e-5, "dx = dW", {"x": 1}, exits={"out": "x <= 0"},
    expected={"mean_time": inf, "probability[out]": 1, "decay_rate": 0})
add("falling stock", "exit", 1e-6, "dx = 0.02*x*dt + 0.4*x*dW", {"x": 1}, exits={"ruin": "x <= 0.5"},
    expected={"mean_time": log(2) / 0.06, "std_time": sqrt(0.16 * log(2) / 0.06**3)})
add("rising stock", "exit", 1e-6, "dx = 0.2*x*dt + 0.4*x*dW", {"x": 1}, exits={"ruin": "x <= 0.5"},
    expected={"mean_time": inf, "probability[ruin]": 0.5**1.5, "decay_rate": 0})
add("infinite spread", "exit", 1e-4, "dx = -1/x*dt + dW", {"x": 2}, exits={"in": "x <= 1"},
    expected={"mean_time": 3, "std_time": inf})
add("may die first", "exit", 1e-5, "dx = sqrt(x)*dW", {"x": 1}, exits={"big": "x >= 4"},
    expected={"mean_time": inf, "probability[big]": 0.25})
add("supercritical", "exit", 1e-5, "dx = 0.5*x*dt + sqrt(x)*dW", {"x": 2}, exits={"gone": "x <= 0"},
    expected={"mean_time": inf, "probability[gone]": exp(-2)})
add("blown past a line", "exit", 1e-4, "dx = 0.5*dt + dW1; dy = -y*dt + dW2", {"x": 1, "y": 0},
    exits={"back": "x <= 0"}, expected={"mean_time": inf, "probability[back]": 1 / e})
add("a crash that passes", "exit", 1e-4, "dx = x*(1 - x - y)*dt + 0.2*x*dW1; dy = -y*dt + 0.2*y*dW2",
    {"x": 0.5, "y": 1}, exits={"gone": "y <= 0.01"}, expected={"mean_time": log(100) / 1.02})
add("outside a disc", "exit", 1e-4, "dx = -x*dt + dW1; dy = -y*dt + dW2", {"x": 2, "y": 0},
    exits={"disc": f"{R2} <= 0.25"}, expected={"mean_time": log(4)})
add("strip", "exit", 1e-6, PLANE, {"x": 0.3, "y": 0}, exits=ENDS,
    expected={"mean_time": 0.21, "probability[right]": 0.3})

# Three dimensions
add("ball", "exit", 1e-4, SPACE, {"x": 0.3, "y": 0.1, "z": 0}, exits={"out": f"{R3} >= 1"},
    expected={"mean_time": 0.3, "decay_rate": pi**2 / 2})
add("hemispheres", "exit", 1e-3, SPACE, {"x": 0, "y": 0, "z": 0.5},
    exits={"north": f"{R3} >= 1 and z >= 0", "south": f"{R3} >= 1"},
    expected={"mean_time": 0.25, "probability[north]": 1.5 - 0.75 / sqrt(1.25)})
add("ball with a hole", "exit", 1e-3, SPACE, {"x": 0.5, "y": 0, "z": 0}, exits={"hole": f"{R3} <= 0.01"},
    walls={"rim": f"{R3} >= 1"}, expected={"mean_time": 16 / 3 - 0.08})
add("cylinder", "exit", 1e-3, SPACE, {"x": 0, "y": 0, "z": 0}, exits={"side": f"{R2} >= 1", "lids": "abs(z) >= 1"},
    expected={"decay_rate": (jn_zeros(0, 1)[0] ** 2 + pi**2 / 4) / 2, "probability[side]": sum(
        4 / pi * (-1) ** k / (2 * k + 1) / iv(0, (k + 0.5) * pi) for k in range(20))})
add("well in a ball", "exit", 1e-3, "dx = (-x - y)*dt + 0.4*dW1; dy = (x - y)*dt + 0.4*dW2; dz = -z*dt + 0.4*dW3",
    {"x": 0, "y": 0, "z": 0}, exits={"out": f"{R3} >= 1"},
    expected={"mean_time": integral(lambda r: r * hyp1f1(1, 2.5, r * r / 0.16) / 0.24, 0, 1)})
add("gaussian in space", "density", 1e-4,
    "dx = (-x - 2*y)*dt + dW1; dy = (2*x - y + z)*dt + dW2; dz = (-y - z)*dt + dW3", {"x": 5, "y": 0, "z": 0},
    expected={"var[x]": 0.5, "var[z]": 0.5, "cov[x,y]": 0})
add("chain of filters", "density", 1e-3, "dx = -x*dt + dW; dy = (x - y)*dt; dz = (y - z)*dt",
    {"x": 0, "y": 0, "z": 0}, expected={"var[x]": 0.5, "var[y]": 0.25, "var[z]": 3 / 16, "cov[x,z]": 1 / 8})
add("uniform ball", "density", 1e-4, SPACE, {"x": 0, "y": 0, "z": 0}, walls={"rim": f"{R3} >= 1"},
    expected={"var[x]": 0.2, "cov[x,y]": 0})

# No stationary density
add("extinction", "density", 1e-4, "dx = x*(0.4 - x)*dt + x*dW", {"x": 1}, expected="x dies out.*0.1")
add("on the threshold", "density", 1e-4, "dx = x*(0.5 - x)*dt + x*dW", {"x": 1}, expected="x dies out")
add("exclusion", "density", 1e-4, "dx = x*(1 - x - 0.5*y)*dt + 0.2*x*dW1; dy = y*(1 - 1.5*x - y)*dt + 0.2*y*dW2",
    {"x": 1, "y": 1}, expected="log y falls at the mean rate 0.49")
add("either wins", "density", 1e-4, "dx = x*(1 - x - 2*y)*dt + 0.2*x*dW1; dy = y*(1 - 2*x - y)*dt + 0.2*y*dW2",
    {"x": 1, "y": 1}, expected="not unique")
add("neutral cycles", "density", 1e-4, "dx = x*(1 - y)*dt + 0.1*x*dW1; dy = y*(x - 1)*dt + 0.1*y*dW2",
    {"x": 1, "y": 2}, expected="no stationary density")
add("undamped", "density", 1e-4, "dx = v*dt; dv = -x*dt + dW", {"x": 1, "v": 0}, expected="neutral")
add("random walk", "density", 1e-4, "dx = dW", {"x": 0}, expected="x escapes")
add("weak pull", "density", 1e-4, "dx = -0.4*x/(1 + x^2)*dt + dW", {"x": 0}, expected="x escapes")
add("one state wanders", "density", 1e-4, "dx = -x*dt + dW1; dy = x*dt + dW2", ORIGIN, expected="y escapes")
add("unstable spiral", "density", 1e-4, "dx = (0.1*x - y)*dt + dW1; dy = (x + 0.1*y)*dt + dW2", ORIGIN,
    expected="escape.*rate 0.1")
add("a point", "density", 1e-4, "dx = (1 - x)*dt + 0.3*(1 - x)*dW", {"x": 0}, expected="x")
add("absorbed", "density", 1e-4, "dx = x*(1 - x/50)*dt + sqrt(x)*dW", {"x": 50}, expected="x reaches 0.*absorbing")
add("conserved", "density", 1e-4, "dx = (y - x)*dt + dW; dy = (x - y)*dt - dW", ORIGIN, expected="conserved")
add("allee effect", "density", 1e-4, "dx = x*(x - 0.3)*(1 - x)*dt + 0.1*x*dW", {"x": 1}, expected="x dies out")
add("over the hill", "density", 1e-4, "dx = (x^2 - 1)*dt + 0.3*dW", {"x": -1}, expected="x escapes")

# Time
add("relaxation", "evolve", 1e-7, "dx = -x*dt + dW", {"x": 30}, until=1.5,
    expected={"mean[x]": 30 * exp(-1.5), "var[x]": (1 - exp(-3)) / 2})
add("an instant", "evolve", 1e-6, "dx = -x*dt + dW", {"x": 1}, until=1e-6,
    expected={"mean[x]": exp(-1e-6), "var[x]": -np.expm1(-2e-6) / 2})
add("growth", "evolve", 1e-5, "dx = 0.1*x*dt + 0.3*x*dW", {"x": 1}, until=20,
    expected={"mean[x]": exp(2), "var[x]": exp(4) * (exp(1.8) - 1)})
add("seasons", "evolve", 1e-5, "dx = (sin(t) - x)*dt + 0.5*dW", {"x": 0}, until=5,
    expected={"mean[x]": (sin(5) - cos(5) + exp(-5)) / 2, "var[x]": (1 - exp(-10)) / 8})
add("rising noise", "evolve", 1e-5, "dx = t*dW", {"x": 0}, until=2, expected={"var[x]": 8 / 3})
add("given density", "evolve", 1e-6, "dx = -x*dt + dW", {"x": 2}, until=1, initial="exp(-(x - 2)^2/0.5)",
    expected={"mean[x]": 2 / e, "var[x]": 0.5 - 0.25 * exp(-2)})
add("half line", "evolve", 1e-6, "dx = dW", {"x": 1}, until=2, exits={"out": "x <= 0"},
    expected={"survival": erf(0.5), "mean[x]": 1 / erf(0.5)})
add("few survivors", "evolve", 1e-5, "dx = dW", {"x": 0.5}, until=4, exits=ENDS,
    expected={"survival": 4 / pi * exp(-2 * pi**2), "var[x]": 0.25 - 2 / pi**2})
add("dying branch", "evolve", 1e-4, "dx = -x*dt + sqrt(x)*dW", {"x": 2}, until=2, exits={"gone": "x <= 0"},
    expected={"survival": 1 - exp(-4 / (exp(2) - 1))})
add("interest rate", "evolve", 1e-5, "dx = (0.2 - x)*dt + sqrt(x)*dW", {"x": 1}, until=1,
    expected={"mean[x]": 0.2 + 0.8 / e, "var[x]": 1 / e - exp(-2) + 0.1 * (1 - 1 / e) ** 2})
add("spiral", "evolve", 1e-4, "dx = (-0.3*x - y)*dt + 0.5*dW1; dy = (x - 0.3*y)*dt + 0.5*dW2", {"x": 5, "y": 0},
    until=4, expected={"mean[x]": 5 * exp(-1.2) * cos(4), "var[y]": (1 - exp(-2.4)) / 2.4, "cov[x,y]": 0})
add("integrated noise", "evolve", 1e-4, "dx = v*dt; dv = dW", {"x": 0, "v": 1}, until=2,
    expected={"mean[x]": 2, "var[x]": 8 / 3, "cov[x,v]": 2})
add("leaving a square", "evolve", 1e-5, PLANE, {"x": 0.5, "y": 0.5}, until=0.3,
    exits=ENDS | {"others": "y <= 0 or y >= 1"},
    expected={"survival": sum(
        4 / pi * (-1) ** k / (2 * k + 1) * exp(-0.15 * ((2 * k + 1) * pi) ** 2) for k in range(9)) ** 2})
add("relaxation in space", "evolve", 1e-3, "dx = -x*dt + dW1; dy = -y*dt + dW2; dz = -z*dt + dW3",
    {"x": 1, "y": 0, "z": 0}, until=1, expected={"mean[x]": 1 / e, "var[z]": (1 - exp(-2)) / 2})
# fmt: on
