"""Models whose law, or some of whose means, are known at any time."""

import numpy as np
import sympy as sp
from numpy.random import Generator

from ..formulas import LINE, POSITIVE, TIME, UNIT, Z, fraction, matrix, pick, require, signed, size, uniform
from ..model import Model
from ..oracles import transitions
from ..oracles.laws import Product, gaussian
from ..views import in_stratonovich_form, some_warp
from .exits import strains
from .line import SIDES
from .terms import noise_shape, some_observable, some_point

# Below this survival the image series cancels, and only the shares are judged.
FEW_SURVIVORS = 1e-5


def linear_drift(
    rng: Generator, slopes: sp.Matrix, offset: sp.Matrix, start: list[sp.Expr], until: sp.Expr
) -> tuple[sp.Matrix, np.ndarray]:
    """The drift, now and then with a forcing smaller than its offset, and the mean at the end."""
    wave, pace = offset * pick(rng, (0, 0, 0, uniform(rng, 0.2, 0.5))), size(rng, 1, 6)
    vectors = [np.array(vector, float).ravel() for vector in (offset, wave, start)]
    mean = transitions.linear_mean(
        np.array(slopes, float), *vectors[:2], float(pace), vectors[2], float(until)
    )
    return slopes * sp.Matrix(Z[: len(start)]) + offset + wave * sp.sin(pace * TIME), mean


def gaussian_in_time(rng: Generator, n: int) -> Model:
    """Linear models, stable or not. Their views include geometric Brownian motion and Gompertz growth."""
    slopes = pick(rng, (0, 1, 1, 1)) * (matrix(rng, n, n, 1) - size(rng, 0.2, 1.5) * sp.eye(n))
    noise = matrix(rng, n, n - (n > 1 and rng.random() < 0.25), 1)
    start, until = list(matrix(rng, n, 1, 1.5)), size(rng, 0.2, 3)
    covariance = transitions.linear_covariance(np.array(slopes, float), np.array(noise, float), float(until))
    require(
        np.linalg.eigvalsh(covariance)[0] > max(0.01, np.trace(covariance) / 30) and np.trace(covariance) < 4
    )
    drift, mean = linear_drift(rng, slopes, matrix(rng, n, 1, 1), start, until)
    model = Model([LINE] * n, drift, noise, start, until=until, law=gaussian(mean, covariance))
    model.warps, model.stratonovich = [some_warp(rng, LINE, 0.6 / n) for _ in start], rng.random() < 0.2
    return model


def bessel(rng: Generator, n: int) -> Model:
    """Feller's square-root process. Its powers include Bessel's, constant elasticity and the 3/2 model."""
    z, level, start, until = Z[0], size(rng, 0.4, 1.5), size(rng, 0.2, 3), size(rng, 0.2, 4)
    growth, kind = (
        pick(rng, (0, 1, 1)) * uniform(rng, -1.5, 0.4),
        pick(rng, ("kept", "kept", "killed", "elastic")),
    )
    if kind == "elastic":
        power = fraction(rng, "2/3 3/2 2 3")
        warp, shape = f"power {power}", 1 - power
    else:
        warp = some_warp(rng, POSITIVE, 0.4)
        shape = size(rng, 0.2, 6) if kind == "kept" else pick(rng, (0, uniform(rng, -1, 0.8)))
    inflow, killed = shape * level**2 / 2, kind != "kept"
    law, survival, lost = transitions.square_root(
        z, inflow, growth, level**2, float(start), float(until), killed
    )
    drift, noise = sp.Matrix([inflow + growth * z]), sp.Matrix([level * sp.sqrt(z)])
    model = Model([POSITIVE], drift, noise, [start], until=until, law=law, warps=[warp], notes=[kind])
    if killed:
        model.exits, model.truths = {"low": z <= 0}, {"survival": survival, "probability[low]": lost}
    elif shape < 1 and warp:
        model.walls = {"low_wall": z <= 0}
    elif shape >= 1 and warp in ("", "power 2", "power 3") and rng.random() < 0.2:
        model.exits, model.truths = {"low": z <= 0}, {"survival": 1.0, "probability[low]": 0}
    if rng.random() < 0.25:
        model.observables = {"f": some_observable(rng, z)}
    return _beside_another(rng, model, n)


def first_passage(rng: Generator, n: int) -> Model:
    """Brownian motion with a drift, until it meets one level or either of two."""
    z, drift, start, until = Z[0], uniform(rng, -1.5, 1.5), size(rng, 0.2, 1.5), size(rng, 0.1, 3)
    width = start + size(rng, 0.3, 2) if rng.random() < 0.5 else sp.oo
    if width.is_finite and rng.random() < 0.1:
        until = size(rng, 8 * width**2, 15 * width**2)
    law, survival, shares = transitions.brownian(z, float(drift), float(start), float(width), float(until))
    model = Model(
        [LINE], sp.Matrix([drift]), sp.Matrix([1]), [start], until=until, warps=[some_warp(rng, LINE, 0.6)]
    )
    model.exits = {"low": z <= 0} | ({"high": z >= width} if width.is_finite else {})
    model.truths = {f"probability[{side}]": share for side, share in zip(SIDES, shares, strict=False)}
    if survival[1] > FEW_SURVIVORS:
        model.law, model.truths["survival"] = law, survival
    return _beside_another(rng, model, n)


