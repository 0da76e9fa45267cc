"""How often the errors of splitting cover the truth, over many seeds.

    ./run python benchmarks/splitting_coverage.py [--seeds 1000:1300] [--workers 2] [well] [routes] ...

Each error claims 99.9%. It includes a bound on the step's bias, and the standard error includes that bound's
noise, so 1.96 standard errors should cover at least 95%. The truths come from closed forms and quadrature,
and in the plane from finite elements.
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from scipy.integrate import quad
from scipy.special import erfcx

import fpsolve
from fpsolve import Problem

WELL = Problem(dx="-x*dt + sqrt(2)*dW", start={"x": 0}, exits={"top": "x >= 6"})
# A ring with two wells. The way over its upper pass is a little lower, and takes more of the paths.
ROUTES = Problem(
    dx="(4*x*(1 - x^2 - y^2) + 2.4*x*y^2)*dt + 0.33*dW1",
    dy="(4*y*(1 - x^2 - y^2) - 2.4*y*x^2 + 0.02)*dt + 0.33*dW2",
    start={"x": -1, "y": 0},
    exits={"upper": "x >= 0.7 and y >= 0", "lower": "x >= 0.7"},
)
UPHILL = Problem(dx="-14*dt + dW", start={"x": 0.1}, exits={"bottom": "x <= 0", "top": "x >= 1"})
FLANKS = Problem(dx="-x*dt + sqrt(2)*dW", start={"x": 0}, exits={"A": "x <= 0", "B": "x >= 5"})


def of_the_well() -> dict[str, float]:
    return {"mean_time": quad(lambda x: math.sqrt(math.pi / 2) * erfcx(-x / math.sqrt(2)), 0, 6)[0]}


def of_the_routes() -> dict[str, float]:
    result = fpsolve.exit(ROUTES, tol=1e-3)
    return {name: result[name].value for name in ("mean_time", "probability[upper]")}


def of_the_flanks() -> dict[str, float]:
    def scale(x: float) -> float:
        return quad(lambda y: math.exp(y * y / 2), 0, x)[0]

    duration = quad(lambda x: math.exp(-x * x / 2) * scale(x) * (1 - scale(x) / scale(5)), 0, 5)[0]
    return {"frequency[A,B]": 1 / (math.sqrt(math.tau) * scale(5)), "duration[A,B]": duration}


STUDIES: dict[str, tuple[Callable[..., fpsolve.Result], Callable[[], dict[str, float]]]] = {
    "well": (partial(fpsolve.exit, WELL), of_the_well),
    "routes": (partial(fpsolve.exit, ROUTES), of_the_routes),
    "uphill": (
        partial(fpsolve.exit, UPHILL, floor=1e-15),
        lambda: {"probability[top]": math.expm1(2.8) / math.expm1(28)},
    ),
    "flanks": (partial(fpsolve.transition, FLANKS), of_the_flanks),
}


def sample(name: str, truth: dict[str, float], seed: int) -> list[tuple[float, ...]]:
    began, result = time.process_time(), STUDIES[name][0](method="paths", tol=0.3, seed=seed, threads=1)
    standard, seconds = result.details["standard_error"], time.process_time() - began
    return [
        (result[q].value - true, result[q].error, standard[q], result.status, seconds)
        for q, true in truth.items()
    ]


def study(name: str, seeds: range, workers: int) -> None:
    truth = STUDIES[name][1]()
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        rows = np.transpose(list(pool.map(partial(sample, name, truth), seeds)), (1, 2, 0))
    for (quantity, true), (misses, errors, standard_errors, statuses, seconds) in zip(
        truth.items(), rows, strict=True
    ):
        print(
            f"{name:7}{quantity:19}{true:10.4g}: covered in {(abs(misses) <= errors).sum()} of {len(seeds)}, "
            f"by 1.96 standard errors in {(abs(misses) <= 1.96 * standard_errors).mean():.1%}; "
            f"largest miss {abs(misses / errors).max():.2f} of the error; "
            f"mean miss {misses.mean() / true:+.2%} ± {misses.std() / true / math.sqrt(len(seeds)):.2%}; "
            f"status 1 in {statuses.sum():.0f}; median {np.median(seconds):.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(STUDIES))
    parser.add_argument("--seeds", type=lambda text: range(*map(int, text.split(":"))), default="1000:1300")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    for name in arguments.names:
        study(name, arguments.seeds, arguments.workers)
