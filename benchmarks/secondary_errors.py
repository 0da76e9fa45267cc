"""Do the errors that no tolerance binds cover? Those of fields, marginals, quantiles, modes and curves.

Solves random problems with closed forms: as asked, with too little to work with, and by paths.
Usage: secondary_errors.py [--first SEED] [--count N] [--paths]. Each miss is printed with its seed.
"""

from __future__ import annotations

import argparse
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import linalg, optimize, stats

import fpsolve
from fpsolve._arrays import Array

REFERENCE_ACCURACY = 1e-11
LEVELS = np.array([0.001, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.999])
SETTINGS = ("tolerance", "budget", "mesh size", "degree")
type Comparison = tuple[str, ArrayLike, ArrayLike, ArrayLike]  # a kind; values, their errors, the truths


@dataclass
class Case:
    question: str
    tables: dict[str, Any]
    compare: Callable[[fpsolve.Result], Iterator[Comparison]]
    options: dict[str, Any] = field(default_factory=dict)


def numbers(result: fpsolve.Result, truths: dict[str, float]) -> Iterator[Comparison]:
    for name in truths.keys() & result.keys():
        yield f"quantities, status {result.status}", result[name].value, result[name].error, truths[name]


def curves(result: fpsolve.Result, truths: Callable[[float], dict[str, float]]) -> Iterator[Comparison]:
    rows = [truths(t) for t in result.arrays["times"]]
    yield from numbers(result, rows[-1])
    for name in rows[0]:
        found = result.arrays[f"curve:{name}"], result.arrays[f"curve_error:{name}"]
        yield "curves", *found, [row[name] for row in rows]


def marginal(
    result: fpsolve.Result, state: str, law: Any, which: float | None = None
) -> Iterator[Comparison]:
    found, x = result.marginal(state, which), law.ppf(LEVELS)
    yield "marginal density", found(x), found.error(x), law.pdf(x)
    yield "cdf", found.cdf(x), found.cdf_error(x), LEVELS
    yield "quantiles", found.quantiles(LEVELS), found.quantile_errors(LEVELS), x


def density(
    result: fpsolve.Result, x: Array, truths: Array, mode: ArrayLike | None, which: float | None = None
) -> Iterator[Comparison]:
    if result.field_names:
        yield "density at points", result(x, which), result.error_at(x, which), truths
        for found in result.modes(which)[: mode is not None]:
            yield "modes", found.point, found.error, mode  # type: ignore[misc]


def on_a_line(
    result: fpsolve.Result, law: Any, mode: float | None, t: float | None = None
) -> Iterator[Comparison]:
    yield from marginal(result, "x", law, t)
    yield from density(result, law.ppf(LEVELS), law.pdf(law.ppf(LEVELS)), mode, t)


def stationary(rng: Generator) -> Case:
    """Pearson's diffusions, and the logistic equation."""
    a, b, c = 10 ** rng.uniform(-0.8, 1.3, 3)
    equation, law, mode = [
        (f"({b} - x)*dt + sqrt({2 * a})*dW", stats.norm(b, a**0.5), b),
        (f"x*({a + 1} - {b}*x)*dt + sqrt(2)*x*dW", stats.gamma(a, scale=1 / b), max(a - 1, 0) / b),
        (f"({a} - {b}*x)*dt + sqrt(2*x)*dW", stats.gamma(a, scale=1 / b), max(a - 1, 0) / b),
        (f"({b} - {a + 2}*x)*dt + sqrt(2)*x*dW", stats.invgamma(a + 3, scale=b), b / (a + 4)),
        (f"-{a + 2}*x*dt + sqrt(2*({a + 3} + x^2))*dW", stats.t(a + 3), 0.0),
        (
            f"({a}*(1 - x) - {c}*x)*dt + sqrt(2*x*(1 - x))*dW",
            stats.beta(a, c),
            (a - 1) / (a + c - 2) if min(a, c) > 1 else None,
        ),
    ][rng.integers(6)]

    def compare(result: fpsolve.Result) -> Iterator[Comparison]:
        yield from numbers(result, {"mean[x]": law.mean(), "var[x]": law.var()})
        yield from on_a_line(result, law, mode)

    return Case("density", {"dx": equation, "start": {"x": float(law.ppf(rng.uniform(0.2, 0.8)))}}, compare)


