"""An unfinished sweep that version 0.1.0 wrote. Its points are filed under a digest of the problem's text."""

import shutil
from pathlib import Path

import pytest

import fpsolve

FOLDER = Path(__file__).with_name("format_1")


def test_a_sweep_of_format_1_resumes(tmp_path):
    shutil.copytree(FOLDER / ".fpsolve-sweep", tmp_path / ".fpsolve-sweep")
    problem = fpsolve.Problem.from_file(FOLDER / "model.toml")
    result = fpsolve.sweep("density", problem, {"b": [20, 30, 40]}, out=tmp_path)
    assert "2 of 3 points come from an earlier run" in result.message
    assert result["mean[n]"].value == pytest.approx([40, 60, 80], rel=1e-4)  # b / d
    assert (tmp_path / "sweep.toml").read_bytes() == (FOLDER / "sweep.toml").read_bytes()
