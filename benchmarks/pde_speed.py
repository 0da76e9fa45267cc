"""Time to a given accuracy in one process, against fplanck and hand-written DOLFINx and NGSolve.

    ./run --peers python benchmarks/pde_speed.py [hand] [command] [fplanck] [ngsolve] [--plot FILE]

fpsolve starts from the problem file, finds its own mesh, and is asked for the tolerance. A rival gets the
coarsest uniform mesh whose true error meets that tolerance, and the search for it is not timed. The
hand-written scripts also run on a mesh with a margin.
"""

from __future__ import annotations

import argparse
import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from itertools import count, product
from pathlib import Path

import by_hand
import by_ngsolve
from timing import in_turns, timed

import fpsolve

CASES = Path(__file__).parent.parent / "tests" / "cases"
# From Legendre-Galerkin, from Chebyshev collocation, and from a product of Gamma laws.
EXACT = {
    "crowley_martin": {
        "mean[x]": 0.571367082693,
        "mean[y]": 0.410355481354,
        "var[x]": 0.002872888657,
        "var[y]": 0.00191958553724,
    },
    "gard": {
        "mean_time": 9.94539279,
        "std_time": 7.687882,
        "probability[prey_scarce]": 0.381380468,
        "probability[both_abundant]": 0.138871404,
    },
    "food_chain": {"mean[x]": 1.0, "mean[z]": 0.6, "var[x]": 0.08, "var[y]": 0.064, "var[z]": 0.048},
}
TOLERANCES = {"crowley_martin": 1e-6, "gard": 1e-5, "food_chain": 1e-3}

# Cells along an axis of the meshes that one would trust without knowing the answer.
GOOD_MESHES = {"crowley_martin": 16, "gard": 24, "food_chain": 8}

_NGSOLVE_PATIENCE = 20.0  # seconds for one try

Solve = Callable[[], dict[str, float]]


def ours(case: str, tol: float) -> dict[str, float]:
    result = (fpsolve.exit if case == "gard" else fpsolve.density)(CASES / f"{case}.toml", tol=tol)
    assert result.status == 0, result.message
    return {name: result[name].value for name in result}


def error(case: str, found: dict[str, float]) -> float:
    return max(abs(found[name] / exact - 1) for name, exact in EXACT[case].items())


def against_hand() -> None:
    for case, tol in TOLERANCES.items():
        script = getattr(by_hand, case)
        cells = next(n for n in range(4, 40, 1 + (case == "gard")) if error(case, script(n)) <= tol)
        solves = [partial(ours, case, tol), partial(script, GOOD_MESHES[case]), partial(script, cells)]
        errors = [error(case, solve()) for solve in solves]
        own, *others = in_turns([*solves], 3 if case == "food_chain" else 7)
        print(f"{case} to {tol:g}: fpsolve {own:.3f} s (true error {errors[0]:.0e})")
        for n, hand, miss in zip((GOOD_MESHES[case], cells), others, errors[1:], strict=True):
            print(f"  by hand on {n} cells a side {hand:.3f} s ({miss:.0e}), ratio {own / hand:.1f}")


def whole_command() -> None:
    commands = [
        [str(Path(sys.executable).with_name("fpsolve")), "density", str(CASES / "crowley_martin.toml")],
        [sys.executable, "-c", "from mpi4py import MPI; import dolfinx.fem.petsc, sympy"],
    ]
    own, bare = in_turns(
        [partial(subprocess.run, words, check=True, capture_output=True) for words in commands], 7
    )
    print(f"the command {own:.2f} s, the imports alone {bare:.2f} s, ratio {own / bare:.2f}")


def against_fplanck(plot: Path | None) -> None:
    case = "crowley_martin"

    def curve(solves: list[Solve], turns: int) -> list[tuple[float, float]]:
        runs = [[timed(solve) for _ in range(turns)] for solve in solves]
        return [(statistics.median(t for t, _ in each), error(case, each[0][1])) for each in runs]

    grids = [16, 32, 64, 128]
    rival = curve([partial(by_hand.crowley_martin_by_fplanck, n) for n in grids], 1)
    while rival[-1][1] > TOLERANCES[case]:
        grids.append(int(1.01 * grids[-1] * (rival[-1][1] / TOLERANCES[case]) ** 0.5) + 1)  # of second order
        rival += curve([partial(by_hand.crowley_martin_by_fplanck, grids[-1])], 1)
    own = curve([partial(ours, case, tol) for tol in (1e-2, 1e-4, 1e-6, 1e-8)], 5)
    print(
        f"fplanck on {grids[-1]} points a side {rival[-1][0]:.1f} s (true error {rival[-1][1]:.1e}), "
        f"fpsolve {own[2][0]:.3f} s ({own[2][1]:.0e}), ratio {rival[-1][0] / own[2][0]:.0f}"
    )
    if plot:
        hand = curve([partial(by_hand.crowley_martin, n) for n in (4, 6, 8, 12, 16)], 5)
        draw({"fpsolve, from the file": own, "DOLFINx by hand": hand, "fplanck": rival}, plot)


def against_ngsolve(tol: float = 1e-5) -> None:
    """Each of its settings gets finer meshes until it meets the tolerance, or is slower than another."""
    case, best, quickest = "food_chain", None, _NGSOLVE_PATIENCE
    for iterative, hexahedra, degree in product((True, False), (False, True), (5, 6, 7, 8, 4)):
        for cells in count(3):
            choice = by_ngsolve.Choice(hexahedra, degree, cells, iterative)
            seconds, found = timed(partial(by_ngsolve.food_chain, choice))
            if seconds > quickest or error(case, found) <= tol:
                break
        if seconds <= quickest:
            best, quickest = choice, seconds
    assert best
    solves = [partial(ours, case, tol), partial(by_ngsolve.food_chain, best)]
    errors, (own, rival) = [error(case, solve()) for solve in solves], in_turns([*solves], 3)
    print(
        f"NGSolve with {best} {rival:.2f} s (true error {errors[1]:.0e}), "
        f"fpsolve {own:.2f} s ({errors[0]:.0e}), ratio {own / rival:.1f}"
    )


def draw(curves: dict[str, list[tuple[float, float]]], path: Path) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(6, 3.8), layout="constrained").subplots()
    for label, points in curves.items():
        axes.loglog(*zip(*points, strict=True), "o-", label=label)
    axes.set(xlabel="seconds", ylabel="largest true relative error", title="Moments of crowley_martin")
    axes.grid(alpha=0.3)
    axes.legend()
    axes.figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["hand", "command", "fplanck", "ngsolve"])
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    parts = {
        "hand": against_hand,
        "command": whole_command,
        "fplanck": partial(against_fplanck, arguments.plot),
        "ngsolve": against_ngsolve,
    }
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
