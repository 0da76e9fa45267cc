"""How often `transition` meets its tolerance and its errors cover, on random models with known answers.

./run python benchmarks/transition_study.py --seeds 1000 1020 line circle plane

Each seed draws a model of each family, and a tolerance. A run that is not right is printed. Where no truth is
known, a solve to a thirtieth of the tolerance stands for it.
"""

import argparse
import time

import numpy as np
from transition_truths import FAMILIES

import fpsolve

# The least and the most digits asked for.
DIGITS = {
    "line": (3, 9),
    "circle": (3, 9),
    "telegraph": (3, 7),
    "space": (2, 3),
    "rare": (2, 4),
    "langevin": (2, 4),
}
KNOWN_TO = 1e-12  # the quadrature, relatively


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="+", choices=list(FAMILIES))
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 10], metavar=("FIRST", "END"))
    parser.add_argument("--max-time", type=float, default=60)
    arguments = parser.parse_args()
    print(
        "| Family | Models | Status 0 | Numbers | Not covered | Most miss/error | Least frequency | CPU s |"
    )
    for family in arguments.families:
        met, ratios, seconds, least = 0, [], [], np.inf
        for seed in range(*arguments.seeds):
            rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
            (tables, truth), began = FAMILIES[family](rng), time.process_time()
            low, high = DIGITS.get(family, (3, 6))
            tol = 10.0 ** -rng.integers(low, high + 1)
            try:
                result = fpsolve.transition(fpsolve.Problem(**tables), tol=tol, max_time=arguments.max_time)
            except fpsolve.FpsolveError as error:
                print(f"{family} {seed}, tol {tol:g}: {error}", flush=True)
                continue
            seconds.append(time.process_time() - began)
            if not truth:
                finer = fpsolve.transition(result.problem, tol=tol / 30, max_time=arguments.max_time)
                truth = {name: each.value for name, each in finer.items()}
            misses = {name: abs(result[name].value - x) - KNOWN_TO * x for name, x in truth.items()}
            own = {
                name: miss / (result[name].error or 1e-300) if miss > 0 else 0
                for name, miss in misses.items()
            }
            met, worst = met + (result.status == 0), max(own, key=own.get)
            ratios += own.values()
            if result.status == 0:
                least = min(least, *(x for name, x in truth.items() if x and name.startswith("frequency")))
            if result.status or own[worst] > 1:
                said = f"{worst} = {result[worst]}, truly {truth[worst]:.10g}. {result.message}"
                print(f"{family} {seed}, tol {tol:g}, {seconds[-1]:.0f} s: {said}", flush=True)
        counts = len(range(*arguments.seeds)), met, len(ratios), sum(ratio > 1 for ratio in ratios)
        times = f"{np.median(seconds):.1f}, at most {max(seconds):.0f}"
        row = family, *counts, f"{max(ratios):.2g}", f"{least:.0e}", times
        print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
