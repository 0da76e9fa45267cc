"""The user's PETSc options give the right answer, or say why not."""

import math
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import fpsolve
from fpsolve import Problem
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._pde.solvers.multigrid import Multigrid
from fpsolve._supervision.deadline import OutOfTime

CASES = Path(__file__).parents[1] / "cases"
ILU = {"ksp_type": "gmres", "pc_type": "ilu"}
LOGISTIC = Problem(dx="x*(a - x)*dt + 0.4*x*dW", parameters={"a": 0.6}, start={"x": 0.5})
DRAWS = {"x": np.random.default_rng(0).gamma(6.5, 0.08, 50)}
# Against the drift, one path in 1e26 gets to the top.
UPHILL = Problem(dx="-40*dt + dW", start={"x": 0.25}, exits={"foot": "x <= 0", "top": "x >= 1"})
TOP = math.expm1(20) / math.expm1(80)


def cube(n, **tables):
    """Brownian motion from the middle, which x alone leaves."""
    states = "xyz"[:n]
    walls = {state: f"{state} <= 0 or {state} >= 1" for state in states[1:]}
    equations = {f"d{state}": f"dW{k}" for k, state in enumerate(states)}
    tables = {"exits": {"left": "x <= 0", "right": "x >= 1"}, "walls": walls} | tables
    return Problem(**equations, start=dict.fromkeys(states, 0.5), **tables)


def covers(result, name, exact):
    return result.status == 0 and abs(result[name].value - exact) <= result[name].error


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("question", ["density", "exit", "evolve", "transition"])
def test_gmres_with_ilu_answers_every_question(question, n):
    walls = {state: f"{state} <= 0 or {state} >= 1" for state in "xyz"[:n]}
    sets = {"low": "x <= 0.25", "high": "x >= 0.75"}
    survival = sum(
        4 / (math.pi * k) * (-1) ** (k // 2) * math.exp(-((math.pi * k) ** 2) / 4) for k in (1, 3, 5)
    )
    problem, arguments, name, exact = {
        "density": (cube(n, exits={}, walls=walls), {}, "var[x]", 1 / 12),
        "exit": (cube(n), {}, "mean_time", 1 / 4),
        "evolve": (cube(n), {"times": [0.5]}, "survival", survival),
        "transition": (cube(n, exits=sets, walls=walls), {}, "frequency[low,high]", 1.0),
    }[question]
    options = {"tol": 0.05, "degree": 3, "petsc_options": ILU}
    result = getattr(fpsolve, question)(problem, **arguments, **options)
    assert covers(result, name, exact) and result.details["iterations"] > 1 and "PETSc" not in result.message


def test_ilu_serves_the_solves_within_other_questions():
    fits = [fpsolve.fit(LOGISTIC, DRAWS, "a", tol=1e-2, petsc_options=each) for each in (None, ILU)]
    assert (
        fits[1]["a"].value == pytest.approx(fits[0]["a"].value, rel=1e-6) and "PETSc" not in fits[1].message
    )
    swept = fpsolve.sweep("density", LOGISTIC, {"a": [0.5, 0.7]}, petsc_options=ILU)
    assert swept["mean[x]"][0] == pytest.approx([0.42, 0.62], rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [ILU, ILU | {"ksp_rtol": 0.1}],
    ids=str,
)
def test_a_tiny_probability_keeps_its_digits(options):
    result = fpsolve.exit(UPHILL, floor=1e-40, petsc_options=options)
    assert covers(result, "probability[top]", TOP) and result["probability[top]"].error < 1e-4 * TOP


def test_a_krylov_solver_is_held_to_more_than_its_own_tolerance():
    assert covers(
        fpsolve.density(LOGISTIC, petsc_options={"ksp_type": "gmres", "pc_type": "bjacobi"}), "mean[x]", 0.52
    )


def test_small_rows_are_no_zero_pivots():
    assert covers(
        fpsolve.exit(CASES / "rare_disc.toml", tol=1e-2, petsc_options=ILU), "mean_time", 3.019859132e15
    )


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"pc_type": "none", "ksp_convergence_test": "skip", "ksp_max_it": 1},
        {"pc_type": "ilu", "pc_factor_zeropivot": 1e10},
    ],
    ids=str,
)
def test_a_solver_that_does_not_solve_gives_no_number(options):
    with pytest.raises(fpsolve.SolverError, match=r"linear solver failed.*Leave out --petsc \(\w+_type="):
        fpsolve.exit(UPHILL, petsc_options=options)


