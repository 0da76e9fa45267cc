"""Simulate more than is sent to every rank, on two ranks, and read it on one at a time. It only asserts."""

import pickle
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

import fpsolve
from fpsolve._paths.questions import recording
from fpsolve._paths.simulator import Simulator

world = MPI.COMM_WORLD
PROBLEM = fpsolve.Problem(dx="x*(1 - x)*dt + 0.5*x*dW", start={"x": 0.5}, exits={"low": "x <= 0.3"})
OPTIONS = {"paths": 4000, "dt": 1e-3, "threads": 1}


def assert_same(arrays, others):
    assert list(arrays) == list(others)
    for name, array in arrays.items():
        assert array.dtype == others[name].dtype
        np.testing.assert_array_equal(array, others[name])


alone = fpsolve.simulate(PROBLEM, 1, comm=MPI.COMM_SELF, **OPTIONS)
size = alone.arrays["paths"].nbytes
assert 0 < np.isnan(alone.arrays["paths"][:, -1]).mean() < 1

# Rank 1 never holds them all, and what does not read them does not run them again.
tracemalloc.start()
with mock.patch.object(recording, "_AT_ONCE", size // 16):
    result = fpsolve.simulate(PROBLEM, 1, **OPTIONS)
held, peak = tracemalloc.get_traced_memory()
tracemalloc.stop()
assert size < held < peak < 1.5 * size if world.rank == 0 else held < size / 20 and peak < size / 3
with mock.patch.object(Simulator, "run", side_effect=AssertionError):
    assert str(result) == str(alone) and result.to_json() == alone.to_json()
    assert "paths" in result.arrays and len(result.arrays["times"]) == 1001
    assert result.save("saved") == []

# The other rank waits meanwhile, so a collective call would hang.
for reader in (1, 0):
    if world.rank == reader:
        assert isinstance(result.arrays, dict)
        assert_same({**result.arrays}, alone.arrays)
        assert_same(pickle.loads(pickle.dumps(result.arrays)), alone.arrays)
        assert result.arrays.get("paths") is result.arrays["paths"]
    world.Barrier()
assert_same(fpsolve.load("saved").arrays, alone.arrays)

# A processor that gave other digits would be found out.
result, run = fpsolve.simulate(PROBLEM, 1, **OPTIONS), Simulator.run


def a_little_off(*arguments):
    ends = run(*arguments)
    return ends._replace(points=ends.points * (1 + 1e-15))


if world.rank == 1:
    with (
        mock.patch.object(Simulator, "run", a_little_off),
        pytest.raises(fpsolve.SolverError, match="rank 0"),
    ):
        result.arrays["paths"]


# The time limit strikes in the middle of each rank's second block.
def halting(simulator, first, count, starts=None, halt=None):
    ends = run(simulator, first, count, starts, halt)
    if count and first // count in (2, 3):
        halt[0], ends.points[:, 500:] = 1, np.nan
    return ends


with mock.patch.object(Simulator, "run", halting):
    result = fpsolve.simulate(PROBLEM, 1, **OPTIONS)
assert result.status == 1 and "cut short" in result.message
assert_same(*world.allgather(result.arrays))
assert (
    np.isfinite(result.arrays["paths"][:, 499]).sum() > np.isfinite(result.arrays["paths"][:, 500]).sum() > 0
)

# Points are looked for in rounds, of which rank 1 here needs more.
exit_time = fpsolve.exit(fpsolve.Problem(dx="dW", start={"x": 0.5}, exits={"out": "x <= 0 or x >= 1"}))
x = np.linspace(0.1, 0.9, 3 + 8 * world.rank)
with mock.patch("fpsolve._results.core.points._POINTS_AT_ONCE", 8):
    np.testing.assert_allclose(exit_time(x), x * (1 - x))
