import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import fpsolve
from fpsolve import Problem

START = {"x": 0.5, "y": 0.4, "z": 0.3}


def analysed(tol=1e-6, start=None, walls=None, **equations):
    start = start or {state: START[state] for state in START if f"d{state}" in equations}
    return fpsolve.stability(Problem(start=start, walls=walls or {}, **equations), tol=tol)


def verdict(result):
    return result.details["verdict"]


def assert_rate(result, state, exact, tol=1e-6):
    rate = result[f"invasion_rate[{state}]"]
    assert abs(rate.value - exact) <= rate.error + 1e-12
    assert rate.error <= tol * abs(exact)


def logistic_mean(f, growth, sigma, top=np.inf):
    law = stats.gamma(2 * growth / sigma**2 - 1, scale=sigma**2 / 2)
    return quad(lambda x: f(x) * law.pdf(x), 0, min(top, law.isf(1e-17)), epsabs=1e-14)[0] / law.cdf(top)


def test_rates_against_gamma_laws():
    result = fpsolve.stability(fpsolve.examples()["crowley_martin"], tol=1e-6)
    assert_rate(result, "x", 0.595 - 0.1 * logistic_mean(lambda y: y / (1 + y), 0.3, 0.1))
    assert_rate(result, "y", 0.295 + 0.35 * logistic_mean(lambda x: x / (1 + 0.4 * x), 0.6, 0.1))
    assert verdict(result) == "x and y coexist."


def test_a_rate_that_nearly_cancels_still_has_its_digits():
    mean = logistic_mean(lambda x: x / (1 + x), 1, 0.5)
    result = analysed(dx="x*(1 - x - y)*dt + 0.5*x*dW", dy=f"y*(x/(1 + x) - {mean + 1e-3})*dt")
    assert_rate(result, "y", -1e-3)
    assert verdict(result) == "y dies out, and x persists."


def test_a_face_of_two_species_with_a_known_density():
    result = analysed(
        dx="x*(1.48 - x - 0.5*y - z)*dt + 0.4*x*dW1",
        dy="y*(0.38 + 0.5*x - y)*dt + 0.4*y*dW2",
        dz="z*(x^2*y - 0.5 - z)*dt + 0.2*z*dW3",
    )
    assert_rate(result, "z", 1.08 * 0.8 - 0.52)


def test_species_that_die_out_on_a_face_are_left_out_of_its_law():
    result = analysed(
        dx="x*(1 - x - y)*dt + 0.2*x*dW1",
        dy="y*(0.5*x - 1 - z)*dt + 0.2*y*dW2",
        dz="z*(x^2 + y - 0.5 - z)*dt + 0.2*z*dW3",
    )
    assert_rate(result, "z", 0.98 - 0.52)
    assert verdict(result) == "y dies out, and x and z coexist."


@pytest.mark.parametrize(
    "equations, exact",
    [
        ({"dx": "x*(1 - x - y)*dt + 0.5*x*(1 - x)*dW1"}, 1),  # noise that vanishes at the equilibrium
        ({"dx": "(1 - x - x*y)*dt - x*y*dW1"}, 1),  # no noise on the face
        ({"dx": "-x*dt + dW1"}, 0.5),  # an environment, not a species
        ({"dx": "x*(0.1 - x)*dt + x*dW1"}, 0),  # dies out
        ({"dx": "x*(x - 0.6)*(2 - x)*dt"}, 0),  # starts below its Allee threshold
        ({"dx": "x*(x - 0.4)*(2 - x)*dt"}, 4),  # starts above it
        ({"dx": "x*(1 + x)*dt + 0.4*x*dW1", "start": {"x": -1, "y": 1}}, 0.92),
        ({"dx": "x*(1 - x)*dt + 0.4*x*dW1", "start": {"x": 1, "y": 0}}, 0.92),
        (
            {"dx": "x*(1 - x)*dt + 0.5*x*dW1", "walls": {"ceiling": "x >= 1", "floor": "y <= 0"}},
            logistic_mean(np.square, 1, 0.5, top=1),
        ),
    ],
)
def test_each_kind_of_boundary_law(equations, exact):
    assert_rate(analysed(dy="y*(x^2 - 0.3 - y)*dt + 0.2*y*dW2", **equations), "y", exact - 0.32)


