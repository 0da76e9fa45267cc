"""With --lenient the status tells an answer, however inexact, from a failure."""

import io
import json
from pathlib import Path

import pytest

import fpsolve
from fpsolve._cli.console import Console
from fpsolve._cli.main import run

CASES = Path(__file__).parents[1] / "cases"
COARSE = ["density", str(CASES / "logistic.toml"), "--degree", "2", "--mesh-size", "0.1", "--tol", "1e-10"]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def statuses(*words):
    """That of the process, and the one that it prints."""
    output = io.StringIO()
    status = run([*words, "--json"], Console(output, io.StringIO(), as_json=True))
    return status, json.loads(output.getvalue())["status"]


def raising(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


@pytest.mark.parametrize("words", [COARSE, ["sweep", *COARSE, "--over", "sigma=0.4,2"]])
def test_a_missed_tolerance_is_forgiven_and_still_reported(words):
    assert statuses(*words) == (1, 1)
    assert statuses(*words, "--lenient") == (0, 1)


@pytest.mark.parametrize("error", [ZeroDivisionError(), MemoryError(), fpsolve.SolverError("planted")])
@pytest.mark.parametrize("words", [COARSE, ["sweep", *COARSE, "--over", "sigma=0.4,0.5"]])
def test_a_crash_is_not(monkeypatch, words, error):
    monkeypatch.setattr("fpsolve._questions.ask.answered", raising(error))
    assert statuses(*words, "--lenient") == (1, 1)


@pytest.mark.parametrize("words", [COARSE, ["sweep", *COARSE, "--over", "sigma=0.4,0.5"]])
def test_nor_is_an_answer_that_could_not_be_saved(monkeypatch, words):
    monkeypatch.setattr("fpsolve._results.files.folder._commit", raising(OSError(28, "No space left")))
    assert statuses(*words, "--out", "out", "--lenient") == (1, 1)


def test_the_other_statuses_stay():
    assert statuses(*COARSE, "--set", "sigma=2", "--lenient") == (3, 3)
    assert statuses(*COARSE, "--set", "nothing=2", "--lenient") == (2, 2)
    one_refused = "sweep", "exit", str(CASES / "interval.toml"), "--over", "x=0.3,7"
    assert statuses(*one_refused, "--lenient") == (1, 1)
