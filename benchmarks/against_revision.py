"""This checkout's time over that of another git revision, for a workload of each kind.

    ./run python benchmarks/against_revision.py REVISION [TURNS]

Each version has a warm process of its own, and they take turns, so that a drift in the machine's speed
cancels.
"""

from __future__ import annotations

import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from functools import partial
from pathlib import Path

from timing import in_turns, warm

ROOT = Path(__file__).resolve().parents[1]
CASES = ROOT / "tests" / "cases"


def workloads() -> dict[str, Callable[[], object]]:
    import numpy as np

    import fpsolve

    def ask(question: str, case: str, **options: object) -> Callable[[], object]:
        return lambda: getattr(fpsolve, question)(
            fpsolve.Problem.from_file(CASES / f"{case}.toml"), **options
        )

    def command(*arguments: object) -> Callable[[], object]:
        return partial(
            subprocess.run,
            [sys.executable, "-m", "fpsolve", *map(str, arguments)],
            check=True,
            capture_output=True,
        )

    series = {"t": np.arange(300.0), "x": np.random.default_rng(0).gamma(8, 1 / 8, 300)}
    logistic = {"dx": "r*x*(1 - x)*dt + s*x*dW", "parameters": {"r": 1, "s": 0.5}, "start": {"x": 1}}
    return {
        "density, plane": ask("density", "crowley_martin", tol=1e-6),
        "density, space": ask("density", "food_chain", tol=1e-3),
        "density, multigrid": ask("density", "food_chain", mesh_size=0.12),
        "exit": ask("exit", "gard", tol=1e-5),
        "exit, rare": ask("exit", "rare_disc", tol=1e-2),
        "evolve": ask("evolve", "double_well", until=2),
        "density, paths": ask("density", "crowley_martin", method="paths", seed=1, tol=1e-2),
        "exit, paths": ask("exit", "gard", method="paths", seed=1, tol=2e-2),
        "stability": ask("stability", "crowley_martin"),
        "sweep": lambda: fpsolve.sweep(
            "density", fpsolve.Problem(**logistic), over={"s": np.linspace(0.3, 0.9, 30)}
        ),
        "fit": lambda: fpsolve.fit(fpsolve.Problem(**logistic), series, free=["r", "s"]),
        "the command, density": command("density", CASES / "crowley_martin.toml"),
        "the command, paths": command("exit", CASES / "interval.toml", "--method", "paths", "--seed", 1),
    }


def enter(root: Path) -> None:
    os.chdir(root)
    os.environ["PYTHONPATH"] = str(root)
    sys.path.insert(0, str(root))


def run(name: str) -> None:
    workloads()[name]()
    assert Path(str(sys.modules["fpsolve"].__file__)).is_relative_to(Path.cwd())


def wait(submit: Callable[..., Future[None]], name: str) -> None:
    submit(run, name).result()


def main(revision: str, turns: str = "5") -> None:
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.run(
            ["git", "archive", revision, "fpsolve"], cwd=ROOT, check=True, capture_output=True
        )
        subprocess.run(["tar", "-x", "-C", other], input=archive.stdout, check=True)
        spawn = multiprocessing.get_context("spawn")
        with (
            ProcessPoolExecutor(1, spawn, enter, (Path(other).resolve(),)) as before,
            ProcessPoolExecutor(1, spawn, enter, (ROOT,)) as now,
        ):
            for name in workloads():
                old, new = in_turns(
                    warm([partial(wait, pool.submit, name) for pool in (before, now)]), int(turns)
                )
                print(
                    f"{name:24} {revision} {old:7.3f} s, now {new:7.3f} s, ratio {new / old:.2f}", flush=True
                )


if __name__ == "__main__":
    main(*sys.argv[1:])
