"""How the benchmarks take times."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Sequence

Work = Callable[[], object]
Clock = Callable[[], float]


def timed[T](work: Callable[[], T], clock: Clock = time.perf_counter) -> tuple[float, T]:
    """The seconds that the work takes, and its outcome."""
    began = clock()
    outcome = work()
    return clock() - began, outcome


def in_turns(
    works: Sequence[Work],
    turns: int,
    summary: Callable[[Sequence[float]], float] = statistics.median,
    clock: Clock = time.perf_counter,
) -> list[float]:
    """The seconds of each work. They take turns, so that a drift in the machine's speed cancels in ratios."""
    timings = [[timed(work, clock)[0] for work in works] for _ in range(turns)]
    return [summary(column) for column in zip(*timings, strict=True)]


def warm(works: Sequence[Work]) -> Sequence[Work]:
    """The works, after a run of each that fills the caches."""
    for work in works:
        work()
    return works
