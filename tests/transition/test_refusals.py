"""What `transition` cannot take, by either method."""

import pytest

import fpsolve
from fpsolve import Problem

SETS = {"A": "x <= -1", "B": "x >= 1"}
LINE = {"dx": "-x*dt + dW", "start": {"x": 0.5}, "exits": SETS}
PLANE = {"dy": "-y*dt + dW2", "start": {"x": 0, "y": 0}}
LOGISTIC = {"dx": "x*(1 - x)*dt + 0.2*x*dW"}


@pytest.mark.parametrize("method", ["pde", "paths"])
@pytest.mark.parametrize(
    "changes, said",
    [
        ({"exits": {"A": "x <= -1"}}, "two sets or more"),
        ({"exits": {"A": "x <= 1", "B": "x >= 0"}}, "'A' and 'B' overlap"),
        ({"exits": {"A": "x < 0.3", "B": "x > 0.3"}}, "touch, as at x = 0.3"),
        (PLANE | {"exits": {"A": "x >= 30", "B": "y >= 30"}}, "overlap"),
        (PLANE | {"exits": {"A": "(x - 1)^2 + y^2 <= 1", "B": "(x + 0.9)^2 + y^2 <= 1"}}, "overlap"),
        ({"periodic": {"x": [-2, 2]}, "dx": "dW"}, "touch"),
        ({"walls": {"roof": "x >= 0.9"}}, "B: paths never visit"),
        (LOGISTIC | {"exits": {"A": "x <= 0", "B": "x >= 1"}}, "A: paths never visit"),
        ({"dx": "(sin(t) - x)*dt + dW"}, "depends on t"),
        ({"exits": SETS | {"B": "x >= 1 + t"}}, "depends on t"),
        ({"dx": "-x(t - 1)*dt + dW"}, "the delay"),
        ({"exits": SETS | {"eaten": {"rate": "1"}}}, "eaten: this exit is taken at a rate"),
    ],
)
def test_a_refusal_names_its_cause(changes, said, method):
    with pytest.raises(fpsolve.InputError, match=said):
        fpsolve.transition(Problem(**LINE | changes), method=method)


def test_sets_may_overlap_where_no_path_goes():
    walls = {"around": "min(x, y) <= 0 or x + y >= 1"}
    exits = {"A": "x >= 0.7", "B": "y >= 0.7"}
    problem = Problem(dx="dW", dy="dW2", start={"x": 0.2, "y": 0.2}, walls=walls, exits=exits)
    result = fpsolve.transition(problem, tol=1e-2)
    assert result["rate[A,B]"].value == pytest.approx(2 * result["frequency[B,A]"].value, rel=1e-2)


@pytest.mark.parametrize(
    "changes, said",
    [
        ({"walls": {"gap": "0.6 <= x <= 0.8"}}, "B: paths never visit"),
        ({"jumps": {"fire": {"when": "x >= 1", "to": {"x": 0}}}}, "B: at x = 1 this set only touches"),
    ],
)
def test_the_mesh_finds_a_set_with_no_part_in_the_domain(changes, said):
    with pytest.raises(fpsolve.InputError, match=said):
        fpsolve.transition(Problem(**LINE | changes))


def test_without_a_stationary_law_there_is_no_answer():
    with pytest.raises(fpsolve.DoesNotExistError, match="no stationary density"):
        fpsolve.transition(Problem(**LINE | {"dx": "dt + dW"}))
