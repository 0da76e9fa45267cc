"""Stationary laws of several states, and models that have none."""

from itertools import combinations

import numpy as np
import sympy as sp
from numpy.random import Generator
from scipy.linalg import solve_continuous_lyapunov

from ..formulas import (
    HALF,
    LIMITS,
    LINE,
    POSITIVE,
    Z,
    fraction,
    generator,
    matrix,
    pick,
    require,
    signed,
    size,
    times,
    uniform,
    until_found,
)
from ..model import Model
from ..oracles.laws import Product, gaussian, revolved
from ..oracles.scale_speed import Diffusion
from ..views import in_stratonovich_form
from .line import DOMAINS, SIDES, beyond, in_sight, some_diffusion, why_no_density
from .terms import some_point


def skew(rng: Generator, n: int, bound: float) -> sp.Matrix:
    half = matrix(rng, n, n, bound / 2)
    return half - half.T


def starts(rng: Generator, domains: list[str]) -> list[sp.Expr]:
    return [some_point(rng, domain) for domain in domains]


def linear(rng: Generator, n: int) -> Model:
    """An Ornstein-Uhlenbeck process, perhaps with fewer noises than states: the Lyapunov equation."""
    slopes = matrix(rng, n, n, 1.5) - size(rng, 0.3, 2) * sp.eye(n)
    noise, mean = matrix(rng, n, int(rng.integers(max(1, n - 1), n + 1)), 1.2), matrix(rng, n, 1, 2)
    a, s = np.array(slopes, float), np.array(noise, float)
    require(np.linalg.eigvals(a).real.max() < -0.2)
    covariance = solve_continuous_lyapunov(a, -s @ s.T)
    require(np.linalg.eigvalsh(covariance)[0] > max(1e-3, np.trace(covariance) / 100))
    law = gaussian(np.array(mean, float).ravel(), covariance)
    return Model([LINE] * n, slopes * (sp.Matrix(Z[:n]) - mean), noise, starts(rng, [LINE] * n), law=law)


def gamma(rng: Generator, n: int) -> Model:
    """Lotka-Volterra with θ_i A_ij + θ_j A_ji = 0, whose law is a product of Gamma laws of rates θ."""
    states, means = sp.Matrix(Z[:n]), [size(rng, 0.5, 2) for _ in range(n)]
    rates = [size(rng, {1: 0.2, 2: 1, 3: 5}[n], 100) for _ in range(n)]
    levels = [size(rng, np.sqrt(1 / float(rate)), np.sqrt(4 / float(rate))) for rate in rates]
    crowding = sp.diag(*(rate * level**2 / 2 for rate, level in zip(rates, levels, strict=True)))
    crowding += skew(rng, n, 1.5) * sp.diag(*rates) * size(rng, 0.9 / max(rates), 1 / max(rates))
    growth = crowding * (sp.Matrix(means) - states) + sp.Matrix([level**2 / 2 for level in levels])
    slopes = [(rates[i] * means[i] - 1) / Z[i] - rates[i] for i in range(n)]
    laws = [
        Diffusion(Z[i], POSITIVE, slopes[i], sp.Integer(2), LIMITS[POSITIVE], means[i]).law()
        for i in range(n)
    ]
    noise, start = sp.diag(*levels) * sp.diag(*states), starts(rng, [POSITIVE] * n)
    return Model([POSITIVE] * n, sp.diag(*states) * growth, noise, start, law=Product(laws))


def well(rng: Generator, z: sp.Symbol) -> sp.Expr:
    """U' for a potential with one well or several, and with tails from quartic to logarithmic."""
    return pick(
        rng,
        [
            size(rng, 0.5, 4) * z,
            size(rng, 0.5, 2) * z**3 + uniform(rng, -3, 2) * z + uniform(rng, -0.5, 0.5),
            size(rng, 0.5, 2) * z**3 + uniform(rng, -3, 2) * z,
            size(rng, 0.7, 2) * z + signed(rng, 0.5, 2) * sp.sin(2 * z),
            size(rng, 2, 5) * sp.tanh(z) + uniform(rng, -1, 1),
            size(rng, 1, 3) * z * (1 + z**2) ** fraction(rng, "-1/3 -1/4 1/4"),
            size(rng, 4, 12) * z / (1 + z**2),
        ],
    )


