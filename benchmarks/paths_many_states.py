"""What ten times the states cost the simulator, and a whole command on a ring of 200.

    ./run python benchmarks/paths_many_states.py [command] [linear] [species] [coupled] [mean-field]

Times are of the CPU, on one thread. To compile is to read the problem, analyse and check it, trace the step
and run LLVM on it, with an empty cache. The command starts from empty caches too, numba's included.
"""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from timing import in_turns, timed

from fpsolve import Problem
from fpsolve._dynamics.domain.checks import check_domain
from fpsolve._paths.kernel.dynamics import dynamics_of
from fpsolve._paths.simulator import Simulator, Stepping

# Of a state x between its neighbours a and b, with the mean m of all.
MODELS = {
    "linear": "(-{x} + k*({a} - 2*{x} + {b}))*dt + {dW}",
    "species": "{x}*(1 - {x} - k*{a} + 0.2*{b}/(1 + {b}))*dt + 0.3*{x}*{dW}",
    "coupled": "(-{x} - {x}^3 + k*sin({a} - {b}))*dt + 0.3*sqrt(1 + {x}^2 + {b}^2)*{dW}",
    "mean-field": "(2*m - m^3 - {x})*dt + k*{dW}",
}
COUPLING, UNTIL = 0.5, 2.0


def ring(model: str, size: int, name: str = "x") -> Problem:
    x = [f"{name}{i}" for i in range(size)]
    equations = {
        f"d{x[i]}": MODELS[model].format(x=x[i], a=x[i - 1], b=x[(i + 1) % size], dW=f"dW{i}")
        for i in range(size)
    }
    mean = {"m": f"({' + '.join(x)})/{size}"} if model == "mean-field" else {}
    return Problem(
        equations=equations, start=dict.fromkeys(x, 1), parameters={"k": COUPLING}, definitions=mean
    )


def compiled(model: str, size: int) -> Simulator:
    problem = ring(
        model, size, f"{model[0]}{size}_"
    )  # names of its own, so that no size finds another's work
    check_domain(problem)
    return Simulator(problem, dynamics_of(problem, True), "platen", Stepping(0.25, 1 / 16), [8.0], 0, (0,))


def scaling(model: str) -> None:
    compiled(model, 3).run(0, 1)  # loads the libraries
    for sizes in ((10, 100), (20, 200)) if model == "mean-field" else ((20, 200), (100, 1000)):
        seconds, simulators = zip(
            *(timed(partial(compiled, model, n), time.process_time) for n in sizes), strict=True
        )
        runs = [partial(each.run, 0, 32 * sizes[1] // n) for each, n in zip(simulators, sizes, strict=True)]
        steps = (
            np.divide(in_turns(runs, 15, min, time.process_time), [run().steps.sum() for run in runs]) * 1e6
        )
        print(
            f"| {model} | {sizes[0]} and {sizes[1]:,} | {seconds[0]:.2f} and {seconds[1]:.1f} s "
            f"| {seconds[1] / seconds[0]:.1f} | {steps[0]:.2f} and {steps[1]:.2f} µs "
            f"| {steps[1] / steps[0]:.1f} |",
            flush=True,
        )


def command(folder: Path, size: int = 200) -> None:
    """Each Fourier mode of the ring is an Ornstein-Uhlenbeck process, which gives the truth."""
    (file := folder / "ring.toml").write_text(ring("linear", size).to_toml())
    options = f"--until {UNTIL} --method paths --tol 0.05 --threads 1 --json".split()
    caches = {"FPSOLVE_CACHE": str(folder / "cold"), "NUMBA_CACHE_DIR": str(folder / "numba")}
    arguments = [sys.executable, "-m", "fpsolve", "evolve", str(file), *options]
    wall, done = timed(partial(subprocess.run, arguments, env=os.environ | caches, capture_output=True))
    found, usage = json.loads(done.stdout), resource.getrusage(resource.RUSAGE_CHILDREN)
    rates = 1 + 2 * COUPLING * (1 - np.cos(2 * np.pi * np.arange(size) / size))
    by_distance = np.fft.ifft(-np.expm1(-2 * rates * UNTIL) / (2 * rates)).real
    truth = {f"mean[x{i}]": np.exp(-UNTIL) for i in range(size)}
    truth |= {f"var[x{i}]": by_distance[0] for i in range(size)}
    truth |= {f"cov[x{i},x{j}]": by_distance[j - i] for j in range(size) for i in range(j)}
    answers = found["quantities"]
    covered = sum(
        abs(answers[name]["value"] - true) <= answers[name]["error"] for name, true in truth.items()
    )
    print(
        f"evolve, {size} states, cold: status {found['status']}, {sum(usage[:2]):.0f} s of CPU, "
        f"{wall:.0f} s in all, {usage.ru_maxrss / 1e6:.1f} GB; {covered:,} of {len(truth):,} errors cover",
        flush=True,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty:
        os.environ["FPSOLVE_CACHE"] = empty
        names = sys.argv[1:] or ["command", *MODELS]
        if "command" in names:
            command(Path(empty))
        print("| Model | States | To compile | Ratio | A step of a path | Ratio |\n" + "|---" * 6 + "|")
        for model in (name for name in names if name != "command"):
            scaling(model)
