"""Runs seeds in worker processes, so that a problem that hangs or crashes costs only itself."""

import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from multiprocessing.connection import Connection
from queue import SimpleQueue

from .grammar import draw
from .judge import Row, ask, describe

# A worker that uses no CPU is stuck once this many times its limit, and a minute to start, have passed.
PATIENCE = 10


def _serve(pipe: Connection, limit: float, answer: Callable[..., Row]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    for seed in iter(pipe.recv, None):
        began, case = time.process_time(), draw(seed)
        pipe.send(describe(seed, case))
        # SIGPROF ends the process by default, also inside compiled code.
        signal.setitimer(signal.ITIMER_PROF, limit)
        row = answer(case)
        signal.setitimer(signal.ITIMER_PROF, 0)
        pipe.send(row | {"seconds": time.process_time() - began})


class Worker:
    def __init__(self, limit: float, answer: Callable[..., Row] = ask) -> None:
        self._limit, self._answer, self._process = limit, answer, None

    def run(self, seed: int) -> Row:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, self._limit, self._answer))
            self._process.start()
            theirs.close()
        self._pipe.send(seed)
        # A failure to draw is the study's own, and stops it.
        row = self._pipe.recv()
        try:
            if self._pipe.poll(60 + PATIENCE * self._limit):
                return row | self._pipe.recv()
            code = -signal.SIGPROF
        except EOFError:
            self._process.join()
            code = self._process.exitcode
        self.close()
        row |= {"errors": 0, "uncovered": []}
        if code == -signal.SIGPROF:
            return row | {"outcome": "timeout", "why": f"over {self._limit:g} s", "seconds": self._limit}
        return row | {"outcome": "crash", "why": f"the process ended with {code}", "seconds": 0}

    def close(self) -> None:
        if process := self._process:
            self._process = None
            process.kill()
            process.join()


def run(seeds: list[int], count: int, limit: float) -> Iterator[Row]:
    """The rows, as they are finished."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    workers, idle = [Worker(limit) for _ in range(count)], SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def one(seed: int) -> Row:
        worker = idle.get()
        try:
            return worker.run(seed)
        except EOFError:
            worker.close()
            raise RuntimeError(f"seed {seed} could not be drawn") from None
        finally:
            idle.put(worker)

    pool = ThreadPoolExecutor(count)
    try:
        for future in as_completed([pool.submit(one, seed) for seed in seeds]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close()
