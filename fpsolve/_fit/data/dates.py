"""A column of dates as times, in days."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._model.parse.names import quoted

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(
    r"(\d{1,4})([-/. ])(\d\d?|[a-z]{3})[a-z]*\2(\d{1,4})(?:(?:t|,? )(\d\d?)(:[\d:.+z-]+?) ?([ap]m)?)?",
    re.ASCII,
)
# The places of the year, the month and the day.
_ORDERS = ((0, 1, 2), (2, 1, 0), (2, 0, 1))


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text) or re.fullmatch(r"\d+:\d\d(:[\d.]+)?", text))


def days(texts: Sequence[str], lines: Sequence[int]) -> Array:
    """From the first date. The day and the month may come in either order, if only one suits every cell."""
    readings = np.array([[_day(text, order) for text in texts] for order in _ORDERS])
    misfits = np.isnan(readings) & [bool(text) for text in texts]
    suited = readings[~misfits.any(axis=1)]
    if len(suited) and np.array_equal(suited[0], suited[-1], equal_nan=True):
        return suited[0] - np.nanmin(suited[0])
    row = int(np.argmax(abs(suited[0] - suited[-1]) > 0) if len(suited) else misfits.argmax(axis=1).max())
    cause = "is ambiguous, since the day or the month may come first" if len(suited) else "is no full date"
    raise InputError(
        f"line {lines[row]}: the time {quoted(texts[row])} {cause}. "
        "Write times as numbers in the model's unit, or dates as 2024-01-31."
    )


def _day(text: str, order: tuple[int, int, int]) -> float:
    if not (match := _DATE.fullmatch(text)):
        return np.nan
    first, _, second, third, hour, rest, half = match.groups()
    year, month, day = ((first, second, third)[place] for place in order)
    hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    try:
        number = _MONTHS.index(month) + 1 if month.isalpha() else int(month)
        moment = datetime.fromisoformat(f"{year}-{number:02}-{day:0>2}T{hours:02}{(rest or '').upper()}")
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86400
    except (ValueError, OverflowError):
        return np.nan