def test_a_preconditioner_without_a_transpose_is_named():
    with pytest.raises(fpsolve.SolverError, match=r"transpose of SOR.*Leave out --petsc"):
        fpsolve.density(LOGISTIC, petsc_options={"pc_type": "sor"})


def test_a_loose_tolerance_does_not_reach_the_answer_of_multigrid():
    with mock.patch.object(Solvers, "prefers_direct", return_value=False):
        result = fpsolve.exit(cube(3), petsc_options={"ksp_rtol": 0.3}, tol=0.05, degree=3)
    assert result["mean_time"].value == pytest.approx(1 / 4, rel=1e-3) and result.status == 0


@pytest.mark.parametrize(("raised", "seen"), [(KeyboardInterrupt,) * 2, (OutOfTime, fpsolve.SolverError)])
def test_an_interrupt_within_gmres_comes_out_as_itself(raised, seen):
    with (
        mock.patch.object(Solvers, "prefers_direct", return_value=False),
        mock.patch.object(Multigrid, "solve", side_effect=raised),
        pytest.raises(seen),
    ):
        fpsolve.exit(cube(3), tol=0.05, degree=3)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"ksp_type": "gmers", "pc_type": "ilu"}, "'ksp_type=gmers'.*Did you mean 'gmres'"),
        ({"pc_type": "bjacobi", "sub_pc_type": "iluu"}, "'sub_pc_type=iluu'.*Did you mean 'ilu'"),
        ({"pc_factor_mat_solver_type": "mups"}, "Did you mean 'mumps'"),
        ({"ksp_rtol": "tight", "ksp_type": "gmres"}, "'ksp_rtol=tight'"),
        ({"ksp type": "gmres"}, "no name of an option"),
        ("-ksp_type gmres", "no mapping"),
    ],
)
def test_a_wrong_value_is_refused(options, said):
    with pytest.raises(fpsolve.InputError, match=said):
        fpsolve.density(LOGISTIC, petsc_options=options)
    with pytest.raises(fpsolve.InputError, match=said):
        fpsolve.fit(LOGISTIC, DRAWS, "a", petsc_options=options)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"ksp_typ": "gmres"}, "no option 'ksp_typ', so it was ignored. Did you mean 'ksp_type'?"),
        ({"pc_type": "asm", "sub_pc_tpye": "lu"}, "Did you mean 'sub_pc_type'?"),
        ({"ksp_gmres_restart": 50}, "'ksp_gmres_restart' had no effect"),
        ({"mg_levels_ksp_max_it": 2}, "'mg_levels_ksp_max_it' had no effect"),
    ],
)
def test_an_option_that_did_nothing_is_reported_and_fails_nothing(options, said):
    result = fpsolve.density(LOGISTIC, petsc_options=options)
    assert said in result.message and result.message.count("PETSc") == 1 and covers(result, "mean[x]", 0.52)


def test_options_that_were_read_go_unremarked():
    options = {"-KSP_Type": "gmres", "mat_mumps_icntl_14": 200}
    assert fpsolve.density(LOGISTIC, petsc_options=options).message == ""


def test_a_failure_tells_of_a_misspelling():
    with pytest.raises(fpsolve.SolverError, match=r"DIVERGED.*Did you mean 'ksp_rtol'"):
        fpsolve.density(LOGISTIC, petsc_options={"pc_type": "none", "ksp_max_it": 2, "ksp_rtoll": 0.9})
