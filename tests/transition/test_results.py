"""The fields of transitions, and what shows and keeps them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista
from scipy import special

import fpsolve
from fpsolve import Problem
from fpsolve._answer import Answer, Estimate
from fpsolve._model.quantities import Frequency, TransitionRate

CASES = Path(__file__).parents[1] / "cases"
EXITS = {"low": "x <= -1", "<high>": "x >= 1"}
SWIRL = {"dx": "(-x - y)*dt + dW", "dy": "(x - y)*dt + dW2", "start": {"x": 2, "y": 0}, "exits": EXITS}


@pytest.fixture(scope="module")
def line():
    return fpsolve.transition(Problem(dx="-x*dt + dW", start={"x": 2}, exits=EXITS), tol=1e-7)


@pytest.fixture(scope="module")
def plane():
    return fpsolve.transition(Problem(**SWIRL), tol=1e-3)


def test_the_fields_on_a_line(line):
    x, frequency = np.linspace(-1.45, 1.45, 30), line["frequency[low,<high>]"].value
    q, p = np.clip((1 + special.erfi(x) / special.erfi(1)) / 2, 0, 1), np.exp(-x * x) / np.pi**0.5
    on_the_way = p * q * (1 - q) / (frequency * line["duration[low,<high>]"].value)
    exact = {None: q, "backward_committor[low]": 1 - q, "reactive_density[low,<high>]": on_the_way}
    for name, values in (exact | {"density": p, "density[<high>]": 2 * p * q}).items():
        assert (np.abs(line(x, name) - values) <= line.error_at(x, name) + 1e-14).all(), name
        assert line.error_at(x, name).max() < 1e-3
    assert line.current(x)[:, 0] == pytest.approx(frequency * (np.abs(x) < 1), abs=1e-5)
    assert line.current(0.3, "reactive_density[<high>,low]") == pytest.approx([-frequency], rel=1e-4)


def test_the_flux_through_any_dividing_line_is_the_frequency(plane):
    y = np.linspace(-3.5, 3.5, 701)
    for x in (-0.8, 0.0, 0.6):
        flux = np.trapezoid(plane.current({"x": x, "y": y})[:, 0], y)
        assert flux == pytest.approx(plane["frequency[low,<high>]"].value, rel=3e-3)


def test_the_backward_committor_is_the_forward_one_of_the_mirror_image(plane):
    x = np.array([[-0.5, 0.7], [0.1, -0.4], [0.6, 1.0]])
    assert plane(x, "backward_committor[low]") == pytest.approx(
        plane(x * [1, -1], "committor[low]"), abs=1e-3
    )
    assert np.abs(plane(x, "backward_committor[low]") - plane(x, "committor[low]")).min() > 0.05


def test_a_saved_result_has_its_fields_figures_and_files(plane, tmp_path):
    assert plane.save(tmp_path) == []
    loaded, x = fpsolve.load(tmp_path), [[0.2, 0.3]]
    assert dict(loaded) == dict(plane) and loaded.field_names == plane.field_names
    assert loaded.current(x) == pytest.approx(plane.current(x)) and loaded(x) == pytest.approx(plane(x))
    assert {path.stem for path in tmp_path.glob("*.png")} >= {"reactive", "committors", "transitions"}
    assert "<high>" not in (tmp_path / "report.html").read_text()
    grid = pyvista.read(tmp_path / "fields.vtu")
    nearest = grid.find_closest_point([0.2, 0.3, 0])
    shown = grid["reactive_current[low,<high>]"][nearest, :2]
    assert shown == pytest.approx(plane.current(grid.points[nearest, :2]), abs=2e-3)


def test_an_answer_without_fields_or_durations_is_shown(line, tmp_path):
    estimates = {kind("low", "<high>"): Estimate(0.1, np.inf) for kind in (Frequency, TransitionRate)}
    result = type(line)(line.problem, {"paths": Answer("paths", estimates, False)}, line.comm)
    assert result.save(tmp_path) == [] and (tmp_path / "transitions.png").exists()
    assert list(fpsolve.load(tmp_path)) == ["frequency[low,<high>]", "rate[low,<high>]"]
    with pytest.raises(fpsolve.InputError, match="no fields"):
        result.current([0.0])


def test_a_line_has_its_figures(line):
    assert [len(line.plot(name=name).axes) for name in ("reactive", "committors")] == [1, 2]


@pytest.mark.slow
def test_space_has_its_figures(tmp_path):
    model = SWIRL | {"dz": "-z*dt + dW3", "start": {"x": 0, "y": 0, "z": 0}}
    assert fpsolve.transition(Problem(**model), tol=1e-2).save(tmp_path) == []
    assert {path.stem for path in tmp_path.glob("*.png")} >= {"reactive_1", "reactive", "committors"}


@pytest.mark.slow
@pytest.mark.parametrize("case", ["slips", "switching_plane"])
def test_two_ranks_give_the_same_answer(case):
    command = [
        "mpiexec",
        "-n",
        "2",
        sys.executable,
        "-m",
        "fpsolve",
        "transition",
        CASES / f"{case}.toml",
        "--json",
    ]
    job = subprocess.run(
        command, capture_output=True, text=True, check=True, stdin=subprocess.DEVNULL, timeout=400
    )
    found = {name: each["value"] for name, each in json.loads(job.stdout)["quantities"].items()}
    serial = fpsolve.transition(CASES / f"{case}.toml")
    assert found == {name: pytest.approx(each.value, abs=each.error) for name, each in serial.items()}
