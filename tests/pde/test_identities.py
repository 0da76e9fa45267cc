"""Faults are planted in the solver, and the answer's own check must find each."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import fpsolve
from fpsolve._dynamics.domain.surfaces import PartKind
from fpsolve._dynamics.generator import Generator
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.solvers import evolution
from fpsolve._pde.truncation import quasi_potential

LOGISTIC = fpsolve.Problem(dx="x*(1 - x)*dt + 0.5*x*dW", start={"x": 1.0})
PLANE = fpsolve.Problem(
    dx="(y - x)*dt + 0.7*dW1", dy="-y*dt + 0.3*dW1 + 0.5*dW2", start={"x": 0.2, "y": 0.1},
    walls={"floor": "x + y <= -0.5"},
)  # fmt: skip
CORRIDOR = fpsolve.Problem(
    dx="0.3*dt + (1 + 0.3*x)*dW", start={"x": 0.4}, exits={"out": "x >= 1"}, walls={"back": "x <= 0"}
)
BETWEEN = CORRIDOR.with_tables(walls={}, exits={"out": "x >= 1", "back": "x <= 0"})
FORCED = CORRIDOR.with_tables(equations={"dx": "t*dt + (1 + 0.3*x)*dW"})
SQUARE_ROOT = fpsolve.Problem(dx="(0.3 - x)*dt + sqrt(x)*dW", start={"x": 1.0})
QUEUE = fpsolve.Problem(
    events={
        "arrival": {"rate": "1.2/(1.6 + x)/tau", "change": {"x": 0.5}},
        "service": {"rate": "0.92/tau", "change": {"x": -0.5}},
    },
    parameters={"tau": 1.0},
    start={"x": 3.3},
    walls={"empty": "x <= 0"},
)
QUESTIONS = {
    "log axis": lambda: fpsolve.density(LOGISTIC),
    "oblique wall": lambda: fpsolve.density(PLANE, max_unknowns=20_000),
    "natural end": lambda: fpsolve.density(SQUARE_ROOT, tol=1e-6),
    "exit": lambda: fpsolve.exit(CORRIDOR),
    "evolve": lambda: fpsolve.evolve(CORRIDOR, times=[0.2, 0.5]),
    "forced": lambda: fpsolve.evolve(FORCED, times=[0.3], tol=1e-2),
}


def assert_caught(result):
    assert result.status == 1 and "a check failed" in result.message
    assert not result.details["check"]["passed"]
    assert all(q.error in (0, math.inf) for q in result.values())
    assert all(np.isinf(errors).all() for name, errors in result.arrays.items() if "error:mean" in name)
    assert np.isinf(result.error_at([list(result.problem.start.values())])).all()


def scale_the_flow(monkeypatch, factor):
    natural = Generator.natural

    def faulty(self, s, t=0.0):
        diffusion, flow = natural(self, s, t)
        return diffusion, factor * flow

    monkeypatch.setattr(Generator, "natural", faulty)


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_right_answer_passes_a_sharp_check(name):
    result = QUESTIONS[name]()
    assert result.status == 0 and result.details["check"]["passed"]
    assert result.details["check"]["allowed"] < 1e-3


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_wrong_coefficient_is_caught(name, monkeypatch):
    scale_the_flow(monkeypatch, 1.1 if name == "forced" else 1.01)
    assert_caught(QUESTIONS[name]())


def test_a_fault_below_the_tolerance_widens_the_error_to_cover(monkeypatch):
    scale_the_flow(monkeypatch, 1 + 1e-5)
    result = fpsolve.density(LOGISTIC, tol=1e-3)
    assert result.status == 0 and not result.details["check"]["passed"]
    assert 1e-7 < abs(result["var[x]"].value - 7 / 64) <= result["var[x]"].error


def test_a_chart_that_forgets_its_bend_is_caught(monkeypatch):
    def faulty(self, chart, u, t=0.0):
        s, slopes, _ = chart.axes[0].stretch(u)
        diffusion, flow = self.natural(s, t)
        return diffusion / slopes[..., None] ** 2, flow / slopes

    monkeypatch.setattr(Generator, "at", faulty)
    assert_caught(fpsolve.density(LOGISTIC))


@pytest.mark.parametrize("name", ["exit", "evolve"])
def test_a_wall_that_absorbs_is_caught(name, monkeypatch):
    add = Operator._add_boundary
    monkeypatch.setattr(Operator, "_add_boundary", lambda self, kinds, held: add(self, list(PartKind), held))
    assert_caught(QUESTIONS[name]())


@pytest.mark.parametrize("question", [fpsolve.exit, lambda problem: fpsolve.evolve(problem, times=[0.3])])
def test_an_exit_that_reflects_is_caught(question, monkeypatch):
    add = Operator._add_boundary

    def faulty(self, kinds, held):
        parts = self.space.mesh.facet_parts
        return add(self, kinds, parts[parts >= 0] == 0)

    monkeypatch.setattr(Operator, "_add_boundary", faulty)
    assert_caught(question(BETWEEN))


def test_mass_that_is_lost_in_time_is_caught(monkeypatch):
    propagate = evolution.propagate
    monkeypatch.setattr(
        evolution,
        "propagate",
        lambda *given: (replace(step, density=0.999 * step.density) for step in propagate(*given)),
    )
    assert_caught(fpsolve.evolve(LOGISTIC, times=[1.0]))


def test_paths_that_rest_on_an_exit_do_not_pass_for_survivors():
    """The time of ruin under dS = S^(3/4) dW is 8 √S / Γ, for a Gamma variable of shape 2."""
    elastic = fpsolve.Problem(dS="S^0.75*dW", start={"S": 100.0}, exits={"ruin": "S <= 0"})
    ruin = fpsolve.evolve(elastic, times=[10.0], max_unknowns=400)["probability[ruin]"]
    assert abs(ruin.value - 9 * math.exp(-8)) <= ruin.error


def test_oscillations_that_both_degrees_share_are_no_density(monkeypatch):
    """A first box far too large hides the layer at the wall in a corner of one cell."""
    monkeypatch.setattr(quasi_potential, "local_scale", lambda region, point: np.array([1e60]))
    result = fpsolve.density(QUEUE, tol=1e-5)
    assert result.status == 1 and "largely negative" in result.message
    assert all(q.error == math.inf for q in result.values())


@pytest.mark.parametrize("unit", [0.21, 0.3, 0.42])
def test_a_queue_with_a_pole_behind_its_wall(unit):
    def speed(x):
        variance = 0.3 / (1.6 + x) + 0.23
        return math.exp(-4 * x) * (0.668 + 0.23 * x) ** (2.4 / 0.23) / variance

    mean = quad(lambda x: x * speed(x), 0, 40)[0] / quad(speed, 0, 40)[0]
    found = fpsolve.density(QUEUE.replace(tau=unit), tol=1e-5)["mean[x]"]
    assert abs(found.value - mean) <= found.error + 1e-9 < 1e-5
