"""The truths of the random study, against closed forms that it does not use."""

import numpy as np
import pytest
import sympy as sp
from random_study.families.line import DOMAINS, passage, some_diffusion
from random_study.formulas import COMPLEMENT, LIMITS, LINE, POSITIVE, UNIT, Z, pick, until_found
from random_study.model import Model
from random_study.oracles import transitions
from random_study.oracles.laws import Product, gaussian, revolved
from random_study.oracles.scale_speed import Diffusion
from random_study.views import WARPS, substituted, warped
from scipy import integrate, special, stats

z, rest, R = Z[0], COMPLEMENT[Z[0]], sp.Rational
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def diffusion(domain, drift, variance, origin="1/2", limits=None):
    limits = tuple(map(sp.S, limits or LIMITS[domain]))
    return Diffusion(z, domain, sp.S(drift), sp.S(variance), limits, R(origin))


def close(pair, exact):
    return np.allclose(np.asarray(pair, float), exact, rtol=1e-10, atol=0)


@pytest.mark.parametrize(
    ("drift", "variance", "kinds"),
    [
        (0, sp.sqrt(z), ("regular", "null")),
        (0, z ** R(3, 2), ("exit", "repelling")),
        (0, z**2, ("attracting", "repelling")),
        (R(1, 4) - z, z, ("regular", "repelling")),
        (R(1, 2) - z, z, ("repelling", "repelling")),
        (z / 2, z**2, ("null", "null")),
        (z ** R(2, 3) - z, z**2, ("repelling", "repelling")),
        (-sp.sqrt(z), z**2, ("exit", "repelling")),
        (-z * sp.log(z), z**2, ("repelling", "repelling")),
        (z * sp.log(z), z**2, ("attracting", "attracting")),
        (z + z**2, z**2, ("repelling", "exit")),
    ],
)
def test_fellers_test(drift, variance, kinds):
    assert tuple(end.kind for end in diffusion(POSITIVE, drift, variance).ends) == kinds


def test_exponents_agree_with_the_integrands_far_out():
    rng = np.random.default_rng(0)

    def classified():
        line, _ = some_diffusion(rng, z, pick(rng, DOMAINS))
        return line, line.ends

    for line, ends in (until_found(classified) for _ in range(60)):
        for end, ray in zip(ends, line.rays[0], strict=True):
            # These points lie nearly 60 e-folds apart, over which the least margin makes nearly 6.
            potential, slowness, slope = (a[[-30, -1], 0] for a in (ray.potential, ray.slowness, ray.slope))
            assert end.attracts == (np.diff(potential)[0] > 3), line
            assert end.finite_speed == (np.diff(potential + np.log(slowness))[0] < -3), line
            assert end.reached == (end.attracts and np.diff(np.log(slowness / slope))[0] < -3), line


@pytest.mark.parametrize(
    ("domain", "drift", "variance", "law"),
    [
        (POSITIVE, R(1, 10) - z, z, stats.gamma(0.2, scale=0.5)),
        (POSITIVE, 1 - R(3, 5) * z, z**2, stats.invgamma(2.2, scale=2)),
        (POSITIVE, 1 - z / 4, z**2, stats.invgamma(1.5, scale=2)),
        (POSITIVE, z * (R(1, 2) - sp.log(z)), z**2, stats.lognorm(0.5**0.5)),
        (UNIT, rest / 5 - z / 10, z * rest, stats.beta(0.4, 0.2)),
        (LINE, -z, 1 + z**2, stats.t(3, scale=3**-0.5)),
    ],
)
def test_stationary_laws(domain, drift, variance, law):
    found = diffusion(domain, drift, variance).law()
    assert close(found.mean(1 + z), 1 + law.mean())
    assert close(found.mean(z**2), law.var() + law.mean() ** 2)
    assert close(found.mean(z < R(1, 2)), law.cdf(0.5))


def test_a_revolved_exponential_law_is_gaussian():
    law = revolved(diffusion(POSITIVE, 2 - z, 4 * z).law())
    assert close(law.mean(z**2), 1) and close(law.mean(z**2 * Z[1] ** 4), 3)


def test_an_exit_time_under_a_strong_drift():
    line = diffusion(LINE, 800, R(1, 4), limits=(R(49, 100), R(3, 2)))
    assert close(line.gathered(sp.S.One, [False, True])[0], 1 / 800)


