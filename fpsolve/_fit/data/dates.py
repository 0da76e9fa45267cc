"""Cells as dates, for a given order of their parts. The cells are tidy, and so in lower case."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpsolve._arrays import Array

type Moments = NDArray[np.datetime64]

# The letters stand for the year, month, day, quarter, ISO week, epidemiologists' week and day of the year.
ORDERS = ("ymd", "dmy", "mdy", "ym", "my", "yq", "qy", "yw", "ye", "yj")
UNITS = {
    "second": "s",
    "minute": "m",
    "hour": "h",
    "day": "D",
    "week": "W",
    "month": 1,
    "quarter": 3,
    "year": 12,
}
_WIDTHS = {"m": 2, "d": 2, "q": 1, "w": 2, "e": 2, "j": 3}  # where the digits run together
_MONTHS = (
    "jan|jän|ene feb|fév mar|mär|mrz apr|avr|abr may|mai jun jul aug|aoû|ago sep oct|okt nov dec|dez|déc|dic"
)
_MONTH = {name: k for k, names in enumerate(_MONTHS.split(), 1) for name in names.split("|")}
_MARKS = {"q": "q", "qtr": "q", "quarter": "q", "m": "m", "w": "w", "week": "w"}
_IDLE = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b| of ")
_WITH_CLOCK = re.compile(r"(.*?\d)(?:t(\d.*)|(?:,? +(?:at )?|(?<=\d{4}):)(\d\d?(?::| ?[ap]m).*))", re.ASCII)
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.]?([0-5]\d)(?:[:.]?([0-6]\d(?:[.,]\d+)?))?)? ?([ap]m)?"
    r" ?(?:z|utc|gmt)?(?:([-+]\d\d):?(\d\d)?)?",
    re.ASCII,
)


class Cell(NamedTuple):
    parts: tuple[tuple[str, str], ...]  # each with the letter that it must stand for, or ""
    seconds: float


def seconds(text: str) -> float | None:
    """Of a time of day, from midnight in UTC if it has an offset."""
    if not (match := _CLOCK.fullmatch(text)) or int(match[1]) > (12 if match[4] else 24):
        return None
    hours, minutes, rest, half, ahead, minutes_ahead = match.groups()
    hour = int(hours) % 12 + 12 * (half == "pm") if half else int(hours)
    offset = (abs(int(ahead)) * 60 + int(minutes_ahead or 0)) * int(f"{ahead[0]}1") if ahead else 0
    return (hour * 60 + int(minutes or 0) - offset) * 60 + float((rest or "0").replace(",", "."))


def is_clock(text: str) -> bool:
    return bool(re.match(r"\d\d?(:\d\d|\.\d\d\.\d\d| ?[ap]m)", text)) and seconds(text) is not None


def split(text: str) -> Cell:
    """A cell that is no date has no parts."""
    clock: float | None = 0.0
    text = re.sub(r"(?<=^\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", "", text) if len(text) == 21 else text  # a span
    if match := _WITH_CLOCK.fullmatch(text[:100]):
        text, clock = match[1], seconds(match[2] or match[3])
    if (
        clock is None
        or is_clock(text)
        and ":" in text
        or len(text) > 60
        or re.search(r"[^\w ,./:'-]|^-", text)
    ):
        return Cell((), 0)
    parts, mark = [], ""
    for word in re.findall(r"[0-9]+|[^\W0-9_]+", _IDLE.sub(" ", text)):
        if word[0] in "0123456789":
            parts.append((word, mark))
        elif word[:3] in _MONTH and not mark:
            parts.append((str(_MONTH[word[:3]]), "m"))
        elif word not in _MARKS or mark:
            return Cell((), 0)
        mark = _MARKS.get(word, "")
    return Cell(() if mark else tuple(parts), clock)


def _unpacked(cell: Cell, order: str) -> Cell:
    """20100131, perhaps with a time of day after it."""
    digits, clock = cell.parts[0][0], cell.seconds
    if order == "ymd" and len(digits) in (10, 12, 14):
        if (found := seconds(digits[8:])) is None:
            return cell
        digits, clock = digits[:8], found
    others = sum(_WIDTHS.get(letter, 0) for letter in order)
    if order[0] != "y":  # a spreadsheet drops a leading zero
        digits = digits.zfill(len(digits) + (len(digits) - others) % 2)
    ends = np.cumsum([0, *(_WIDTHS.get(letter, max(len(digits) - others, 0)) for letter in order)]).tolist()
    return Cell(tuple((digits[a:b], "") for a, b in zip(ends, ends[1:], strict=False)), clock)


def _day(cell: Cell, order: str, near: int) -> date | None:
    """A year of two digits is taken in the century that brings it nearest to `near`."""
    if len(cell.parts) != len(order):
        return None
    value = {}
    for letter, (digits, mark) in zip(order, cell.parts, strict=True):
        if mark not in ("", letter.replace("e", "w")) or len(digits) not in (
            (2, 4) if letter == "y" else range(1, 3 + (letter == "j"))
        ):
            return None
        value[letter] = int(digits)
        if letter == "y" and len(digits) == 2:
            value["y"] += 100 * round((near - value["y"]) / 100)
    try:
        if "w" in value:
            return date.fromisocalendar(value["y"], value["w"], 1)
        if "e" in value:  # from Sunday, and like ISO's in the year that holds its middle
            fourth = date(value["y"], 1, 4)
            sunday = fourth + timedelta(7 * (value["e"] - 1) - fourth.isoweekday() % 7)
            return sunday if (sunday + timedelta(3)).year == value["y"] else None
        day = date(value["y"], 3 * value["q"] - 2 if "q" in value else value.get("m", 1), value.get("d", 1))
        day += timedelta(value.get("j", 1) - 1)
    except (ValueError, OverflowError):
        return None
    return day if day.year == value["y"] else None


def read(cells: Sequence[Cell | None], order: str) -> tuple[Moments, int]:
    """The moments, with NaT for an empty cell, and the number of cells before the first that does not fit."""
    days, clocks, year = np.zeros(len(cells), dtype=np.int64), np.full(len(cells), np.nan), 1990
    for row, cell in enumerate(cells):
        if cell is not None:
            cell = _unpacked(cell, order) if len(cell.parts) == 1 and not cell.parts[0][1] else cell
            if (day := _day(cell, order, year)) is None:
                return np.array([], "M8[us]"), row
            days[row], clocks[row], year = day.toordinal() - 1, cell.seconds, day.year
    return later(np.datetime64("0001-01-01") + days.astype("m8[D]"), clocks), len(cells)


def later(moments: Moments, by: Array) -> Moments:
    """By so many seconds."""
    with np.errstate(invalid="ignore"):  # NaN gives NaT
        return moments + np.rint(1e6 * by).astype("m8[us]")


def elapsed(moments: Moments, unit: str) -> Array:
    """From the first. Months, quarters and years are the calendar's, so monthly data are evenly spaced."""
    if isinstance(size := UNITS[unit], str):
        return np.asarray((moments - np.nanmin(moments)) / np.array(1, f"m8[{size}]"))
    month = moments.astype("M8[M]")
    begin, end = month.astype(moments.dtype), (month + np.timedelta64(1, "M")).astype(moments.dtype)
    months = (month - np.nanmin(month)) / np.timedelta64(1, "M") + (moments - begin) / (end - begin)
    return np.asarray(months - np.nanmin(months)) / size
