"""Periods, exits at a rate, jumps, regimes and time, by both methods against closed forms."""

import math

import numpy as np
import pytest
from scipy import special, stats
from scipy.integrate import dblquad, quad
from scipy.linalg import expm

import fpsolve
from fpsolve import Problem

TURN = [0, "2*pi"]
OPTIONS = {"pde": {"tol": 1e-4}, "paths": {"method": "paths", "tol": 0.05}}
by_both = pytest.mark.parametrize("method", OPTIONS)


def at(rate, **to):
    return {"rate": rate, "to": to}


def check(result, exact):
    assert result.status == 0, result.message
    for name, value in exact.items():
        assert abs(result[name].value - value) <= result[name].error + 1e-9 * abs(value), name


@by_both
def test_a_tilted_angle_winds_at_stratonovichs_speed(method):
    def potential(x):
        return -1.2 * x - math.cos(x)

    weight = dblquad(lambda y, x: math.exp(potential(x + y) - potential(x)), 0, math.tau, 0, math.tau)[0]
    problem = Problem(dx="(1.2 - sin(x))*dt + sqrt(2)*dW", start={"x": 40}, periodic={"x": TURN})
    speed = math.tau * -math.expm1(-1.2 * math.tau) / weight
    check(fpsolve.density(problem, **OPTIONS[method]), {"velocity[x]": speed})


@by_both
def test_a_pendulum_without_torque_has_boltzmanns_law(method):
    problem = Problem(
        dx="v*dt",
        dv="(-sin(x) - v)*dt + dW",
        start={"x": 1, "v": 0},
        periodic={"x": ["-pi", "pi"]},
        observables={"height": "cos(x)"},
    )
    exact = {"mean[height]": special.i1(2) / special.i0(2), "var[v]": 0.5, "mean[x]": 0, "velocity[x]": 0}
    check(fpsolve.density(problem, **OPTIONS[method]), exact)


@by_both
def test_a_season_gives_the_periodic_law(method):
    problem = Problem(dx="(2*cos(s) - x)*dt + dW", ds="3*dt", start={"x": 0, "s": 0}, periodic={"s": TURN})
    exact = {"var[x]": 0.5 + 0.2, "var[s]": math.pi**2 / 3, "cov[x,s]": -0.6, "velocity[s]": 3}
    check(fpsolve.density(problem, **OPTIONS[method]), exact)


@by_both
def test_an_exit_on_a_circle_is_reached_from_both_sides(method):
    problem = Problem(dx="dW", start={"x": 1}, periodic={"x": [0, 4]}, exits={"arc": "abs(x - 2.5) <= 0.5"})
    check(fpsolve.exit(problem, **OPTIONS[method]), {"mean_time": 2 * 1})


@by_both
def test_killing_beside_two_ends(method):
    exits = {"left": "x <= 0", "right": "x >= 1", "killed": {"rate": 2}}
    left, right = math.sinh(1.4) / math.sinh(2), math.sinh(0.6) / math.sinh(2)
    exact = {
        "probability[left]": left,
        "probability[right]": right,
        "mean_time": (1 - left - right) / 2,
        "mean_time[right]": (1 / math.tanh(2) - 0.3 / math.tanh(0.6)) / 2,  # -d log P / d rate
    }
    exact |= {"decay_rate": 2 + math.pi**2 / 2} if method == "pde" else {}
    check(fpsolve.exit(Problem(dx="dW", start={"x": 0.3}, exits=exits), **OPTIONS[method]), exact)


@pytest.mark.parametrize(
    ("method", "drive", "noise"), [("pde", 0.8, 0.3), ("paths", 0.8, 0.3), ("pde", 0.2, 0.1)]
)
def test_a_neuron_fires_at_siegerts_rate(method, drive, noise):
    fire = {"when": "V >= 1", "to": {"V": 0}}
    problem = Problem(dV=f"({drive} - V)*dt + {noise}*dW", start={"V": 0}, jumps={"fire": fire})
    rate = 1 / (
        math.sqrt(math.pi) * quad(lambda u: special.erfcx(-u), -drive / noise, (1 - drive) / noise)[0]
    )
    check(fpsolve.density(problem, **OPTIONS[method]), {"rate[fire]": rate, "mean[V]": drive - rate})


@by_both
def test_restarts_make_a_search_finite_and_its_law_laplaces(method):
    problem = Problem(dx="dW", start={"x": 1}, jumps={"again": at(0.5, x=1)}, exits={"found": "x <= 0"})
    check(fpsolve.exit(problem, **OPTIONS[method]), {"mean_time": 2 * (math.e - 1)})
    check(law := fpsolve.density(problem, **OPTIONS[method]), {"mean[x]": 1, "var[x]": 2, "rate[again]": 0.5})
    assert "ignores the exit 'found'" in law.message
    if method == "pde":
        assert law([0, 1.5]) == pytest.approx(stats.laplace.pdf([0, 1.5], 1), rel=1e-3)


