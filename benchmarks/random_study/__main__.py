"""Is fpsolve ever wrong? Solves random problems with known answers, and compares.

./run python -m benchmarks.random_study --seeds 0:300 --log study.jsonl
./run python -m benchmarks.random_study --show 17 > problem.toml

Seeds from 1000000 on draw periods, jumps, regimes, exits at a rate, counts and moving bounds.
"""

import argparse
import json
import sys
from pathlib import Path

from .grammar import NAMES, draw, kind
from .report import report, shown
from .workers import run


def seeds(text: str) -> list[int]:
    parts = [[int(number) for number in part.split(":")] for part in text.split(",")]
    return list(dict.fromkeys(seed for part in parts for seed in (range(*part) if part[1:] else part)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--seeds", type=seeds, default="0:300", help="A:B, without B; or several, with commas"
    )
    parser.add_argument("--family", nargs="+", choices=NAMES, metavar="NAME", help="only these families")
    parser.add_argument("--states", nargs="+", type=int, choices=(1, 2, 3), help="only so many states")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds for one problem (default 60)")
    parser.add_argument("--log", type=Path, help="appends JSON lines, and skips the seeds that are there")
    parser.add_argument(
        "--show", type=int, metavar="SEED", help="prints a problem, its command and its truths"
    )
    arguments = parser.parse_args()
    if arguments.show is not None:
        print(shown(draw(arguments.show)), end="")
        return 0
    families, states, log = arguments.family or NAMES, arguments.states or (1, 2, 3), arguments.log
    wanted = [seed for seed in arguments.seeds if (found := kind(seed))[0] in families and found[1] in states]
    lines = log.read_text().splitlines() if log and log.exists() else []
    rows = {row["seed"]: row for row in map(json.loads, lines)}
    for row in run([seed for seed in wanted if seed not in rows], arguments.workers, arguments.limit):
        rows[row["seed"]] = row
        print(f"{row['seed']} {row['family']}: {row['outcome']}, {row['seconds']:.1f} s", file=sys.stderr)
        if log:
            with log.open("a") as file:
                print(json.dumps(row), file=file)
    print(report([rows[seed] for seed in wanted]))
    return int(any(rows[seed]["outcome"] == "wrong" for seed in wanted))


if __name__ == "__main__":
    sys.exit(main())