def test_exit_times():
    brownian = passage(diffusion(LINE, 0, 1, "1/4", (0, 1)), [True, True])
    assert close(brownian["mean_time"], 3 / 16) and close(brownian["probability[high]"], 1 / 4)
    assert close(brownian["std_time"] ** 2, 3 / 16 * (1 / 16 + 9 / 16) / 3)
    wald = passage(diffusion(LINE, -2, 3, 5, (0, sp.oo)), [True, False])
    assert close(wald["mean_time"], 5 / 2) and close(wald["std_time"] ** 2, 5 * 3 / 8)
    allele = passage(diffusion(UNIT, 0, z * rest, "1/5"), [True, True])
    assert close(allele["mean_time"], -2 * (0.2 * np.log(0.2) + 0.8 * np.log(0.8)))
    elastic = passage(diffusion(POSITIVE, 0, z ** R(3, 2), "1/2", (0, 1)), [True, True])
    assert close(elastic["mean_time"], 8 * (0.5**0.5 - 0.5))
    growing = passage(diffusion(POSITIVE, z, z, 2), [True, False])
    assert close(growing["probability[low]"], np.exp(-4)) and growing["mean_time"] == np.inf


@pytest.mark.parametrize("shape", ["4/5", "1", "3/2", "2", "5/2"])
def test_a_bessel_process_reaches_zero_at_an_inverse_gamma_time(shape):
    truths = passage(diffusion(POSITIVE, 2 - 2 * R(shape), 4 * z, 2), [True, False])
    law = stats.invgamma(float(R(shape)))
    assert close(truths["mean_time"], law.mean()) and close(truths["std_time"], law.std())


def test_the_square_root_process():
    law, _, _ = transitions.square_root(z, R(3, 10), -R(1), R(1), 2.0, 0.7, killed=False)
    unit = -np.expm1(-0.7) / 4
    exact = stats.ncx2(1.2, 2 * np.exp(-0.7) / unit, scale=unit)
    assert close(law.mean(z), exact.mean()) and close(law.mean(z**2), exact.moment(2))
    assert np.isinf(law.mean(1 / z)).all()
    quadratics = transitions.Quadratics(sp.Matrix([R(3, 10) - z]), sp.Matrix([sp.sqrt(z)]), [R(2)], 0.7)
    assert close(quadratics.mean(z**2), exact.moment(2))
    # Killed at zero, the scale function z^(1 - 2·inflow) is a martingale.
    law, survival, lost = transitions.square_root(z, R(1, 8), R(0), R(1), 2.0, 3.0, killed=True)
    assert close(survival * law.mean(z ** R(3, 4)), 2**0.75) and close(lost, special.gammaincc(0.75, 4 / 3))


def test_first_passage():
    _, survival, (share,) = transitions.brownian(z, -0.5, 1.2, np.inf, 2.0)
    exact = stats.invgauss(1 / (0.5 * 1.2), scale=1.2**2).cdf(2.0)
    assert close(share, exact) and close(survival, 1 - exact)
    law, survival, (low, high) = transitions.brownian(z, 0.7, 0.4, 1.5, 0.8)
    assert close(survival + low + high, 1)
    assert close(survival * law.mean(sp.exp(-R(7, 5) * z)) + low + high * np.exp(-2.1), np.exp(-0.56))


def test_linear_models():
    slopes, noise = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]])
    covariance = transitions.linear_covariance(slopes, noise, 2.0)
    assert close(covariance, [[8 / 3, 2], [2, 2]])
    mean = transitions.linear_mean(slopes, np.array([0, 1.0]), np.array([1.0, 0]), 3.0, np.ones(2), 2.0)
    assert close(mean, [5 + integrate.quad(lambda t: np.sin(3 * t), 0, 2)[0], 3])
    assert close(gaussian(mean, covariance).mean(sp.exp(Z[1])), np.exp(4))
    pair = Product([gaussian(np.ones(1), np.eye(1), [state]) for state in Z[:2]])
    assert close(pair.mean((Z[1] + z**2) ** 2), 2 + 2 * 2 + 10)


@pytest.mark.parametrize(("domain", "name"), [(domain, name) for domain in WARPS for name in WARPS[domain]])
def test_warps_follow_itos_formula(domain, name):
    drift, noise = 1 + z**2 + sp.sin(z), z * (2 + z)
    seen, forward = warped(Model([domain], sp.Matrix([drift]), sp.Matrix([noise]), [R(3, 10)]), 0, name)
    seen, f = substituted(seen, {rest: 1 - z}), forward.subs(rest, 1 - z)
    exact = [f, drift * f.diff(z) + noise**2 * f.diff(z, 2) / 2, noise * f.diff(z)]
    found = [formula.subs(z, seen.start[0]) for formula in (z, seen.drift[0], seen.noise[0])]
    assert close(found, [float(formula.subs(z, 0.3)) for formula in exact])
    assert (float(f.diff(z).subs(z, 0.3)) > 0) == WARPS[domain][name].increasing