def in_time(rng: Generator) -> Case:
    """Ornstein and Uhlenbeck's process, the geometric Brownian motion and Feller's square-root process."""
    kind, until = rng.integers(3), 10 ** rng.uniform(-1, 0.7)
    k, m, start, s = *10 ** rng.uniform(-0.5, 0.5, 3), rng.uniform(0.1, 0.6)
    equation = [
        f"{k}*({m} - x)*dt + {s}*dW",
        f"{k - 1}*x*dt + {s}*x*dW",
        f"{k}*({m} - x)*dt + {s}*sqrt(x)*dW",
    ]

    def law(t: float) -> Any:
        decay = math.exp(-k * t)
        if kind == 0:
            return stats.norm(m + (start - m) * decay, s * math.sqrt((1 - decay**2) / (2 * k)))
        if kind == 1:
            return stats.lognorm(s * math.sqrt(t), scale=start * math.exp((k - 1 - s * s / 2) * t))
        scale = s * s * (1 - decay) / (4 * k)
        return stats.ncx2(4 * k * m / s**2, start * decay / scale, scale=scale)

    def compare(result: fpsolve.Result) -> Iterator[Comparison]:
        yield from curves(result, lambda t: {"mean[x]": law(t).mean(), "var[x]": law(t).var()})
        for t in [None, *(result.arrays["times"][[0, 4]] if result.field_names else ())]:
            now = law(t or until)
            yield from on_a_line(
                result, now, [now.mean(), now.median() ** 3 / now.mean() ** 2, None][kind], t
            )

    return Case("evolve", {"dx": equation[kind], "start": {"x": start}}, compare, {"until": until})


def linear_plane(rng: Generator) -> Case:
    """A normal law, at rest or in time."""
    matrix, noise = rng.normal(size=(2, 2)), np.eye(2) + 0.3 * rng.normal(size=(2, 2))
    matrix -= (np.linalg.eigvals(matrix).real.max() + rng.uniform(0.3, 1.5)) * np.eye(2)
    start, until = rng.normal(size=2), rng.uniform(0.3, 2) if rng.random() < 0.4 else None
    at_rest = linalg.solve_continuous_lyapunov(matrix, -noise @ noise.T)

    def law(t: float | None) -> tuple[Array, Array]:
        flow = linalg.expm(matrix * t) if t else np.zeros((2, 2))
        return flow @ start, at_rest - flow @ at_rest @ flow.T

    def moments(t: float | None) -> dict[str, float]:
        mean, covariance = law(t)
        names = "mean[x]", "mean[y]", "var[x]", "var[y]", "cov[x,y]"
        return dict(zip(names, [*mean, *np.diag(covariance), covariance[0, 1]], strict=True))

    def compare(result: fpsolve.Result) -> Iterator[Comparison]:
        yield from curves(result, moments) if until else numbers(result, moments(None))
        mean, covariance = law(until)
        yield from marginal(result, "y", stats.norm(mean[1], covariance[1, 1] ** 0.5))
        points = rng.multivariate_normal(mean, 2 * covariance, 20)
        yield from density(result, points, stats.multivariate_normal(mean, covariance).pdf(points), mean)

    tables = {
        f"d{x}": f"({a}*x + {b}*y)*dt + {c}*dW1 + {d}*dW2"
        for x, (a, b), (c, d) in zip("xy", matrix, noise, strict=True)
    }
    tables |= {"start": dict(zip("xy", start.tolist(), strict=True))}  # type: ignore[dict-item]
    return Case("evolve", tables, compare, {"until": until}) if until else Case("density", tables, compare)


def gamma_plane(rng: Generator) -> Case:
    """Lotka-Volterra with a product of Gamma laws of mean one."""
    a, b, c = *10 ** rng.uniform(0.1, 1.5, 2), rng.uniform(-2, 2)
    laws = stats.gamma(a, scale=1 / a), stats.gamma(b, scale=1 / b)

    def compare(result: fpsolve.Result) -> Iterator[Comparison]:
        yield from numbers(
            result, {"mean[x]": 1, "mean[y]": 1, "var[x]": 1 / a, "var[y]": 1 / b, "cov[x,y]": 0}
        )
        yield from marginal(result, "x", laws[0])
        x, y = (law.ppf(rng.uniform(0.001, 0.999, 20)) for law in laws)
        yield from density(result, np.c_[x, y], laws[0].pdf(x) * laws[1].pdf(y), [1 - 1 / a, 1 - 1 / b])

    dx = f"x*({1 / a} + 1 - x + {c / a}*(1 - y))*dt + sqrt({2 / a})*x*dW1"
    dy = f"y*({1 / b} + 1 - y - {c / b}*(1 - x))*dt + sqrt({2 / b})*y*dW2"
    return Case("density", {"dx": dx, "dy": dy, "start": {"x": 1, "y": 1}}, compare)


