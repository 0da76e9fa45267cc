"""A script may keep any number of results, though MPICH has only 2,048 communicators."""

import json

import pytest


@pytest.fixture(scope="module", params=[1, 2], ids=["one rank", "two ranks"])
def seen(request, launch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("keeping")
    job = launch(request.param, "keeping.py", cwd=folder)
    assert job.returncode == 0, job.stderr
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(request.param)]


def test_only_dolfinx_functions_hold_communicators(seen):
    for rank in seen:
        held = {name: cost for name, cost in rank["costs"].items() if cost}
        assert held.keys() == {"functions of many times"} and 0 < held["functions of many times"] < 12


def test_the_functions_are_the_fields_on_a_mesh_in_one_piece(seen):
    for rank in seen:
        assert rank["mean time"] < 1e-3 and rank["unknowns"][0] == rank["unknowns"][1]
        assert rank["densities"].keys() == {"density[0]", "density[1099]"}
        assert max(rank["densities"].values()) < 0.02
