"""Saving and loading, on any number of ranks, and what survives a failure."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista
from scipy import stats

import fpsolve
from fpsolve._results.figures.picture import Picture
from fpsolve._results.files.document import FORMAT

HERE = Path(__file__).parent
POINTS = [[0.0, 0.0], [0.3, -1.2], [1.5, 1.5], [9.0, 0.0]]

# Loads what one rank wrote, and saves again. The last of three ranks begins with no cells.
ON_RANKS = f"""
import json, sys
sys.path.insert(0, {str(HERE)!r})
from mpi4py import MPI
import fpsolve, synthetic
comm = MPI.COMM_WORLD
fresh, loaded = synthetic.gaussian_result(comm=comm), fpsolve.load(sys.argv[1])
seen = [
    [*r({POINTS}), r.quantile("x", 0.9).value, r.quantile("x", 0.9).error, *r.current([1.0, 0.5])]
    for r in (fresh, loaded)
]
own = comm.gather(float(fresh({POINTS}[comm.rank])))
notes = fresh.save(sys.argv[2])
if comm.rank == 0:
    print(json.dumps([seen, own, notes]))
"""

KILLED_WHILE_DRAWING = f"""
import os, signal, sys
sys.path.insert(0, {str(HERE)!r})
import synthetic
from fpsolve._results.figures.picture import Picture
Picture.png = lambda self: os.kill(os.getpid(), signal.SIGKILL)
synthetic.gaussian_result(1, value=7.0).save(sys.argv[1])
"""


@pytest.fixture(scope="module")
def saved(synthetic, tmp_path_factory):
    result, folder = synthetic.gaussian_result(), tmp_path_factory.mktemp("saved")
    assert result.save(folder) == []
    return result, folder


def test_a_saved_result_loads_as_it_was_even_after_its_problem_file_is_edited(saved, tmp_path):
    result, folder = saved[0], shutil.copytree(saved[1], tmp_path / "copy")
    assert fpsolve.Problem.from_file(folder / "problem.toml").drift == result.problem.drift
    (folder / "problem.toml").write_text("edited")
    loaded = fpsolve.load(folder)
    assert loaded.to_json() == result.to_json()
    assert loaded(POINTS).tolist() == result(POINTS).tolist()
    assert loaded.quantile("y", 0.2) == result.quantile("y", 0.2)
    assert {"report.html", "density.png", "marginals.csv", "modes.csv"} <= {
        path.name for path in folder.iterdir()
    }


def test_three_ranks_give_what_one_does(saved, tmp_path):
    result, folder = saved
    command = ["mpiexec", "-n", "3", sys.executable, "-c", ON_RANKS, folder, tmp_path]
    seen, own, notes = json.loads(
        subprocess.run(command, capture_output=True, check=True, timeout=300).stdout
    )
    quantile = result.quantile("x", 0.9)
    expected = [*result(POINTS), quantile.value, quantile.error, *result.current([1.0, 0.5])]
    np.testing.assert_allclose(seen, [expected] * 2, atol=1e-8)
    np.testing.assert_allclose(own, expected[:3], atol=1e-12)
    assert notes == []
    np.testing.assert_allclose(fpsolve.load(tmp_path)(POINTS), expected[:4], atol=1e-12)
    whole, pieces = pyvista.read(folder / "fields.vtu"), pyvista.read(tmp_path / "fields.pvtu")
    assert pieces.n_cells == whole.n_cells and set(pieces.point_data) == {"density", "current"}
    assert pieces.integrate_data()["density"][0] == pytest.approx(1, abs=1e-3)
    assert pyvista.read(tmp_path / "boundary.pvtu").cell_data["(truncation)"].all()


def test_format_1_still_loads():
    # Real results of the first release. Never write them again: a new format gets a folder of its own.
    result = fpsolve.load(HERE / "format_1" / "exit")
    assert (result.question, result.status, result.problem.exit_names) == ("exit", 0, ("left", "right"))
    assert result["mean_time"].value == pytest.approx(0.21) and result["mean_time"].agrees
    np.testing.assert_allclose(result([0.1, 0.5, 2]), [0.09, 0.25, np.nan])
    assert result.quantile("x", 0.25).value == pytest.approx(1 / 3, abs=1e-4)
    assert len(result.arrays["exit_times"]) == 200
    assert [axes.get_ylabel() for axes in result.plot().axes] == ["exit time", "probability"]
    # Written by two ranks, on a stretched logarithmic axis.
    x, law = np.geomspace(0.01, 3, 30), stats.gamma(6.5, scale=0.08)
    np.testing.assert_allclose(fpsolve.load(HERE / "format_1" / "density")(x), law.pdf(x), atol=1e-4)


def test_todays_files_have_the_layout_of_the_latest_stored_format(saved):
    def layout(folder):
        document = json.loads((folder / "result.json").read_text())
        with np.load(folder / "arrays.npz") as arrays, np.load(folder / "cells-0-0.npz") as cells:
            fields = json.loads(arrays["fields/pde"].tobytes())
            parts = [document, document["methods"]["pde"], arrays, cells, fields, fields["chart"][0]]
            return [set(part) for part in parts]

    assert layout(saved[1]) == layout(HERE / f"format_{FORMAT}" / "density")


@pytest.mark.parametrize(
    ("file", "content", "says"),
    [
        ("result.json", None, "holds no result.json"),
        ("result.json", b'{"format": 2}', "format 2.*Upgrade"),
        ("result.json", b"[1, 2", "damaged"),
        ("cells-0-0.npz", b"PK\x03\x04 cut short", "damaged"),
        ("arrays.npz", None, "damaged"),
    ],
)
def test_what_cannot_be_loaded_is_refused(saved, tmp_path, file, content, says):
    folder = shutil.copytree(saved[1], tmp_path / "copy")
    (folder / file).unlink() if content is None else (folder / file).write_bytes(content)
    with pytest.raises(fpsolve.InputError, match=says):
        fpsolve.load(folder)


def test_a_kill_while_drawing_loses_no_number(saved, tmp_path):
    folder = shutil.copytree(saved[1], tmp_path / "copy")
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_DRAWING, folder]).returncode == -signal.SIGKILL
    loaded = fpsolve.load(folder)
    assert loaded["var[x]"].value == 7.0 and loaded(0.0) == pytest.approx(0.399, abs=1e-3)
    assert not (folder / "report.html").exists()  # it told of the earlier numbers


def test_a_failed_figure_costs_only_that_figure(synthetic, tmp_path, monkeypatch):
    broken = Picture("broken", "", (1, 1), lambda figure: 1 / 0)
    monkeypatch.setattr(
        fpsolve.Result, "_all_pictures", lambda _: [broken, Picture("fine", "", (1, 1), lambda figure: None)]
    )
    (note,) = synthetic.gaussian_result(1).save(tmp_path)
    assert "broken" in note and "ZeroDivisionError" in note
    assert note in (tmp_path / "report.html").read_text() and (tmp_path / "fine.png").exists()
    assert fpsolve.load(tmp_path)["var[x]"].value == 1.0
