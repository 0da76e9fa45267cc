"""What is denied or called infinite rests on a theorem or on two lines of evidence, and says which."""

import math
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import fpsolve
from fpsolve import DoesNotExistError, Problem
from fpsolve._answer import Answer, Estimate
from fpsolve._dynamics.claims import on_a_line
from fpsolve._dynamics.claims.claim import Cause, Claim, Evidence, Finding, Observation, Suspicion
from fpsolve._model.quantities import MEAN_TIME, STD_TIME
from fpsolve._paths.experiments import experiment
from fpsolve._settings import Settings

CASES = Path(__file__).parents[1] / "cases"
LINE = Problem(dx="(c - k*x)*dt + dW", parameters={"c": 0, "k": 0}, start={"x": 1}, exits={"out": "x <= 0"})


def seen(problem, cause, **more):
    return experiment(Settings(MPI.COMM_SELF, threads=1), problem, Claim(cause, ["x"], "", "", **more))


@pytest.mark.parametrize(
    ("is_proved", "agrees", "is_fact", "says"),
    [
        (True, None, True, "proved by the grounds"),
        (True, True, True, "Simulated paths agree"),
        (True, False, False, "contradict"),
        (False, True, True, "Two lines of evidence agree"),
        (False, None, False, "do not confirm"),
        (False, False, False, "contradict"),
    ],
)
def test_the_rule_for_a_fact(is_proved, agrees, is_fact, says):
    claim = Claim(
        Cause.LONG_SURVIVAL, ["x"], "why", "the grounds", is_proved, quantities={MEAN_TIME: math.inf}
    )
    finding, answer = (
        Finding(claim, Observation(agrees, "what")),
        Answer("pde", {MEAN_TIME: Estimate(5, 0.1)}),
    )
    finding.enter(answer)
    assert answer.estimates[MEAN_TIME] == (Estimate(math.inf, 0) if is_fact else Estimate(5, math.inf))
    assert answer.converged == is_fact and says in answer.notes[0]
    assert finding.error().status == (3 if is_fact else 1)


def test_one_line_of_evidence_is_a_suspicion():
    with pytest.raises(Suspicion, match="may be no stationary density"):
        Evidence().doubts(LINE, [Claim(Cause.TRANSIENCE, ["x"], "x escapes", "the flow")])


@pytest.mark.parametrize(("c", "k", "agrees"), [(0.5, 0, True), (0, 0, True), (0, -1, True), (0, 1, False)])
def test_paths_tell_an_escape_from_a_return(c, k, agrees):
    assert seen(LINE.replace(c=c, k=k), Cause.TRANSIENCE, origin=np.array([30.0])).agrees is agrees


@pytest.mark.parametrize("origin", [1e7, 3e7, 1e8, 3e8, 1e9])
def test_an_overflow_against_the_drift_is_the_fault_of_the_step(origin):
    problem = Problem(dx="-x^3*dt + dW", start={"x": 1})
    assert not seen(problem, Cause.TRANSIENCE, origin=np.array([origin])).agrees


@pytest.mark.parametrize(("c", "agrees"), [(0.5, True), (0, True), (-0.5, False)])
def test_paths_tell_an_infinite_mean_time_from_a_finite_one(c, agrees):
    found = seen(LINE.replace(c=c), Cause.LONG_SURVIVAL, origin=np.ones(1), quantities={MEAN_TIME: math.inf})
    assert found.agrees is agrees


@pytest.mark.parametrize(("c", "infinite"), [(0.6, 2), (0, 2), (-0.5, 2), (-0.51, 1), (-1.5, 1), (-1.51, 0)])
def test_a_bessel_process_has_the_moments_of_its_exit_time_below_one_half_less_its_drift(c, infinite):
    decided = on_a_line.exit_quantities(Problem(dx=f"{c}/x*dt + dW", start={"x": 2}, exits={"in": "x <= 1"}))
    claimed = {q for claim in decided.claims if claim.is_proved for q in claim.quantities}
    assert claimed == set([STD_TIME, MEAN_TIME][:infinite]) == {STD_TIME, MEAN_TIME} - decided.finite


def test_both_methods_test_a_theorem():
    with pytest.raises(
        DoesNotExistError, match=r"proved by Feller's test at \+infinity. Simulated paths agree"
    ):
        fpsolve.density(LINE.replace(c=0.5), method="both")
    result = fpsolve.exit(LINE.replace(c=0.5), method="both", paths=2000, dt=0.1)
    assert result.status == 0 and result["mean_time"].agrees and result["probability[out]"].agrees
    assert result["probability[out]"].value == pytest.approx(math.exp(-1), rel=1e-4)


def test_a_false_theorem_is_caught_by_the_paths(monkeypatch):
    false = Claim(Cause.TRANSIENCE, ["x"], "x escapes", "a fault", True, origin=np.array([30.0]))
    monkeypatch.setattr(on_a_line, "obstructions", lambda problem: [false])
    result = fpsolve.density(LINE.replace(k=1), method="both")
    assert result.status == 1 and "simulated paths contradict" in result.message


@pytest.mark.parametrize("method", ["pde", "paths"])
def test_an_attracting_heteroclinic_cycle_has_no_density(method):
    with pytest.raises(DoesNotExistError, match="Two lines of evidence agree"):
        fpsolve.density(CASES / "cyclic.toml", method=method, max_steps=10**9)


def test_an_escape_over_a_barrier_is_found_although_the_noise_is_degenerate():
    problem = Problem(dx="v*dt", dv="(x^2 - x - v)*dt + 0.1*dW", start={"x": 0, "v": 0})
    with pytest.raises(DoesNotExistError, match="Two lines of evidence agree"):
        fpsolve.density(problem)


@pytest.mark.parametrize(
    ("case", "question", "exact"),
    [
        ("growth", "density", {"mean[x]": 0.956525897939, "var[x]": 0.133357750127}),
        ("growth", "exit", {"mean_time": 11.0966172432}),
        ("taylor", "exit", {"mean_time": 481.196267781}),
        ("hopf", "density", {"var[x]": 0.25, "var[y]": 0.25}),
        ("banana", "density", {"mean[x]": math.exp(1 / 16), "mean[y]": 0.25, "var[y]": 0.325}),
        ("hill", "density", {"mean[u]": 2.93841196605, "mean[v]": 0.665419799846}),
        ("sis", "exit", {"mean_time": 15698077.0129}),
    ],
)
def test_what_exists_is_answered(case, question, exact):
    result = getattr(fpsolve, question)(CASES / f"{case}.toml", tol=1e-3)
    assert result.status == 0
    assert all(
        abs(result[name].value - value) <= result[name].error + 1e-7 * value for name, value in exact.items()
    )


def test_a_negative_rate_counts_as_zero_only_where_paths_hardly_go(tmp_path):
    problem = Problem.from_file(CASES / "sis.toml")
    result = fpsolve.evolve(problem, until=1, tol=1e-3)
    result.save(tmp_path)
    assert "counts as zero" in result.message and list(fpsolve.load(tmp_path)) == list(result)
    assert list(result) == ["mean[I]", "var[I]", "survival", "probability[extinct]"]
    with pytest.raises(fpsolve.InputError, match="the rate is negative.*Paths spend"):
        fpsolve.exit(problem.replace(N=3, I=1, beta=3))
