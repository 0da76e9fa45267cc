"""Tasks spread over ranks and threads, with their results in one order on every rank."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._arrays import Indices
from fpsolve._bulk import bulk
from fpsolve._parallel import threads_per_rank, together
from fpsolve._supervision import deadline

if TYPE_CHECKING:
    from mpi4py import MPI

_TASKS_PER_WAVE = 64  # for each thread: few enough to hold their results, and enough to even out
_POLL_SECONDS = 0.05


class Workers:
    def __init__(self, comm: MPI.Intracomm, threads: int | None) -> None:
        self.comm = comm
        self.threads = threads or threads_per_rank(comm)
        self.most_threads = max(comm.allgather(self.threads))

    def map[T, R](
        self,
        work: Callable[[T, Indices], R],
        tasks: Sequence[T],
        partial: bool = False,
        to_all: bool = True,
        at_once: int | None = None,
    ) -> Iterator[R]:
        """Collective. `work` also gets a flag, which is set when it should return at once.

        The time limit sets it, and then raises, unless `partial` work is of use. Unless `to_all`, only rank 0
        gets results. A rank holds about `at_once` of them before it sends them.
        """
        size, wave, comm = self.comm.size, self._wave(at_once) * self.comm.size, bulk(self.comm)
        for first in range(0, len(tasks), wave):
            with together(self.comm):
                mine = self._on_threads(work, tasks[first + self.comm.rank : first + wave : size])
            if not partial:
                deadline.check()
            shares = [mine] if size == 1 else comm.allgather(mine) if to_all else comm.gather(mine) or []
            yield from (shares[k % size][k // size] for k in range(sum(map(len, shares))))
            del mine, shares  # before the next wave's are made

    def alone[T, R](self, work: Callable[[T, Indices], R], tasks: Sequence[T], at_once: int) -> Iterator[R]:
        """The same on this rank's threads, with no communication."""
        for first in range(0, len(tasks), wave := self._wave(at_once)):
            yield from self._on_threads(work, tasks[first : first + wave])

    def _wave(self, at_once: int | None) -> int:
        """The tasks of one rank, a whole number for each thread."""
        each = _TASKS_PER_WAVE if at_once is None else at_once // self.most_threads
        return min(max(each, 1), _TASKS_PER_WAVE) * self.most_threads

    def _on_threads[T, R](self, work: Callable[[T, Indices], R], tasks: Sequence[T]) -> list[R]:
        """The calling thread only waits, and so it sees an interrupt at once."""
        halt = np.array([deadline.own_seconds() <= 0], dtype=np.int64)

        def quietly(task: T) -> R:
            with np.errstate(all="ignore"):
                return work(task, halt)

        pool = ThreadPoolExecutor(self.threads)
        try:
            running = futures = [pool.submit(quietly, task) for task in tasks]
            while running:
                done, left = wait(running, _POLL_SECONDS if deadline.is_set() else None, FIRST_EXCEPTION)
                for future in sorted(done, key=futures.index):
                    future.result()
                running = list(left)
                halt[0] |= deadline.own_seconds() <= 0
            return [future.result() for future in futures]
        finally:
            halt[0] = 1
            pool.shutdown(cancel_futures=True)
