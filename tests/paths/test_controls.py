"""Control variates: that Lφ is right, where it is allowed, and what it gains."""

import math
import subprocess
import sys
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pytest
import sympy

import fpsolve
from fpsolve import Problem
from fpsolve._model.symbolic.calculus import generator
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._paths.estimation.controls import Basis, _standard_axes, free_states
from fpsolve._paths.sampler import Sampler
from fpsolve._questions.options import make_settings

CASES = Path(__file__).parents[1] / "cases"
LOGISTIC = Problem(dx="x*(0.6 - x)*dt + 0.4*x*dW", start={"x": 0.5})
FINGERPRINT = """
import sys, fpsolve
result = fpsolve.density(sys.argv[1], method="paths", tol=2e-3, threads=int(sys.argv[2]), progress=False)
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    print(result.details["control_variates"], [(q.value.hex(), q.error.hex()) for q in result.values()])
"""


def sampler_for(problem):
    return Sampler(problem, make_settings({"threads": 1}), with_exits=False)


def covers(result, truth):
    return all(abs(result[name].value - true) <= result[name].error for name, true in truth.items())


@pytest.mark.parametrize("correlation", [0.0, 0.95])
def test_each_control_is_the_generator_of_its_monomial(correlation):
    problem = Problem(
        dx="x*(1 - x + y)*dt + 0.3*x*dW1", dy="(x - y^3)*dt + cos(y)*dW1 + dW2", start={"x": 1, "y": 0}
    )
    sampler, (x, y) = sampler_for(problem), problem.symbols
    u = np.random.default_rng(0).multivariate_normal([0, 1], [[1, correlation], [correlation, 1]], 60)
    centre, axes = _standard_axes(u)
    w = [sympy.tanh(a * (sympy.log(x) - centre[0]) + b * (y - centre[1])) for a, b in axes]
    monomials = [math.prod(each) for d in (1, 2, 3) for each in combinations_with_replacement(w, d)]
    exact = vectorised(problem, [generator(problem, each) for each in monomials])
    paths = u.reshape(20, 3, 2)
    expected = exact(sampler.coordinates.to_user(paths)).mean(axis=1).T
    assert Basis(sampler, [0, 1], u, 3).averages(paths) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(
    ("tables", "free"),
    [
        ({"dy": "(1 - y)*dt + sqrt(y)*dW2"}, [0, 1]),
        ({"dy": "(1 - y)*dt + 2*sqrt(y)*dW2"}, [0]),
        ({"dy": "(x - sign(y))*dt"}, [0]),
        ({"dy": "dW2", "periodic": {"y": [0, "2*pi"]}}, [0]),
        ({"dy": "dW2", "jumps": {"reset": {"rate": 1, "to": {"y": 0}}}}, [0]),
        ({"dy": "dt + dW2", "jumps": {"fire": {"when": "y >= 2", "to": {"y": 0}}}}, []),
        ({"dy": "-y*dt + dW2", "walls": {"floor": "y <= 0"}}, []),
        ({"dy": "(1/y - y)*dt + dW2"}, []),
        ({"dy": "-y(t - 0.5)*dt + dW2"}, []),
    ],
)
def test_controls_depend_only_on_states_that_follow_their_equation(tables, free):
    assert (
        free_states(sampler_for(Problem(dx="(cos(y) - x)*dt + dW1", start={"x": 0, "y": 1}, **tables)))
        == free
    )


def test_three_digits_take_thousands_of_paths_and_not_millions():
    result = fpsolve.density(LOGISTIC, method="paths", tol=2e-3, threads=1)
    assert result.status == 0 and covers(result, {"mean[x]": 0.52, "var[x]": 0.0416})
    assert result.details["paths"] < 30_000 and len(result.arrays["samples"]) == 20_000


def test_controls_that_are_wrong_are_dropped(monkeypatch):
    averages = Basis.averages
    monkeypatch.setattr(Basis, "averages", lambda self, *given: averages(self, *given) + 0.1)
    result = fpsolve.density(LOGISTIC, method="paths", tol=9e-3, threads=1)
    assert "control_variates" not in result.details and covers(result, {"mean[x]": 0.52, "var[x]": 0.0416})


def test_controls_give_no_value_to_an_infinite_variance():
    from fpsolve._paths.method import density  # alone, without the analysis that knows this tail

    heavy = Problem(dx="-0.4*x*dt + sqrt(1 + x^2)*dW", start={"x": 0})
    answer = density(heavy, make_settings({"tol": 5e-3, "max_steps": 3e8, "threads": 1}))
    _, variance = answer.estimates.values()
    assert variance.error == math.inf and not answer.converged


@pytest.mark.slow
def test_one_seed_gives_the_same_bits_with_controls(monkeypatch):
    def fingerprint(threads, *launcher):
        script = [sys.executable, "-c", FINGERPRINT, str(CASES / "ring.toml"), threads]
        return subprocess.check_output([*launcher, *script], timeout=300)

    alone = fingerprint("1")
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert int(alone.split()[0]) > 100 and alone == fingerprint("3") == fingerprint("2", "mpiexec", "-n", "2")
