"""Whole paths under MPI: rank 0 gets them all, and another rank has them only if it reads them.

Reading is no collective call, so a rank cannot then ask for them. But a path is the same wherever it is run,
and so that rank runs them again by itself. Only what the time limit cut off midway cannot be repeated, and
is sent to all.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._bulk import bulk
from fpsolve._errors import SolverError
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.questions.deferred import DeferredArrays
from fpsolve._paths.questions.exit_points import exit_arrays
from fpsolve._paths.sampler import Sampler, blocks_of
from fpsolve._paths.simulator import Simulator
from fpsolve._supervision.silence import silenced

_SENT_TO_ALL = 2**24  # bytes. So few cost nothing to keep, and may have taken long to compute.
_AT_ONCE = 2**26  # bytes that a rank computes before it hands them in


class _Block(NamedTuple):
    first: int
    ends: Ends | None  # with the points as the user gets them
    checksum: int
    is_begun: bool  # before the time limit
    is_cut: bool  # by the time limit


@dataclass(frozen=True)
class Recording:
    sampler: Sampler
    simulator: Simulator
    count: int
    times: Array
    as_asked: Callable[[Array], Array]  # from the simulator's points to the user's

    def run[T](self, summarise: Callable[[Ends], T]) -> tuple[dict[str, Array], T]:
        """The arrays, and a summary that every rank has at once. Collective."""
        workers, is_nested, firsts = self.sampler.workers, self.sampler.settings.is_nested, self._firsts
        # A solve that these paths serve reads them on all ranks.
        to_all = is_nested or workers.comm.size == 1 or self.count * self._path_bytes <= _SENT_TO_ALL
        blocks = workers.map(self._block, firsts, not is_nested, to_all, self._blocks_at_once)
        ends, receipts = self._joined(blocks)
        if to_all:
            assert ends is not None
            return self._arrays(ends), summarise(ends)
        arrays = ends and self._arrays(ends)
        names, summary, receipts = bulk(workers.comm).bcast(
            (list(arrays), summarise(ends), receipts) if arrays and ends else None
        )
        again = cache(silenced(partial(self._again, receipts)))
        return arrays or DeferredArrays(dict.fromkeys(names) | {"times": self.times}, again), summary

    @property
    def _firsts(self) -> range:
        return blocks_of(self.count)

    @property
    def _path_bytes(self) -> int:
        """Of its points, its last one, and four numbers on how it ended."""
        return 8 * ((len(self.simulator.stops) + 1) * len(self.sampler.start) + 4)

    @property
    def _blocks_at_once(self) -> int:
        return _AT_ONCE // (self._firsts.step * self._path_bytes)

    def _block(self, first: int, halt: Indices) -> _Block:
        is_begun = not halt[0]
        ends = self.simulator.run(first, min(self._firsts.step, self.count - first), None, halt)
        is_cut = is_begun and bool(halt[0])
        ends, checksum = ends._replace(points=np.ascontiguousarray(self.as_asked(ends.points))), 0
        for array in ends:
            checksum = zlib.crc32(array.data, checksum)
        return _Block(first, ends, checksum, is_begun, is_cut)

    def _joined(self, blocks: Iterable[_Block]) -> tuple[Ends | None, list[_Block]]:
        """All paths, filled in block by block; and the blocks, emptied of what can be run again."""
        whole, receipts = None, []
        for block in blocks:
            assert block.ends is not None
            whole = whole or Ends._make(np.empty((self.count, *a.shape[1:]), a.dtype) for a in block.ends)
            for array, part in zip(whole, block.ends, strict=True):
                array[block.first : block.first + len(part)] = part
            receipts.append(block if block.is_cut else block._replace(ends=None))
        return whole, receipts

    def _arrays(self, ends: Ends) -> dict[str, Array]:
        return {"times": self.times, "paths": ends.points} | exit_arrays(self.sampler, ends)

    def _again(self, receipts: list[_Block]) -> dict[str, Array]:
        """It does not communicate."""

        def repeated(receipt: _Block, halt: Indices) -> _Block:
            if receipt.is_cut:
                return receipt
            block = self._block(receipt.first, halt if receipt.is_begun else np.ones_like(halt))
            if block.checksum != receipt.checksum:
                raise SolverError(
                    "this rank computes other digits of the paths than the rank that first ran them, as "
                    "another kind of processor may. Read them on rank 0, which has them all."
                )
            return block

        ends = self._joined(self.sampler.workers.alone(repeated, receipts, self._blocks_at_once))[0]
        assert ends is not None
        return self._arrays(ends)
