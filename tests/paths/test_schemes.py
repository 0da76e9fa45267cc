"""The registry of schemes."""

import subprocess
import sys
from argparse import ArgumentParser

import pytest

import fpsolve
from fpsolve._cli.shared import add_paths
from fpsolve._paths.kernel.schemes import SCHEMES, euler
from fpsolve._paths.vector.lanes import along


def test_a_new_scheme_needs_only_a_function_and_an_entry(monkeypatch):
    def midpoint(here, h, end, draws):
        middle = here.moved(here.drift, h * 0.5)
        return along(euler(here, h, end, draws), along(middle.drift, here.drift, -1), h)

    monkeypatch.setitem(SCHEMES, "midpoint", midpoint)
    problem = fpsolve.Problem(dx="-x*dt + dW", dy="(1 - y)*dt", start={"x": 0, "y": 2})
    paths = fpsolve.simulate(problem, times=[0.5], dt=0.5, scheme="midpoint").arrays["paths"]
    assert paths[:, -1, 1] == pytest.approx(1 + (1 - 0.5 + 0.5**2 / 2))
    with pytest.raises(fpsolve.InputError, match="Choose from euler, milstein, platen, midpoint"):
        fpsolve.simulate(problem, 1, scheme="heun")
    add_paths(parser := ArgumentParser())
    assert "euler, milstein, midpoint or platen (default" in " ".join(parser.format_help().split())


def test_the_schemes_are_listed_without_the_numerical_libraries():
    code = "import sys, fpsolve._cli.shared; print({'numba', 'llvmlite', 'numpy', 'sympy'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
