"""Do the PDE's error bars hold? Solves random problems with known answers and compares.

Usage: error_bars.py [--first SEED] [--count N] [--log FILE]. A log lets an interrupted study resume.
"""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
from known_answers import draw

import fpsolve

REFERENCE_ACCURACY = 1e-12


def trial(seed: int) -> dict[str, Any]:
    """The true and the reported error of each known quantity, relative to its scale."""
    case, began = draw(seed), time.process_time()
    row = {"seed": seed, "family": case.family, "dimension": len(case.problem.states), "tol": case.tol}
    try:
        result = getattr(fpsolve, case.question)(case.problem, tol=case.tol)
    except fpsolve.FpsolveError as error:
        return row | {"reached": False, "true": [], "reported": [], "seconds": 0, "message": str(error)}
    return row | {
        "reached": result.status == 0,
        "true": [abs(result[name].value - value) / case.scales[name] for name, value in case.exact.items()],
        "reported": [result[name].error / case.scales[name] for name in case.exact],
        "seconds": time.process_time() - began,
        "message": result.message,
    }


def summary(label: str, rows: list[dict[str, Any]]) -> str:
    true, reported = (np.concatenate([row[key] for row in rows]) for key in ("true", "reported"))
    shortfall = (true - REFERENCE_ACCURACY) / reported
    covered = sum(
        all(t - REFERENCE_ACCURACY <= r for t, r in zip(row["true"], row["reported"], strict=True))
        for row in rows
    )
    cells = [
        label,
        len(rows),
        sum(row["reached"] for row in rows),
        covered,
        f"{shortfall.max():.2f}",
        f"{np.median(reported / np.maximum(true, 1e-16)):.0f}",
        f"{np.median([row['seconds'] for row in rows]):.2f}",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=250)
    parser.add_argument("--log", type=Path)
    arguments = parser.parse_args()
    log = arguments.log
    done = (
        {row["seed"]: row for row in map(json.loads, log.read_text().splitlines())}
        if log and log.exists()
        else {}
    )
    rows = []
    for seed in range(arguments.first, arguments.first + arguments.count):
        rows.append(done.get(seed) or trial(seed))
        if log and seed not in done:
            with log.open("a") as file:
                print(json.dumps(rows[-1]), file=file)
    print(
        "| Problems | Count | Reached | Covered | Largest true/reported | Median reported/true | Median s |"
    )
    print("|---|---|---|---|---|---|---|")
    for family in dict.fromkeys(row["family"] for row in rows):
        print(summary(family, [row for row in rows if row["family"] == family]))
    for n in sorted({row["dimension"] for row in rows}):
        print(summary(f"dimension {n}", [row for row in rows if row["dimension"] == n]))
    print(summary("all", rows))
    for row in rows:
        if not row["reached"]:
            print(f"seed {row['seed']}: {row['message']}")


if __name__ == "__main__":
    main()
