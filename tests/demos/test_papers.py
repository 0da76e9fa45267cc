"""Each paper's demo at a loose tolerance, against closed forms and against what the paper proves."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

ROOT = Path(__file__).parents[2]
TOL = 1e-2
# With Holling I the growth rates are linear, and both have mean zero.
HOLLING_MEANS = np.linalg.solve([[1, 0.1], [-0.35, 1]], [0.595, 0.295])


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """Runs one and returns its numbers. It must draw the figures that its page shows."""
    monkeypatch.syspath_prepend(ROOT / "demos")

    def run(name, page="gallery.md"):
        paper = importlib.import_module("paper").Paper(TOL, tmp_path)
        importlib.import_module(name).main(paper)
        shown = re.findall(rf"images/({name.partition('_')[0]}_\w+\.png)", (ROOT / "docs" / page).read_text())
        assert sorted(path.name for path in tmp_path.iterdir()) == sorted(shown)
        assert all(np.asarray(Image.open(tmp_path / file).convert("L")).std() > 10 for file in shown)
        return paper.numbers

    return run


def covers(quantity, exact, known_to=1e-9):
    return abs(quantity.value - exact) <= quantity.error + known_to * abs(exact)


def test_gard(demo):
    numbers = demo("gard_2000")
    for r in (0.25, 0.5, 0.75):
        assert covers(numbers[f"Example 1, r = {r}"]["c"], r * (1 - r) / 2)
        assert 0 < numbers[f"Example 1, r = {r}"]["least_gap"] < 0.01
    around = numbers["Example 2"]
    assert covers(around["mean_time"], 9.94539, 1e-6) and covers(
        around["decay_rate"], 0.131687379
    )  # Chebyshev
    assert sum(around[name].value for name in around if "probability" in name) == pytest.approx(1, abs=TOL)
    assert around["sign_of_LV1"] == around["sign_of_LV2"] == "fails"
    scarce = numbers["Example 2, both scarce"]
    for function, way in (("V1", "prey_scarce"), ("V2", "both_scarce")):
        assert (
            0 < scarce[f"probability[{way}]"].value < scarce[f"probability_bound[{function},{way}]"].value < 1
        )
        assert scarce["mean_time"].value < scarce[f"time_bound[{function}]"].value


@pytest.mark.slow
def test_calvi_parisetti_and_pasquali(demo):
    numbers, u, c = demo("calvi_parisetti_pasquali_2000"), 0.1913, 0.1991
    assert covers(numbers["Thresholds"]["T1"], u / c - c / 2)
    assert covers(numbers["Thresholds"]["T2"], u / c + c / 2)
    gap = numbers["The gap, q0 = 1"]
    assert covers(gap["invasion_rate"], c - u - c**2 / 2) and covers(gap["slope_of_log_y"], c - u - c**2 / 2)
    assert gap["mean_square_rate"] == pytest.approx(2 * (c - u) + c**2)
    assert gap["verdict"].startswith("y dies out")
    laws = [law for topic, law in numbers.items() if topic.startswith("Invariant")]
    assert len(laws) == 3 and np.all(np.diff([law["var[x]"].value for law in laws]) > 0)
    for law in laws:
        assert (law["first_relation"], law["second_relation"]) == pytest.approx((1, 1), abs=TOL)
        assert abs(law["mean_x_at_200"] - law["mean[x]"].value) < 4 * (law["var[x]"].value / 1000) ** 0.5
    for estimate in numbers["Estimating q0"].values():
        assert covers(estimate, 2) and estimate.error < 0.4


def test_lv_liu_and_zou(demo):
    numbers = demo("lv_liu_zou")
    assert numbers["Existence"]["status"] == "proved"
    assert covers(numbers["Existence"]["invasion_rate[y]"], 0.462995856478)  # against the prey's Gamma law
    x, y = numbers["Means"]["mean[x]"], numbers["Means"]["mean[y]"]
    assert 0.495 < x.value < 0.595 and 0.295 < y.value < 1.17 and x.agrees and y.agrees
    for start in ("From (1.0, 0.5)", "From (0.44, 1.6)"):
        assert (numbers[start]["x"], numbers[start]["y"]) == pytest.approx((x.value, y.value), abs=0.02)
    assert all(map(covers, numbers["Holling I"].values(), HOLLING_MEANS))
    responses = ("Holling I", "Holling II", "Beddington-DeAngelis", "Crowley-Martin")
    assert np.all(np.diff([numbers[name]["y"].value for name in responses]) < 0)
    assert covers(numbers["Crowley-Martin"]["y"], y.value, y.error / y.value)


@pytest.mark.slow
def test_gatto_and_rinaldi(demo):
    numbers = demo("gatto_rinaldi_1975")
    for name in ("competition", "logistic_prey"):
        assert (numbers[name]["level_V"].value, numbers[name]["status_V"]) == (np.inf, "proved")
        assert 0 < numbers[name]["level_W"].value < 1 and numbers[name]["time_W"].value > 0.5
    allee = numbers["allee"]
    assert covers(allee["level_V"], -1 - 2.5 * np.log(0.6)) and allee["status_V"] == "proved"
    assert allee["time_V"].value == pytest.approx(51.7, rel=2 * TOL)
    assert allee["time_W"].value < allee["time_V"].value  # the ellipse lies inside


def test_keller(demo):
    numbers = demo("keller_2011")
    events = {name: quantity.value for name, quantity in numbers["Events"].items()}
    assert events["probability[prey_first]"] + events["probability[predator_first]"] == pytest.approx(
        1, abs=TOL
    )
    assert (events["mean_time"], events["probability[prey_first]"]) == pytest.approx(
        (57.2, 0.672), rel=2 * TOL
    )
    for prey, time, share in ((100, 56.9148, 0.67289), (10, 5.46722, 0.705414)):  # by the master equation
        counts = numbers[f"Counts, {prey} prey"]
        assert covers(counts["exact mean_time"], time) and covers(
            counts["exact probability[prey_first]"], share
        )
    crowded = numbers["Crowding"]
    assert (crowded["x"], crowded["y"]) == pytest.approx((112.5, 50))
    exact = np.linalg.solve([[1 / 75, 0.01], [0.02, -0.005]], [1.98, 2.02])
    assert covers(crowded["mean[x]"], exact[0]) and covers(crowded["mean[y]"], exact[1])
    assert max(numbers["Chain, inside"].values()) < 1e-8 and min(numbers["Chain, far outside"].values()) > 0.5


@pytest.mark.slow
def test_the_models_beyond_diffusions(demo):
    numbers = demo("models", "models.md")
    for topic in ("Seasons", "Neuron", "Catastrophes", "Regimes", "Gene"):
        exact, found = list(numbers[topic].values())[:2]
        assert covers(found, exact), topic
    velocity, omega = numbers["Pendulum"].values()
    assert abs(velocity.value - omega.value) <= velocity.error + omega.error
    for found in (numbers["Forager"], numbers["Decision"]):
        shares = {name.replace("probability", "mean_time"): q for name, q in found.items() if "prob" in name}
        mean = sum(share.value * found[name].value for name, share in shares.items())
        assert mean == pytest.approx(found["mean_time"].value, rel=TOL)


@pytest.mark.slow
def test_a_demo_as_a_script_on_two_ranks(tmp_path):
    launch = ["mpiexec", "-n", "2", sys.executable]
    words = [ROOT / "demos/lv_liu_zou.py", "--tol", str(TOL), "--out", tmp_path]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run([*launch, *words], capture_output=True, text=True, timeout=600, env=environment)
    assert done.returncode == 0, done.stderr
    (printed,) = re.findall(r"Holling I\..*\n  x = (\S+)", done.stdout)
    assert float(printed) == pytest.approx(HOLLING_MEANS[0], rel=TOL)
    assert len(list(tmp_path.glob("*.png"))) == 3


@pytest.mark.slow
def test_the_collapse_of_the_allee_prey(demo):
    numbers = demo("collapse")
    assert numbers.pop("Small noise")["slope"] == pytest.approx(1, abs=0.02)
    assert [row["time"].agrees for row in numbers.values() if "by_paths" in row] == [True] * 3
    assert np.ptp([row["log_time"] - row["action"] for row in numbers.values()]) < 0.2
