"""What the command leaves in a folder."""

import csv
import io
import math
from pathlib import Path

import numpy as np
import pytest
import pyvista

import fpsolve
from fpsolve._cli.console import Console
from fpsolve._cli.main import run
from fpsolve._model.meshes.files import boundary_groups, read_mesh

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture(autouse=True)
def without_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fpsolve.Result, "_all_pictures", lambda _: [])


def call(line, output=None):
    command, case, *words = line.split()
    output, errors = output or io.StringIO(), io.StringIO()
    status = run([command, str(CASES / f"{case}.toml"), *words], Console(output, errors))
    assert "could not be saved" not in errors.getvalue()
    return status, output.getvalue()


def columns(path):
    header, *rows = csv.reader(Path(path).read_text().splitlines())
    return dict(zip(header, np.array(rows).T, strict=True))


def test_mesh_and_simulate_leave_an_earlier_result_alone():
    assert call("density logistic --out results")[0] == call("mesh interval")[0] == 0
    status, table = call("simulate interval --until 0.2 --paths 30 --dt 0.01")
    assert status == 0 and fpsolve.load("results").question == "density"
    sheet = columns("results/paths/paths.csv")
    ended = np.sum(sheet["t"].astype(float) == 0.2)
    assert f"reached the last time  {ended}" in table
    assert len(columns("results/paths/exit_points.csv")["exit"]) == 30 - ended
    assert sheet["x"][sheet["t"] == "0.0"].tolist() == ["0.3"] * 30
    assert (np.abs(sheet["x"].astype(float) - 0.5) < 0.5).all()


def test_the_written_mesh_serves_as_a_problems_mesh():
    status, table = call("mesh narrow_escape --out disc")
    assert status == 0 and "window  exit facets" in table and "rim     wall facets" in table
    mesh = {"file": "disc/mesh.msh", "exits": "window", "walls": "rim"}
    region = fpsolve.Problem(dx="dW1", dy="dW2", start={"x": 0, "y": 0}, mesh=mesh).mesh
    ends = region.vertices[region.facets]
    assert np.linalg.det(ends).sum() / 2 == pytest.approx(math.pi, rel=2e-3)
    window = ends[np.array(region.facet_names) == "window"]
    assert np.linalg.norm(window[:, 1] - window[:, 0], axis=1).sum() == pytest.approx(0.2, rel=1e-2)


def test_a_mesh_of_three_states_has_its_groups():
    assert call("mesh cube --out cube")[0] == 0
    file = read_mesh(Path("cube/mesh.msh"))
    groups = boundary_groups(file, 3, None)
    ((_, top),), ((_, rest),) = groups["top"], groups["rest"]
    areas = [
        np.linalg.norm(np.cross(*np.diff(file.points[f], axis=1).swapaxes(0, 1)), axis=1) for f in (top, rest)
    ]
    assert [area.sum() / 2 for area in areas] == pytest.approx([4, 20], rel=1e-3)


def test_evolve_writes_the_survival_curve_and_says_how_it_began():
    assert call("evolve interval --times 0.1,0.2,0.5 --initial sin(pi*x) --out o")[0] == 0
    curves = {name: column.astype(float) for name, column in columns("o/curves.csv").items()}
    rate = math.pi**2 / 2
    np.testing.assert_allclose(curves["survival"], np.exp(-rate * curves["t"]), rtol=1e-4)
    np.testing.assert_allclose(curves["probability[left]"], (1 - curves["survival"]) / 2, rtol=1e-4)
    times = columns("o/exit_quantiles.csv")
    np.testing.assert_allclose(
        times["time"].astype(float), -np.log1p(-times["level"].astype(float)) / rate, rtol=1e-3
    )
    assert "density[1] at t = 0.2" in pyvista.read("o/fields.vtu").point_data
    assert "Initial density" in Path("o/report.html").read_text()


def test_the_numbers_are_saved_when_they_cannot_be_printed():
    class Full(io.StringIO):
        def write(self, text):
            raise OSError(28, "No space left on device")

    assert call("exit interval --out o", Full())[0] == 1
    assert float(columns("o/quantities.csv")["value"][0]) == pytest.approx(0.21)


def test_a_scan_of_stability_saves_its_rates_along_the_parameter():
    assert call("stability logistic --vary a=0.01:1 --out scan")[0] == 0
    sheet, sigma = columns("scan/curves.csv"), fpsolve.load("scan").problem.parameters["sigma"]
    assert sheet["invasion_rate[x]"].astype(float) == pytest.approx(sheet["a"].astype(float) - sigma**2 / 2)
