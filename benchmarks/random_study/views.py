"""The same process in other coordinates, by Itô's formula."""

from dataclasses import replace
from typing import NamedTuple

import sympy as sp
from numpy.random import Generator

from .formulas import (
    COMPLEMENT,
    HALF,
    LINE,
    POSITIVE,
    UNIT,
    Z,
    generator,
    matrix,
    pick,
    require,
    signed,
    size,
    stratonovich_correction,
    times,
)
from .model import Model
from .oracles.asymptotics import approach, leading

z, rest = Z[0], COMPLEMENT[Z[0]]
# Positive, so that powers of powers combine. `y` stands for 1 - x.
x, y, real = sp.Dummy(positive=True), sp.Dummy(positive=True), sp.Dummy(real=True)


class Warp(NamedTuple):
    """A map x(z) of one state on to `domain`: with dx/dz, and with z and its relatives, in terms of x."""

    domain: str
    forward: sp.Expr
    slope: sp.Expr
    inverse: dict[sp.Expr, sp.Expr]
    increasing: bool = True


def _power(p: sp.Rational) -> Warp:
    return Warp(POSITIVE, z**p, p * x ** (1 - 1 / p), {z: x ** (1 / p)}, bool(p > 0))


WARPS = {
    LINE: {
        "exp": Warp(POSITIVE, sp.exp(z), x, {z: sp.log(x)}),
        "sinh": Warp(LINE, sp.sinh(z), sp.sqrt(1 + real**2), {z: sp.asinh(real)}),
        "asinh": Warp(LINE, sp.asinh(z), 1 / sp.cosh(real), {1 + z**2: sp.cosh(real) ** 2, z: sp.sinh(real)}),
        "logistic": Warp(UNIT, 1 / (1 + sp.exp(-z)), x * y, {z: sp.log(x / y)}),
    },
    POSITIVE: {
        **{f"power {p}": _power(sp.Rational(p)) for p in ("1/2", "2/3", "3/2", "2", "3", "-1")},
        "log": Warp(LINE, sp.log(z), sp.exp(-real), {z: sp.exp(real)}),
        "saturation": Warp(UNIT, z / (1 + z), y**2, {1 + z: 1 / y, z: x / y}),
    },
    UNIT: {"odds": Warp(POSITIVE, z / rest, (1 + x) ** 2, {z: x / (1 + x), rest: 1 / (1 + x)})},
}
WARPED_SHARE = 0.3


def some_warp(rng: Generator, domain: str, share: float = WARPED_SHARE) -> str:
    return pick(rng, list(WARPS[domain])) if rng.random() < share else ""


def image(domain: str, name: str, point: sp.Expr) -> sp.Expr:
    if not name:
        return point
    forward = WARPS[domain][name].forward
    if point.is_infinite or (domain != LINE and point == 0) or (domain == UNIT and point == 1):
        return leading(forward, approach(z, point)).limit
    return forward.xreplace({z: point, rest: 1 - point})


def substituted(model: Model, changes: dict[sp.Expr, sp.Expr]) -> Model:
    tables = {
        key: {name: formula.xreplace(changes) for name, formula in getattr(model, key).items()}
        for key in ("exits", "walls", "observables")
    }
    events = [(rate.xreplace(changes), change) for rate, change in model.events]
    return replace(
        model,
        drift=model.drift.xreplace(changes),
        noise=model.noise.xreplace(changes),
        events=events,
        **tables,
    )


def is_bound(condition: sp.Basic, state: sp.Symbol) -> bool:
    return bool(condition.is_Relational and condition.lhs == state and condition.rhs.is_number)


def warped(model: Model, i: int, name: str) -> tuple[Model, sp.Expr]:
    """The model with a new state in the place of the i-th, and the new state in terms of the old."""
    warp, own = WARPS[model.domains[i]][name], {z: Z[i], rest: COMPLEMENT[Z[i]]}
    changes = {old.xreplace(own): new for old, new in warp.inverse.items()}
    for formula in (*model.exits.values(), *model.walls.values(), *model.observables.values()):
        for bound in (c for c in formula.atoms(sp.Rel) if is_bound(c, Z[i])):
            level = image(model.domains[i], name, bound.rhs)
            require(level.is_finite)
            changes[bound] = (bound if warp.increasing else bound.reversed).func(Z[i], level)
    new = substituted(model, changes)
    drift, noise = new.drift.as_mutable(), new.noise.as_mutable()
    drift[i] = times(warp.slope, drift[i])
    if not model.stratonovich:
        bend = warp.slope.diff(x) - warp.slope.diff(y) + warp.slope.diff(real)
        drift[i] += times(warp.slope * bend / 2, sum(entry**2 for entry in noise[i, :]))
    noise[i, :] *= warp.slope
    start, domains = list(model.start), list(model.domains)
    start[i], domains[i] = image(domains[i], name, start[i]), warp.domain
    new = replace(new, drift=drift, noise=noise, start=start, domains=domains)
    return substituted(new, {x: Z[i], real: Z[i], y: COMPLEMENT[Z[i]]}), warp.forward.xreplace(own)


def in_stratonovich_form(model: Model) -> Model:
    return replace(model, drift=model.drift - stratonovich_correction(model.noise), stratonovich=True)


class Bend(NamedTuple):
    """A map that mixes the states. The inverse is written in the same symbols."""

    name: str
    forward: sp.Matrix
    inverse: sp.Matrix


def some_bend(rng: Generator, model: Model) -> Bend:
    n = len(model.start)
    states = sp.Matrix(Z[:n])
    if n == 1 or not model.bends or model.events or rng.random() < 0.55:
        return Bend("", states, states)
    if set(model.domains) == {LINE} and rng.random() < 0.3:
        mixing = sp.eye(n) + matrix(rng, n, n, 0.6)
        require(abs(mixing.det()) > HALF)
        return Bend("mixed", mixing * states, mixing.inv() * states)
    i, j = map(int, rng.permutation(n)[:2])
    forward, inverse = states.copy(), states.copy()
    if model.domains[j] == LINE:
        shift = signed(rng, 0.2, 1) * pick(rng, [Z[i], Z[i] ** 2, sp.tanh(Z[i]), sp.sqrt(1 + Z[i] ** 2)])
        forward[j], inverse[j] = Z[j] + shift, Z[j] - shift
        return Bend("sheared", forward, inverse)
    if model.domains[j] == POSITIVE:
        factor = 1 + size(rng, 0.2, 0.7) * sp.tanh(Z[i])
        forward[j], inverse[j] = Z[j] * factor, Z[j] / factor
        return Bend("stretched", forward, inverse)
    return Bend("", states, states)


def bent(model: Model, bend: Bend) -> Model:
    """The changes of the new states, still written in the old ones."""
    if not bend.name:
        return model
    jacobian = bend.forward.jacobian(Z[: len(model.start)])
    if model.stratonovich:
        drift = jacobian * model.drift
    else:
        drift = sp.Matrix([generator(model.drift, model.noise, f) for f in bend.forward])
    start = list(bend.forward.xreplace(dict(zip(Z, model.start, strict=False))))
    return replace(model, drift=drift, noise=jacobian * model.noise, start=start)
