"""Every question, by both methods, gives one answer on one, two and three ranks."""

import json
import math

import numpy as np
import pytest
from scipy import stats

MODES = np.arange(1, 40)
SURVIVAL = (4 / (np.pi * MODES) * np.sin(np.pi * MODES / 4) * np.exp(-((np.pi * MODES) ** 2) / 10))[::2].sum()
GAUSSIAN = {
    "var[x]": 0.5,
    "var[y]": 0.75,
    "cov[x,y]": 0.25,
    "peak": 1 / (2 * math.pi * math.sqrt(0.5 * 0.75 - 0.25**2)),
    "quartile": stats.norm.ppf(0.75, scale=math.sqrt(0.75)),
}
INTERVAL = {"mean_time": 0.25 * 0.75, "probability[left]": 0.75}
KNOWN = {
    "density": GAUSSIAN,
    "loaded": INTERVAL,
    "density by both": {"mean[x]": 0.52, "var[x]": 0.0416},
    "exit": {"mean_time": 0.375, "probability[east]": 0.5 + 2 * math.atan(0.5) / math.pi},
    "exit by paths": INTERVAL,
    "exit with an idle rank": INTERVAL,
    "density with an idle rank": {"mean[x]": 0.5, "var[y]": 1 / 12},
    "ilu": {"var[y]": 0.75, "cov[x,y]": 0.25},
    "ilu with an idle rank": INTERVAL,
    "multigrid": {"mean_time": 0.25, "decay_rate": math.pi**2 / 2},
    "thin": {"var[y]": 1 / 4, "var[z]": 3 / 16},
    "windows": {"mean[x]": 1, "var[y]": 0.014**2},
    "barrier": {"mean_time": 3.019859132e15},
    "jumps": {"mean[x]": 0.25, "velocity[s]": 1, "rate[turn]": 1},
    "reset": {"rate[fire]": 0.6582533766177093},
    "moving bound": {"mean_time": 1 / 1.5},
    "counts": {"mean[on]": (1 - math.exp(-0.6)) / 2},
    "fewer paths than ranks": {},
    "evolve": {"survival": SURVIVAL},
    "evolve by paths": {"survival": SURVIVAL},
    "simulate": {},
    "mesh": {},
    "stability": {"invasion_rate[x]": 0.52},
    "fit to draws": {"a": 0.6},
    "fit to a series": {"s": 1},
    "sweep": {"point 1": 0.42, "point 2": 0.62},
    "no density": {},
    "no such file": {},
}
STATUSES = {"no density": 3, "no such file": 2}
BY_PATHS = ("exit by paths", "evolve by paths", "simulate", "counts", "fewer paths than ranks")


@pytest.fixture(scope="module")
def seen(launch, tmp_path_factory):
    """By rank, case and size of the communicator. Rank 0 works alone while 1 and 2 work as a pair."""
    folder = tmp_path_factory.mktemp("questions")
    job = launch(3, "questions.py", cwd=folder)
    assert job.returncode == 0, job.stderr
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(3)]


@pytest.mark.parametrize("case", KNOWN)
def test_one_answer_on_any_number_of_ranks(seen, case):
    first, second, third = (rank[case] for rank in seen)
    serial = first["1"]["quantities"]
    for team in ([first["1"]], [second["2"], third["2"]], [first["3"], second["3"], third["3"]]):
        found = team[0]["quantities"]
        assert all(rank["quantities"] == found and rank["status"] == STATUSES.get(case, 0) for rank in team)
        assert found == serial if case in BY_PATHS else found.keys() == serial.keys()
        for name, (value, error) in found.items():
            # The ranks' meshes may differ where cells tie for refinement, but not by more than their errors.
            allowed = 1e-4 * value if case.startswith("fit") else error + serial[name][1]
            assert abs(value - serial[name][0]) <= allowed, name
        for name, exact in KNOWN[case].items():
            assert abs(found[name][0] - exact) <= found[name][1] + 1e-14, name


def test_every_case_is_compared(seen):
    assert seen[0].keys() == KNOWN.keys()


def test_a_rank_was_without_cells(seen):
    assert 0 in [rank["exit with an idle rank"]["3"]["cells here"] for rank in seen]
