"""Keeping ranks in step when something fails, and sharing a node's cores among them.

Importing this module does not start MPI.
"""

from __future__ import annotations

import math
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal

from fpsolve import _libraries
from fpsolve._cgroups import cpu_quotas
from fpsolve._errors import SolverError
from fpsolve._supervision import deadline

if TYPE_CHECKING:
    from mpi4py import MPI
    from numpy.typing import ArrayLike

    from fpsolve._arrays import Array

_FAILURE_TAG = 32749  # MPI guarantees tags up to 32767
_ROLL_CALL_TAG = 32748
_GRACE_SECONDS = 0.2
_ROLL_CALL_SECONDS = 5.0
# How MPICH and Intel MPI, Open MPI, MVAPICH, Cray and Slurm give the number of ranks on this node.
_LOCAL_RANKS = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)
# MPICH and its kin, Open MPI, and Slurm's srun set one of these.
_LAUNCHER_VARIABLES = (
    "PMI_RANK",
    "PMI_ID",
    "PMIX_RANK",
    "OMPI_COMM_WORLD_RANK",
    "SLURM_STEP_ID",
    "PALS_RANKID",
)
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def communicator(comm: MPI.Intracomm | None = None) -> MPI.Intracomm:
    """The given communicator, or the world. From now on an uncaught exception ends every rank."""
    if "mpi4py.MPI" not in sys.modules:
        _choose_network()
    world = _libraries.mpi().COMM_WORLD
    if world.size > 1 and not isinstance(sys.excepthook, _EndAllRanks):
        sys.excepthook = _EndAllRanks(sys.excepthook)
    return world if comm is None else comm


def launched_world() -> MPI.Intracomm | None:
    """The world, or None for a process on its own, which need not start MPI to refuse a file."""
    if "mpi4py.MPI" not in sys.modules and not any(name in os.environ for name in _LAUNCHER_VARIABLES):
        return None
    return communicator()


def _choose_network() -> None:
    """Between hosts on TCP, PyPI's MPICH stalls inside PETSc with UCX, its default, and not with OFI."""
    ranks = _from_environment("PMI_SIZE", "SLURM_STEP_NUM_TASKS") or 1
    if ranks > (_from_environment(*_LOCAL_RANKS) or ranks):
        from importlib import metadata

        if any(metadata.distributions(name="mpich")):
            os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def all_reduce(comm: MPI.Intracomm, local: ArrayLike, how: Literal["sum", "min", "max"] = "sum") -> Array:
    """The sum, least or greatest over the ranks of each entry, as floats. One rank may get `local` itself."""
    import numpy as np

    if comm.size == 1:
        return np.asarray(local, dtype=float)
    from mpi4py import MPI

    total = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total, getattr(MPI, how.upper()))
    return total


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Wrap work that does not communicate: if it fails on any rank, all raise the first such failure."""
    if comm.size == 1:
        yield
        return
    failure = None
    try:
        with deadline.among(None):
            yield
    except (Exception, deadline.OutOfTime) as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=min)
    if first == comm.size:
        return
    if failure is not None and comm.rank == first:
        comm.bcast(_portable(failure), root=first)
        raise failure
    raise comm.bcast(None, root=first)


def on_root[T](comm: MPI.Intracomm, function: Callable[[], T]) -> T:
    """Call `function` on rank 0 alone. Every rank gets its result, or its exception."""
    if comm.size == 1:
        return function()
    with together(comm):
        if comm.rank == 0:
            result = function()
            packed = pickle.dumps(result)
    if comm.rank == 0:
        comm.bcast(packed)
        return result
    return pickle.loads(comm.bcast(None))


def _portable(error: BaseException) -> BaseException:
    """The exception itself if it survives pickling, or else its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return SolverError(f"{type(error).__name__}: {error}")


def _crowded_world() -> MPI.Intracomm | None:
    """The world, if MPI is running on more than one rank."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or mpi.COMM_WORLD.size == 1:
        return None
    return mpi.COMM_WORLD


def end_in_step(report: Callable[[], object], status: int) -> None:
    """For a failure that every rank should have met: rank 0 calls `report`, and all return.

    Should some rank not turn up, it is waiting for this one, and the job ends as by `end_all_ranks`.
    """
    world = _crowded_world()
    if world is not None and not _all_present(world):
        end_all_ranks(report, status)
    elif world is None or world.rank == 0:
        report()


def _all_present(world: MPI.Intracomm) -> bool:
    """A barrier that gives up. It is no collective call, which an absent rank's might be taken to match."""
    others = range(1, world.size) if world.rank == 0 else [0]
    if world.rank:
        world.Isend(b"", 0, _ROLL_CALL_TAG)
    last = time.monotonic() + _ROLL_CALL_SECONDS * (2 if world.rank else 1)
    for arrival in [world.Irecv(bytearray(), rank, _ROLL_CALL_TAG) for rank in others]:
        while not arrival.Test():
            if time.monotonic() > last:
                return False
            time.sleep(0.002)
    for rank in others if world.rank == 0 else ():
        world.Send(b"", rank, _ROLL_CALL_TAG)
    return True


