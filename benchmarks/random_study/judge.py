"""Asks fpsolve through its public interface, and compares what it says with the truths."""

import math
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import fpsolve

from .case import Case, Truth
from .grammar import draw

Row = dict[str, Any]
# fpsolve may leave this out, with a message.
OPTIONAL = {"decay_rate"}


def compare(truth: Truth, value: float, error: float, tol: float) -> tuple[bool, bool]:
    """Whether the value is right, and whether its error covers."""
    if math.isinf(truth.value) or math.isinf(value):
        return value == truth.value, value == truth.value or error == math.inf
    miss = abs(value - truth.value) - truth.error
    if value == 0 and error == 0 and abs(truth.value) > truth.error:
        return False, False
    return miss <= max(error, tol * truth.scale), miss <= error


def verdict(case: Case, status: int, message: str, quantities: Mapping[str, tuple[float, float]]) -> Row:
    """The outcome is "answered", "wrong", or a way of being unanswered."""
    row = {"status": status, "errors": 0, "uncovered": [], "why": message}
    if status == 3:
        return row | {"outcome": "answered" if case.absent else "wrong"}
    if case.absent and not case.truths and status == 0:
        return row | {"outcome": "wrong", "why": f"a density is given, but there is none: {case.absent}"}
    wrong, missing = [], [name for name in case.truths if name not in quantities and name not in OPTIONAL]
    for name, truth in case.truths.items():
        if name in quantities:
            value, error = quantities[name]
            right, covers = compare(truth, value, error, case.options["tol"])
            line = f"{name} = {value:.10g} ± {error:.2g}, truly {truth.value:.10g}"
            wrong += [] if right else [line]
            row["uncovered"] += [] if covers else [line]
            row["errors"] += 1
    if status != 0:
        return row | {"outcome": "refused" if status == 2 else "status 1"}
    if wrong:
        return row | {"outcome": "wrong", "why": wrong[0]}
    return row | (
        {"outcome": "incomplete", "why": f"no {missing[0]}"} if missing else {"outcome": "answered"}
    )


def _outcome(case: Case) -> Row:
    try:
        result = getattr(fpsolve, case.question)(fpsolve.Problem.from_toml(case.toml), **case.options)
    except fpsolve.FpsolveError as error:
        return verdict(case, error.status, str(error), {})
    except Exception as error:
        return {"outcome": "crash", "why": repr(error), "errors": 0, "uncovered": []}
    quantities = {name: (float(result[name].value), float(result[name].error)) for name in result}
    return verdict(case, result.status, result.message, quantities)


def ask(case: Case) -> Row:
    """A raw warning changes no outcome, but is a fault of its own."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        row = _outcome(case)
    raw = [f"{Path(w.filename).name}:{w.lineno}: {w.message}" for w in caught if w.category is RuntimeWarning]
    return row | ({"warning": raw[0]} if raw else {})


def describe(seed: int, case: Case) -> Row:
    return {
        "seed": seed,
        "family": case.family,
        "question": case.question,
        "states": case.states,
        "no_answer": case.has_no_answer,
        "notes": case.notes,
    }


def trial(seed: int) -> Row:
    began, case = time.process_time(), draw(seed)
    return describe(seed, case) | ask(case) | {"seconds": time.process_time() - began}
