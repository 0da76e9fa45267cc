"""Sample paths, repeatability, the cache of compiled code, and interrupts."""

import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import fpsolve
from fpsolve import Problem
from fpsolve._paths.kernel.step import kernel_for
from fpsolve._paths.vector import native

ROOT = Path(__file__).parents[2]
CASES = ROOT / "tests" / "cases"
FINGERPRINT = """
import hashlib, sys, fpsolve
from mpi4py import MPI
digest = hashlib.sha256()
for question, case in ((fpsolve.exit, "gard"), (fpsolve.density, "logistic")):
    result = question(f"{sys.argv[1]}/{case}.toml", method="paths", tol=0.1, threads=int(sys.argv[2]))
    digest.update(repr([(float(q.value), float(q.error)) for q in result.values()]).encode())
    for array in result.arrays.values():
        digest.update(array.tobytes())
if MPI.COMM_WORLD.rank == 0:
    print(digest.hexdigest())
"""


def test_one_seed_gives_the_same_bits_on_any_threads_and_ranks():
    def fingerprint(launcher, threads):
        command = [*launcher, sys.executable, "-c", FINGERPRINT, str(CASES), str(threads)]
        return subprocess.check_output(command, timeout=300).strip()

    alone = fingerprint([], 1)
    assert len(alone) == 64 and fingerprint(["mpiexec", "-n", "2"], 3) == alone


def test_a_path_does_not_depend_on_how_many_others_there_are():
    def paths(count, seed=0):
        return fpsolve.simulate(CASES / "gard.toml", 9, paths=count, dt=0.01, seed=seed).arrays["paths"]

    np.testing.assert_array_equal(paths(5), paths(300)[:5])
    assert (paths(5)[:, 9] != paths(5, seed=1)[:, 9]).all()


def test_exit_points_lie_on_the_boundary_by_poissons_kernel():
    problem = Problem(dx="dW1", dy="dW2", start={"x": 0.5, "y": 0}, exits={"rim": "x^2 + y^2 >= 1"})
    arrays = fpsolve.simulate(problem, times=[0.1, 0.4, 20], paths=20_000).arrays
    points = arrays["exit_points"] @ [1, 1j]
    assert abs(points) == pytest.approx(1, abs=1e-9)
    assert [(points**k).mean() for k in (1, 2, 3)] == pytest.approx([0.5, 0.25, 0.125], abs=0.025)
    assert (np.isnan(arrays["paths"][..., 0]) == (arrays["times"] >= arrays["exit_times"][:, None])).all()


@pytest.mark.parametrize("scheme", ["euler", "milstein", "platen"])
def test_long_steps_keep_states_in_range(scheme):
    problem = Problem(
        dx="x*(1 - x)*dt + 2*x*dW1",
        dy="(0.1 - y)*dt + sqrt(y)*dW2",
        dz="sqrt(z*(1 - z))*dW3",
        start={"x": 1, "y": 1, "z": 0.5},
    )
    x, y, z = (
        fpsolve.simulate(problem, times=np.arange(1, 41) / 4, dt=0.25, scheme=scheme, paths=500)
        .arrays["paths"]
        .T
    )
    assert (x > 0).all() and (y >= 0).all() and (y == 0).any() and (abs(z - 0.5) <= 0.5).all()


def test_a_model_is_compiled_once_and_a_damaged_cache_is_mended(tmp_path, monkeypatch):
    compiled, compile_now = [], native._compile
    monkeypatch.setenv("FPSOLVE_CACHE", str(tmp_path))
    monkeypatch.setattr(native, "_compile", lambda *given: compiled.append(1) or compile_now(*given))
    problem = Problem(dx="x*(a - x)*dt + s*x*dW", parameters={"a": 1, "s": 0.3}, start={"x": 1})

    def in_a_new_run(**values):
        kernel_for.cache_clear()
        return fpsolve.simulate(problem.replace(**values), 1, dt=0.1).arrays["paths"]

    first = in_a_new_run()
    assert (in_a_new_run(a=2.5, s=0.1, x=0.2) != first).all() and len(compiled) == 1
    (stored,) = (tmp_path / "paths").iterdir()
    stored.write_bytes(stored.read_bytes()[:500])
    assert (in_a_new_run() == first).all() and len(compiled) == 2


def test_an_interrupt_ends_a_run_that_would_take_hours():
    problem = Problem(dx="-x*dt + dW", start={"x": 0})
    fpsolve.simulate(problem, 1, dt=0.1)
    before, handler = threading.active_count(), signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(1, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            fpsolve.simulate(problem, times=[1], dt=1e-9, paths=10_000, threads=2)
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, handler)
    assert threading.active_count() == before


def test_times_that_differ_by_rounding_are_passed():
    problem = Problem(dx="dt + dW", start={"x": 0})
    found = fpsolve.evolve(problem, times=[0.3, 0.1 + 0.2, 1], method="paths", tol=0.05)["mean[x]"]
    assert abs(found.value - 1) <= found.error
