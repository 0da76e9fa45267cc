"""A result as JSON."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fpsolve._answer import Answer, Estimate
from fpsolve._model.quantities import QuantityOfInterest, Scalar
from fpsolve._results.core.quantity import Quantity
from fpsolve._results.core.summary import Summary

FORMAT = 1


def document(result: Summary) -> dict[str, Any]:
    """The numbers of a result, and how each method got them."""
    content: dict[str, Any] = {
        "format": FORMAT,
        "status": result.status,
        "message": result.message,
        "quantities": {name: entry_of(quantity, result._compared) for name, quantity in result.items()},
        "question": result.question,
        "title": result.problem.title,
        "parameters": result.problem.parameters,
        "start": result.problem.start,
        "methods": {method: _answer(answer) for method, answer in result._answers.items()},
    }
    if result._marginal_checks:
        checks = result._marginal_checks.items()
        content["marginal_checks"] = {state: vars(c) | {"agrees": c.agrees} for state, c in checks}
    return plain(content)


def entry_of(quantity: Quantity, compared: bool) -> dict[str, Any]:
    entry: dict[str, Any] = {"value": quantity.value, "error": quantity.error}
    entry |= {"exact": quantity.exact} if quantity.exact else {}
    return entry | {"paths": quantity.paths, "agrees": quantity.agrees} if compared else entry


def _answer(answer: Answer) -> dict[str, Any]:
    entry = {key: getattr(answer, key) for key in ("converged", "notes", "estimates", "history", "details")}
    return entry | {"estimates": {quantity.name: e for quantity, e in answer.estimates.items()}}


def answer_from(method: str, entry: Mapping[str, Any], known: Mapping[str, QuantityOfInterest]) -> Answer:
    """The answer that an entry of "methods" stands for, as yet without arrays and fields."""
    estimates = entry["estimates"].items()
    return Answer(
        method,
        {
            known.get(name, Scalar(name)): Estimate(float(e["value"]), float(e["error"]))
            for name, e in estimates
        },
        converged=bool(entry["converged"]),
        notes=list(entry["notes"]),
        history=[{key: float(value) for key, value in row.items()} for row in entry["history"]],
        details=dict(entry["details"]),
    )


def plain(value: Any) -> Any:
    """The value in strict JSON's types, with the strings "inf", "-inf" and "nan" for those numbers."""
    if isinstance(value, Estimate):
        value = {"value": value.value, "error": value.error}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
