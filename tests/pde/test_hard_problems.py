"""The quick part of the catalogue of hard problems."""

import pytest
from hard_catalogue import CATALOGUE
from hard_problems import faults

SLOW = {
    "four peaks", "rare rim", "rare choice", "clock", "layer in the plane", "hemispheres", "ball with a hole",
    "cylinder", "well in a ball",  "gaussian in space", "chain of filters", "spiral",
    "relaxation in space", "rising noise", "a crash that passes",
}  # fmt: skip


@pytest.mark.parametrize("name", [name for name in CATALOGUE if name not in SLOW])
def test_hard_problem(name):
    assert faults(CATALOGUE[name]) == []