def test_a_limit_cycle_on_a_face():
    result = analysed(
        dx="(x - y - x*(x^2 + y^2))*dt", dy="(x + y - y*(x^2 + y^2))*dt", dz="z*(x^4 - z)*dt + 0.5*z*dW"
    )
    assert_rate(result, "z", 3 / 8 - 1 / 8)


def test_a_neutral_cycle_is_the_one_through_the_start():
    result = analysed(dx="y*dt", dy="-x*dt", dz="z*(x^2 - z)*dt + 0.1*z*dW")
    assert_rate(result, "z", 0.41 / 2 - 0.005)


def test_bistable_competitors_give_no_single_rate():
    result = analysed(
        dx="x*(1 - x - 2*y)*dt + 0.2*x*dW1", dy="y*(1 - y - 2*x)*dt + 0.2*y*dW2", dz="z*(x - 0.5 - z)*dt"
    )
    assert "invasion_rate[z]" not in result
    assert "0.48 against" in result.message and "-0.5 against" in result.message
    assert sorted(result.details["survivors"]) == [["x", "z"], ["y"]]


@pytest.mark.parametrize("weak, strong, words", [(0.5, 1.2, "x, y and z coexist"), (0.8, 1.5, "Undecided")])
def test_rock_paper_scissors_needs_more_than_positive_rates(weak, strong, words):
    equations = {
        f"d{a}": f"{a}*(1 - {a} - {weak}*{b} - {strong}*{c})*dt + 0.1*{a}*dW{a}"
        for a, b, c in ("xyz", "yzx", "zxy")
    }
    result = analysed(**equations)
    assert_rate(result, "x", 0.995 * (1 - weak))
    assert verdict(result).startswith(words)


def test_no_rate_is_given_where_the_others_have_no_law():
    result = analysed(dx="x*(1 - y)*dt + 0.1*x*dW1", dy="y*(x - 1)*dt + 0.1*y*dW2")
    assert "invasion_rate[y]" not in result
    assert "without bound" in result.message and verdict(result).startswith("Undecided")


def test_demographic_noise_has_no_rate():
    result = fpsolve.stability(fpsolve.examples()["births_and_deaths"])
    assert not result and "finite time" in verdict(result)


def test_a_threshold_that_needs_the_solver():
    problem = Problem(
        dx="x*(1 - x - y)*dt + 0.5*x*dW1",
        dy="y*(x/(1 + x) - m)*dt + 0.2*y*dW2",
        parameters={"m": 0.3},
        start={"x": 1, "y": 1},
    )
    result = fpsolve.stability(problem, vary=("m", 0.2, 0.7), tol=1e-6)
    exact = {
        "threshold[y]": logistic_mean(lambda x: x / (1 + x), 1, 0.5) - 0.02,
        "noiseless_threshold[x,0]": 0.5,
    }
    assert {name for name in result if "threshold" in name} == set(exact)
    for name, value in exact.items():
        assert abs(result[name].value - value) <= result[name].error <= 1e-6 * value


def test_paths_check_the_averages_and_nothing_else():
    problem = Problem(dx="x*(1 - x - y)*dt + 0.5*x*dW", dy="y*(x^2 - 0.3)*dt", start={"x": 1, "y": 1})
    result = fpsolve.stability(problem, method="both")
    assert result["invasion_rate[y]"].agrees is True
    assert result["invasion_rate[x]"].agrees is None


ALLEE = "x*((x - 0.5)*(2 - x) - y)*dt"


def allee_mean(f, noise, low):
    """Against the speed measure of the Allee resident above `low`."""

    def density(x):
        potential = quad(lambda u: 2 * u * (u - 0.5) * (2 - u) / noise(u) ** 2, 2, x)[0]
        return np.exp(potential) / noise(x) ** 2

    mass, total = (
        quad(lambda x, g=g: g(x) * density(x), low, 400, points=[2, 4, 20])[0] for g in (np.sign, f)
    )
    return total / mass


