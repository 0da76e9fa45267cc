"""How hard to work on a question, and with what."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from fpsolve._supervision import deadline, progress

if TYPE_CHECKING:
    from mpi4py import MPI

PDE_TOLERANCE = 1e-4
PATHS_TOLERANCE = 1e-2
_ASKED: ContextVar[Settings | None] = ContextVar("asked", default=None)


@dataclass(frozen=True)
class Settings:
    """The options of one run of one method. None leaves the choice to the method.

    Progress and the time limit are not among them: any solve is under those of its caller (`_supervision`).
    """

    comm: MPI.Intracomm
    tol: float | None = None
    floor: float | None = None  # a probability's tolerance is relative to at least this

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

    def nested(self, tol: float | None) -> Settings:
        """For a solve that serves another: its budgets, ranks and seed, but nothing fixed by hand."""
        return replace(
            self, tol=tol, floor=None, degree=None, mesh_size=None, workspace=None, paths=None, dt=None
        )

    def progress(self, activity: str) -> None:
        progress.report(activity)

    @contextmanager
    def asked(self) -> Iterator[None]:
        """In the block, the solve that has these very settings gives the user's answer."""
        token = _ASKED.set(self)
        try:
            with deadline.interruptible():
                yield
        finally:
            _ASKED.reset(token)

    @property
    def is_nested(self) -> bool:
        return _ASKED.get() is not self
