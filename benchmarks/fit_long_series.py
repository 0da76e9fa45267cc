"""How the time and the memory of `fpsolve fit` grow with the rows, from a CSV file to the printed answer.

    ./run python benchmarks/fit_long_series.py [--rows 10000 100000] [--tol TOL] [KIND ...]

Each fit is a process of its own, and begins 30% off the truth. Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fpsolve

LOGISTIC = fpsolve.Problem(
    dx="r*x*(1 - x/K)*dt + s*x*dW", parameters={"r": 0.5, "K": 100, "s": 0.2}, start={"x": 100}
)
PREDATION = fpsolve.Problem(
    dx="x*(a - x - y)*dt + g*x*dW1",
    dy="y*(x - d)*dt + h*y*dW2",
    parameters={"a": 1, "d": 0.4, "g": 0.2, "h": 0.15},
    start={"x": 0.5, "y": 0.5},
)
ONE_NOISE = fpsolve.Problem.from_file(Path(__file__).parents[1] / "demos" / "one_noise.toml")
KINDS = {
    "dates": (LOGISTIC, "r,K,s"),
    "uneven": (LOGISTIC, "r,K,s"),
    "measured": (LOGISTIC, "r,K,s"),
    "draws": (PREDATION, "a,d"),
    "two-states": (PREDATION, "a,d,g,h"),
    "gaps": (PREDATION, "a,g"),
    "hidden": (PREDATION, "a,g"),
    "one-noise": (ONE_NOISE, "q0,sigma"),
    "one-noise-measured": (ONE_NOISE, "q0,sigma"),
}


def write_data(kind: str, rows: int, path: Path) -> None:
    model, random = KINDS[kind][0], np.random.default_rng(77)
    times = np.cumsum(random.exponential(1, rows) + 0.01 if kind == "uneven" else np.ones(rows))
    if kind == "draws":
        x = fpsolve.simulate(model, times=[100], paths=rows, dt=0.02, seed=77).arrays["paths"][:, -1]
    else:
        x = fpsolve.simulate(model, times=times, paths=1, dt=0.002, seed=77).arrays["paths"][0, -rows:]
    if kind.endswith("measured"):
        x = x * np.exp(random.normal(0, 0.05, x.shape))
    x[1:][random.random(x[1:].shape) < 0.2 * (kind == "gaps")] = np.nan
    x[:, 1:] *= np.nan if kind == "hidden" else 1
    columns = dict(zip(model.states, x.T, strict=True))
    if kind != "draws":
        columns["t"] = np.datetime64("1750-01-01") + times.astype("m8[D]") if kind == "dates" else times
    lines = [columns, *zip(*columns.values(), strict=True)]
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))


def measured(kind: str, rows: int, tol: str | None = None) -> tuple[float, float, int, float]:
    """CPU seconds, peak MB, the status, and the largest miss as a share of its error."""
    model, free = KINDS[kind]
    with tempfile.TemporaryDirectory() as folder:
        problem, data = Path(folder, "model.toml"), Path(folder, "data.csv")
        guess = model.replace(**{name: 1.3 * model.parameters[name] for name in free.split(",")})
        problem.write_text(guess.to_toml())
        write_data(kind, rows, data)
        options = ["--measurement-error", "5%"] * kind.endswith("measured") + ["--tol", tol] * bool(tol)
        command = [sys.executable, "-m", "fpsolve", "fit", problem, data, "--free", free, "--json", "--quiet"]
        with subprocess.Popen([*command, *options], stdout=subprocess.PIPE) as child:
            assert child.stdout
            answer = json.load(child.stdout)
            usage = os.wait4(child.pid, 0)[2]
    misses = [
        abs(q["value"] - model.parameters[name]) / float(q["error"])
        for name, q in answer["quantities"].items()
    ]
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, answer["status"], max(misses)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--rows", type=int, nargs=2, default=[10_000, 100_000])
    parser.add_argument("--tol")
    arguments = parser.parse_args()
    measured("dates", 100)  # to fill the caches
    print(
        "| Data | CPU time | Ratio | Memory | Ratio | Statuses | Largest miss / error |\n" + "|---" * 7 + "|"
    )
    for kind in arguments.kinds:
        (a, b), (c, d), statuses, misses = zip(
            *(measured(kind, rows, arguments.tol) for rows in arguments.rows), strict=True
        )
        cells = f"{a:.0f} and {b:.0f} s | {b / a:.1f} | {c:.0f} and {d:.0f} MB | {d / c:.1f}"
        print(f"| {kind} | {cells} | {statuses} | {max(misses):.2f} |", flush=True)


if __name__ == "__main__":
    main()