def _beside_another(rng: Generator, model: Model, n: int) -> Model:
    """In the plane, adds an independent Ornstein-Uhlenbeck state, for a bent view to mix in."""
    if n == 1:
        return model
    rate, level, start, until = (
        size(rng, 0.3, 2),
        size(rng, 0.5, 1.2),
        uniform(rng, -1, 1),
        float(model.until),
    )
    model.drift, model.noise = model.drift.col_join(sp.Matrix([-rate * Z[1]])), sp.diag(model.noise, level)
    model.domains, model.start, model.warps = (
        [*model.domains, LINE],
        [*model.start, start],
        [*model.warps, ""],
    )
    if model.law:
        variance = transitions.linear_covariance(
            np.array([[-rate]], float), np.array([[level]], float), until
        )
        other = gaussian(np.array([float(start * sp.exp(-rate * until))]), variance, Z[1:])
        model.law = Product([model.law, other])
    return model


def branching(rng: Generator, n: int) -> Model:
    """The share of paths on which all strains are gone by a time, and the survivors' mean total."""
    births, deaths, until = size(rng, 0.2, 1), size(rng, 0.3, 1.2), size(rng, 0.5, 3)
    model = strains(rng, n, births, deaths)
    total = float(sum(model.start))
    law, survival, lost = transitions.square_root(
        Z[0], sp.S.Zero, births - deaths, births + deaths, total, float(until), killed=True
    )
    model.until, model.observables = until, {"total": sum(Z[:n])}
    model.truths = {"survival": survival, "probability[low]": lost, "mean[total]": law.mean(Z[0])}
    return model


def martingale(rng: Generator, n: int) -> Model:
    """A linear drift with any noise that grows at most linearly: the mean follows the drift alone."""
    domain, until = pick(rng, (LINE, POSITIVE, POSITIVE)), size(rng, 0.2, 2)
    shapes = [noise_shape(rng, z, domain) for z in Z[:n]]
    for z, shape in zip(Z, shapes, strict=False):
        require(not shape.has((1 + z**2) ** sp.Rational(3, 4)))
        require(
            domain == LINE
            or not (shape == 1 or (shape.is_Pow and shape.base == z and not 0.5 <= shape.exp <= 1))
        )
    slopes = matrix(rng, n, n, 0.5).applyfunc(abs) - size(rng, 0.3, 2) * sp.eye(n)
    offset, start = sp.Matrix([size(rng, 0.7, 2) for _ in shapes]), [size(rng, 0.3, 2) for _ in shapes]
    drift, mean = linear_drift(rng, slopes, offset, start, until)
    noise = sp.diag(*(size(rng, 0.25, 0.8) * shape for shape in shapes))
    model = Model([domain] * n, drift, noise, start, until=until, observables={"f": sum(Z[:n])})
    # These views keep every moment finite.
    model.warps = [pick(rng, ("", "", "asinh" if domain == LINE else "power 1/2")) for _ in start]
    model.truths = {"mean[f]": mean.sum()}
    return in_stratonovich_form(model) if rng.random() < 0.15 else model


def _polynomial(rng: Generator, n: int, until: sp.Expr) -> Model:
    """Pearson's diffusions, each driven by the one before: the equations of the first two moments close."""
    domains, drift, noise = [], sp.zeros(n, 1), sp.zeros(n, n)
    for i, z in enumerate(Z[:n]):
        domain, rate, level = (
            pick(rng, (LINE, POSITIVE, POSITIVE, UNIT)),
            size(rng, 0.5, 2),
            size(rng, 0.3, 1),
        )
        shapes = {
            LINE: [1, sp.sqrt(1 + z**2)],
            POSITIVE: [sp.sqrt(z), sp.sqrt(z), z, sp.sqrt(z + z**2)],
            UNIT: [sp.sqrt(z * (1 - z))],
        }
        drift[i], noise[i, i] = rate * (some_point(rng, domain) - z), level * pick(rng, shapes[domain])
        if i and domain == LINE:
            drift[i] += signed(rng, 0.3, 1) * Z[i - 1]
            if domains[-1] == POSITIVE:
                noise[i, i] = level * sp.sqrt(Z[i - 1])
        elif i and domain == POSITIVE and domains[-1] != LINE:
            drift[i] += size(rng, 0.3, 1) * Z[i - 1]
        domains.append(domain)
    start = [some_point(rng, domain) for domain in domains]
    law = transitions.Quadratics(drift, noise, start, float(until))
    until = until if until.is_finite else None
    return Model(domains, drift, noise, start, until=until, law=law, warps=[""] * n, bends=False)


def pearson_in_time(rng: Generator, n: int) -> Model:
    return _polynomial(rng, n, size(rng, 0.2, 3))


def pearson(rng: Generator, n: int) -> Model:
    return _polynomial(rng, n, sp.oo)
