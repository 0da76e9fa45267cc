"""A library that is missing or unsuitable is named, with the remedy."""

import ast
import io
import json
import os
import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import fpsolve
from fpsolve import _libraries
from fpsolve._cli.console import Console
from fpsolve._cli.main import run

ROOT = Path(__file__).parents[2]
INTERVAL, LOGISTIC = (str(ROOT / "tests" / "cases" / f"{name}.toml") for name in ("interval", "logistic"))
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
OF_THE_EXTRA = {"basix", "dolfinx", "mpi4py", "petsc4py", "ufl"}
ABSENT = "raise ModuleNotFoundError(name=__name__)"


def command(folder, sources, *words, **variables):
    """In a process of its own, where these sources take the place of the libraries."""
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(source)
    line = [sys.executable, "-m", "fpsolve", *words, "--json", "--quiet"]  # -m looks in the folder first
    return subprocess.run(line, cwd=folder, env=os.environ | variables, capture_output=True, text=True)


@pytest.mark.parametrize(
    "source, variables, cause",
    [
        (ABSENT, {}, "mpi4py is not installed"),
        (ABSENT, {"SLURM_STEP_ID": "0"}, "mpi4py is not installed"),
        (None, {"MPI4PY_LIBMPI": "no-such-libmpi.so"}, "cannot load MPI library"),
    ],
)
def test_the_command_without_mpi(tmp_path, source, variables, cause):
    done = command(tmp_path, {"mpi4py": source} if source else {}, "exit", INTERVAL, **variables)
    assert done.returncode == json.loads(done.stdout)["status"] == 1 and len(done.stderr.splitlines()) == 1
    assert cause in done.stderr and "pip install mpich" in done.stderr and "internal" not in done.stderr


def test_paths_need_only_mpi(tmp_path):
    absent = dict.fromkeys(OF_THE_EXTRA - {"mpi4py"}, ABSENT)
    done = command(tmp_path, absent, "exit", INTERVAL, "--method", "paths", "--tol", "0.1", "--out", "out")
    assert done.returncode == 0 and (tmp_path / "out" / "report.html").exists(), done.stderr


def test_a_fit_to_draws_needs_dolfinx_too(tmp_path):
    (tmp_path / "draws.csv").write_text("\n".join(["x", *map(str, np.linspace(0.2, 0.9, 50))]))
    done = command(tmp_path, {"dolfinx": ABSENT}, "fit", LOGISTIC, "draws.csv", "--free", "a")
    assert done.returncode == 1 and "dolfinx is not installed. Finite elements need" in done.stderr


def test_a_missing_dependency_is_no_internal_error(tmp_path):
    done = command(tmp_path, {"sympy": ABSENT}, "exit", INTERVAL)
    assert done.returncode == 1 and "sympy is not installed. Install fpsolve again" in done.stderr


def assert_refused(cause):
    with pytest.raises(fpsolve.SolverError, match=rf"{cause}.* need DOLFINx 0\.11.*pip install"):
        fpsolve.exit(INTERVAL)
    errors = io.StringIO()
    assert run(["density", LOGISTIC, "--lenient"], Console(io.StringIO(), errors)) == 1
    assert re.search(cause, errors.getvalue()) and "internal" not in errors.getvalue()


@pytest.fixture
def petsc():
    import fpsolve._pde  # noqa: F401  # so that its modules hold the true libraries

    return sys.modules["petsc4py.PETSc"]


@pytest.fixture
def first_use(petsc, monkeypatch):
    monkeypatch.delitem(sys.modules, "fpsolve._pde")


@pytest.mark.parametrize("name", ["dolfinx", "basix", "petsc4py.PETSc"])
def test_a_missing_library(first_use, monkeypatch, name):
    monkeypatch.setitem(sys.modules, name, None)
    assert_refused(f"{name} is not installed")


def test_a_library_that_does_not_load(first_use, monkeypatch, tmp_path):
    (tmp_path / "dolfinx.py").write_text("raise ImportError('libdolfinx.so: undefined symbol')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "dolfinx")
    assert_refused("dolfinx is installed but cannot be loaded .*undefined symbol")


@pytest.mark.parametrize(
    "name, version", [("dolfinx", "0.10.0"), ("dolfinx", "0.110.0"), ("basix", "0.12.0")]
)
def test_another_version(first_use, monkeypatch, name, version):
    monkeypatch.setattr(f"{name}.__version__", version)
    assert_refused(f"{name} has version {version}")


@pytest.mark.parametrize("scalar, cause", [(np.complex128, "complex numbers"), (np.float32, "precision")])
def test_other_scalars(first_use, petsc, monkeypatch, scalar, cause):
    monkeypatch.setattr(petsc, "ScalarType", scalar)
    assert_refused(cause)


def test_without_mumps_only_another_solver_serves(petsc, monkeypatch):
    monkeypatch.setattr(petsc, "Sys", SimpleNamespace(hasExternalPackage=lambda name: name != "mumps"))
    assert_refused("built without MUMPS")
    result = fpsolve.exit(INTERVAL, petsc_options={"pc_factor_mat_solver_type": "petsc"})
    assert result["mean_time"].value == pytest.approx(0.21)


def test_the_version_that_is_checked_is_that_of_the_extra():
    assert f">={_libraries._DOLFINX}," in PROJECT["optional-dependencies"]["dolfinx"][0]


def test_every_library_that_is_imported_is_declared():
    imported = set()
    for path in (ROOT / "fpsolve").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
                imported |= {name.partition(".")[0] for name in names}
    declared, owners = (
        {line.split(">=")[0] for line in PROJECT["dependencies"]},
        metadata.packages_distributions(),
    )
    foreign = imported - sys.stdlib_module_names - OF_THE_EXTRA - {"fpsolve"}
    assert not [
        name for name in foreign if not declared & {o.lower().replace("_", "-") for o in owners[name]}
    ]
