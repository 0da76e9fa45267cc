"""What `action` refuses, what it says when it has no answer, and what it shares with the other questions."""

import io
import json
import math
import subprocess
import sys

import numpy as np
import pytest

import fpsolve
from fpsolve import InputError, Problem
from fpsolve._cli.console import Console
from fpsolve._cli.main import run
from fpsolve._supervision import deadline

WELL = Problem(dx="-k*x*dt + dW", parameters={"k": 1.0}, start={"x": 0}, exits={"out": "x >= 1"})


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"exits": {}}, "nowhere to go"),
        ({"exits": {"out": "x >= 1 + t"}}, "depends on t"),
        ({"exits": {"out": {"rate": "1"}}}, "at a rate"),
        ({"exits": {"out": "x <= 1"}}, "outside the domain"),
        ({"equations": {"dx": "-x(t - 1)*dt + dW"}}, "delay"),
        ({"jumps": {"kick": {"rate": "1", "to": {"x": "0"}}}}, "jumps"),
    ],
)
def test_refusals(tables, cause):
    with pytest.raises(InputError, match=cause):
        fpsolve.action(WELL.with_tables(**tables))


def test_it_takes_no_method():
    with pytest.raises(InputError, match="no option .method"):
        fpsolve.action(WELL, method="pde")


def test_only_a_proof_makes_an_action_infinite():
    proved = fpsolve.action(Problem(dx="x*(1 - x)*dt + x*dW", start={"x": 1}, exits={"out": "x <= 0"}))
    assert (
        proved["action[out]"].value == math.inf and proved.status == 0 and "keeps its sign" in proved.message
    )
    # The action diverges as a logarithm, which no search can tell from a large number.
    unknown = fpsolve.action(Problem(dx="(1 - x)*dt + 2*sqrt(x)*dW", start={"x": 1}, exits={"out": "x <= 0"}))
    assert unknown.status == 1 and unknown["action[out]"].error == math.inf
    assert json.loads(unknown.to_json())["quantities"]["action[out]"]["value"] != "inf"


def test_a_wall_that_would_help_is_owned_up_to():
    equations = {"dx": "-x*dt + dW1", "dy": "-dt + dW2"}
    result = fpsolve.action(
        Problem(**equations, start={"x": 0, "y": 0.5}, exits={"out": "x >= 1"}, walls={"floor": "y < 0"})
    )
    assert result.status == 1 and "wall" in result.message
    assert abs(result["action[out]"].value - 1) <= result["action[out]"].error


def test_the_time_limit_leaves_the_best_way_so_far(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(deadline, "clock", lambda: now[0])

    def listen(line):
        now[0] += 1000 * ("refining" in line)

    result = fpsolve.action(WELL, max_time=100, progress=listen)
    assert result.status == 1 and "--max-time" in result.message
    assert result["action[out]"].value == pytest.approx(1, rel=0.02)


def test_the_command_saves_what_loads(tmp_path):
    (file := tmp_path / "well.toml").write_text(WELL.to_toml())
    output = io.StringIO()
    words = ["action", str(file), "--set", "k=3", "--json", "--out", str(tmp_path / "out")]
    assert run(words, Console(output, io.StringIO(), as_json=True)) == 0
    printed, loaded = (
        json.loads(output.getvalue())["quantities"]["action[out]"],
        fpsolve.load(tmp_path / "out"),
    )
    assert loaded["action[out]"].value == printed["value"] == pytest.approx(3, abs=printed["error"])
    assert loaded.arrays["points[out]"][[0, -1], 0] == pytest.approx([0, 1], abs=1e-4)
    assert {"report.html", "ways.csv", "ways_in_time.png"} <= {
        path.name for path in (tmp_path / "out").iterdir()
    }


def test_a_sweep():
    table = fpsolve.sweep("action", WELL, {"k": [1, 2]}, tol=1e-2)
    assert np.allclose(table["action[out]"].value, [1, 2], rtol=1e-2)


@pytest.mark.slow
def test_two_ranks_give_the_same_bits_and_draw_over_the_density(tmp_path):
    problem = WELL.with_tables(
        equations={"dx": "-x*dt + dW1", "dy": "(x - y)*dt + dW2"}, start={"x": 0, "y": 0}
    )
    (tmp_path / "plane.toml").write_text(problem.to_toml())
    command = [
        "mpiexec",
        "-n",
        "2",
        sys.executable,
        "-m",
        "fpsolve",
        "action",
        "plane.toml",
        "--json",
        "--out",
        "out",
    ]
    job = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=400, check=True)
    assert json.loads(job.stdout)["quantities"] == json.loads(fpsolve.action(problem).to_json())["quantities"]
    assert "over the stationary density" in (tmp_path / "out" / "report.html").read_text()
