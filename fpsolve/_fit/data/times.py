"""Given columns as times: numbers, durations, or dates in one column or in parts."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._fit.data import dates, header, numbers
from fpsolve._fit.data.layout import Layout
from fpsolve._fit.data.readings import Reader, may_be_dates
from fpsolve._model.parse.names import in_words, quoted

# The meanings of columns that together make a date, with its order; and of those that add a time of day.
CALENDARS = {
    ("year", "month", "day"): "ymd",
    ("year", "month"): "ym",
    ("year", "quarter"): "yq",
    ("year", "week"): "yw",
    ("year", "day"): "yj",
    ("month", "day"): "md",
}
SECONDS = {"hour": 3600, "minute": 60, "second": 1}
DURATION = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,5}):([0-5]\d):([0-5]\d(?:\.\d+)?)", re.ASCII)
_WITH_UNIT = re.compile(
    r"([-+]?[\d.]+(?:e[-+]?\d+)?) ?"
    r"(ms|s|secs?|min|h|hrs?|d|yrs?|(?:second|minute|hour|day|week|month|year)s?)",
    re.ASCII,
)


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    texts: Callable[[int], Sequence[str]]  # the tidy cells of a column
    values: Callable[[int], Array]  # the same as numbers
    places: Sequence[str]  # of each row, for messages

    def named(self, columns: Sequence[int]) -> str:
        names = [
            quoted(self.headings[k].strip(), 40) if self.headings[k].strip() else f"{k + 1}" for k in columns
        ]
        return f"the column{'s' * (len(names) > 1)} {in_words(names)}"

    def begins_with(self, k: int, test: Callable[[str], object]) -> bool:
        """Whether a column's first cells all pass."""
        return all(map(test, itertools.islice(filter(None, self.texts(k)), 20)))


@dataclass(frozen=True)
class Times:
    columns: tuple[int, ...]
    values: Array
    unit: str  # as a message gives it, or "" if it is not known
    origin: str = ""  # of dates and durations
    may_wrap: bool = False  # past midnight or the new year


def read_columns(table: Table, columns: tuple[int, ...], layout: Layout) -> Times:
    if len(columns) > 1:
        return _in_parts(table, columns, layout)
    order, texts, heading = layout.time_format, table.texts(columns[0]), table.headings[columns[0]]
    if order == "number":
        return Times(columns, table.values(columns[0]), header.time_unit(heading))
    if all(DURATION.fullmatch(text) for text in texts if text):
        parts = [found.groups("0") if (found := DURATION.fullmatch(text)) else ("nan",) * 4 for text in texts]
        seconds = np.array(parts, dtype=float) @ [86400, *SECONDS.values()]
        return _from_dates(
            table, columns, dates.later(np.zeros(len(texts), "M8[us]"), seconds), layout, may_wrap=True
        )
    if table.begins_with(columns[0], _WITH_UNIT.fullmatch) and (times := _with_unit(columns, texts)):
        return times
    meaning = header.time_meaning(heading)[0]
    reader = Reader(texts, table.places, meaning in ("date", "month"))
    if order is None and (years := reader.seasons()) is not None:
        return Times(columns, years, "years")
    if order is None and table.begins_with(columns[0], re.compile(r"\d{4}[-_ /]\d\d?").fullmatch):
        order = next(
            (own for word, own in (("week", "yw"), ("quarter", "yq")) if word in heading.lower()), None
        )
    if (moments := reader.moments(order)) is not None:
        return _from_dates(table, columns, moments, layout)
    values, unit = table.values(columns[0]), header.time_unit(heading)
    if (
        meaning == "date" and np.nanmin(values) > 20_000 and np.nanmax(values) < 80_000
    ):  # as a spreadsheet counts
        return _from_dates(
            table,
            columns,
            dates.later(np.full(len(values), np.datetime64("1899-12-30")), 86400 * values),
            layout,
        )
    if header.is_age(heading):
        return Times(
            columns,
            -values,
            f"{unit or 'its own unit'}, taken as ages that count back (--time-format number does not)",
        )
    return Times(columns, values, unit)