def end_all_ranks(report: Callable[[], object], status: int = 1) -> None:
    """The last resort, for a failure that the other ranks may know nothing of.

    Of the ranks that call this, one calls `report`; then the whole job ends with `status`.
    A single process just reports and returns.
    """
    if (world := _crowded_world()) is None:
        report()
        return
    try:
        if _speaks_for_all(world):
            report()
            sys.stdout.flush()
            sys.stderr.flush()
            time.sleep(_GRACE_SECONDS)  # the launcher drops output that it has not forwarded yet
        else:
            time.sleep(25 * _GRACE_SECONDS)
    finally:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
        world.Abort(status)


def _speaks_for_all(world: MPI.Intracomm) -> bool:
    """Elect one of the failing ranks, without a collective call that the healthy ones would never join."""

    def announced(ranks: range) -> bool:
        # Twice, since a probe may only fetch the message that the next one finds.
        return any(world.Iprobe(rank, _FAILURE_TAG) for _ in range(2) for rank in ranks)

    time.sleep(0.02 * math.log2(1 + world.rank))  # staggered, so that few ranks write to all the others
    if announced(range(world.size)):
        return False
    for rank in range(world.size):
        if rank != world.rank:
            world.Isend(b"", rank, _FAILURE_TAG)
    time.sleep(_GRACE_SECONDS)
    return not announced(range(world.rank))


class _EndAllRanks:
    """An exception hook that lets the previous one print on one rank, and then ends the job."""

    def __init__(self, previous: Callable[..., object]) -> None:
        self.previous = previous

    def __call__(self, kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        status = 130 if isinstance(error, KeyboardInterrupt) else 1
        end_all_ranks(lambda: self.previous(kind, error, trace), status)


def threads_per_rank(comm: MPI.Intracomm) -> int:
    """This rank's share of the cores that it may run on, at most OMP_NUM_THREADS. Collective."""
    cores, quotas = _usable_cores(), cpu_quotas()
    neighbours = [(cores, quotas)]
    if comm.size > 1:
        from mpi4py import MPI

        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        neighbours = node.allgather((cores, quotas))
        node.Free()
    # Ranks outside the communicator cannot be asked, so they are taken to share our cores and groups.
    outsiders = max(0, (_from_environment(*_LOCAL_RANKS) or 1) - len(neighbours))
    shares = [len(cores) / (outsiders + sum(bool(cores & theirs) for theirs, _ in neighbours))]
    for group, quota in quotas.items():
        shares.append(quota / (outsiders + sum(group in theirs for _, theirs in neighbours)))
    return max(1, int(min(*shares, _from_environment("OMP_NUM_THREADS") or math.inf)))


@contextmanager
def limited_blas(comm: MPI.Intracomm) -> Iterator[None]:
    """Keep BLAS, loaded already or during the block, to one thread. Collective.

    The products are small, and further threads mostly spin. Those that the environment asks for are granted
    within this rank's share of the cores.
    """
    asked = _from_environment(*_BLAS_THREADS, "OMP_NUM_THREADS")
    threads, loaded = min(threads_per_rank(comm), asked or 1), _blas(len(sys.modules))
    unset = [name for name in _BLAS_THREADS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, str(threads)))
    try:
        with loaded.limit(limits=threads):
            yield
    finally:
        for name in unset:
            del os.environ[name]
        # A library that was loaded meanwhile is the caller's too, and gets what the others have.
        pools = loaded.lib_controllers
        for new in _blas(len(sys.modules)).lib_controllers:
            if all(new.filepath != old.filepath for old in pools):
                new.set_num_threads(max((old.num_threads for old in pools), default=threads))


@contextmanager
def serial_blas() -> Iterator[None]:
    """One thread whatever the environment asks for, since more would change the order of a product's sums."""
    with _blas(len(sys.modules)).limit(limits=1):
        yield


@lru_cache(maxsize=1)
def _blas(modules: int) -> Any:
    """The search takes milliseconds, and can find more only once more `modules` are loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _from_environment(*names: str) -> int | None:
    """The leading count in the first of these variables that has one, such as 4 in Slurm's `4(x2),3`."""
    for name in names:
        with suppress(ValueError):
            return int(os.environ.get(name, "").split(",")[0].split("(")[0])
    return None
