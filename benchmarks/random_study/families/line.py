"""Any model of one state: Feller's test says what exists, and the scale and speed measures give the rest."""

from dataclasses import replace

import numpy as np
import sympy as sp
from numpy.random import Generator

from ..formulas import (
    COMPLEMENT,
    LIMITS,
    LINE,
    POSITIVE,
    UNIT,
    Z,
    fraction,
    pick,
    require,
    size,
    stratonovich_correction,
)
from ..model import Model
from ..oracles.scale_speed import BARRIER, Diffusion
from ..views import image, some_warp
from .terms import drift_terms, noise_shape, rate_shape, some_observable, some_point

SIDES = ("low", "high")
DOMAINS = (LINE, LINE, POSITIVE, POSITIVE, POSITIVE, POSITIVE, UNIT)


def beyond(z: sp.Expr, side: int, limit: sp.Expr) -> sp.Basic:
    return (sp.Le, sp.Ge)[side](z, limit)


def some_diffusion(rng: Generator, z: sp.Symbol, domain: str) -> tuple[Diffusion, sp.Expr]:
    """A diffusion on its whole domain, and its noise."""
    shape = noise_shape(rng, z, domain)
    strength = size(rng, 5, 40) if rng.random() < 0.12 else 1
    terms = [] if rng.random() < 0.04 else drift_terms(rng, z, domain, shape)
    # Round numbers bring exact ties, such as Feller's condition met with equality.
    if rng.random() < 0.15:
        drift, noise = (
            sp.Add(*(fraction(rng, "1/2 1 2") * t for t in terms)),
            fraction(rng, "1/2 1 2") * shape,
        )
    else:
        drift, noise = (
            sp.Add(*(strength * size(rng, 0.3, 3) * t for t in terms)),
            size(rng, 0.25, 1.6) * shape,
        )
    return Diffusion(z, domain, drift, noise**2, LIMITS[domain], some_point(rng, domain)), noise


def _written(rng: Generator) -> tuple[Diffusion, Model]:
    """A diffusion and its model: in Itô's form, in Stratonovich's, or as a table of events."""
    z, domain, form = Z[0], pick(rng, DOMAINS), rng.random()
    if form < 0.1:
        step = fraction(rng, "1/2 1/5 1/10 1/20 1/50")
        signs = [1, -1, pick(rng, (-1, 1))][: rng.integers(2, 4)]
        events = [(size(rng, 0.3, 3) * rate_shape(rng, z) / step, [sign * step]) for sign in signs]
        drift, variance = (sum(rate * change[0] ** k for rate, change in events) for k in (1, 2))
        line = Diffusion(z, POSITIVE, drift, variance, LIMITS[POSITIVE], some_point(rng, POSITIVE))
        return line, Model([POSITIVE], sp.zeros(1, 1), sp.zeros(1, 0), [line.origin], events, warps=[""])
    line, noise = some_diffusion(rng, z, domain)
    model = Model([domain], sp.Matrix([line.drift]), sp.Matrix([noise]), [line.origin])
    model.warps = [some_warp(rng, domain)]
    if form < 0.22:
        model.stratonovich = True
        line = replace(line, drift=line.drift + stratonovich_correction(model.noise)[0])
    return line, model


def cut(rng: Generator, line: Diffusion, share: float) -> Diffusion:
    """Ends the interval at an ordinary point, on each side with the probability `share`."""
    limits = list(line.limits)
    for side in (0, 1):
        if rng.random() < share:
            step = size(rng, 0.2, 2.5)
            if limits[side].is_infinite:
                limits[side] = line.origin + (2 * side - 1) * step
            else:
                limits[side] += (line.origin - limits[side]) * size(rng, 0.02, 0.8)
    return replace(line, limits=tuple(limits))


def _reflect(rng: Generator, line: Diffusion, model: Model, side: int) -> None:
    """A wall, unless the noise vanishes there and the drift itself turns paths back."""
    end, limit = line.ends[side], line.limits[side]
    require(image(line.domain, model.warps[0], limit).is_finite)
    silent = end.tail and line.variance.subs({line.z: limit, COMPLEMENT[line.z]: 1 - limit}) == 0
    turned = silent and end.outward_drift.is_finite and end.outward_drift < 0
    if not turned or model.warps[0] or rng.random() < 0.3:
        model.walls[f"{SIDES[side]}_wall"] = beyond(line.z, side, limit)


def _trap(line: Diffusion, model: Model, side: int) -> None:
    """An end of Feller's exit kind holds the paths only if the formulas do not carry them on."""
    require(line.limits[side].is_finite and line.ends[side].outward_drift == 0 and not model.warps[0])


def in_sight(line: Diffusion) -> bool:
    """Whether most of the mass lies within a dozen e-folds of the origin."""
    rays = line.rays[0]
    masses = [ray.panels.weights * ray.slowness * np.exp(ray.potential) for ray in rays]
    near = sum(mass[ray.panels.points < 12].sum() for mass, ray in zip(masses, rays, strict=True))
    return bool(near > sum(mass.sum() for mass in masses) / 2)


def why_no_density(line: Diffusion) -> str:
    reasons = {"exit": "absorbed or explodes", "attracting": "transient or extinct", "null": "null recurrent"}
    found = [kind for kind in reasons if kind in (end.kind for end in line.ends)]
    for end, ray in zip(line.ends, line.rays[0] if found else (), strict=False):
        require(end.finite_speed or ray.potential[ray.panels.points < 12].min() > -BARRIER)
        require(end.kind not in ("exit", "attracting") or ray.potential.min() > -BARRIER)
    return reasons[found[0]] if found else ""


