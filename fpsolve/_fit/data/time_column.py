"""The time of each row: from which columns, and in what unit."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._fit.data import dates, header
from fpsolve._fit.data.layout import Layout
from fpsolve._fit.data.numbers import is_number
from fpsolve._fit.data.readings import Reader, may_be_dates
from fpsolve._model.parse.names import in_words, quoted

# The meanings of columns that together make a date, with its order; and of those that add a time of day.
_CALENDARS = {
    ("year", "month", "day"): "ymd",
    ("year", "month"): "ym",
    ("year", "quarter"): "yq",
    ("year", "week"): "yw",
    ("year", "day"): "yj",
    ("month", "day"): "md",
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    texts: Callable[[int], Sequence[str]]  # the tidy cells of a column
    values: Callable[[int], Array]  # the same as numbers
    places: Sequence[str]  # of each row, for messages


@dataclass(frozen=True)
class Times:
    columns: tuple[int, ...]
    values: Array
    unit: str  # as a message gives it, or "" if it is not known
    origin: str = ""  # of dates


def read_times(
    table: Table, spare: Sequence[int], series: Array, layout: Layout
) -> tuple[Times | None, list[str]]:
    """None for independent draws. The notes say what was taken."""
    chooser = _Chooser(table, series, layout)
    times = chooser.given() if layout.time else chooser.found(spare)
    if (layout.time_unit or layout.time_format not in (None, "number")) and not (times and times.origin):
        flag = "--time-unit" if layout.time_unit else "--time-format"
        raise InputError(f"{flag}: this is for dates, and the data have none. Leave it out, or give --time.")
    if times is None:
        return None, []
    name = chooser.named(times.columns)
    if times.origin:
        other = " --time-unit changes that." * (layout.time_unit is None)
        return times, [
            f"The time is {name}, in {times.unit}s from {times.origin}, so rates are per {times.unit}.{other}"
        ]
    if table.headings[times.columns[0]].strip().lower() in ("t", "time") and not (
        times.unit or chooser.had_rivals
    ):
        return times, []
    return times, [f"The time is {name}, in {times.unit or 'the unit that its numbers have'}."]


class _Chooser:
    def __init__(self, table: Table, series: Array, layout: Layout) -> None:
        self._headings, self._texts, self._table = table.headings, cache(table.texts), table
        self._series, self._layout, self.had_rivals = series, layout, False

    def named(self, columns: Sequence[int]) -> str:
        names = [
            quoted(self._headings[k].strip(), 40) if self._headings[k].strip() else f"{k + 1}"
            for k in columns
        ]
        return f"the column{'s' * (len(names) > 1)} {in_words(names)}"

    def _option(self, columns: Sequence[int]) -> str:
        return "--time " + ",".join(header.option(self._headings[k], k) for k in columns)

    def given(self) -> Times | None:
        columns = tuple(header.time_columns(self._headings, self._layout))
        return self._read(columns) if columns else None

    def found(self, spare: Sequence[int]) -> Times | None:
        """A heading `t` settles it. Any other must agree with its rivals on how the rows lie in time."""
        meanings = {k: header.time_meaning(self._headings[k]) for k in spare if any(self._texts(k))}
        plain = [k for k, meaning in meanings.items() if meaning == ("time", True) and not self._is_clock(k)]
        if len(plain) > 1:
            self._refuse_rivals((plain[0],), (plain[1],), "both stand for the time")
        candidates = list(dict.fromkeys(self._candidates(meanings, plain)))
        self.had_rivals = len(candidates) > 1
        if plain and re.match(r"\W*t\b", self._headings[plain[0]]):
            return self._read((plain[0],))
        readable, failure = [], None
        for columns in candidates:
            try:
                readable.append(self._read(columns))
            except InputError as error:
                if columns == tuple(plain) or not readable and may_be_dates(self._texts(columns[0])):
                    raise
                failure = failure or error
        sure = [t for t in readable if t.origin or meanings[t.columns[0]][1] or self._is_sorted(t.values)]
        distinct = [times for times in sure if self._is_distinct(times.values)]
        if plain and distinct and distinct[0].columns != tuple(plain):  # perhaps a time of day, as a number
            self._refuse_rivals(tuple(plain), distinct[0].columns, "may each be the time")
        for rival in (rival for rival in distinct[1:] if not set(rival.columns) < set(distinct[0].columns)):
            if (
                not _are_alike(distinct[0].values, rival.values)
                or self._headings[rival.columns[0]].strip() == "T"
            ):
                self._refuse_rivals(distinct[0].columns, rival.columns, "may each be the time")
        if sure:
            return (distinct or sure)[0]
        if failure:
            raise InputError(f"{failure} For independent draws give --time none.")
        for times in readable[:1]:
            raise InputError(
                f"{self.named(times.columns)} may hold times, but they are in no order. For a time series "
                f"give {self._option(times.columns)}, and for independent draws --time none."
            )
        return None

    def _candidates(
        self, meanings: dict[int, tuple[str, bool]], plain: list[int]
    ) -> Iterator[tuple[int, ...]]:
        """The likeliest first."""
        yield from ((k,) for k in plain)
        first = {meaning: k for k, (meaning, _) in reversed(meanings.items())}
        hours = itertools.takewhile(first.__contains__, _SECONDS)
        clock = tuple(k for k in meanings if self._is_clock(k))[:1] or tuple(first[part] for part in hours)
        dated = [(k,) for k in meanings if k not in plain and may_be_dates(self._texts(k))]
        parts = next((parts for parts in _CALENDARS if first.keys() >= set(parts)), ())
        days = [*dated, *[tuple(first[part] for part in parts)] * bool(parts)]
        for columns in days:
            if clock and not any(":" in text for text in self._texts(columns[0])[:100]):
                yield *columns, *clock
            yield columns
        for is_plain in (True, False):
            for k, (meaning, plainly) in meanings.items():
                if (
                    meaning
                    and plainly == is_plain
                    and (plainly or is_number(next(filter(None, self._texts(k)))))
                ):
                    yield (k,)
        if not days and clock:
            yield clock[:1]
        if (
            0 in meanings
            and not self._headings[0].strip()
            and all(re.fullmatch(r"(1[5-9]|20)\d\d", t) for t in self._texts(0))
        ):
            yield (0,)  # years as the rows' names

    def _is_clock(self, k: int) -> bool:
        return all(map(dates.is_clock, itertools.islice(filter(None, self._texts(k)), 20)))

    def _steps(self, values: Array) -> Array:
        """From each row to the next of its series."""
        rows = np.flatnonzero(~np.isnan(values))
        rows = rows[np.argsort(self._series[rows], kind="stable")]
        return np.diff(values[rows])[np.diff(self._series[rows]) == 0]

    def _is_sorted(self, values: Array) -> bool:
        steps = self._steps(values)
        return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))

    def _is_distinct(self, values: Array) -> bool:
        pairs = np.column_stack([self._series, values])[~np.isnan(values)]
        return len(np.unique(pairs, axis=0)) == len(pairs)

    def _refuse_rivals(self, one: tuple[int, ...], other: tuple[int, ...], cause: str) -> None:
        raise InputError(
            f"{self.named(one)} and {self.named(other)} {cause}. "
            f"Choose with {self._option(one)} or {self._option(other)}."
        )

    def _read(self, columns: tuple[int, ...]) -> Times:
        order, (k, *others) = self._layout.time_format, columns
        if others:
            return self._combined(columns)
        if all(re.fullmatch(r"(\d{1,5}:[0-5]\d:[0-5]\d(\.\d+)?)?", text) for text in self._texts(k)):
            return self._from_dates(columns, self._stopwatch(k), is_dated=False)
        meaning = header.time_meaning(self._headings[k])[0]
        reader = Reader(self._texts(k), self._table.places, meaning in ("date", "month"))
        if order is None and (years := reader.seasons()) is not None:
            return Times(columns, years, "years")
        if order == "number" or (moments := reader.moments(order)) is None:
            return Times(columns, self._table.values(k), header.time_unit(self._headings[k]))
        return self._from_dates(columns, moments)

    def _from_dates(self, columns: tuple[int, ...], moments: dates.Moments, is_dated: bool = True) -> Times:
        """Moments that are not `is_dated` may have come round past midnight or the new year."""
        if np.isnat(moments).all():
            raise InputError(f"no row has a date in {self.named(columns)}. Name another with --time.")
        unit, first = self._layout.time_unit or "day", np.nanmin(moments)
        values, origin = dates.elapsed(moments, unit), np.datetime_as_string(first, "auto").replace("T", " ")
        if not is_dated and not (self._steps(values) >= 0).all():
            raise InputError(
                f"the times in {self.named(columns)} have no full date, and are in no order. Add one."
            )
        return Times(columns, values, unit, origin if is_dated else "the first")

    def _stopwatch(self, k: int) -> dates.Moments:
        parts = [(text or "nan:0:0").split(":") for text in self._texts(k)]
        return dates.later(
            np.zeros(len(parts), "M8[us]"), np.array(parts, dtype=float) @ list(_SECONDS.values())
        )

    def _combined(self, columns: tuple[int, ...]) -> Times:
        """A date in one column or in several, and then perhaps a time of day."""
        order, places = self._layout.time_format, self._table.places
        meanings = [
            "clock" if self._is_clock(k) else header.time_meaning(self._headings[k])[0] for k in columns
        ]
        if may_be_dates(self._texts(columns[0])):
            count = 1
        elif order in dates.ORDERS:
            count = len(str(order))
        else:
            named = next((parts for parts in _CALENDARS if tuple(meanings[: len(parts)]) == parts), None)
            count = len(named or columns[:3])
            order = _CALENDARS[named] if named else None
        texts = [
            " ".join(cells) if all(cells) else ""
            for cells in zip(*(self._texts(k) for k in columns[:count]), strict=True)
        ]
        if is_yearless := order == "md":
            year = "2000" if "2 29" in texts or "feb 29" in texts else "2001"
            texts, order = [text and f"{year} {text}" for text in texts], "ymd"
        if (moments := Reader(texts, places, is_dated=True).moments(order)) is None:
            raise InputError(
                f"{self.named(columns)} make no date. Give the order of its parts with --time-format."
            )
        for k, size in zip(columns[count:], _SECONDS.values(), strict=False):
            moments = dates.later(moments, self._seconds(k, size))
        return self._from_dates(columns, moments, is_dated=not is_yearless)

    def _seconds(self, k: int, size: int) -> Array:
        """Of a time of day, or of a count of hours, minutes or seconds."""
        texts = self._texts(k)
        if (
            self._is_clock(k)
            or size == 3600
            and all(len(text) in (0, 4, 6) and "." not in text for text in texts)
        ):
            found = np.array([dates.seconds(text) for text in texts], dtype=float)
        else:
            found = size * self._table.values(k)
            found[(found < 0) | (found > (24 if size == 3600 else 60) * size)] = np.nan
        for row in np.flatnonzero(np.isnan(found) & np.array(list(map(bool, texts)))).tolist():
            raise InputError(
                f"{self._table.places[row]}: {quoted(texts[row])} is no time of day. Write it as 13:30."
            )
        return found


def _are_alike(one: Array, other: Array) -> bool:
    """Whether two times differ only in origin and unit, but for months of unequal length and for rounding."""
    one, other = (values[~np.isnan(one + other)] for values in (one, other))
    if len(one) < 3 or not np.ptp(one) or not np.ptp(other):
        return True
    misses = (one - one.min()) / np.ptp(one) - (other - other.min()) / np.ptp(other)
    return bool(abs(misses).max() * np.ptp(one) <= np.median(np.diff(np.unique(one))) / 4)