def gibbs(rng: Generator, n: int) -> Model:
    """The density e^-U, from the drift -(D + Q)∇U + ∇·(D + Q), with D = σσᵀ/2 and Q antisymmetric.

    D and Q are bounded, so nothing explodes. Where a state has no noise, Q passes it on from one that has.
    """
    slopes, turning = sp.Matrix([well(rng, z) for z in Z[:n]]), skew(rng, n, 2)
    noise, limits = sp.diag(*(size(rng, 0.7, 2) for _ in range(n))), [LIMITS[LINE]] * n
    kind = pick(rng, ("plain", "shared", "varying", "kinetic", "stiff", "walled"))
    if kind == "shared":
        noise = noise.row_join(matrix(rng, n, 1, 1))
    elif kind == "varying":
        noise[0, 0] *= 1 + size(rng, 0.2, 0.6) * pick(rng, (sp.sin, sp.tanh))(pick(rng, Z[:n]))
        turning *= 1 + 1 / (1 + pick(rng, Z[:n]) ** 2)
    elif kind == "kinetic":
        slopes[1], noise = size(rng, 0.5, 2) * Z[1], noise[:, 1:]
        require(abs(turning[0, 1]) > HALF)
    elif kind == "stiff":
        slopes[1] = size(rng, 5, 40) * Z[1]
    elif kind == "walled":
        # Without Q there is no flux, so a wall only cuts the density off.
        noise, turning = noise.row_join(matrix(rng, n, 1, 1)), sp.zeros(n, n)
        limits = [(-size(rng, 0.3, 2), pick(rng, (sp.oo, size(rng, 0.3, 2)))) for _ in range(n)]
    mobility = noise * noise.T / 2 + turning
    drift = sp.Matrix(
        [sum(mobility[i, j].diff(Z[j]) - mobility[i, j] * slopes[j] for j in range(n)) for i in range(n)]
    )
    law = Product(
        [Diffusion(Z[i], LINE, -slopes[i], sp.Integer(2), limits[i], sp.S.Zero).law() for i in range(n)]
    )
    model = Model([LINE] * n, drift, noise, starts(rng, [LINE] * n), law=law, notes=[kind])
    for i, side in np.ndindex(n, 2):
        if limits[i][side].is_finite:
            model.walls[f"{SIDES[side]}{i + 1}"] = beyond(Z[i], side, limits[i][side])
            model.start[i] = uniform(rng, -0.25, 0.25)
    return in_stratonovich_form(model) if rng.random() < 0.2 else model


def cycle(rng: Generator, n: int) -> Model:
    """Hopf's normal form, with shear. The angle is uniform, and the square of the radius is a diffusion."""
    u, states = Z[0], sp.Matrix(Z[:2])
    growth = size(rng, 0.5, 5) * (uniform(rng, -0.3, 1.5) - u ** fraction(rng, "1 1 2"))
    turning, level = signed(rng, 0.5, 4) + pick(rng, (0, 1)) * uniform(rng, -1, 1) * u, size(rng, 0.3, 1)
    square = Diffusion(
        u, POSITIVE, 2 * u * growth + 2 * level**2, 4 * level**2 * u, LIMITS[POSITIVE], sp.S.One
    )
    drift = sp.Matrix([[growth, -turning], [turning, growth]]).subs(u, states.dot(states)) * states
    return Model([LINE] * 2, drift, level * sp.eye(2), starts(rng, [LINE] * 2), law=revolved(square.law()))


def _recurrent(rng: Generator, z: sp.Symbol) -> tuple[Diffusion, sp.Expr]:
    line, noise = some_diffusion(rng, z, pick(rng, DOMAINS))
    require(all(end.kind == "repelling" and end.tail.decay > 1 for end in line.ends) and in_sight(line))
    return line, noise


def stirred(rng: Generator, n: int) -> Model:
    """Models of one state, coupled by a flow that keeps the product of their densities.

    Since (a p)' = 2 b p for each, the flux p·q·(a₁ b₂, -a₂ b₁) has no divergence. It vanishes at an end
    where a p does: at any that repels, and at infinity if the drift wins over the noise.
    """
    lines, noises = zip(*(until_found(_recurrent, rng, z) for z in Z[:n]), strict=True)
    drift = sp.Matrix([line.drift for line in lines])
    closed = [all(end.flux_vanishes for end in line.ends) for line in lines]
    for i, j in combinations(range(n), 2):
        if closed[i] and closed[j] and rng.random() < 0.8:
            strength = signed(rng, 0.1, 1)
            drift[i] += times(strength * lines[i].variance, lines[j].drift)
            drift[j] -= times(strength * lines[j].variance, lines[i].drift)
    domains, law = [line.domain for line in lines], Product([line.law() for line in lines])
    return Model(domains, drift, sp.diag(*noises), starts(rng, domains), law=law)


def balance(rng: Generator, n: int) -> Model:
    """Models with no known law, where E[1 + Lφ] = 1. The drift wins far out and the noise is elliptic."""
    states, domain = Z[:n], pick(rng, (LINE, POSITIVE))
    drift, noise = sp.zeros(n, 1), sp.zeros(n, n)
    for i, z in enumerate(states):
        other = states[i - 1]
        if domain == LINE:
            coupling = pick(rng, [other, sp.sin(other), sp.tanh(2 * other), z * sp.cos(other)])
            drift[i] = uniform(rng, -1, 1.5) * z - size(rng, 0.3, 2) * z**3 + signed(rng, 0.3, 2) * coupling
            noise[i, i] = size(rng, 0.5, 1.2) * pick(
                rng, [1, 1, 1 + sp.sin(other) / 3, (1 + z**2) ** (HALF / 2)]
            )
        else:
            hill = other ** fraction(rng, "1 3/2 2 3")
            supply = size(rng, 0.4, 1) + size(rng, 0.5, 3) * pick(rng, [hill, 1]) / (1 + hill)
            drift[i] = supply - size(rng, 0.5, 2) * z ** fraction(rng, "1 1 3/2 2")
            noise[i, i] = size(rng, 0.2, 0.7) * z ** fraction(rng, "1/2 1/2 2/3 3/4 1")
    bump = 1 / (1 + sum((z - uniform(rng, 0, 1)) ** 2 for z in states))
    model = Model([domain] * n, drift, noise, starts(rng, [domain] * n), truths={"mean[balance]": 1.0})
    if domain == POSITIVE:
        # The tails are not known, so only views that cannot bring a moment to the edge of divergence.
        model.warps = [pick(rng, ("", "", "", "log", "power 1/2")) for _ in states]
    model.observables = {"balance": 1 + generator(drift, noise, bump)}
    return model


