"""The keyword options of a question, checked and turned into settings."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypedDict

from fpsolve._errors import InputError
from fpsolve._model.parse.names import listed, quoted, suggestion
from fpsolve._parallel import communicator
from fpsolve._paths.kernel.schemes import SCHEMES
from fpsolve._settings import Settings

if TYPE_CHECKING:
    from mpi4py import MPI


class Options(TypedDict, total=False):
    """The command's options under the same names. None leaves the choice to fpsolve."""

    tol: float | None
    floor: float | None
    comm: MPI.Intracomm | None
    progress: bool | Callable[[str], None] | None
    max_time: float | None
    degree: int | None
    mesh_size: float | None
    max_unknowns: int | None
    max_memory: float | None
    petsc_options: Mapping[str, Any] | None
    workspace: dict[str, Any] | None
    paths: int | None
    dt: float | None
    scheme: str | None
    threads: int | None
    seed: int | None
    max_steps: int | None


_RANGES: dict[str, tuple[type, float, float]] = {
    "tol": (float, 1e-14, 1),
    "floor": (float, 1e-100, 1),
    "max_time": (float, 1e-3, 1e9),
    "degree": (int, 2, 8),
    "mesh_size": (float, 1e-7, 1),
    "max_unknowns": (int, 1, 1e15),
    "max_memory": (float, 1e-3, 1e9),
    "paths": (int, 1, 1e15),
    "dt": (float, 1e-300, 1e300),
    "threads": (int, 1, 4096),
    "seed": (int, 0, 2**63 - 1),
    "max_steps": (int, 1, 1e18),
}
_ONLY_FOR = {
    "pde": ("degree", "mesh_size", "max_unknowns", "petsc_options"),
    "paths": ("paths", "dt", "scheme", "max_steps"),
}


def checked(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given, each of its proper type. This starts no MPI."""
    given = {}
    for name, value in options.items():
        if name not in Options.__annotations__:
            raise InputError(
                f"the option {quoted(name)} is unknown.{suggestion(name, Options.__annotations__)}"
            )
        if value is not None:
            given[name] = _in_range(name, value) if name in _RANGES else value
    if "petsc_options" in given:
        given["petsc_options"] = _as_petsc_reads(given["petsc_options"])
    if "scheme" in given and given["scheme"] not in list(SCHEMES):  # it may not be hashable
        raise InputError(f"--scheme: {quoted(given['scheme'])} is unknown. Choose from {listed(SCHEMES)}.")
    return given


def _as_petsc_reads(options: Any) -> dict[str, str]:
    if not hasattr(options, "items"):
        raise InputError(
            f'petsc_options: {quoted(options)} is no mapping. Give one, as {{"ksp_type": "gmres"}}.'
        )
    return {str(name).lstrip("-").lower(): "" if v is None else str(v) for name, v in options.items()}


def _in_range(name: str, value: Any) -> float:
    kind, low, high = _RANGES[name]
    number: Any = value if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not low <= number <= high or kind(number) != number:
        wanted = "a whole number" if kind is int else "a number"
        raise InputError(
            f"{_flag(name)}: {quoted(value)} is out of range. Give {wanted} from {low:g} to {high:g}."
        )
    return kind(number)


def _flag(name: str) -> str:
    return "--" + name.removesuffix("_options").replace("_", "-")


def make_settings(options: Mapping[str, Any]) -> Settings:
    """Check the options and start MPI."""
    given = checked(options)
    comm = communicator(given.pop("comm", None))
    given = {name: value for name, value in given.items() if name not in ("progress", "max_time")}
    return Settings(comm, **given)


def unused(options: Mapping[str, Any], method: str) -> list[str]:
    """A warning for each option that belongs to a method which does not run."""
    return [
        f"{_flag(name)} has no effect without --method {other} or both."
        for other, names in _ONLY_FOR.items()
        for name in names
        if method not in (other, "both") and options.get(name)
    ]
