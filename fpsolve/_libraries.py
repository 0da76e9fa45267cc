"""Loading the libraries that pip does not install with fpsolve, and saying what is amiss with them."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from fpsolve._errors import SolverError

_DOLFINX = "0.11"  # as in the extra of pyproject.toml
_EXTRA = 'Install fpsolve with its extra, as by `pip install ".[dolfinx]"` in its folder'
_MPI_REMEDY = (
    f"Every question needs mpi4py and an MPI library, also on one core. {_EXTRA}. Or install mpi4py, and "
    "load your site's MPI module or run `pip install mpich`."
)
_DOLFINX_REMEDY = (
    f"Finite elements need DOLFINx {_DOLFINX} and petsc4py, in real double precision and with MUMPS. "
    f"{_EXTRA}, or use an environment that has them."
)
_BASIX_REMEDY = f"Integrals of fields need it. {_EXTRA}, or run `pip install fenics-basix`."


class LibraryError(SolverError):
    """A library is missing, cannot be loaded or is of the wrong kind."""


def mpi() -> Any:
    """`mpi4py.MPI`. Loading it starts MPI."""
    return _loaded("mpi4py.MPI", _MPI_REMEDY)


def basix() -> Any:
    return _loaded("basix", _BASIX_REMEDY)


def check_dolfinx() -> None:
    """Load all that finite elements need, and refuse a build that they cannot use."""
    mpi()  # first, since PyPI's PETSc and DOLFINx find MPI's library only once mpi4py has loaded it
    for name in ("dolfinx", "basix"):
        version = _loaded(name, _DOLFINX_REMEDY).__version__
        if version.split(".")[:2] != _DOLFINX.split("."):
            raise LibraryError(f"{name} has version {version}. {_DOLFINX_REMEDY}")
    if (scalars := _petsc().ScalarType.__name__) != "float64":
        kind = "complex numbers" if scalars.startswith("complex") else "another precision"
        raise LibraryError(f"PETSc was built for {kind} ({scalars}). {_DOLFINX_REMEDY}")


def check_mumps(options: Mapping[str, str]) -> None:
    """For the options of one solver, since a user who names another can do without MUMPS."""
    is_wanted = (options.get("pc_type"), options.get("pc_factor_mat_solver_type")) == ("lu", "mumps")
    if is_wanted and not _petsc().Sys.hasExternalPackage("mumps"):
        raise LibraryError(f"PETSc was built without MUMPS. {_DOLFINX_REMEDY}")


def import_failure(name: str, error: Exception) -> str:
    """A sentence on why the module could not be imported, which may be the fault of one that it imports."""
    if isinstance(error, ModuleNotFoundError) and error.name:
        return f"the module {error.name} is not installed."
    cause = ": ".join([type(error).__name__, *str(error).strip().splitlines()[:2]]).rstrip(".")
    return f"the module {name} is installed but cannot be loaded ({cause})."


def _petsc() -> Any:
    return _loaded("petsc4py.PETSc", _DOLFINX_REMEDY)


def _loaded(name: str, remedy: str) -> Any:
    try:
        return import_module(name)
    except MemoryError:
        raise
    except Exception as error:  # mpi4py raises RuntimeError, and DOLFINx asserts that it has petsc4py
        raise LibraryError(f"{import_failure(name, error)} {remedy}") from error
