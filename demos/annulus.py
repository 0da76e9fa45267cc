"""Brownian motion in the ring a < r < b, given as a Gmsh mesh with two named boundaries.

From the radius r, a path leaves through the hole with probability p = log(b/r) / log(b/a).
Since r^2 - 2t is a martingale, it leaves after a mean time of (p a^2 + (1 - p) b^2 - r^2) / 2.

The mesh's boundaries are polygons. Each lies between its circle and the circle that touches its edges,
so the answer lies between the closed forms for those rings. Run: python demos/annulus.py [FOLDER]
"""

import math
import sys
from pathlib import Path

import fpsolve

HOLE = (math.cos(math.pi / 96), 1.0)
RIM = (2 * math.cos(math.pi / 192), 2.0)


def closed_form(a: float, b: float, r: float) -> dict[str, float]:
    p = math.log(b / r) / math.log(b / a)
    return {"mean_time": (p * a**2 + (1 - p) * b**2 - r**2) / 2, "probability[inner]": p}


def bounds(name: str, r: float) -> tuple[float, float]:
    values = [closed_form(a, b, r)[name] for a in HOLE for b in RIM]
    return min(values), max(values)


def main(folder: str | None = None) -> fpsolve.Result:
    problem = fpsolve.Problem.from_file(Path(__file__).with_suffix(".toml"))
    result = fpsolve.exit(problem, method="both")
    if result.comm.rank == 0:
        print(result, result.message, sep="\n")
        for name in ("mean_time", "probability[inner]"):
            low, high = bounds(name, problem.start["x"])
            print(f"{name} should lie between {low:.5f} and {high:.5f}")
    if folder:
        result.save(folder)
    return result


if __name__ == "__main__":
    main(*sys.argv[1:2])
