"""Questions on two ranks, of which only the second finds that the time is up. Each writes RANK.json."""

import json
import math
import threading
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fpsolve
from fpsolve._supervision import deadline

LOGISTIC = fpsolve.Problem(dx="x*(a - x)*dt + s*x*dW", parameters={"a": 0.6, "s": 0.4}, start={"x": 0.5})
DECAY = fpsolve.Problem(dx="-k*x*dt + dW", parameters={"k": 1}, start={"x": 1})
SERIES = {"t": np.arange(50), "x": np.random.default_rng(0).normal(size=50).cumsum() / 3}
RUNS = {
    "density": lambda **o: fpsolve.density(LOGISTIC, tol=1e-10, **o),
    "both": lambda **o: fpsolve.evolve(DECAY, 1, method="both", max_steps=10**7, **o),
    "paths": lambda **o: fpsolve.evolve(DECAY, 1, method="paths", tol=0.03, **o),
    "simulate": lambda **o: fpsolve.simulate(DECAY, 1, paths=200, **o),
    "fit": lambda **o: fpsolve.fit(DECAY, SERIES, "k", **o),
    "stability": lambda **o: fpsolve.stability(LOGISTIC, vary=("a", 0, 1), **o),
    "sweep": lambda **o: fpsolve.sweep("density", LOGISTIC, {"a": [0.5, 0.6, 0.7, 0.8]}, **o),
}
RANK = MPI.COMM_WORLD.rank


class Clock:
    def __init__(self, readings):
        self.readings, self.count = readings, 0

    def __call__(self):
        self.count += threading.current_thread() is threading.main_thread()
        return 2000.0 * (RANK == 1 and self.count > self.readings)


def outcome(run, lines):
    try:
        return json.loads(run(max_time=1000, progress=lines.append).to_json(), object_hook=without_seconds)
    except fpsolve.SolverError as error:
        return {"status": 1, "message": str(error)}


def without_seconds(entries):
    return {key: value for key, value in entries.items() if key != "seconds"}


seen, heard = {}, []
for name, run in RUNS.items():
    deadline.clock = whole = Clock(math.inf)
    seen[name] = [outcome(run, heard)]
    for share in (0.1, 0.5, 0.8):
        deadline.clock = Clock(max(int(share * whole.count), 1))
        seen[name].append(outcome(run, heard))
Path(f"{RANK}.json").write_text(json.dumps({"seen": seen, "lines": len(heard)}))
