"""The cost of one point of a sweep, against a separate warm solve of the same point.

./run python benchmarks/sweep_cost.py
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import fpsolve

MODEL = fpsolve.Problem.from_file(Path(__file__).parents[1] / "demos" / "crowley_martin.toml")
RANGES = {"f": (0.2, 0.5), "a": (0.5, 0.8), "sigma1": (0.05, 0.3)}
POINTS = 31


def seconds_per_point(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return (time.perf_counter() - began) / POINTS


def compare(name: str, values: list[float]) -> str:
    def saved() -> None:
        with tempfile.TemporaryDirectory() as folder:
            fpsolve.sweep("density", MODEL, {name: values}, out=folder)

    works = [
        lambda: [fpsolve.density(MODEL.replace(**{name: value})) for value in values],
        lambda: fpsolve.sweep("density", MODEL, {name: values}),
        saved,
    ]
    alone, swept, with_files = np.min([[seconds_per_point(work) for work in works] for _ in range(2)], axis=0)
    return (
        f"| {name} from {values[0]:g} to {values[-1]:g} | {alone * 1e3:.0f} ms | {swept * 1e3:.0f} ms "
        f"| {swept / alone:.2f} | {with_files * 1e3:.0f} ms |"
    )


def main() -> None:
    fpsolve.density(MODEL)
    print(f"| {POINTS} points | Separate solve | Point of a sweep | Ratio | With files and figure |")
    print("|---" * 5 + "|")
    for name, (low, high) in RANGES.items():
        print(compare(name, np.linspace(low, high, POINTS).tolist()), flush=True)


if __name__ == "__main__":
    main()