def _community(rng: Generator, persists: bool) -> Model:
    """Two species of Lotka and Volterra, near the threshold at which the second can invade.

    With r the growth rates of the logarithms, the first alone has the mean r₁/A₁₁, which gives the
    second's invasion rate. Where both persist, E[L log z] = 0 gives the means: A·mean = r.
    """
    levels, states = [size(rng, 0.2, 0.7) for _ in range(2)], sp.Matrix(Z[:2])
    first, predator = size(rng, 0.5, 2), rng.random() < 0.6
    crowding = sp.Matrix(
        [[1, size(rng, 0.2, 1)], [size(rng, 0.3, 0.9) * (-1 if predator else 1), size(rng, 0.3, 1.5)]]
    )
    invasion = size(rng, 0.03, 0.5) * (1 if persists else -1)
    rates = sp.Matrix([first, crowding[1, 0] * first + invasion])
    require(crowding.det() > 0.1 and first > crowding[0, 1] * max(rates[1], 0) / crowding[1, 1] + 0.1)
    growth = rates + sp.Matrix([level**2 / 2 for level in levels]) - crowding * states
    model = Model(
        [POSITIVE] * 2,
        sp.diag(*states) * growth,
        sp.diag(*levels) * sp.diag(*states),
        starts(rng, [POSITIVE] * 2),
    )
    model.notes = [f"invasion rate {float(invasion)}"]
    if persists:
        model.observables = {"first": Z[0], "second": Z[1]}
        means = crowding.solve(rates)
        model.truths = {"mean[first]": float(means[0]), "mean[second]": float(means[1])}
        model.warps = ["", ""]
    else:
        model.absent = "the second species dies out"
    return model


def invasion(rng: Generator, n: int) -> Model:
    return _community(rng, persists=True)


def _escaping(rng: Generator, z: sp.Symbol) -> tuple[Diffusion, sp.Expr, str]:
    line, noise = some_diffusion(rng, z, pick(rng, DOMAINS))
    require(not any(end.reached for end in line.ends) and not all(end.finite_speed for end in line.ends))
    return line, noise, why_no_density(line)


def no_density(rng: Generator, n: int) -> Model:
    """In the plane or in space: extinction, escape, a law on a line, or an attracting heteroclinic cycle."""
    states, kind = sp.Matrix(Z[:n]), pick(rng, ("species", "species", "factor", "average", "linear", "thin"))
    drift, noise = -sp.diag(*(size(rng, 0.5, 2) for _ in range(n))) * states, size(rng, 0.4, 1.2) * sp.eye(n)
    domains = [LINE] * n
    if kind == "species" and n == 2:
        return _community(rng, persists=False)
    if kind == "species":
        weak, strong, level = uniform(rng, 0.5, 0.9), uniform(rng, 1.7, 2.5), size(rng, 0.05, 0.3)
        growth = sp.Matrix([1 - Z[i] - weak * Z[i - 2] - strong * Z[i - 1] for i in range(3)])
        drift, noise, domains = sp.diag(*states) * growth, level * sp.diag(*states), [POSITIVE] * 3
        why = "the heteroclinic cycle of May and Leonard attracts"
    elif kind == "factor":
        line, noise[0, 0], why = until_found(_escaping, rng, Z[0])
        drift[0], domains[0] = line.drift, line.domain
        drift[1] += signed(rng, 0.3, 1) * sp.tanh(Z[0])
    elif kind == "average":
        # The second state is symmetric about zero, so an odd function of it averages to nothing.
        drift[0] = signed(rng, 0.05, 0.5) + size(rng, 0.5, 2) * pick(rng, [Z[1], sp.sin(Z[1]), sp.tanh(Z[1])])
        noise[0, 0], why = pick(rng, (0, noise[0, 0])), "the drift wins on average"
    elif kind == "linear":
        growth, turning = pick(rng, (0, size(rng, 0.02, 0.5))), size(rng, 0.3, 2)
        drift[0], drift[1] = growth * Z[0] + turning * Z[1], growth * Z[1] - turning * Z[0]
        why = "an oscillator with no damping"
    else:
        drift[1], noise[1, :] = drift[0].subs(Z[0], Z[1]), signed(rng, 0.5, 2) * noise[0, :]
        why = "two states share their noise and fall on to a line"
    return Model(domains, drift, noise, starts(rng, domains), absent=why)