def _stationary(rng: Generator, exists: bool) -> tuple[Diffusion, Model]:
    line, model = _written(rng)
    line = cut(rng, line, 0.1)
    require(all(end.finite_speed for end in line.ends) == exists)
    for side, end in enumerate(line.ends):
        if end.reached and end.finite_speed:
            _reflect(rng, line, model, side)
        elif end.reached and line.limits[side].is_finite:
            _trap(line, model, side)
        elif end.reached:
            require(not model.warps[0])
    model.notes = ["/".join(end.kind for end in line.ends)]
    return line, model


def line_density(rng: Generator, n: int) -> Model:
    line, model = _stationary(rng, exists=True)
    require(in_sight(line))
    model.law, start = line.law(), some_point(rng, line.domain)
    if line.limits[0] < start < line.limits[1]:
        model.start = [start]
    if rng.random() < 0.3:
        model.observables = pick(rng, [{"f": some_observable(rng, line.z)}, {"below": line.z < line.origin}])
    return model


def heavy_tail(rng: Generator, n: int) -> Model:
    """A density with fewer than five moments, on both sides of having a mean and a variance."""
    z, domain = Z[0], pick(rng, (LINE, POSITIVE, POSITIVE))
    level, moments = size(rng, 0.4, 1.5), size(rng, 0.6, 5)
    if domain == LINE:
        power = fraction(rng, "0 1/4 1/2 1/2 3/4")
        noise, balance, other = (
            (1 + z**2) ** power,
            z * (1 + z**2) ** (2 * power - 1),
            (1 + z**2) ** (2 * power - 1),
        )
        power *= 2
    else:
        power = fraction(rng, "1/2 3/4 1 1 1 5/4 3/2")
        noise, balance, other = (
            z**power,
            z ** (2 * power - 1),
            z ** (2 * power - 1 - fraction(rng, "1/2 1 1")),
        )
    drift = size(rng, 0.3, 3) * other - (moments + 1 - 2 * power) * level**2 / 2 * balance
    line = Diffusion(z, domain, drift, (level * noise) ** 2, LIMITS[domain], some_point(rng, domain))
    require(all(end.kind == "repelling" for end in line.ends) and in_sight(line))
    model = Model([domain], sp.Matrix([drift]), sp.Matrix([level * noise]), [line.origin], law=line.law())
    return replace(model, warps=[some_warp(rng, domain, 0.1)], notes=[f"moments below {float(moments)}"])


def line_no_density(rng: Generator, n: int) -> Model:
    line, model = _stationary(rng, exists=False)
    model.absent = why_no_density(line)
    return model


def passage(line: Diffusion, exits: list[bool], f: sp.Expr | None = None) -> dict:
    """The truths of `exit`, given which ends are exits. Any other end of finite speed reflects."""
    ends = line.ends
    taken = [named and end.reached for named, end in zip(exits, ends, strict=True)]
    final = [t or (end.attracts and not end.finite_speed) for t, end in zip(taken, ends, strict=True)]
    shares = line.shares() if all(final) else [1.0, 1.0]
    truths = {
        f"probability[{SIDES[side]}]": shares[side] if taken[side] else 0 for side in (0, 1) if exits[side]
    }
    others = [end for end, t in zip(ends, taken, strict=True) if not t]
    if final != taken or not any(taken):
        # A chance of never leaving that rounding would hide is no fair question.
        require(all(np.min(shares[side]) > 1e-9 for side in (0, 1) if not taken[side]))
        return truths | {"mean_time": np.inf, "std_time": np.inf, "decay_rate": 0}
    if not all(end.finite_speed for end in others):
        return truths | {"mean_time": np.inf, "std_time": np.inf}
    mean, variance = line.gathered(sp.S.One, taken)
    require(np.isfinite(mean).all())
    finite = all(end.finite_time_variance for end in others)
    require(not finite or np.isfinite(variance).all())
    truths |= {"mean_time": mean, "std_time": np.sqrt(variance) if finite else np.inf}
    return truths | ({"integral[f]": line.gathered(f, taken)[0]} if f else {})


def _leaving(rng: Generator, finite: bool) -> Model:
    line, model = _written(rng)
    line = cut(rng, line, 0.4)
    exits = []
    for side, end in enumerate(line.ends):
        visible = bool(image(line.domain, model.warps[0], line.limits[side]).is_finite)
        exits.append(visible and rng.random() < (0.85 if end.reached else 0 if finite else 0.5))
        if exits[side]:
            model.exits[SIDES[side]] = beyond(line.z, side, line.limits[side])
        elif end.reached and end.finite_speed:
            _reflect(rng, line, model, side)
        elif end.reached:
            _trap(line, model, side)
    usual = [end.reached if named else end.finite_speed for named, end in zip(exits, line.ends, strict=True)]
    require(any(exits) and all(usual) == finite)
    if finite and rng.random() < 0.3:
        model.observables = {"f": some_observable(rng, line.z)}
    model.truths = passage(line, exits, model.observables.get("f"))
    if not any(named and end.reached for named, end in zip(exits, line.ends, strict=True)):
        model.absent = "no exit can be reached"
    model.notes = ["/".join(end.kind for end in line.ends)]
    return model


def line_exit(rng: Generator, n: int) -> Model:
    return _leaving(rng, finite=True)


def line_no_exit(rng: Generator, n: int) -> Model:
    """An exit that is never reached, paths that may never leave, or an infinite mean time."""
    return _leaving(rng, finite=False)