def test_a_wall_or_a_gap_in_the_noise_keeps_a_resident_from_dying_out():
    common = {"dy": "y*(x/(1 + x) - 0.3)*dt", "start": {"x": 1.5, "y": 1}}
    walled = analysed(dx=f"{ALLEE} + 0.5*x*dW", walls={"refuge": "x <= 0.3"}, **common)
    assert_rate(walled, "y", allee_mean(lambda x: x / (1 + x), lambda x: 0.5 * x, 0.3) - 0.3)
    assert verdict(walled) == "x and y coexist." and "invasion_rate[x]" not in walled
    gated = analysed(dx=f"{ALLEE} + 0.5*x*(x - 1)*dW", **common)
    assert_rate(gated, "y", allee_mean(lambda x: x / (1 + x), lambda x: 0.5 * x * (x - 1), 1.01) - 0.3)
    assert "die out" not in verdict(gated)
    assert_rate(analysed(dx=f"{ALLEE} + 0.5*x*dW", **common), "y", -0.3)


def test_a_resident_that_may_explode_gives_no_single_rate():
    result = analysed(dx="x*(x - 1 - y)*dt + 0.3*x*dW", dy="y*(x/(1 + x) - 0.3 - y)*dt")
    assert "invasion_rate[y]" not in result
    assert verdict(result) == "Chance decides: either x and y die out; or x grows without bound."


def test_a_compartment_that_only_the_invader_feeds_dies_out_without_it():
    result = analysed(
        dx="(1 - x - 2*x*y + 0.1*z)*dt + 0.3*x*dW1",
        dy="y*(2*x - 0.5)*dt + 0.2*y*dW2",
        dz="(0.3*y - 0.2*z)*dt + 0.1*z*dW3",
    )
    assert_rate(result, "y", 1.48)


@pytest.mark.parametrize("deaths, exact", [("x + x^2/20", -0.12), ("x", None)])
def test_a_resident_of_an_event_table_dies_out_unless_it_can_escape(deaths, exact):
    events = {"birth": {"rate": "2*x", "change": {"x": 1}}, "death": {"rate": deaths, "change": {"x": -1}}}
    result = analysed(dy="y*(0.01*x - 0.1 - y)*dt + 0.2*y*dW", events=events, start={"x": 10, "y": 1})
    assert exact is None or result["invasion_rate[y]"].value == pytest.approx(exact)
    assert ("invasion_rate[y]" in result) == (exact is not None)


def test_a_response_with_a_kink_has_a_limit_when_the_prey_is_rare():
    result = analysed(dx="(x*(1 - x) - min(2*x, 1)*y)*dt + 0.5*x*dW1", dy="y*(min(2*x, 1) + 0.3 - y)*dt")
    assert_rate(result, "x", 0.875 - 2 * 0.3)
    assert_rate(
        result,
        "y",
        1.3 - logistic_mean(lambda x: 1 - 2 * x, 1, 0.5, top=0.5) * stats.gamma(7, scale=0.125).cdf(0.5),
    )


def test_stratonovich_noise_that_is_shared_adds_to_the_rate():
    result = analysed(
        dx="x*(1 - x - y)*dt + 0.5*x*dW", dy="y*(x - 0.3)*dt + 0.3*x*y*dW", calculus="stratonovich"
    )
    assert_rate(result, "y", 1.075 - 0.3)


@pytest.mark.parametrize("start", [1e-15, 1e14])
def test_the_start_may_be_any_distance_from_the_equilibrium(start):
    growth = "(1 - x)" if start < 1 else "(x - 0.5)*(1 - x)"
    assert_rate(analysed(dx=f"x*{growth}*dt", dy="y*(x - 0.3)*dt", start={"x": start, "y": 1}), "y", 0.7)


def test_a_face_whose_equations_are_infinite_is_undecided():
    result = analysed(dx="x*(1 - x - y)*dt + 0.5*x*dW1", dy="y*(1/x - 0.3 - y)*dt + 0.2*y*dW2")
    assert_rate(result, "y", 8 / 6 - 0.32)
    assert "no finite limit" in result.message


def test_a_species_is_not_lost_if_its_logarithm_drives_a_state_that_restores_it():
    """x and log y make a stable linear system, although y's own term pulls it to zero."""
    problem = Problem(dx="(8*log(y) - 4*x)*dt + dW1", dy="y*(log(y) - x)*dt", start={"x": 0.5, "y": 1.2})
    result = fpsolve.density(problem)
    assert result.status == 0 and abs(result["var[x]"].value - 5 / 24) <= result["var[x]"].error
