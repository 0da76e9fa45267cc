"""How often the paths' error covers the truth, over many seeds.

    ./run python benchmarks/paths_coverage.py [--seeds 1000] [exit] [density] [evolve] [sampling] ...

The first three choose their own steps, paths and burn-in, and claim at least 99.9%. `sampling` has no
step bias, so its standard errors must be exact: 1.96 of them should cover 95%. Those named `controls-...`
are stationary laws at a tolerance that brings in control variates.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import quad

import fpsolve
from fpsolve import Problem

INTERVAL = Problem(dx="dW", start={"x": 0.3}, exits={"left": "x <= 0", "right": "x >= 1"})
LOGISTIC = Problem(dx="x*(0.6 - x)*dt + 0.4*x*dW", start={"x": 0.5}, observables={"scarce": "x < 0.2"})
GROWTH = Problem(dx="0.1*x*dt + 0.2*x*dW", start={"x": 1})
RELAXING = Problem(dx="-x*dt + dW", start={"x": 1})
STUDIES = {
    "exit": (
        partial(fpsolve.exit, INTERVAL, tol=0.1),
        {"mean_time": 0.21, "std_time": 0.201494416796, "probability[right]": 0.3},
    ),
    "density": (
        partial(fpsolve.density, LOGISTIC, tol=0.1),
        {"mean[x]": 0.52, "var[x]": 0.0416, "mean[scarce]": 0.024806866676},
    ),
    "evolve": (
        partial(fpsolve.evolve, RELAXING, times=[1], tol=0.05),
        {"mean[x]": math.exp(-1), "var[x]": -math.expm1(-2) / 2},
    ),
    # In the logarithm the coefficients are constant, and one step is exact.
    "sampling": (
        partial(fpsolve.evolve, GROWTH, times=[1], paths=20_000, dt=1),
        {"mean[x]": math.exp(0.1), "var[x]": math.exp(0.2) * math.expm1(0.04)},
    ),
}


def on_a_line(potential: Callable[[float], float]) -> dict[str, float]:
    """The moments of the density exp(-potential)."""
    mass, first, second = (
        quad(lambda x, k=k: x**k * math.exp(-potential(x)), -12, 12, points=[0, 5], epsabs=1e-13)[0]
        for k in range(3)
    )
    return {"mean[x]": first / mass, "var[x]": second / mass - (first / mass) ** 2}


def controlled(tol: float = 3e-3, **tables: Any) -> Callable[..., fpsolve.Result]:
    return partial(fpsolve.density, Problem(**tables), tol=tol, max_steps=2e8)


QUARTIC = on_a_line(lambda x: x**4 / 4 - x**2 / 2)
STUDIES |= {
    "controls-logistic": (
        controlled(dx="x*(0.6 - x)*dt + 0.4*x*dW", start={"x": 0.5}),
        {"mean[x]": 0.52, "var[x]": 0.0416},
    ),
    # Student's law with 7 degrees of freedom, under which x² has no fourth moment.
    "controls-tail": (
        controlled(8e-3, dx="-3*x*dt + sqrt(1 + x^2)*dW", start={"x": 0}),
        {"mean[x]": 0, "var[x]": 0.2},
    ),
    "controls-root": (
        controlled(dx="(1 - x)*dt + sqrt(x)*dW", start={"x": 1}),
        {"mean[x]": 1, "var[x]": 0.5},
    ),
    # Linear wherever most paths go, with a shelf beyond four deviations that the controls cannot know.
    "controls-shelf": (
        controlled(1e-3, dx="(-x - 12*(x - 5)*exp(-2*(x - 5)^2))*dt + sqrt(2)*dW", start={"x": 0}),
        on_a_line(lambda x: x**2 / 2 - 3 * math.exp(-2 * (x - 5) ** 2)),
    ),
    "controls-wells": (
        controlled(dx="v*dt", dv="(x - x^3 - v)*dt + sqrt(2)*dW", start={"x": 1, "v": 0}),
        QUARTIC | {"var[v]": 1, "cov[x,v]": 0},
    ),
}


def study(name: str, seeds: int) -> None:
    ask, truth = STUDIES[name]
    rows = []
    for seed in range(seeds):
        result = ask(method="paths", seed=seed, threads=1)
        standard = result.details["standard_error"]
        rows.append(
            [(abs(result[q].value - true), result[q].error, standard[q]) for q, true in truth.items()]
        )
    for quantity, (misses, errors, standard_errors) in zip(truth, np.transpose(rows, (1, 2, 0)), strict=True):
        print(
            f"{name:18}{quantity:19} covered in {(misses <= errors).sum()} of {seeds}, "
            f"by 1.96 standard errors in {(misses <= 1.96 * standard_errors).mean():.1%}; "
            f"largest miss {(misses / errors).max():.2f} of the error, {np.isinf(errors).sum()} infinite"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(STUDIES))
    parser.add_argument("--seeds", type=int, default=1000)
    arguments = parser.parse_args()
    for name in arguments.names:
        study(name, arguments.seeds)
