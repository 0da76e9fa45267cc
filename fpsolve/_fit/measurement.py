"""Errors of measurement: a state x is observed as y = x + s ε, or as y = x exp(s ε) if the error is relative.

The ε are standard normal, and independent of one another and of the path.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._errors import InputError
from fpsolve._model.model import plain_number
from fpsolve._model.parse import names
from fpsolve._model.parse.names import blame, listed, quoted

type Sizes = str | float | Mapping[str, str | float] | Iterable[str]
_FORMS = "Write x=0.02 in the state's units, x=5% of its value, or x=fit or x=fit% to estimate either."


@dataclass(frozen=True)
class MeasurementError:
    """Of one state. A `size` that `is_free` is a guess."""

    state: str
    size: float = 0.0
    is_relative: bool = False
    is_free: bool = False

    @property
    def name(self) -> str:
        return f"{'relative' if self.is_relative else 'absolute'}_error[{self.state}]"

    def __bool__(self) -> bool:
        return self.is_free or self.size > 0


def measurement_errors(given: Sizes | None, states: Sequence[str]) -> tuple[MeasurementError, ...]:
    """One for each state. A size without a state is for all that are not named."""
    sizes: dict[str, str] = {}
    with blame("--measurement-error"):
        for written, size in _pairs(given):
            if (state := written and names.resolve(written, states)) is None:
                hint = names.suggestion(written, states) or f" The states are {listed(states)}."
                raise InputError(f"{quoted(written)} is not a state.{hint}")
            if state in sizes:
                raise InputError(f"{state or 'every state'} has two sizes. Give one, with a decimal point.")
            sizes[state] = size
        return tuple(_read(state, sizes.get(state, sizes.get("", "0"))) for state in states)


def _pairs(given: Sizes | None) -> Iterator[tuple[str, str]]:
    if isinstance(given, Mapping):
        yield from ((str(state), str(size)) for state, size in given.items())
    elif given is not None:
        for text in [given] if isinstance(given, str) or not isinstance(given, Iterable) else given:
            for part in str(text).split(","):
                state, _, size = part.rpartition("=")
                yield state.strip(), size


def _read(state: str, text: str) -> MeasurementError:
    word, is_relative = text.strip().removesuffix("%").strip(), text.strip().endswith("%")
    if word.lower() == "fit":
        return MeasurementError(state, math.nan, is_relative, is_free=True)
    try:
        size = plain_number(word) / (100 if is_relative else 1)
    except InputError:
        size = math.nan
    if not 0 <= size < math.inf:
        raise InputError(f"{quoted(text)} is not the size of an error. {_FORMS}")
    return MeasurementError(state, size, is_relative)


def guessed(errors: Sequence[MeasurementError], values: Array) -> tuple[MeasurementError, ...]:
    """With a guess for each free size: half of the variance between rows is put down to it."""

    def guess(error: MeasurementError, column: Array) -> MeasurementError:
        seen = column[~np.isnan(column)]
        if not len(seen):
            return MeasurementError(error.state)
        if not error.is_free:
            return error
        if len(seen) < 3:
            raise InputError(
                f"--measurement-error: {error.state} is seen too seldom to estimate its error. Give it."
            )
        changes = np.diff(np.log(abs(seen[seen != 0])) if error.is_relative else seen)
        return replace(error, size=float(changes.std()) / 2 if np.ptp(np.append(changes, 0)) else 1e-3)

    return tuple(map(guess, errors, values.T))


def kinds(errors: Sequence[MeasurementError]) -> tuple[Mask, Mask]:
    """The states with an absolute error, and those with a relative one."""
    present, relative = np.array([(bool(error), error.is_relative) for error in errors]).T
    return present & ~relative, present & relative


def measured(x: Array, errors: Sequence[MeasurementError], random: np.random.Generator) -> Array:
    """The states x (..., states), as they might be observed."""
    noise = random.standard_normal(x.shape) * [error.size for error in errors]
    relative = kinds(errors)[1]
    return np.where(relative, x * np.exp(relative * noise), x + noise)
