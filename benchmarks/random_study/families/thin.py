"""Densities that are thin, turn fast, travel far or lie behind a high barrier. The views then bend them."""

import numpy as np
import sympy as sp
from numpy.random import Generator

from ..formulas import LIMITS, LINE, POSITIVE, Z, fraction, matrix, pick, require, signed, size, uniform
from ..model import Model
from ..oracles import transitions
from ..oracles.laws import Product, gaussian, revolved
from ..oracles.scale_speed import Diffusion
from ..views import some_warp
from .densities import skew, starts, well
from .in_time import linear_drift
from .line import SIDES, beyond, passage


def sheet(rng: Generator, n: int) -> Model:
    """A normal law that is 10 to 100 times thinner in an oblique direction, perhaps with a noise fewer."""
    shear = sp.eye(n) + sp.Matrix(n, n, lambda i, j: signed(rng, 0.3, 1.2) if i > j else 0)
    widths = sp.diag(*(size(rng, 0.3, 1) for _ in range(n - 1)), size(rng, 0.01, 0.1))
    root = shear * widths
    # In the coordinates in which the law is round, the thin direction is the fastest.
    levels = sp.diag(pick(rng, (0, 1, 1)), *([1] * (n - 2)), size(rng, 1, 5))
    slopes = -(levels**2 / 2 + skew(rng, n, 2))
    require(np.linalg.eigvals(np.array(slopes, float)).real.max() < -0.05)
    drift, start = root * slopes * root.inv() * sp.Matrix(Z[:n]), list(root * matrix(rng, n, 1, 2))
    law = gaussian(np.zeros(n), np.array(root * root.T, float))
    return Model([LINE] * n, drift, root * levels, start, law=law)


def whirl(rng: Generator, n: int) -> Model:
    """The density e^-U of `gibbs`, under a rotation that is 10 to 100 times faster than the diffusion."""
    slopes, noise = (
        sp.Matrix([well(rng, z) for z in Z[:n]]),
        sp.diag(*(size(rng, 0.7, 1.4) for _ in range(n))),
    )
    turning = skew(rng, n, 2) * size(rng, 5, 50)
    require(max(turning) > 5)
    laws = [Diffusion(Z[i], LINE, -slopes[i], sp.Integer(2), LIMITS[LINE], sp.S.Zero).law() for i in range(n)]
    drift = -(noise * noise.T / 2 + turning) * slopes
    return Model([LINE] * n, drift, noise, starts(rng, [LINE] * n), law=Product(laws))


def ring(rng: Generator, n: int) -> Model:
    """The `cycle` under a weak noise, turning fast and with a strong shear."""
    u, states = Z[0], sp.Matrix(Z[:2])
    growth = size(rng, 1, 5) * (size(rng, 0.5, 1.5) - u ** fraction(rng, "1 1 2"))
    turning, level = signed(rng, 2, 30) + uniform(rng, -5, 5) * u, size(rng, 0.04, 0.25)
    square = Diffusion(
        u, POSITIVE, 2 * u * growth + 2 * level**2, 4 * level**2 * u, LIMITS[POSITIVE], sp.S.One
    )
    drift = sp.Matrix([[growth, -turning], [turning, growth]]).subs(u, states.dot(states)) * states
    return Model([LINE] * 2, drift, level * sp.eye(2), starts(rng, [LINE] * 2), law=revolved(square.law()))


def deep_well(rng: Generator, n: int) -> Model:
    """The `radial` model in a ball, behind a barrier of 20 to 120 in the plane, or of 8 to 15 in space."""
    states, u = sp.Matrix(Z[:n]), Z[0]
    square, start = states.dot(states), list(matrix(rng, n, 1, 0.3))
    growth = -pick(rng, [sp.S.One, 1 + size(rng, 0.3, 2) * u, 1 - size(rng, 0.2, 0.8) * u])
    height = size(rng, 20, 120) if n == 2 else size(rng, 8, 15)
    level = sp.Rational(f"{float(sp.sqrt(-sp.integrate(growth, (u, 0, 1)) / height)):.2g}")
    origin = sum(value**2 for value in start)
    require(origin > 0.001)
    line = Diffusion(
        u, POSITIVE, 2 * u * growth + n * level**2, 4 * level**2 * u, (sp.S.Zero, sp.S.One), origin
    )
    swirl = uniform(rng, -2, 2) * pick(rng, (1, 1, square)) * sp.Matrix([-Z[1], Z[0], 0][:n])
    model = Model(
        [LINE] * n, growth.subs(u, square) * states + swirl, level * sp.eye(n), start, longest=1e100
    )
    model.exits, model.truths = {SIDES[1]: beyond(square, 1, sp.S.One)}, passage(line, [False, True])
    return model


def travelling(rng: Generator, n: int) -> Model:
    """A linear model under a weak noise, whose law travels tens to hundreds of its deviations."""
    slopes = skew(rng, n, 2) + matrix(rng, n, n, 0.3) - size(rng, 0.1, 0.5) * sp.eye(n)
    noise, start, until = size(rng, 0.02, 0.1) * sp.eye(n), list(matrix(rng, n, 1, 2)), size(rng, 0.5, 3)
    covariance = transitions.linear_covariance(np.array(slopes, float), np.array(noise, float), float(until))
    drift, mean = linear_drift(rng, slopes, matrix(rng, n, 1, 0.5), start, until)
    model = Model([LINE] * n, drift, noise, start, until=until, law=gaussian(mean, covariance))
    model.warps = [some_warp(rng, LINE, 0.6 / n) for _ in start]
    return model
