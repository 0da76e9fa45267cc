"""Jumps and regimes make and break stationary laws."""

import math

import pytest

import fpsolve
from fpsolve import DoesNotExistError, Problem


def at(rate, **to):
    return {"j": {"rate": rate, "to": to}}


LOGISTIC = "x*(1 - x)*dt + 0.3*x*dW"
WITHOUT_A_LAW = {
    "crashes outweigh growth": Problem(dx=LOGISTIC, start={"x": 1}, jumps=at(2, x="x/2")),
    "bad spells outweigh good": Problem(
        dx="x*(1 - 3*bad - x)*dt + 0.3*x*dW", start={"x": 1, "bad": 0}, jumps=at(1, bad="1 - bad")
    ),
    "winters outweigh summers": Problem(
        dx="x*(0.02 + cos(s) - x)*dt + 0.5*x*dW", ds="dt", start={"x": 1, "s": 0}, periodic={"s": [0, "2*pi"]}
    ),
    "kicks outweigh the drift": Problem(dx="-tanh(x)*dt + dW", start={"x": 0}, jumps=at(2, x="x + 1")),
}


@pytest.mark.parametrize("name", WITHOUT_A_LAW)
def test_no_law_is_reported_where_there_is_none(name):
    with pytest.raises(DoesNotExistError, match="dies out|infinity"):
        fpsolve.density(WITHOUT_A_LAW[name])


def test_restarts_save_a_species_that_would_die_out():
    result = fpsolve.density(Problem(dx="-x*dt + 0.3*x*dW", start={"x": 1}, jumps=at(1, x=1)))
    assert result.status == 0 and abs(result["mean[x]"].value - 0.5) <= result["mean[x]"].error


def test_no_finite_variance_is_reported_where_restarts_are_too_rare_for_one():
    problem = Problem(dx="0.6*x*dt + 0.3*x*dW", start={"x": 1}, jumps=at(1, x=1))
    variance = fpsolve.density(problem, max_unknowns=3000)["var[x]"]
    assert math.inf in (variance.value, variance.error)


def test_an_angle_that_escapes_is_told_to_wrap():
    with pytest.raises(DoesNotExistError, match=r"\[periodic\]"):
        fpsolve.density(Problem(dx="(0.7 - sin(x))*dt + dW", start={"x": 0}))


def rates(**jumps):
    return {name: {"rate": rate, "to": to} for name, (rate, to) in jumps.items()}


HIDDEN = {
    "regime": Problem(
        dx="(w - x)*dt + dW",
        start={"x": 0, "w": 0},
        jumps=rates(
            flip=("w < 2", {"w": "1 - w"}), up=("1e-7*(w < 2)", {"w": 5}), down=("1e-7*(w > 2)", {"w": 0})
        ),
    ),
    "toggle switch": Problem(
        start={"u": 100, "v": 0},
        jumps=rates(
            a=("100/(1 + (v/20)^3)", {"u": "u + 1"}),
            b=("100/(1 + (u/20)^3)", {"v": "v + 1"}),
            c=("u", {"u": "u - 1"}),
            d=("v", {"v": "v - 1"}),
        ),
    ),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_paths_do_not_vouch_for_one_half_of_a_law(name):
    result = fpsolve.density(HIDDEN[name], method="paths", max_steps=1e8)
    assert result.status == 1 and all(math.isinf(each.error) for each in result.values())
