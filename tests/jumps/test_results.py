"""Each feature survives a problem file, a sweep and a saved folder, and has its figures."""

import numpy as np
import pytest

import fpsolve
from fpsolve import Problem

EXAMPLES = fpsolve.examples()
LOOSE = {"tol": 1e-2}
QUESTIONS = {
    "neuron": (fpsolve.density, LOOSE, "density", "fire"),
    "seasons": (fpsolve.density, LOOSE, "current", "season"),
    "wet_and_dry": (fpsolve.density, LOOSE, "regimes", "drought"),
    "gene": (fpsolve.density, {"method": "paths", "tol": 0.1}, "density", "transcribe"),
    "forager": (fpsolve.exit, LOOSE | {"times": 20}, "exit_time_densities", "caught"),
    "decision": (fpsolve.evolve, LOOSE | {"times": [0.3, 0.6]}, "evolve", "correct"),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_result_is_saved_whole(name, tmp_path):
    question, options, figure, word = QUESTIONS[name]
    problem = EXAMPLES[name]
    assert Problem.from_toml(problem.to_toml()) == problem
    result = question(problem, **options)
    assert result.save(tmp_path) == []
    loaded = fpsolve.load(tmp_path)
    assert (dict(loaded), loaded.problem, str(loaded)) == (dict(result), problem, str(result))
    assert all(
        np.array_equal(loaded.arrays[key], each, equal_nan=True) for key, each in result.arrays.items()
    )
    assert (tmp_path / f"{figure}.png").exists() and word in (tmp_path / "report.html").read_text()
    if "method" not in options:
        point = [[0.5, 0.6][: 1 + (name in ("seasons", "wet_and_dry"))]]
        assert loaded(point) == result(point) > 0


def test_a_sweep_varies_a_rate_and_a_period():
    problem = Problem(
        dx="dW",
        parameters={"r": 1, "L": 1},
        start={"x": 0},
        periodic={"x": ["-L", "L"]},
        jumps={"again": {"rate": "r", "to": {"x": 0}}},
    )
    found, errors = fpsolve.sweep("density", problem, {"r": [0.5, 2], "L": [1, 3]})["var[x]"]
    reach = np.outer([1, 2], [1, 3])  # √(2r) L, of a density cosh(√(2r) (L - |x|))
    exact = (1 - reach / np.sinh(reach)) / np.array([[0.5], [2]])
    assert (abs(found - exact) <= errors).all()


def test_a_field_wraps_round():
    law = fpsolve.density(Problem(dx="-sin(x)*dt + dW", start={"x": 0}, periodic={"x": [0, "2*pi"]}))
    assert law([1 + 2 * np.pi, -1]) == pytest.approx([law(1.0)] * 2, rel=1e-3)
