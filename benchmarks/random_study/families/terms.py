"""The grammar of drifts and noises of one state: on the line, the positive half-line, or between 0 and 1."""

import sympy as sp
from numpy.random import Generator

from ..formulas import COMPLEMENT, HALF, LINE, POSITIVE, fraction, pick, signed, size, uniform

NOISE_POWERS = "0 1/4 1/3 2/5 1/2 1/2 1/2 1/2 3/5 2/3 3/4 9/10 1 1 1 1 1 5/4 3/2"
DRIFT_POWERS = "0 0 1/3 1/2 2/3 3/4 1 1 1 1 4/3 3/2 2 2 3"


def some_point(rng: Generator, domain: str) -> sp.Rational:
    if domain == LINE:
        return uniform(rng, -2.5, 2.5)
    return size(rng, 0.1, 5) if domain == POSITIVE else uniform(rng, 0.05, 0.95)


def some_observable(rng: Generator, z: sp.Symbol) -> sp.Expr:
    """Positive and bounded, so that its mean is finite and is its own scale."""
    return pick(rng, [1 / (1 + z**2), z**2 / (size(rng, 0.3, 3) + z**2), sp.exp(-(z**2)), 2 + sp.tanh(z)])


def noise_shape(rng: Generator, z: sp.Symbol, domain: str) -> sp.Expr:
    wave = 1 + size(rng, 0.1, 0.6) * sp.sin(int(rng.integers(1, 5)) * z)
    if domain == LINE:
        growing = (1 + z**2) ** fraction(rng, "-1/4 1/4 1/3 1/2 1/2 1/2 3/4")
        return pick(rng, [sp.S.One, sp.S.One, sp.S.One, growing, growing, wave, 1 + sp.tanh(z) / 2])
    if domain == POSITIVE:
        if rng.random() < 0.8:
            return z ** fraction(rng, NOISE_POWERS)
        return pick(rng, [sp.sqrt(z + size(rng, 0.1, 2) * z**2), z / (1 + z), sp.sqrt(z / (1 + z)), z * wave])
    rest, powers = COMPLEMENT[z], "1/3 1/2 1/2 2/3 3/4 1 1"
    uneven = z ** fraction(rng, powers) * rest ** fraction(rng, powers)
    return pick(rng, [sp.sqrt(z * rest), sp.sqrt(z * rest), z * rest, uneven])


def rate_shape(rng: Generator, z: sp.Symbol) -> sp.Expr:
    """A positive function of a positive state."""
    if rng.random() < 0.7:
        return z ** fraction(rng, DRIFT_POWERS)
    hill, half = z ** fraction(rng, "1 1 3/2 2 4"), size(rng, 0.3, 3)
    return pick(rng, [hill / (half + hill), 1 / (half + hill), z * sp.exp(-z), sp.tanh(z), z**2 / (half + z)])


def drift_terms(rng: Generator, z: sp.Symbol, domain: str, shape: sp.Expr) -> list[sp.Expr]:
    """Terms of order one, with their usual signs. Some balance the noise, and give power tails."""
    wave = pick(rng, (-1, 1)) * sp.sin(int(rng.integers(1, 5)) * z)
    if domain == LINE:
        fractional = z * (1 + z**2) ** fraction(rng, "-1/2 -1/3 -1/4 1/4")
        restoring = pick(rng, [z, z, z**3, z**3, z**5, sp.tanh(z), fractional, z / (1 + z**2)])
        others = [sp.S.One, z, z, z**2, wave, sp.tanh(z), z * sp.exp(-(z**2)), 1 / (1 + z**2)]
        return [-restoring, *(signed(rng, 0.5, 1) * pick(rng, others) for _ in range(rng.integers(3)))]
    if domain == POSITIVE:
        balance = sp.Integer(pick(rng, (-1, 1))) * shape**2 / z
        others = [-z * sp.log(z), z * wave * HALF, balance, rate_shape(rng, z), -rate_shape(rng, z)]
        terms = [rate_shape(rng, z), -rate_shape(rng, z), pick(rng, others)]
        return [term for term, share in zip(terms, (0.85, 0.85, 0.4), strict=True) if rng.random() < share]
    rest = COMPLEMENT[z]
    selection = pick(rng, [sp.S.One, z - uniform(rng, 0.2, 0.8), wave, 1 / (1 + z)])
    terms = [rest, -z, pick(rng, (-2, 2)) * z * rest * selection]
    return [term for term in terms if rng.random() < 0.65]
