"""How often `fit` covers the truth, over seeded data sets from the model with one noise for two states.

    ./run python benchmarks/fit_coverage.py [--sets 100] [--kinds daily draws] [--keep FILE]

The data come from the path simulator, which shares no stepping code with the likelihoods. Every fit
begins from a guess of half the truth. With --keep, finished fits are stored and the study can resume.
"""

import argparse
import json
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import fpsolve

MODEL = fpsolve.Problem.from_file(Path(__file__).parents[1] / "demos" / "one_noise.toml").replace(
    q0=2, sigma=1
)
ROWS = 200
KINDS = {
    "daily": "200 daily observations",
    "draws": "200 stationary draws",
    "sparse": "50 observations, 8 days apart",
    "gaps": "200 daily observations, a fifth of the cells empty",
    "measured": "200 daily observations with errors of 5%, which are given",
    "estimated": "The same, with both errors estimated",
    "ignored": "The same, taken to be exact",
}
OPTIONS = {"measured": "5%", "estimated": "fit%"}


def data_sets(kind: str, count: int) -> Iterator[dict[str, NDArray[np.float64]]]:
    seed = list(KINDS).index(kind)
    if kind == "draws":
        ends = fpsolve.simulate(
            MODEL.replace(x=0.48, y=0.05), times=[300], paths=count * ROWS, dt=0.05, seed=seed
        )
        for draws in ends.arrays["paths"][:, -1].reshape(count, ROWS, 2):
            yield {"x": draws[:, 0], "y": draws[:, 1]}
        return
    times = np.arange(1.0, 51) * 8 if kind == "sparse" else np.arange(1.0, ROWS + 1)
    paths = fpsolve.simulate(MODEL, times=times, paths=count, dt=0.002, seed=seed).arrays["paths"][
        :, -len(times) :
    ]
    if kind == "gaps":
        paths[:, 1:][np.random.default_rng(seed).random(paths[:, 1:].shape) < 0.2] = np.nan
    if kind in (*OPTIONS, "ignored"):
        paths = paths * np.exp(np.random.default_rng(seed).normal(0, 0.05, paths.shape))
    for path in paths:
        yield {"t": times, "x": path[:, 0], "y": path[:, 1]}


def one_fit(kind: str, data: dict[str, NDArray[np.float64]]) -> list[float]:
    began = time.process_time()
    result = fpsolve.fit(MODEL.replace(q0=1), data, "q0", measurement_error=OPTIONS.get(kind))
    spread = result.details["standard_error"]["q0"]
    is_warned = "--measurement-error" in result.message
    return [
        result["q0"].value,
        spread,
        result["q0"].error,
        result.status,
        is_warned,
        time.process_time() - began,
    ]


def summary(kind: str, fits: list[list[float]]) -> str:
    value, spread, error, status, is_warned, seconds = np.array(fits).T
    miss = abs(value - MODEL.parameters["q0"])
    cells = [
        KINDS[kind],
        len(fits),
        f"{value.mean():.4f} ± {value.std(ddof=1) / np.sqrt(len(fits)):.4f}",
        f"{value.std(ddof=1):.4f}",
        f"{np.median(spread):.4f}",
        f"{(miss <= 2 * spread).mean():.1%}",
        f"{(miss <= error).mean():.1%}",
        f"{(status == 0).mean():.0%}",
        f"{is_warned.mean():.0%}",
        f"{np.median(seconds):.1f} s",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=["daily", "draws"])
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    kept = json.loads(arguments.keep.read_text()) if arguments.keep and arguments.keep.exists() else {}
    print(
        "| Data | Sets | Mean of q0 | Its spread | Standard error | Within 2 | Within `error` "
        "| Status 0 | Errors are called for | Time |"
    )
    print("|---" * 10 + "|")
    for kind in arguments.kinds:
        fits = kept.setdefault(f"{kind} {arguments.sets}", [])
        for data in list(data_sets(kind, arguments.sets))[len(fits) :]:
            fits.append(one_fit(kind, data))
            if arguments.keep:
                arguments.keep.write_text(json.dumps(kept))
        print(summary(kind, fits), flush=True)


if __name__ == "__main__":
    main()
