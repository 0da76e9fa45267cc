"""What stationary moments cost by paths, here and in a revision without control variates.

    ./run python benchmarks/paths_control_variates.py CASE [--revision 8b08ac6] [--tol 1e-3] [--threads N]

CASE names a file in tests/cases, such as ring. Times are the CPU's for the whole command, from Python's start
to its output, once a loose run has filled the caches. This checkout runs before and after the other, so that
a drift in the machine's speed cancels. The other gets the steps that it needs, beyond its default budget.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import mean
from typing import Any

from timing import timed

ROOT = Path(__file__).resolve().parents[1]
# Through the library, since the command's JSON has no count of steps.
SCRIPT = """
import json, sys, fpsolve
options = {"tol": float(sys.argv[2]), "threads": int(sys.argv[3]), "max_steps": int(sys.argv[4]) or None}
result = fpsolve.density(sys.argv[1], method="paths", **options)
found = {name: (quantity.value, quantity.error) for name, quantity in result.items()}
print(json.dumps({"status": result.status, "steps": result.details["steps"], "found": found}))
"""


def children() -> float:
    return os.times().children_user + os.times().children_system


def density(root: Path, case: str, tol: float, threads: int) -> tuple[float, dict[str, Any]]:
    """Python finds the package in its working folder first."""
    command = [
        sys.executable,
        "-c",
        SCRIPT,
        str(ROOT / "tests" / "cases" / f"{case}.toml"),
        str(tol),
        str(threads),
        str(0 if root == ROOT else 10**12),
    ]
    seconds, text = timed(lambda: subprocess.check_output(command, cwd=root), children)
    return seconds, json.loads(text)


def main(case: str, revision: str, tol: float, threads: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        old = Path(folder)
        subprocess.check_call(["git", "archive", "-o", old / "old.tar", revision, "fpsolve"], cwd=ROOT)
        with tarfile.open(old / "old.tar") as archive:
            archive.extractall(old, filter="data")
        subprocess.check_call([sys.executable, "-m", "compileall", "-qq", old, ROOT / "fpsolve"])
        for root in (old, ROOT):
            density(root, case, 0.1, threads)
        (first, new), (before, plain), (second, _) = (
            density(root, case, tol, threads) for root in (ROOT, old, ROOT)
        )
    now, pairs = mean([first, second]), zip(plain["found"].values(), new["found"].values(), strict=True)
    apart = max(abs(a - b) / (a_error + b_error) for (a, a_error), (b, b_error) in pairs)
    print("| Case | CPU time without | With | Ratio | Steps without | With | Ratio |\n" + "|---" * 7 + "|")
    print(
        f"| `{case}` | {before:.0f} s | {now:.1f} s | {before / now:.0f} "
        f"| {plain['steps']:.1e} | {new['steps']:.1e} | {plain['steps'] / new['steps']:.0f} |"
    )
    print(f"Statuses {plain['status']} and {new['status']}; apart by {apart:.2f} of their errors at most.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case")
    parser.add_argument("--revision", default="8b08ac6")
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument("--threads", type=int, default=len(os.sched_getaffinity(0)))
    main(**vars(parser.parse_args()))
