"""The longest silence of slow runs on standard error, and how closely they keep to --max-time.

    ./run python benchmarks/progress_gaps.py [PART OF A NAME ...]

Each run is a process of its own, with a pipe for standard error. A silence counts from its launch, and up to
its end. The status is 1 if any lasts over five seconds.
"""

from __future__ import annotations

import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CASES = Path(__file__).parent.parent / "tests" / "cases"
LONGEST_SILENCE = 5.0
RUNS = {
    "compiling, with no cache": "exit gard.toml --method paths --tol 0.05",
    "compiling 60 states": "evolve ring.toml --until 1 --method paths --max-time 20",
    "SymPy": "stability tangle.toml --max-time 15",
    "meshing in space": "mesh shell.toml --mesh-size 0.1",
    "factorising": "exit cube.toml --mesh-size 0.08 --tol 0.5 --degree 4 --petsc ksp_type=preonly"
    " --petsc pc_type=lu --petsc pc_factor_mat_solver_type=mumps",
    "refining in space": "density food_chain.toml --tol 1e-7 --max-time 25",
    "a hard start": "evolve silent.toml --until 1 --set x=0.01 --set y=0.01 --set z=1.00005 --max-time 20",
    "many paths": "exit gard.toml --method paths --tol 3e-4 --max-time 15",
    "one long path": "simulate logistic.toml --until 1000 --dt 1e-8 --max-time 10",
    "fitting": "fit lotka_volterra.toml draws.csv --free {free} --tol 1e-7 --max-time 20",
    "a sweep": "sweep exit gard.toml --over x=0.6:0.8:400 --max-time 12",
    "two ranks": "density food_chain.toml --tol 1e-7 --max-time 20 --json",
}


def write_inputs(folder: Path) -> str:
    """Returns the parameters to fit."""
    import fpsolve

    n = 60
    rows = [
        f'dx{k} = "(sin(x{(k + 1) % n}) - x{k}^3 + tanh(x{k - 1 if k else n - 1}))*dt + dW{k}"'
        for k in range(n)
    ]
    starts = [f"x{k} = 0.1" for k in range(n)]
    (folder / "ring.toml").write_text("\n".join(["[equations]", *rows, "[start]", *starts]))
    (folder / "tangle.toml").write_text(
        """[equations]
dx = "x*(1 - x - y/(1 + x + 0.3*y) - z/(2 + x^2))*dt + 0.1*x*dW1"
dy = "y*(x/(1 + x + 0.3*y) - 0.2 - y*z/(1 + y^2))*dt + 0.1*y*dW2"
dz = "z*(y^2/(1 + y^2) + x/(2 + x^2) - 0.1 - z)*dt + 0.1*z*dW3"
[start]
x = 0.5
y = 0.5
z = 0.5
[lyapunov]
V = "(x - log(x) + y - log(y) + z - log(z))^3 + exp(x*y/(1 + z))"
"""
    )
    draws = np.random.default_rng(0).gamma(12.5, [0.08, 0.064], (500, 2))
    np.savetxt(folder / "draws.csv", draws, delimiter=",", header="x,y", comments="")
    return ",".join(list(fpsolve.Problem.from_file(CASES / "lotka_volterra.toml").parameters)[:3])


def measure(name: str, line: str, folder: Path) -> tuple[float, float, str, int]:
    """The seconds in all, the longest silence with the line before it, and the status."""
    words = [str(CASES / word) if (CASES / word).is_file() else word for word in shlex.split(line)]
    launcher = ["mpiexec", "-n", "2"] if "ranks" in name else []
    cache = {"NUMBA_CACHE_DIR": str(folder / "numba")} if "no cache" in name else {}
    heard = [(time.monotonic(), "the launch")]
    with subprocess.Popen(
        [*launcher, sys.executable, "-m", "fpsolve", *words],
        cwd=folder,
        env=os.environ | cache,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        heard += [(time.monotonic(), said.strip()) for said in job.stderr or ()]
    times = [*(when for when, _ in heard), time.monotonic()]
    longest = int(np.diff(times).argmax())
    return times[-1] - times[0], times[longest + 1] - times[longest], heard[longest][1], job.returncode


def main(wanted: list[str]) -> int:
    silences = []
    print("| Run | --max-time | Seconds | Status | Longest silence | After |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        free = write_inputs(Path(folder))
        for name, line in RUNS.items():
            if not wanted or any(part in name for part in wanted):
                seconds, silence, after, status = measure(name, line.format(free=free), Path(folder))
                limit = line.partition("--max-time ")[2].partition(" ")[0]
                print(
                    f"| {name} | {limit} | {seconds:.1f} | {status} | {silence:.1f} | {after[:70]} |",
                    flush=True,
                )
                silences.append(silence)
    return int(max(silences) > LONGEST_SILENCE)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