def _with_unit(columns: tuple[int, ...], texts: Sequence[str]) -> Times | None:
    """As in `0.5 sec`, if all have one unit."""
    found = [_WITH_UNIT.fullmatch(text) for text in texts]
    values = np.array([numbers.number(match[1], ".") if match else None for match in found], dtype=float)
    units = {match[2].removesuffix("s") if len(match[2]) > 2 else match[2] for match in found if match}
    if len(units) > 1 or np.isnan(values).sum() > list(texts).count(""):
        return None
    return Times(columns, values, next(match[2] for match in reversed(found) if match))


def _from_dates(
    table: Table, columns: tuple[int, ...], moments: dates.Moments, layout: Layout, may_wrap: bool = False
) -> Times:
    if np.isnat(moments).all():
        raise InputError(f"no row has a time in {table.named(columns)}. Name another with --time.")
    unit, origin = (
        layout.time_unit or "day",
        np.datetime_as_string(np.nanmin(moments), "auto").replace("T", " "),
    )
    return Times(columns, dates.elapsed(moments, unit), unit, "the first" if may_wrap else origin, may_wrap)


def _in_parts(table: Table, columns: tuple[int, ...], layout: Layout) -> Times:
    """A date in one column or in several, and then perhaps a time of day."""
    order, meanings = layout.time_format, header.part_meanings([table.headings[k] for k in columns])
    if may_be_dates(table.texts(columns[0])):
        count = 1
    elif order in dates.ORDERS:
        count = len(str(order))
    else:
        named = next((parts for parts in CALENDARS if tuple(meanings[: len(parts)]) == parts), None)
        count, order = len(named or columns[:3]), CALENDARS[named] if named else None
    parts = [table.texts(k) for k in columns[:count]]
    # A year may stand once for its block.
    parts[:-1] = map(filled_down, parts[:-1])
    texts = [" ".join(cells) if all(cells) else "" for cells in zip(*parts, strict=True)]
    if is_yearless := order == "md":
        year = "2000" if any(re.fullmatch(r"(0?2|feb\w*) 29", text) for text in texts) else "2001"
        texts, order = [text and f"{year} {text}" for text in texts], "ymd"
    if (moments := Reader(texts, table.places, is_dated=True).moments(order)) is None:
        raise InputError(
            f"{table.named(columns)} make no date. Give the order of its parts with --time-format."
        )
    halves = [k for k in columns[count:] if table.begins_with(k, is_half_day)]
    for k, size in zip((k for k in columns[count:] if k not in halves), SECONDS.values(), strict=False):
        moments = dates.later(moments, _seconds(table, k, size, halves if size == 3600 else []))
    return _from_dates(table, columns, moments, layout, may_wrap=is_yearless)


def filled_down(texts: Sequence[str]) -> list[str]:
    """An empty cell continues the one above, as merged cells are saved."""
    filled: Iterator[str] = itertools.accumulate(texts, lambda above, text: text or above)
    return list(filled)


def is_half_day(text: str) -> bool:
    return text in ("am", "pm")


def packed_clock(texts: Sequence[str]) -> list[str] | None:
    """With its leading zeros, if a column of whole numbers could be times of day such as 930 or 093000."""
    if not all(text.isdigit() for text in texts if text) or not 3 <= (width := max(map(len, texts))) <= 6:
        return None
    padded = [text and text.zfill(width + width % 2) for text in texts]
    return padded if all(dates.seconds(text) is not None for text in padded if text) else None


def _seconds(table: Table, k: int, size: int, halves: list[int]) -> Array:
    """Of a time of day, or of a count of hours, minutes or seconds."""
    texts = table.texts(k)
    clocks = texts if halves or table.begins_with(k, dates.is_clock) else size == 3600 and packed_clock(texts)
    if clocks:
        cells = zip(clocks, *map(table.texts, halves), strict=True)
        found = np.array([dates.seconds(" ".join(each)) for each in cells], dtype=float)
    else:
        found = size * table.values(k)
        found[(found < 0) | (found > (24 if size == 3600 else 60) * size)] = np.nan
    for row in np.flatnonzero(np.isnan(found) & np.array(list(map(bool, texts)))).tolist():
        raise InputError(f"{table.places[row]}: {quoted(texts[row])} is no time of day. Write it as 13:30.")
    return found