@by_both
def test_catastrophes_take_their_share_of_the_mean(method):
    problem = Problem(dx="x*(1 - x)*dt + 0.3*x*dW", start={"x": 1}, jumps={"crash": at(0.4, x="x/2")})
    mean = 1 - 0.045 - 0.4 * math.log(2)
    check(fpsolve.density(problem, **OPTIONS[method]), {"mean[x]": mean, "var[x]": mean * (0.8 - mean)})


@by_both
def test_a_jump_into_an_exit_is_that_exit(method):
    exits = {"far": "x >= 5", "near": "x <= 0"}
    problem = Problem(dx="dW", start={"x": 0.5}, jumps={"leap": at(2, x="x + 9")}, exits=exits)
    check(fpsolve.exit(problem, **OPTIONS[method]), {"probability[near]": math.sinh(9) / math.sinh(10)})


@by_both
def test_all_of_a_jump_is_read_before_it(method):
    problem = Problem(
        dx="(1 - x)*dt + dW1", dy="-y*dt + dW2", start={"x": 0, "y": 0}, jumps={"swap": at(1, x="y", y="x")}
    )
    check(fpsolve.density(problem, **OPTIONS[method]), {"mean[x]": 2 / 3, "mean[y]": 1 / 3})


@by_both
def test_a_flow_that_switches_has_a_beta_law(method):
    jumps = {"up": at("2*(1 - on)", on=1), "down": at("3*on", on=0)}
    result = fpsolve.density(
        Problem(dx="(on - x)*dt", start={"x": 0.5, "on": 0}, jumps=jumps), **OPTIONS[method]
    )
    check(result, {"mean[x]": 0.4, "var[x]": 0.04, "mean[on]": 0.4, "rate[up]": 1.2})
    if method == "pde":
        assert result(0.3, "density | on=1") == pytest.approx(stats.beta.pdf(0.3, 3, 3), rel=1e-3)


@pytest.mark.parametrize(("method", "first"), [("pde", 0), ("pde", 3), ("paths", 0)])
def test_a_rate_that_cancels_in_the_last_regime_is_zero_however_it_rounds(method, first):
    jumps = {"onward": at("4200/19 - 1400*r/19", r="r + 1"), "back": at("100*r", r=0)}
    problem = Problem(dx="100*(r - x)*dt + 10*dW", start={"x": 0, "r": first}, jumps=jumps)
    rates = np.diag([4200 / 19, 2800 / 19, 1400 / 19], 1)
    rates[:, 0] += 100 * np.arange(4)
    mean = expm(rates - np.diag(rates.sum(axis=1)))[3] @ np.arange(4)
    check(fpsolve.density(problem, **OPTIONS[method]), {"mean[r]": mean, "mean[x]": mean})


@pytest.mark.parametrize(("method", "tol"), [("pde", 1e-5), ("paths", 0.05)])
def test_kicks_that_leave_the_first_box_count_in_time(method, tol):
    problem = Problem(dx="-x*dt + 0.3*dW", start={"x": 0}, jumps={"kick": at(0.3, x="x + 1")})
    exact = {"mean[x]": 0.3 * (1 - math.exp(-1)), "var[x]": 0.195 * (1 - math.exp(-2))}
    check(fpsolve.evolve(problem, times=[1], method=method, tol=tol), exact)


@by_both
def test_a_bound_that_recedes_gives_an_inverse_gaussian_law(method):
    problem = Problem(dx="2*dt + dW", start={"x": 0}, exits={"caught": "x >= 1 + t/2"})
    law, times = stats.invgauss(1 / 1.5), [0.2, 0.6, 1.5]
    options = OPTIONS[method] | ({"tol": 1e-3} if method == "pde" else {})
    check(
        result := fpsolve.exit(problem, times=times, **options),
        {"mean_time": law.mean(), "std_time": law.std()},
    )
    found, errors = (result.arrays[key][:, 0] for key in ("exit_time_densities", "exit_time_density_errors"))
    assert (abs(found - law.pdf(times)) <= errors).all() and errors[1] < 0.3 and "decay_rate" not in result
    check(fpsolve.evolve(problem, times=[1], **options), {"survival": law.sf(1)})


@by_both
def test_a_rate_that_grows_with_time_gives_rayleighs_law(method):
    exits = {"old": {"rate": "t"}, "unlucky": {"rate": "t/3"}}
    problem = Problem(dx="dW", start={"x": 0.5}, walls={"both": "x <= 0 or x >= 1"}, exits=exits)
    mean = math.sqrt(3 * math.pi / 8)
    exact = {"mean_time": mean, "mean_time[unlucky]": mean, "probability[old]": 0.75}
    check(fpsolve.exit(problem, **OPTIONS[method] | ({"tol": 1e-3} if method == "pde" else {})), exact)


def test_paths_take_a_bound_of_any_shape():
    """The radius squared less 2t is a martingale, so the mean time T has 2T = 1 + T/2."""
    problem = Problem(dx="dW1", dy="dW2", start={"x": 0, "y": 0}, exits={"out": "x^2 + y^2 >= 1 + t/2"})
    check(fpsolve.exit(problem, method="paths", tol=0.1), {"mean_time": 1 / 1.5})
    with pytest.raises(fpsolve.InputError, match=r"\[exits\] out.*--method paths"):
        fpsolve.exit(problem)


