"""Solves the catalogue of hard problems and checks each answer. Usage: hard_problems.py [NAME ...]"""

from __future__ import annotations

import re
import sys
import time

from hard_catalogue import CATALOGUE, Hard

import fpsolve

REFERENCE_ACCURACY = 1e-11


def faults(case: Hard) -> list[str]:
    """What is wrong with the answer; nothing if it reached the tolerance and its errors cover the truth."""
    try:
        result = case.solve()
    except fpsolve.DoesNotExistError as error:
        return [] if isinstance(case.expected, str) and re.search(case.expected, str(error)) else [str(error)]
    if isinstance(case.expected, str):
        return [f"answered with status {result.status}, but there is no answer"]
    found = [result.message] if result.status else []
    for name, exact in case.expected.items():
        if name not in result:
            found.append(f"{name} is missing")
        elif (value := result[name].value) != exact and not (
            abs(value - exact) - REFERENCE_ACCURACY * abs(exact) <= result[name].error
        ):
            found.append(f"{name} = {value:.12g} ± {result[name].error:.1g}, not {exact:.12g}")
    return found


def main() -> int:
    failed = 0
    for name in sys.argv[1:] or CATALOGUE:
        began = time.process_time()
        found = faults(CATALOGUE[name])
        failed += bool(found)
        print(
            f"{'FAIL' if found else 'ok':4} {time.process_time() - began:6.1f} s  {name}", *found, flush=True
        )
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
