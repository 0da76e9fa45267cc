"""The random study's judge and workers, and a sample of its seeds."""

import sys
from dataclasses import replace
from math import inf

import pytest
from random_study.case import Case, Truth
from random_study.grammar import draw
from random_study.judge import trial, verdict
from random_study.report import report, shown
from random_study.workers import Worker

import fpsolve

CASE = Case("line_exit", "exit", 1, "", {"tol": 1e-3}, {}, "", [])
ONE, INFINITE, ZERO = Truth(1, 1e-12, 1), Truth(inf, 0, 0), Truth(0, 0, 1e-12)


@pytest.mark.parametrize(
    ("truth", "status", "said", "outcome", "covers"),
    [
        (ONE, 0, (1.0001, 2e-4), "answered", True),
        (ONE, 0, (1.0001, 1e-5), "answered", False),
        (ONE, 0, (1.01, 1e-5), "wrong", False),
        (ONE, 0, (float("nan"), 1e-5), "wrong", False),
        (ONE, 0, (inf, 0), "wrong", False),
        (ONE, 1, (1.01, 1e-5), "status 1", False),
        (ONE, 1, (7, inf), "status 1", True),
        (INFINITE, 0, (inf, 0), "answered", True),
        (INFINITE, 0, (1e30, 1), "wrong", False),
        (ZERO, 0, (0, 0), "answered", True),
        (Truth(1e-20, 1e-24, 1e-12), 0, (0, 0), "wrong", False),
        (Truth(1e-20, 1e-24, 1e-12), 0, (0, 1e-16), "answered", True),
    ],
)
def test_values_are_judged(truth, status, said, outcome, covers):
    row = verdict(replace(CASE, truths={"q": truth}), status, "", {"q": said})
    assert (row["outcome"], not row["uncovered"]) == (outcome, covers)


def test_claims_of_existence_are_judged():
    exists, absent = replace(CASE, truths={"q": ONE}), replace(CASE, absent="transient")
    outcomes = [
        [verdict(case, status, "", {})["outcome"] for status in range(4)] for case in (exists, absent)
    ]
    assert outcomes == [
        ["incomplete", "status 1", "refused", "wrong"],
        ["wrong", "status 1", "refused", "answered"],
    ]


@pytest.mark.parametrize(
    ("options", "outcome"), [({"limit": 1e-3}, "timeout"), ({"limit": 60, "answer": sys.exit}, "crash")]
)
def test_a_worker_that_hangs_or_dies_costs_one_seed(options, outcome):
    row = Worker(**options).run(0)
    assert row["outcome"] == outcome and f"{outcome}: 1\n  0 (" in report([row])


def test_a_seed_is_shown_as_the_same_problem_file_each_time():
    assert shown(draw(3)) == shown(draw(3))
    assert len(fpsolve.Problem.from_toml(shown(draw(3))).states) == draw(3).states


DIFFUSIONS = [1, 2, 3, 5, 8, 10, 13, 19, 21, 33, 40, 48, 54, 58, 67, 72, 74, 77, 79, 83, 93, 336]
WITH_FEATURES = [1_000_000 + k for k in (9, 17, 20, 36, 49, 52, 56, 58, 60, 77, 134, 243)]


@pytest.mark.parametrize("seed", [*DIFFUSIONS, *WITH_FEATURES, pytest.param(51, marks=pytest.mark.slow)])
def test_a_sample_is_answered_and_covered(seed):
    row = trial(seed)
    assert (row["outcome"], row["uncovered"]) == ("answered", []), row["why"]


def test_a_domain_too_wide_to_resolve_at_its_exit_is_refused_with_a_remedy_that_works():
    text = shown(draw(930167))
    with pytest.raises(fpsolve.SolverError, match="Bound the domain"):
        fpsolve.exit(fpsolve.Problem.from_toml(text))
    walled = fpsolve.exit(fpsolve.Problem.from_toml(text + 'far = "x >= 2*Kx"\n'), tol=1e-2)
    assert walled.status == 0 and walled["probability[low]"].value == pytest.approx(1, abs=1e-2)
