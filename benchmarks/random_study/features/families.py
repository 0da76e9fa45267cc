"""One or more families for each feature."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy as sp
from numpy.random import Generator
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import norm

from ..formulas import TIME, Z, matrix, pick, require, signed, size, uniform
from .oracles import Line, LinearMoments, between_bounds, function, on_a_torus
from .spec import REGIME, Spec

u, v = Z[:2]
COUNT = sp.Symbol("n")
RESOLUTIONS = 70, 100  # of a line


def _paired(runs: list[dict[str, float]]) -> dict[str, object]:
    """Without the times given an exit that paths hardly take."""
    rare = [
        name.replace("probability", "mean_time")
        for name, p in runs[1].items()
        if "probability" in name and p < 0.02
    ]
    return {name: (runs[0][name], runs[1][name]) for name in runs[0] if name not in rare}


def _waves(rng: Generator, angle: sp.Expr, bound: float) -> sp.Expr:
    return sum(
        uniform(rng, -bound, bound) * sp.sin(k * angle + uniform(rng, 0, 6))
        for k in range(1, pick(rng, (2, 3, 4)))
    )


def phases(rng: Generator, n: int) -> Spec:
    """Angles under a tilt, with harmonics in the drift and the noise, on any interval of 2π."""
    drift = [uniform(rng, -1.5, 1.5) + _waves(rng, z, 1.2) + (n - 1) * _waves(rng, u - v, 0.6) for z in Z[:n]]
    noise = sp.diag(*(size(rng, 0.3 * n, 2) * (1 + uniform(rng, 0, 0.4) * sp.cos(z)) for z in Z[:n]))
    spec = Spec("density", drift, noise, {z: uniform(rng, -9, 9) for z in Z[:n]})
    spec.periodic = {
        i: (low := pick(rng, (0, -sp.pi, uniform(rng, -5, 5))), low + 2 * sp.pi) for i in range(n)
    }
    spec.observables, runs = {"wave": sp.cos(u), "other": sp.sin(Z[n - 1] + 1) ** 2}, []
    for count in (101, 151) if n == 1 else (33, 41):
        points, masses = on_a_torus(spec, count)
        formulas = {f"mean[{name}]": f for name, f in spec.observables.items()}
        for i, state in enumerate("xy"[:n]):
            formulas[name := f"velocity[{state}]"] = drift[i]
            sizes = (
                abs(function(f, *Z[:n])(*points)) @ masses
                for f in (drift[i] / 10, noise[i, i] ** 2 / (4 * sp.pi))
            )
            spec.scales[name] = max(sizes)
        runs.append({name: function(f, *Z[:n])(*points) @ masses for name, f in formulas.items()})
    spec.scales["mean[wave]"] = abs(np.cos(points[0])) @ masses
    return replace(spec, truths=_paired(runs))


def seasons(rng: Generator, n: int) -> Spec:
    """A linear state, or a population whose mean follows from that of its growth rate, under a season."""
    speed, force, pull, level = signed(rng, 0.3, 6), size(rng, 0.2, 2), size(rng, 0.3, 3), size(rng, 0.2, 1)
    spec = Spec(
        "density",
        [force * sp.cos(v) - pull * u, speed],
        sp.Matrix([level, 0]),
        {u: sp.S.One, v: uniform(rng, 0, 6)},
    )
    spec.periodic, spec.truths = {1: (0, 2 * sp.pi)}, {"velocity[y]": speed, "mean[y]": np.pi}
    if rng.random() < 0.5:
        spec.observables = {"square": u**2, "lead": 1 + u * sp.cos(v)}
        spec.truths["mean[square]"] = level**2 / (2 * pull) + force**2 / (2 * (pull**2 + speed**2))
        spec.truths["mean[lead]"] = 1 + force * pull / (2 * (pull**2 + speed**2))
        return spec
    growth = pick(rng, (1, 1, 1, -1)) * size(rng, 0.3, 1.5)
    require(force < 3 * abs(speed))
    spec.drift[0], spec.noise = u * (growth + level**2 / 2 + force * sp.cos(v) - u), sp.Matrix([level * u, 0])
    spec.curves = False
    return (
        replace(spec, truths=spec.truths | {"mean[x]": growth})
        if growth > 0
        else replace(spec, truths={}, absent="x dies out")
    )


def _coefficients(rng: Generator) -> tuple[sp.Expr, sp.Expr]:
    drift = uniform(rng, -1, 1) + uniform(rng, -2, 0.5) * u + uniform(rng, -1, 1) * sp.sin(2 * u)
    return drift, size(rng, 0.4, 1.5) * (1 + uniform(rng, 0, 0.3) * sp.cos(u))


def _beside(rng: Generator, spec: Spec, n: int) -> Spec:
    """With a second state that the first drives, and that changes none of the truths."""
    if n == 1:
        return spec
    drift, noise = [*spec.drift, size(rng, 0.5, 2) * (u - v)], sp.diag(spec.noise, size(rng, 0.4, 1.2))
    return replace(spec, drift=drift, noise=noise, start=spec.start | {v: uniform(rng, -1, 1)})


def killing(rng: Generator, n: int) -> Spec:
    """An interval whose ends are exits or walls, with an exit at a rate. It gives the time by way out too."""
    (drift, level), ends = _coefficients(rng), (-size(rng, 0.5, 2), size(rng, 0.5, 2))
    rate = size(rng, 0.05, 5) * pick(rng, (1, u**2, sp.exp(2 * u), 1 + sp.sin(3 * u)))
    walls, start, runs = [rng.random() < 0.3 for _ in ends], uniform(rng, -0.4, 0.4), []
    bounds = {name: (0, side, end) for name, side, end in zip(("low", "high"), (-1, 1), ends, strict=True)}
    spec = Spec(
        "exit", [drift], sp.Matrix([level]), {u: start}, exits={"killed": rate}, observables={"square": u**2}
    )
    for (name, bound), is_wall in zip(bounds.items(), walls, strict=True):
        (spec.walls if is_wall else spec.exits)[name] = bound
    for line in (Line(drift, level**2, rate, ends, walls, count) for count in RESOLUTIONS):
        time = line.solve(1)
        mean, square = line.at(time, start), line.at(line.solve(2 * time), start)
        runs.append({"mean_time": mean, "std_time": np.sqrt(square - mean**2)})
        runs[-1]["integral[square]"] = line.at(line.solve(line.x**2), start)
        for name in spec.exits:
            share = line.solve(line.killing * (name == "killed"), (name == "low", name == "high"))
            runs[-1][f"probability[{name}]"] = line.at(share, start)
            runs[-1][f"mean_time[{name}]"] = line.at(line.solve(share), start) / line.at(share, start)
    return _beside(rng, replace(spec, truths=_paired(runs)), n)


def resets(rng: Generator, n: int) -> Spec:
    """Back to one point, on reaching a threshold or at a rate as well, and perhaps after a pause there.

    By renewal, each mean is an integral until the first jump over the mean time to it.
    """
    (drift, level), ends = _coefficients(rng), (-size(rng, 1, 3), size(rng, 0.5, 1.5))
    home, rate = uniform(rng, -0.8, 0.3), pick(rng, (0, 0, 1, u**2)) * size(rng, 0.1, 3)
    pause, runs = pick(rng, (0, 0, 1)) * size(rng, 0.1, 2), []
    to, moving = ({u: home, REGIME: 1}, 1 - REGIME) if pause else ({u: home}, 1)
    spec = Spec(
        "density", [moving * drift], sp.Matrix([moving * level]), {u: home} | ({REGIME: 0} if pause else {})
    )
    spec.walls, spec.observables = {"floor": (0, -1, ends[0])}, {"square": u**2, "wave": 2 + sp.sin(2 * u)}
    spec.jumps = {"fire": ((0, 1, ends[1]), to)} | ({"restart": (moving * rate, to)} if rate else {})
    spec.jumps |= {"recover": (REGIME / pause, {REGIME: 0})} if pause else {}
    for line in (Line(drift, level**2, rate, ends, (True, False), count) for count in RESOLUTIONS):
        cycle = line.at(line.solve(1), home) + float(pause)
        require(cycle < 300)
        runs.append({"rate[fire]": line.at(line.solve(0, (0, 1)), home) / cycle})
        for name, f in spec.observables.items():
            gathered = line.at(line.solve(function(f, u)(line.x)), home) + float(pause * f.subs(u, home))
            runs[-1][f"mean[{name}]"] = gathered / cycle
    return _beside(rng, replace(spec, truths=_paired(runs), notes=["pause"] * bool(pause)), n)


def _linear(rng: Generator, n: int, question: str, regimes: int, maps: int) -> Spec:
    """A linear model whose regimes switch in a ring, and which jumps by affine maps."""
    states, share = sp.Matrix(Z[:n]), REGIME / max(regimes - 1, 1) * int(regimes > 1)
    slopes = matrix(rng, n, n, 0.3) - size(rng, 0.6, 2) * (1 + uniform(rng, -0.5, 1) * share) * sp.eye(n)
    drift = slopes * states + matrix(rng, n, 1, 1) + share * matrix(rng, n, 1, 2)
    noise = sp.diag(*(size(rng, 0.4, 1.2) for _ in range(n))) * (1 + uniform(rng, -0.4, 0.8) * share)
    spec = Spec(question, list(drift), noise, {z: uniform(rng, -1, 1) for z in Z[:n]})
    if regimes > 1:
        pace, spec.start[REGIME] = size(rng, 0.1, 10), int(rng.integers(regimes))
        spec.jumps["onward"] = pace * (regimes - 1 - REGIME), {REGIME: REGIME + 1}
        spec.jumps["back"] = pace * size(rng, 0.3, 3) * REGIME, {REGIME: 0}
    for k in range(maps):
        moved = [z for z in Z[:n] if z == u or rng.random() < 0.5]
        to = {z: pick(rng, (0, 1, 1, uniform(rng, -0.8, 0.9))) * z + signed(rng, 0.2, 1.5) for z in moved}
        spec.jumps[f"kick{k}"] = size(rng, 0.1, 3) * (1 + share), to
    spec.observables = {"square": u**2, "mixed": (u - Z[n - 1] / 2 + share + 1) ** 2}
    spec.notes = [f"{regimes} regimes"] * (regimes > 1) + [f"{maps} maps"] * bool(maps)
    return spec


def _answered(rng: Generator, spec: Spec, regimes: int) -> Spec:
    """For `exit` and `evolve`, with exits at rates that depend on the regime."""
    own = REGIME * int(regimes > 1)
    if spec.question == "exit" or (spec.question == "evolve" and rng.random() < 0.5):
        spec.exits = {
            "first": size(rng, 0.1, 1) + 0 * own,
            "second": size(rng, 0.1, 1) * (own + sp.Rational(1, 5)),
        }
    require(LinearMoments(replace(spec, exits={}), regimes, 4).slowest_decay > 0.02)
    moments = LinearMoments(spec, regimes)
    if spec.question == "exit":
        spent = np.linalg.solve(-moments.generator.T, moments.start)
        aged, mean = np.linalg.solve(-moments.generator.T, spent), spent @ moments.of(1)
        truths = {"mean_time": mean, "std_time": np.sqrt(2 * aged @ moments.of(1) - mean**2)}
        truths |= {f"integral[{name}]": spent @ moments.of(f) for name, f in spec.observables.items()}
        for name, rate in spec.exits.items():
            truths[f"probability[{name}]"] = spent @ moments.of(rate)
            truths[f"mean_time[{name}]"] = aged @ moments.of(rate) / (spent @ moments.of(rate))
        return replace(spec, truths=_paired([truths, truths]))
    if spec.question == "density":
        law = moments.stationary()
        spec.truths = {f"rate[{name}]": law @ moments.of(rate) for name, (rate, _) in spec.jumps.items()}
    else:
        spec.until = size(rng, 0.5, 3)
        law = expm(moments.generator.T * float(spec.until)) @ moments.start
        spec.truths = {"survival": law @ moments.of(1)}
    formulas = spec.observables | ({"r": REGIME} if regimes > 1 else {})
    spec.truths |= {
        f"mean[{name}]": law @ moments.of(f) / (law @ moments.of(1)) for name, f in formulas.items()
    }
    return spec


QUESTIONS = "density", "density", "exit", "evolve"


def regimes(rng: Generator, n: int) -> Spec:
    count, question = pick(rng, (2, 2, 3, 4)[: 5 - n]), pick(rng, QUESTIONS[: 4 if n < 3 else 2])
    return _answered(rng, _linear(rng, n, question, count, pick(rng, (0, 0, int(n < 3)))), count)


def kicks(rng: Generator, n: int) -> Spec:
    return _answered(rng, _linear(rng, n, pick(rng, QUESTIONS), 1, pick(rng, (1, 1, 2))), 1)


def catastrophes(rng: Generator, n: int) -> Spec:
    """Logistic growth, whose mean and variance follow from E L log x = E L x = 0. It may die out."""
    growth, level, rate, kept = (
        size(rng, 0.5, 3),
        size(rng, 0.15, 0.8),
        size(rng, 0.05, 3),
        uniform(rng, 0.1, 0.9),
    )
    mean = float(growth - level**2 / 2 + rate * sp.log(kept))
    require(abs(mean) > 0.15 * growth)
    spec = Spec("density", [u * (growth - u)], sp.Matrix([level * u]), {u: size(rng, 0.1, 2)}, curves=False)
    spec.jumps = {"crash": (rate, {u: kept * u})}
    truths = {"mean[x]": mean, "var[x]": mean * (growth - rate * (1 - kept) - mean), "rate[crash]": rate}
    return _beside(rng, replace(spec, truths=truths) if mean > 0 else replace(spec, absent="x dies out"), n)


def counts(rng: Generator, n: int) -> Spec:
    """An epidemic among a few, by its master equation: until it ends, or at a time, or with arrivals."""
    total, question = int(rng.integers(5, 40)), pick(rng, QUESTIONS[1:])
    arrivals, start = size(rng, 0.05, 2) * int(question != "exit"), int(rng.integers(1, total))
    up, down = (total - COUNT) * (arrivals + size(rng, 0.3, 1.5) * COUNT) / total, COUNT
    spec = Spec(question, [], sp.zeros(0, 0), {COUNT: start})
    spec.jumps = {"catch": (up, {COUNT: COUNT + 1}), "heal": (down, {COUNT: COUNT - 1})}
    values = np.arange(total + 1.0)
    rates = np.diag(function(up, COUNT)(values[:-1]), 1) + np.diag(values[1:], -1)
    rates -= np.diag(rates.sum(axis=1))
    if question == "exit":
        times = np.linalg.solve(-rates[1:, 1:], np.ones(total))
        mean, square = times[start - 1], np.linalg.solve(-rates[1:, 1:], 2 * times)[start - 1]
        require(mean < 100)
        spec.exits = {"over": (COUNT, -1, 0)}
        return replace(spec, truths={"mean_time": mean, "std_time": np.sqrt(square - mean**2)})
    spec.until = size(rng, 0.3, 3) if question == "evolve" else None
    law = expm(rates * float(spec.until or 1e4))[start]
    spec.truths = {"mean[n]": law @ values, "var[n]": law @ values**2 - (law @ values) ** 2}
    return replace(spec, truths=spec.truths | ({} if spec.until else {"rate[heal]": law @ values}))


def moving_bounds(rng: Generator, n: int) -> Spec:
    """A decision under forcing or a growing gain, between bounds that close in, sway or stay."""
    (drift, level), pace = _coefficients(rng), size(rng, 0.3, 2)
    closing = 1 - uniform(rng, 0.2, 0.7) * pick(rng, (1 - sp.exp(-pace * TIME), TIME / (TIME + 1 / pace), 0))
    shift, gain = pick(rng, (0, 0, sp.sin(pace * TIME) / 4)), pick(rng, (1, 1, 2 - sp.exp(-pace * TIME)))
    drift += pick(rng, (0, 1)) * uniform(rng, -1, 1) * sp.cos(2 * pace * TIME)
    bounds = {
        name: (0, side, shift + side * size(rng, 0.6, 1.2) * closing)
        for name, side in (("no", -1), ("yes", 1))
    }
    spec = Spec("exit", [gain * drift], sp.Matrix([gain * level]), {u: uniform(rng, -0.4, 0.4)}, exits=bounds)
    require(any(sp.sympify(f).has(TIME) for f in (closing, shift, gain, drift)))
    line = Line(
        drift.subs(TIME, 0), level**2, 0, [bound[2].subs(TIME, 0) for bound in bounds.values()], (0, 0), 40
    )
    require((longest := line.solve(1).max()) < 2)
    runs = [between_bounds(spec, longest * spans, count) for spans, count in ((40, 26), (60, 34))]
    return replace(
        spec, truths=_paired(runs), scales=dict.fromkeys(map("probability[{}]".format, bounds), 1e-3)
    )


def chase(rng: Generator, n: int) -> Spec:
    """Brownian motion and a bound, on a clock that may run unevenly. The law is that of the images."""
    gap, speed, level = size(rng, 0.5, 2), size(rng, 0.4, 2), size(rng, 0.5, 1.5)
    clock, own = pick(rng, (TIME, TIME + TIME**2 / 4, TIME + sp.sin(TIME) / 2)), uniform(rng, -1, 1)
    spec = Spec(
        pick(rng, ("exit", "evolve")),
        [(speed + own) * clock.diff(TIME)],
        sp.Matrix([level * sp.sqrt(clock.diff(TIME))]),
        {u: sp.S.Zero},
    )
    spec.exits, spec.curves, elapsed = {"caught": (0, 1, gap + own * clock)}, False, function(clock, TIME)
    a, b, image = float(gap), float(speed), float(2 * gap * speed / level**2)

    def moment(t: float, power: int) -> float:
        """Of the distance to the bound, over the survivors."""
        spread = float(level) * np.sqrt(s := elapsed(t))
        centres = np.array([a, -a]) - b * s
        shares, heights = (np.exp(f(centres / spread) + [0, image]) for f in (norm.logcdf, norm.logpdf))
        return float([1, -1] @ (centres * shares + spread * heights if power else shares))

    if spec.question == "evolve":
        spec.until = size(rng, 0.3, 2)
        survival = moment(until := float(spec.until), 0)
        require(survival > 0.01)
        spec.truths = {
            "survival": survival,
            "mean[x]": a + float(own) * elapsed(until) - moment(until, 1) / survival,
        }
        spec.scales = {"mean[x]": 0.2 * float(level) * np.sqrt(min(until, 1))}  # below the deviation
        return _beside(rng, spec, n)
    spans = np.r_[0, 2.0 ** np.arange(-6, 13)]
    mean, half = (
        sum(
            quad(lambda t, k=k: t**k * moment(t, 0), *span, epsabs=1e-13, limit=500)[0]
            for span in zip(spans, spans[1:], strict=False)
        )
        for k in (0, 1)
    )
    require(mean < 5 and level**2 < 8 * speed**2)
    return replace(
        spec, truths={"mean_time": mean, "std_time": np.sqrt(2 * half - mean**2), "mean_time[caught]": mean}
    )
