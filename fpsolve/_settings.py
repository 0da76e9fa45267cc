"""How hard to work on a question, and with what."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI

PDE_TOLERANCE = 1e-4
PATHS_TOLERANCE = 1e-2


def _silent(message: str) -> None:
    """Drop a line of progress."""


@dataclass(frozen=True)
class Settings:
    """The options of one run of one method. None leaves the choice to the method."""

    comm: MPI.Intracomm
    tol: float | None = None
    progress: Callable[[str], None] = _silent

    # Finite elements
    degree: int | None = None
    mesh_size: float | None = None  # as a fraction of the domain's extent
    max_unknowns: int | None = None
    max_memory: float | None = None  # GB, over all ranks
    petsc_options: Mapping[str, str] = field(default_factory=dict)
    # Kept between solves of one model, so that each starts from the last one's mesh and forms.
    workspace: dict[str, Any] | None = None

    # Paths
    paths: int | None = None
    dt: float | None = None
    scheme: str | None = None
    threads: int | None = None
    seed: int = 0
    max_steps: float | None = None  # over all paths