@by_both
def test_the_time_by_way_out_of_an_interval(method):
    problem = Problem(dx="dW", start={"x": 0.25}, exits={"left": "x <= 0", "right": "x >= 1", "no": "x >= 2"})
    result = fpsolve.exit(problem, times=[0.1, 0.3], **OPTIONS[method])
    check(result, {"mean_time[right]": (1 - 0.25**2) / 3, "mean_time[left]": (1 - 0.75**2) / 3})
    assert "mean_time[no]" not in result
    k = np.pi * np.arange(1, 30)
    exact = np.exp(-np.outer([0.1, 0.3], k**2) / 2) @ (k * np.sin(np.outer([0.25, 0.75], k))).T
    found, errors = (result.arrays[key][:, :2] for key in ("exit_time_densities", "exit_time_density_errors"))
    assert (abs(found - exact) <= errors).all() and errors.max() < (
        1e-3 if method == "pde" else 0.5
    ) * exact.max()


@pytest.mark.parametrize("level", [3, 4, 7])
def test_the_time_of_a_rare_exit_has_an_exponential_tail(level):
    problem = Problem(dx="-x*dt + dW", start={"x": 0}, exits={"up": f"x >= {level}"})
    mean = math.sqrt(math.pi) * quad(lambda u: special.erfcx(-u), 0, level)[0]
    result = fpsolve.exit(problem, times=[mean / 2, 2 * mean])
    found, errors = (result.arrays[key][:, 0] for key in ("exit_time_densities", "exit_time_density_errors"))
    exact = np.exp([-0.5, -2]) / mean
    assert (abs(found - exact) <= errors + 3 * exact / mean).all() and errors.max() < 1e-2 / mean


def test_a_well_across_the_ends_of_a_period_hides_no_other_from_the_paths():
    problem = Problem(
        dx="(0.24 - 0.8*sin(2.83 + 3*x) + 0.27*sin(1.53 + x) + 0.49*sin(4.68 + 2*x))*dt"
        " + (0.51 + 0.1326*cos(x))*dW",
        start={"x": 2.96},
        periodic={"x": ["-pi", "pi"]},
        observables={"wave": "cos(x)"},
    )
    check(fpsolve.density(problem, method="paths", tol=0.02), {"mean[wave]": -0.9509493185242})


@by_both
@pytest.mark.parametrize("pulse", ["100*(abs(t - 1.3) < 0.01)", "200/sqrt(pi)*exp(-(100*(t - 1.3))^2)"])
def test_no_step_passes_a_short_pulse(method, pulse):
    problem = Problem(
        dx="dW", start={"x": 0.5}, walls={"both": "x <= 0 or x >= 1"}, exits={"k": {"rate": f"1 + {pulse}"}}
    )
    result = fpsolve.exit(problem, **OPTIONS[method] | ({"tol": 1e-2} if method == "pde" else {}))
    exact = 1 + math.exp(-1.3) * math.expm1(-2)
    assert abs(result["mean_time"].value - exact) <= result["mean_time"].error + 0.003 < 0.06  # for its width


@pytest.mark.parametrize("window", ["2*(0 < c < 0.5)", "10/sqrt(pi)*exp(-(10*(c - 0.5))^2)"])
def test_no_path_passes_a_short_season(window):
    """Once a year the hazard adds up to 1."""
    exits = {"k": {"rate": f"0.001 + {window}"}}
    problem = Problem(dc="dt", start={"c": 265}, periodic={"c": [0, 365]}, exits=exits)
    found = fpsolve.exit(problem, method="paths", tol=0.1)["mean_time"]
    exact = 1000 * (1 + math.exp(-0.1) * math.expm1(-1) / -math.expm1(-1.365))
    assert abs(found.value - exact) <= found.error + 0.5 < 40


def test_two_phases_fill_their_torus():
    turns, start = dict.fromkeys("ab", TURN), dict.fromkeys("xab", 0)
    problem = Problem(
        dx="(cos(a) + cos(b) - x)*dt + dW", da="dt", db="sqrt(2)*dt", start=start, periodic=turns
    )
    check(fpsolve.density(problem, **OPTIONS["paths"]), {"var[x]": 1 / 2 + 1 / 4 + 1 / 6})
    with pytest.raises(fpsolve.InputError, match="--method paths"):
        fpsolve.density(problem)


@by_both
def test_a_regime_that_never_switches_leaves_a_law(method):
    problem = Problem(dx="(g - x)*dt + dW", start={"x": 0, "g": 0}, jumps={"off": at("g", g=0)})
    check(fpsolve.density(problem, **OPTIONS[method]), {"var[x]": 0.5, "mean[g]": 0})


def test_a_rate_may_have_a_pole_where_no_age_lies():
    problem = Problem(da="dt", start={"a": 0}, jumps={"renew": at("3.5/(1 + a)", a=0)})
    check(fpsolve.density(problem), {"mean[a]": 2 / 3, "rate[renew]": 2.5})
