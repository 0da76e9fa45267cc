"""The quick part of the catalogue of hard problems, and a sample of the study of error bars."""

import numpy as np
import pytest
from error_bars import trial
from hard_catalogue import CATALOGUE
from hard_problems import faults
from known_answers import draw

SLOW = {
    "four peaks", "rare rim", "rare choice", "clock", "layer in the plane", "hemispheres", "ball with a hole",
    "cylinder", "well in a ball",  "gaussian in space", "chain of filters", "spiral",
    "relaxation in space", "rising noise", "a crash that passes",
}  # fmt: skip


@pytest.mark.parametrize("name", [name for name in CATALOGUE if name not in SLOW])
def test_hard_problem(name):
    assert faults(CATALOGUE[name]) == []


def test_errors_cover_the_truth_on_random_problems():
    seeds = [seed for seed in (123, 193, *range(1000, 1020)) if len(draw(seed).problem.states) < 3]
    rows = [trial(seed) for seed in seeds]
    true, reported = (np.concatenate([row[key] for row in rows]) for key in ("true", "reported"))
    assert all(row["reached"] for row in rows)
    assert (true <= reported + 1e-12).all()
    assert np.median(reported / np.maximum(true, 1e-16)) < 300