def exit_time_quantiles(result: fpsolve.Result, survival: Callable[[float], float]) -> Iterator[Comparison]:
    for level, time, error in result.arrays["exit_quantiles"]:
        exact = optimize.brentq(lambda t: 1 - survival(t) - level, 1e-5, 1e3, xtol=1e-15)  # noqa: B023
        yield "quantiles of the exit time", time, error, exact


def interval_in_time(rng: Generator) -> Case:
    """A drift and a unit noise in (0, 1), by the sine series."""
    drift, start, until = rng.uniform(-4, 4), rng.uniform(0.03, 0.97), 10 ** rng.uniform(-1.3, 0.2)
    waves = np.pi * np.arange(1, 3000)
    rates, signs = (waves**2 + drift**2) / 2, -np.cos(waves)
    weights = 2 * np.sin(waves * start) * math.exp(-drift * start)
    lower, upper = weights * waves / (2 * rates), weights * waves / (2 * rates) * signs * math.exp(drift)
    ever = math.expm1(-2 * drift * start) / math.expm1(-2 * drift)
    nodes, masses = np.polynomial.legendre.leggauss(200)
    x, shapes = (nodes + 1) / 2, np.sin(np.outer((nodes + 1) / 2, waves))

    def survival(t: float) -> float:
        return float((lower + upper) @ np.exp(-rates * t))

    def truths(t: float) -> dict[str, float]:
        law = masses / 2 * np.exp(drift * x) * (shapes @ (weights * np.exp(-rates * t))) / survival(t)
        shares = {"survival": survival(t), "probability[high]": ever - upper @ np.exp(-rates * t)}
        return shares | {"mean[x]": law @ x, "var[x]": law @ (x - law @ x) ** 2}

    def compare(result: fpsolve.Result) -> Iterator[Comparison]:
        yield from curves(result, truths)
        yield from exit_time_quantiles(result, survival)

    tables = {"dx": f"{drift}*dt + dW", "start": {"x": start}, "exits": {"low": "x <= 0", "high": "x >= 1"}}
    return Case("evolve", tables, compare, {"until": until})


def passage_in_time(rng: Generator) -> Case:
    """The inverse Gaussian law, as the time at which a geometric Brownian motion falls to one."""
    drift, height, until = *10 ** rng.uniform(-0.7, 0.4, 2), 10 ** rng.uniform(-0.5, 0.7)
    law = stats.invgauss(1 / (drift * height), scale=height**2)

    def compare(result: fpsolve.Result) -> Iterator[Comparison]:
        yield from curves(result, lambda t: {"survival": law.sf(t), "probability[low]": law.cdf(t)})
        yield from exit_time_quantiles(result, law.sf)

    tables = {
        "dx": f"{0.02 - 0.2 * drift}*x*dt + 0.2*x*dW",
        "start": {"x": math.exp(0.2 * height)},
        "exits": {"low": "x <= 1"},
    }
    return Case("evolve", tables, compare, {"until": until})


def interval(rng: Generator) -> Case:
    """The exit of a drift and a unit noise from (0, 1), seen through x = sinh(c y)."""
    drift, start, c = (
        rng.choice([-1, 1]) * 10 ** rng.uniform(-0.5, 1.2),
        rng.uniform(0.03, 0.97),
        rng.uniform(1, 4),
    )

    def high(y: Array) -> Array:
        return np.expm1(-2 * drift * y) / math.expm1(-2 * drift)

    def low(y: Array) -> Array:
        return np.expm1(2 * drift * (1 - y)) / math.expm1(2 * drift)

    def compare(result: fpsolve.Result) -> Iterator[Comparison]:
        y = np.append(rng.uniform(0, 1, 12), start)
        truths = {
            "mean_time": (high(y) - y) / drift,
            "probability[high]": high(y),
            "probability[low]": low(y),
        }
        yield from numbers(result, {name: values[-1] for name, values in truths.items()})
        if result.field_names:
            x, spread = np.sinh(c * y), -math.expm1(-2 * drift) / drift * np.exp(2 * drift * y)
            truths["occupation"] = spread * high(np.minimum(y, start)) * low(np.maximum(y, start))
            truths["occupation"] /= c * np.cosh(c * y)
            for name, values in truths.items():
                yield "fields of exit at points", result(x, name), result.error_at(x, name), values

    tables = {
        "dx": f"({c * drift}*sqrt(1 + x^2) + {c * c / 2}*x)*dt + {c}*sqrt(1 + x^2)*dW",
        "start": {"x": math.sinh(c * start)},
        "exits": {"low": "x <= 0", "high": f"x >= {math.sinh(c)}"},
    }
    return Case("exit", tables, compare)


