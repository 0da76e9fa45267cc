"""A model seen through a random view: the problem file, the question, and the truths in its units."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.random import Generator

from .formulas import COMPLEMENT, Z, require
from .model import Model
from .problem_file import Units, problem_file, some_units
from .views import WARPED_SHARE, bent, some_bend, some_warp, substituted, warped

# Relative to a quantity's scale: the rounding in an oracle, and the share of the tolerance that it may use.
ROUNDING, ORACLE_SHARE = 1e-12, 1e-3
# The largest value drawn, before units.
LARGEST = 1e15


class Truth(NamedTuple):
    """`scale` is what the tolerance is relative to, or a lower bound of that."""

    value: float
    error: float
    scale: float


@dataclass(frozen=True)
class Case:
    family: str
    question: str
    states: int
    toml: str
    options: dict[str, Any]
    truths: dict[str, Truth]
    absent: str
    notes: list[str]

    @property
    def has_no_answer(self) -> bool:
        """No density, an infinite quantity, or an exit that is never taken."""
        return bool(self.absent) or any(np.isinf(t.value) or t.error == 0 for t in self.truths.values())


def _truth(pair: Any, scale: Any = 0, unit: Any = 1, rounding: Any = 0, largest: float = LARGEST) -> Truth:
    """A plain 0 and any infinity are exact."""
    coarse, fine = np.broadcast_to(np.asarray(pair, float), 2)
    if np.isinf(fine) or (isinstance(pair, int) and pair == 0):
        return Truth(float(fine * np.sign(float(unit))), 0.0, float(scale))
    require(abs(fine) < largest)
    scale, unit = max(abs(fine), float(scale)), float(unit)
    error = abs(fine - coarse) + ROUNDING * scale + float(rounding)
    return Truth(float(fine * unit), float(error * abs(unit)), float(scale * abs(unit)))


def _moments(model: Model, coordinates: list[sp.Expr], units: Units) -> dict[str, Truth]:
    truths, law = {}, model.law
    means = [law.mean(f) for f in coordinates]
    squares = [law.mean(f**2) for f in coordinates]
    variances = [s if np.isinf(s[1]) else s - m**2 for m, s in zip(means, squares, strict=True)]
    for i, name in enumerate(units.names):
        require(variances[i][1] > 0)
        mean, spread = units.signs[i] * means[i] + float(units.shifts[i]), np.sqrt(variances[i][1])
        # Where the variance is infinite, the scale of a mean near zero is not defined.
        require(np.isfinite(spread) or abs(mean[1]) > 0.01)
        truths[f"mean[{name}]"] = _truth(mean, spread if np.isfinite(spread) else 0, units.sizes[i])
        cancelled = 10 * np.finfo(float).eps * squares[i][1]
        truths[f"var[{name}]"] = _truth(variances[i], 0, units.sizes[i] ** 2, cancelled)
    for i, j in combinations(sorted(range(len(means)), key=lambda k: units.names[k].name), 2):
        if np.isfinite(scale := np.sqrt(variances[i][1] * variances[j][1])):
            value = law.mean(coordinates[i] * coordinates[j]) - means[i] * means[j]
            unit = units.signs[i] * units.signs[j] * units.sizes[i] * units.sizes[j]
            truths[f"cov[{units.names[i]},{units.names[j]}]"] = _truth(value, scale, unit)
    for name, formula in model.observables.items():
        truths[f"mean[{name}]"] = _truth(law.mean(formula), 1e-12)
    return truths


def _invariants(model: Model, question: str, units: Units) -> dict[str, Truth]:
    truths = {}
    for name, value in model.truths.items():
        kind = name.partition("[")[0]
        floor = {"probability": 1e-3 if question == "evolve" else 1e-12, "survival": 1e-12}.get(kind, 0)
        power = {"mean_time": 1, "std_time": 1, "integral": 1, "decay_rate": -1}.get(kind, 0)
        truths[name] = _truth(value, floor, units.time**power, largest=model.longest or LARGEST)
    return truths


def viewed(rng: Generator, model: Model, family: str, question: str, tol: float) -> Case:
    n, seen = len(model.start), model
    warps = model.warps or [some_warp(rng, domain, WARPED_SHARE / n) for domain in model.domains]
    coordinates = dict(zip(Z, Z[:n], strict=False))
    for i, name in enumerate(warps):
        if name and not model.events:
            seen, coordinates[Z[i]] = warped(seen, i, name)
    seen = substituted(seen, {rest: 1 - z for z, rest in COMPLEMENT.items()})
    bend, units = some_bend(rng, seen), some_units(rng, n)
    truths = _invariants(model, question, units)
    if model.law:
        truths |= _moments(model, list(bend.forward.xreplace(coordinates)), units)
    require(all(truth.error <= ORACLE_SHARE * tol * truth.scale for truth in truths.values()))
    options = {"tol": tol} | ({"until": float(model.until * units.time)} if model.until else {})
    forms = ["events" * bool(model.events), "Stratonovich" * model.stratonovich]
    notes = [note for note in (*model.notes, *([] if model.events else warps), bend.name, *forms) if note]
    toml = problem_file(bent(seen, bend), bend, units)
    return Case(family, question, n, toml, options, truths, model.absent, notes)
