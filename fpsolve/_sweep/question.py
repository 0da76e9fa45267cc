"""The public question `sweep`: share the points among the ranks, and keep each as it finishes."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, cast

import fpsolve
from fpsolve._errors import FpsolveError, InputError
from fpsolve._model.parse.names import blame, listed, quoted
from fpsolve._model.problem import Problem
from fpsolve._parallel import limited_blas, on_root, threads_per_rank
from fpsolve._questions.options import Options, make_settings
from fpsolve._questions.suitability import ProblemOrFile, as_problem
from fpsolve._sweep.grid import Grid, Point, checked_grid, serpentine, share

if TYPE_CHECKING:
    from mpi4py import MPI

    from fpsolve._results.files.folder import Location
    from fpsolve._results.result import Result
    from fpsolve._settings import Settings
    from fpsolve._sweep.journal import Journal, Row
    from fpsolve._sweep.table import Sweep

QUESTIONS = ("density", "exit", "evolve", "simulate", "stability", "fit")
_OF_THE_RUN = ("comm", "progress", "threads", "workspace")  # these change no answer
_TABLE_SECONDS = 5.0  # between updates of the table on disk


def sweep(
    question: str | Callable[..., Result],
    problem: ProblemOrFile,
    over: Mapping[str, Iterable[float]],
    *,
    out: Location | None = None,
    ranks_per_point: int | None = None,
    **keywords: Any,
) -> Sweep:
    """Ask a question at every combination of the parameters or start values in `over`.

    The keywords are the question's own. A point with no answer is a marked row. With `out`, each point
    is saved there as it finishes, those saved already are not computed again, and the table and the
    figure are written at the end. Under MPI each point gets `ranks_per_point` ranks.
    """
    name = getattr(question, "__name__", question)
    if name not in QUESTIONS or question not in (name, getattr(fpsolve, str(name))):
        raise InputError(f"{quoted(name)} is not a question to sweep. Choose from {listed(QUESTIONS)}.")
    problem, name = as_problem(problem), str(name)
    with blame(problem.source):
        grid = checked_grid(problem, over)
    keywords = {
        key: list(v) if isinstance(v, Iterator) else v for key, v in keywords.items() if v is not None
    }
    own = inspect.signature(getattr(fpsolve, name)).parameters
    for key in (
        k for k, p in own.items() if p.default is p.empty and p.kind != p.VAR_KEYWORD and k != "problem"
    ):
        if key not in keywords:
            raise InputError(f"--{key} is missing, and {name} needs it. Give it.")
    settings = make_settings(
        {key: value for key, value in keywords.items() if key in Options.__annotations__ or key not in own}
    )
    if ranks_per_point is not None and ranks_per_point not in range(1, settings.comm.size + 1):
        raise InputError(
            f"--ranks-per-point: {quoted(ranks_per_point)} is out of range. Give 1 to {settings.comm.size}."
        )
    run = _Run(
        name, problem, grid, {k: v for k, v in keywords.items() if k not in _OF_THE_RUN}, settings, out
    )
    return run.finish(ranks_per_point)


class _Run:
    def __init__(
        self,
        question: str,
        problem: Problem,
        grid: Grid,
        keywords: dict[str, Any],
        settings: Settings,
        out: Location | None,
    ) -> None:
        from fpsolve._results.files.folder import check_destination
        from fpsolve._sweep.journal import Journal, fingerprint

        self.question, self.problem, self.grid, self.keywords = question, problem, grid, keywords
        self.settings, self.out, self.notes = settings, out, list[str]()
        self.journal: Journal | None = None
        self.rows: dict[Point, Row] = {}
        if out is not None:
            check_destination(out, settings.comm)
            self.journal = Journal(
                out, on_root(settings.comm, lambda: fingerprint(question, problem, keywords)), list(grid)
            )
            self.rows = on_root(settings.comm, self.journal.read)

    def finish(self, ranks_per_point: int | None) -> Sweep:
        from fpsolve._sweep.table import Sweep

        comm, points = self.settings.comm, serpentine(self.grid)
        waiting = [point for point in points if point not in self.rows]
        if len(waiting) < len(points):
            self.notes.append(
                f"{len(points) - len(waiting)} of {len(points)} points come from an earlier "
                f"run in {self.out}."
            )
        workers = max(min(comm.size // int(ranks_per_point or 1), len(waiting)), 1)
        worker = comm.rank * workers // comm.size
        team = cast("MPI.Intracomm", comm.Split(worker, comm.rank))
        threads = self.settings.threads or threads_per_rank(comm)
        with limited_blas(comm):
            mine = dict(self._work(share(waiting, worker, workers), team, threads))
        team.Free()
        for rows, notes in _gathered(comm, (mine, self.notes)):
            self.rows |= rows
            self.notes += notes
        if all(self.rows[point].status == InputError.status for point in points):
            raise InputError(self.rows[points[0]].message)
        result = Sweep(self.question, self.problem, self.grid, self.rows, comm, self.notes)
        if self.out is not None:
            try:
                result._notes += [*result.save(self.out), f"Saved in {self.out}."]
            except FpsolveError as error:  # the numbers are still returned
                result._notes.append(str(error))
                result._unsaved = True
        return result

    def _work(self, points: list[Point], team: MPI.Intracomm, threads: int) -> Iterator[tuple[Point, Row]]:
        options = {**self.keywords, "comm": team, "threads": threads, "workspace": {}}
        next_table = time.monotonic() + _TABLE_SECONDS
        for count, point in enumerate(points, 1):
            values = dict(zip(self.grid, point, strict=True))
            where = ", ".join(f"{name} = {value:g}" for name, value in values.items())
            whose = " on rank 0" if team.size < self.settings.comm.size else ""
            self.settings.progress(f"point {count} of {len(points)}{whose}: {where}")
            row = self._answer(values, options)
            if team.rank != 0:
                continue
            yield point, row
            # A failure or a refusal may pass, with more memory or a mended file, so it is not kept.
            if self.journal and (row.quantities or row.status in (0, 3)):
                try:
                    self.journal.add(point, row)
                    if self.settings.comm.rank == 0 and time.monotonic() > next_table:
                        began = time.monotonic()
                        self._save_table(self.journal)
                        next_table = time.monotonic() + max(_TABLE_SECONDS, 50 * (time.monotonic() - began))
                except FpsolveError as error:
                    self.notes.append(str(error))

    def _answer(self, values: dict[str, float], options: dict[str, Any]) -> Row:
        from fpsolve._sweep.journal import Row

        try:
            result = getattr(fpsolve, self.question)(self.problem.replace(**values), **options)
        except FpsolveError as error:
            return Row(error.status, str(error))
        except Exception as error:
            if options["comm"].size > 1:  # the rest of the team may be waiting for this rank
                raise
            options["workspace"].clear()
            return Row(1, f"Internal error, {type(error).__name__}: {error}.")
        return Row(result.status, result.message, dict(result))

    def _save_table(self, journal: Journal) -> None:
        from mpi4py import MPI

        from fpsolve._sweep.table import Sweep

        assert self.out is not None
        Sweep(self.question, self.problem, self.grid, journal.read(), MPI.COMM_SELF)._save_numbers(self.out)


def _gathered[T](comm: MPI.Intracomm, value: T) -> list[T]:
    """Everyone's value. A rank that finishes early sleeps, where MPI would spin and slow its neighbours."""
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(0.002)
    return comm.allgather(value)