def annulus(rng: Generator) -> Case:
    """Brownian motion between two circles."""
    inner = rng.uniform(0.1, 0.6)
    radii, angles = rng.uniform(inner + 0.02, 0.98, 13), rng.uniform(0, 2 * np.pi, 13)
    points, outward = (
        np.c_[radii * np.cos(angles), radii * np.sin(angles)],
        1 - np.log(radii) / math.log(inner),
    )
    truths = {"probability[out]": outward, "mean_time": (1 - radii**2 - (1 - inner**2) * (1 - outward)) / 2}

    def compare(result: fpsolve.Result) -> Iterator[Comparison]:
        yield from numbers(result, {name: values[0] for name, values in truths.items()})
        for name, values in truths.items() if result.field_names else ():
            yield "fields of exit at points", result(points, name), result.error_at(points, name), values

    exits = {"in": f"x^2 + y^2 <= {inner**2}", "out": "x^2 + y^2 >= 1"}
    start = dict(zip("xy", points[0].tolist(), strict=True))
    return Case("exit", {"dx": "dW1", "dy": "dW2", "start": start, "exits": exits}, compare)


FAMILIES = (
    *(stationary, stationary, stationary, in_time, in_time, interval_in_time, passage_in_time),
    *(interval, linear_plane, gamma_plane, annulus),
)


def draw(seed: int, paths: bool = False) -> tuple[Case, dict[str, Any]]:
    rng = np.random.default_rng(seed)
    case, setting = FAMILIES[seed % len(FAMILIES)](rng), SETTINGS[seed % len(SETTINGS)]
    plane = len(case.tables["start"]) > 1
    options: dict[str, Any] = {"tol": 10 ** -rng.uniform(1.5, 4 if plane else 6)}
    if paths:
        options = {"method": "paths", "seed": seed, "tol": 0.1}
    elif setting == "budget":
        options = {"tol": 1e-8, "max_unknowns": int(10 ** rng.uniform(*((3, 3.8) if plane else (1.6, 2.4))))}
    elif setting == "mesh size":
        options |= {"mesh_size": rng.uniform(0.08 if plane else 0.03, 0.4), "degree": int(rng.integers(2, 7))}
    elif setting == "degree":
        options |= {"degree": int(rng.integers(2, 4)), "max_unknowns": 5000 if plane else 500}
    return case, case.options | options


def trial(seed: int, paths: bool = False) -> dict[str, Array]:
    """By kind, the true errors over the reported ones. They are NaN where the reported one is infinite."""
    case, options = draw(seed, paths)
    result, ratios = (
        getattr(fpsolve, case.question)(fpsolve.Problem(**case.tables), **options),
        defaultdict(list),
    )
    for kind, *columns in case.compare(result):
        values, errors, truths = (np.ravel(column).astype(float) for column in columns)
        with np.errstate(all="ignore"):
            misses = np.abs(values - truths) - REFERENCE_ACCURACY * np.maximum(np.abs(truths), 0.1)
            shortfalls = np.where(misses <= 0, 0, np.nan_to_num(misses / errors, nan=np.inf))
        ratios[kind] += np.where(np.isinf(errors), np.nan, shortfalls).tolist()
    return {kind: np.array(found) for kind, found in ratios.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=440)
    parser.add_argument("--paths", action="store_true")
    arguments, ratios = parser.parse_args(), defaultdict(list)
    for seed in range(arguments.first, arguments.first + arguments.count):
        label = f"seed {seed}, {FAMILIES[seed % len(FAMILIES)].__name__}, {SETTINGS[seed % len(SETTINGS)]}"
        try:
            found = trial(seed, arguments.paths)
        except fpsolve.FpsolveError as error:
            print(f"{label}: {error}", flush=True)
            continue
        for kind, row in found.items():
            ratios[kind] += row.tolist()
        if misses := [f"{kind} {np.nanmax(row):.3g}" for kind, row in found.items() if (row > 1).any()]:
            print(f"{label}: {'; '.join(misses)}", flush=True)
    print("| Errors of | Count | Infinite | Missed | Largest true/reported | Median reported/true |")
    print("|---|---|---|---|---|---|")
    for kind, row in ((kind, np.array(ratios[kind])) for kind in sorted(ratios)):
        sizes = f"{np.nanmax(row):.2g} | {1 / np.median(row[row > 0]):.0f}"
        print(f"| {kind} | {len(row)} | {np.isnan(row).mean():.1%} | {(row > 1).sum()} | {sizes} |")


if __name__ == "__main__":
    main()
