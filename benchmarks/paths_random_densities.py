"""The stationary problems of the random study, by paths and at a tolerance that brings in control variates.

./run python -m benchmarks.paths_random_densities FIRST_SEED LAST_SEED [--tol 3e-3]
"""

from __future__ import annotations

import argparse
import sys
import time
from dataclasses import replace

from .random_study.grammar import draw
from .random_study.judge import ask, describe
from .random_study.report import report


def main(first: int, last: int, tol: float, max_steps: float) -> int:
    rows = []
    for seed in range(first, last):
        if (case := draw(seed)).question == "density" and not case.absent:
            began = time.process_time()
            options = {"method": "paths", "tol": tol, "max_steps": max_steps, "seed": seed, "threads": 1}
            row = describe(seed, case) | ask(replace(case, options=options))
            rows.append(row | {"seconds": time.process_time() - began})
            print(seed, row["family"], row["outcome"], row["errors"], *row["uncovered"], file=sys.stderr)
    print(report(rows))
    return int(any(row["outcome"] in ("wrong", "crash") for row in rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--tol", type=float, default=3e-3)
    parser.add_argument("--max-steps", type=float, default=3e8)
    sys.exit(main(**vars(parser.parse_args())))
