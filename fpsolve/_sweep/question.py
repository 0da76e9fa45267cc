"""The public question `sweep`: share the points among the ranks, and keep each as it finishes."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import fpsolve
from fpsolve._errors import FpsolveError, InputError
from fpsolve._model.parse.names import blame, listed, quoted
from fpsolve._model.problem import Problem
from fpsolve._parallel import limited_blas, on_root, threads_per_rank
from fpsolve._questions.options import Options, make_settings
from fpsolve._questions.suitability import ProblemOrFile, as_problem
from fpsolve._questions.supervised import supervised
from fpsolve._results.files.folder import Location, check_destination
from fpsolve._settings import Settings
from fpsolve._supervision import deadline, progress
from fpsolve._sweep import QUESTIONS
from fpsolve._sweep.grid import Grid, Point, checked_grid, serpentine, share
from fpsolve._sweep.journal import Journal, Row, fingerprint
from fpsolve._sweep.table import Sweep

if TYPE_CHECKING:
    from mpi4py import MPI

_OF_THE_RUN = ("comm", "progress", "max_time", "threads", "workspace")  # these change no answer that is kept
_TABLE_SECONDS = 5.0  # between updates of the table on disk


@supervised
def sweep(
    question: str | Callable[..., fpsolve.Result],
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
    for key, parameter in own.items():
        if parameter.default is parameter.empty and key not in {"problem", "options", *keywords}:
            raise InputError(f"--{key} is missing, and {name} needs it. Give it.")
    settings = make_settings(
        {key: value for key, value in keywords.items() if key in Options.__annotations__ or key not in own}
    )
    if ranks_per_point is not None and ranks_per_point not in range(1, settings.comm.size + 1):
        raise InputError(
            f"--ranks-per-point: {quoted(ranks_per_point)} is out of range. Give 1 to {settings.comm.size}."
        )
    keywords, journal = {key: value for key, value in keywords.items() if key not in _OF_THE_RUN}, None
    if out is not None:
        check_destination(out, settings.comm)
        journal = Journal(
            out, on_root(settings.comm, lambda: fingerprint(name, problem, keywords)), list(grid)
        )
    return _Run(name, problem, grid, keywords, settings, journal).finish(ranks_per_point)


@dataclass(frozen=True)
class _Run:
    question: str
    problem: Problem
    grid: Grid
    keywords: dict[str, Any]
    settings: Settings
    journal: Journal | None

    def finish(self, ranks_per_point: int | None) -> Sweep:
        comm, points, journal, notes = self.settings.comm, serpentine(self.grid), self.journal, []
        rows = on_root(comm, journal.read) if journal else {}
        waiting = [point for point in points if point not in rows]
        if journal and (kept := len(points) - len(waiting)):
            notes.append(f"{kept} of {len(points)} points come from an earlier run in {journal.directory}.")
        workers = max(min(comm.size // int(ranks_per_point or 1), len(waiting)), 1)
        worker = comm.rank * workers // comm.size
        team = cast("MPI.Intracomm", comm.Split(worker, comm.rank)) if workers > 1 else comm
        try:
            threads = self.settings.threads or threads_per_rank(comm)
            with limited_blas(comm), deadline.among(team):
                mine = self._work(share(waiting, worker, workers), team, threads)
        finally:
            if team is not comm:
                team.Free()
        progress.note("waiting for the other ranks")
        for found, failures in _gathered(comm, mine):
            rows |= found
            notes += failures
        if missing := len(points) - len(rows.keys() & points):
            resume = " Run it again to go on." * bool(journal)
            notes.append(
                f"There was no room for {missing} of {len(points)} points within {deadline.name()}.{resume}"
            )
        elif all(rows[point].status == InputError.status for point in points):
            raise InputError(rows[points[0]].message)
        result = Sweep(self.question, self.problem, self.grid, rows, comm, notes)
        if journal:
            progress.note(f"saving to {journal.directory}")
            try:
                result._notes += [*result.save(journal.directory), f"Saved in {journal.directory}."]
            except FpsolveError as error:  # the numbers are still returned
                result._notes.append(str(error))
                result._unsaved = True
        return result

    def _work(
        self, points: list[Point], team: MPI.Intracomm, threads: int
    ) -> tuple[dict[Point, Row], list[str]]:
        """The rows, on the team's first rank, and any failures to save them."""
        from mpi4py import MPI

        rows, failures = {}, []
        options = {**self.keywords, "comm": team, "threads": threads, "workspace": {}}
        next_table = time.monotonic() + _TABLE_SECONDS
        for count, point in enumerate(points, 1):
            values = dict(zip(self.grid, point, strict=True))
            where = ", ".join(f"{name} = {value:g}" for name, value in values.items())
            whose = " on rank 0" if team.size < self.settings.comm.size else ""
            if not deadline.affordable(1.0):
                break
            progress.best(())
            with deadline.limited(None), progress.within(f"point {count} of {len(points)}{whose}: {where}"):
                row = self._answer(values, options)
                is_whole = not deadline.was_reached()
            if team.rank != 0:
                continue
            rows[point] = row
            # A failure or a refusal may pass, with more memory or time or a mended file, so it is not kept.
            if self.journal and is_whole and row.is_answered:
                try:
                    self.journal.add(point, row)
                    if self.settings.comm.rank == 0 and time.monotonic() > next_table:
                        began = time.monotonic()
                        so_far = Sweep(
                            self.question, self.problem, self.grid, self.journal.read(), MPI.COMM_SELF
                        )
                        so_far._save_numbers(self.journal.directory)
                        # A long table takes at most a fiftieth of the time.
                        next_table = time.monotonic() + max(_TABLE_SECONDS, 50 * (time.monotonic() - began))
                except FpsolveError as error:
                    failures.append(str(error))
        return rows, failures

    def _answer(self, values: dict[str, float], options: dict[str, Any]) -> Row:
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


def _gathered[T](comm: MPI.Intracomm, value: T) -> list[T]:
    """Everyone's value. A rank that finishes early sleeps, where MPI would spin and slow its neighbours."""
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(0.002)
    return comm.allgather(value)
