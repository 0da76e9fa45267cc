"""Time, memory and iterations of large solves: the food chain's density on uniform meshes of degree 4.

    ./run python benchmarks/pde_scaling.py [size] [ranks]

Each solve is a process of its own on one core a rank. Its memory is the sum of the ranks' peaks.
"""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import fpsolve

PROBLEM = Path(__file__).parent.parent / "tests" / "cases" / "food_chain.toml"
SMALL, MIDDLE, LARGE = 0.068, 0.046, 0.031


def solve(mesh_size: float) -> None:
    from mpi4py import MPI

    fpsolve.density(PROBLEM, tol=0.5, mesh_size=0.3)
    began = time.perf_counter()
    result = fpsolve.density(PROBLEM, tol=1e-3, degree=4, mesh_size=mesh_size)
    row = result.details | {
        "seconds": time.perf_counter() - began,
        "gigabytes": MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024e-9,
        "true": abs(result["var[x]"].value / 0.08 - 1),
        "reported": result["var[x]"].error / 0.08,
    }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(row))


def measure(mesh_size: float, ranks: int = 1) -> dict[str, float]:
    words = ["mpiexec", "-n", str(ranks), sys.executable, __file__, str(mesh_size)]
    done = subprocess.run(
        words, check=True, stdout=subprocess.PIPE, env=os.environ | {"OMP_NUM_THREADS": "1"}
    )
    row = json.loads(done.stdout)
    line = "{unknowns:,} unknowns, {seconds:.1f} s, {gigabytes:.2f} GB, {iterations} iterations, "
    print(
        f"{ranks} rank(s):",
        (line + "error {true:.0e} true and {reported:.0e} reported").format(**row),
        flush=True,
    )
    return row


def main(parts: list[str]) -> None:
    if "size" in parts:
        small, large = measure(SMALL), measure(LARGE)
        print(
            ", ".join(
                f"{large[k] / small[k]:.1f} times the {k}" for k in ("unknowns", "seconds", "gigabytes")
            )
        )
    if "ranks" in parts:
        one, two = measure(MIDDLE), measure(MIDDLE, 2)
        print(f"two ranks are {one['seconds'] / two['seconds']:.2f} times as fast as one")


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1][0].isdigit():
        solve(float(sys.argv[1]))
    else:
        main(sys.argv[1:] or ["size", "ranks"])
