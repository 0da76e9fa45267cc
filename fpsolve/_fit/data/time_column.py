"""Which columns of a table are its time. What may be one is taken or refused, and never passed over."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NoReturn

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._fit.data import dates, header
from fpsolve._fit.data.layout import Layout
from fpsolve._fit.data.readings import may_be_dates
from fpsolve._fit.data.times import (
    CALENDARS,
    DURATION,
    SECONDS,
    Table,
    Times,
    is_half_day,
    packed_clock,
    read_columns,
)

type Columns = tuple[int, ...]
_NEVER_WRAP = ("time", "date", "year", "generation")  # where the months or the days may begin again


def read_times(
    table: Table, spare: Sequence[int], series: Array, layout: Layout
) -> tuple[Times | None, list[str]]:
    """None for independent draws. The notes say what was taken."""
    table = replace(table, texts=cache(table.texts))
    chooser = _Chooser(table, series, layout)
    times = chooser.given() if layout.time else chooser.found(spare)
    if (layout.time_unit or layout.time_format not in (None, "number")) and not (times and times.origin):
        flag = "--time-unit" if layout.time_unit else "--time-format"
        raise InputError(f"{flag}: this is for dates, and the data have none. Leave it out, or give --time.")
    if times is None:
        return None, []
    name, unit = table.named(times.columns), times.unit
    if times.may_wrap and not (chooser.steps(times.values) >= 0).all():
        raise InputError(f"the times in {name} have no full date, and are in no order. Add one.")
    if times.origin:
        other = " --time-unit changes that." * (layout.time_unit is None)
        return times, [f"The time is {name}, in {unit}s from {times.origin}, so rates are per {unit}.{other}"]
    is_evident = table.headings[times.columns[0]].strip() in ("t", "time", "Time") and not chooser.had_rivals
    return times, [f"The time is {name}, in {unit or 'the unit that its numbers have'}."] * bool(
        unit or not is_evident
    )


class _Chooser:
    def __init__(self, table: Table, series: Array, layout: Layout) -> None:
        self._table, self._series, self._layout, self.had_rivals = table, series, layout, False

    def given(self) -> Times | None:
        columns = tuple(header.time_columns(self._table.headings, self._layout))
        return read_columns(self._table, columns, self._layout) if columns else None

    def found(self, spare: Sequence[int]) -> Times | None:
        """A heading `t` settles it. Any other must agree with its rivals on how the rows lie in time."""
        table, spare = self._table, [k for k in spare if any(self._table.texts(k))]
        plain = [k for k in spare if header.time_meaning(table.headings[k]) == ("time", True)]
        clocks = [k for k in spare if table.begins_with(k, dates.is_clock)]
        days = self._days(spare, plain)
        clocks += [
            k
            for k in plain
            if days and table.headings[k].strip() != "t" and self._is_packed_clock(k, days[0])
        ]
        if len(plain := [k for k in plain if k not in clocks]) > 1:
            self._refuse_rivals((plain[0],), (plain[1],), "both stand for the time")
        candidates = list(
            dict.fromkeys(
                [
                    *[tuple(plain)] * len(plain),
                    *self._with_clocks(days, spare, clocks),
                    *self._others(spare, clocks, days),
                ]
            )
        )
        self.had_rivals = len(candidates) > 1
        if plain and re.match(r"\W*t\b", table.headings[plain[0]]):
            return read_columns(table, (plain[0],), self._layout)
        readable, failure = [], None
        for columns in candidates:
            try:
                readable.append(read_columns(table, columns, self._layout))
            except InputError as error:
                if not readable and (columns == tuple(plain) or may_be_dates(table.texts(columns[0]))):
                    raise
                failure = failure or error
        if sure := [times for times in readable if self._is_sure(times)]:
            best = next((times for times in sure if self._is_distinct(times.values)), sure[0])
            self._check_rivals(best, sure)
            return best
        if failure:
            raise InputError(f"{failure} For independent draws give --time none.")
        for times in readable[:1]:
            raise InputError(
                f"{table.named(times.columns)} may hold times, but they are in no order. For a time series "
                f"give {self._option(times.columns)}, with any column of years before it, or tell runs apart "
                "with --series. For independent draws give --time none."
            )
        return None

    def _days(self, spare: list[int], plain: list[int]) -> list[Columns]:
        """The columns of dates, and those that make one together."""
        first = self._first_of_each(spare)
        parts = next((parts for parts in CALENDARS if first.keys() >= set(parts)), ())
        dated = [(k,) for k in spare if k not in plain and may_be_dates(self._table.texts(k))]
        return [*dated, *[tuple(first[part] for part in parts)] * bool(parts)]

    def _first_of_each(self, spare: list[int]) -> dict[str, int]:
        meanings = header.part_meanings([self._table.headings[k] for k in spare])
        return dict(reversed(list(zip(meanings, spare, strict=True))))

    def _with_clocks(self, days: list[Columns], spare: list[int], clocks: list[int]) -> Iterator[Columns]:
        first = self._first_of_each(spare)
        clock = clocks[:1] or [first[part] for part in itertools.takewhile(first.__contains__, SECONDS)]
        halves = [k for k in spare if self._table.begins_with(k, is_half_day)][:1]
        for columns in days:
            if clock and not any(":" in text for text in self._table.texts(columns[0])[:100]):
                yield *columns, *clock, *halves
            yield columns

    def _others(self, spare: list[int], clocks: list[int], days: list[Columns]) -> Iterator[Columns]:
        table, begins_with_a_digit = self._table, re.compile(r"[-+.]?\d").match
        meanings = {k: header.time_meaning(table.headings[k]) for k in spare if k not in clocks}
        yield from ((k,) for k, (_, is_plain) in meanings.items() if is_plain)
        yield from (
            (k,)
            for k, (meaning, _) in meanings.items()
            if meaning and table.begins_with(k, begins_with_a_digit)
        )
        if not days:
            yield from ((k,) for k in spare if k in clocks or table.begins_with(k, DURATION.fullmatch))
        # The rows' names, unless they merely count.
        yield from ((k,) for k in meanings if not table.headings[k].strip() and self._may_be_named_times(k))

    def _may_be_named_times(self, k: int) -> bool:
        texts = self._table.texts(k)
        if all(re.fullmatch(r"(1[5-9]|20)\d\d(0[1-9]|1[0-2])?", text) for text in texts):
            return True
        with suppress(InputError):
            return bool((self._table.values(k) % 1).any()) and self._is_sorted(self._table.values(k))
        return False

    def _is_packed_clock(self, k: int, day: Columns) -> bool:
        """As 0930 beside a date that several rows share. Without the zero it may be a count as well."""
        texts, days = self._table.texts(k), list(zip(*map(self._table.texts, day), strict=True))
        if (padded := packed_clock(texts)) is None or len(set(days)) == len(days):
            return False
        if padded == list(texts) and any(text.startswith("0") for text in texts):
            return True
        if len(set(self.steps(self._table.values(k)))) > 1:
            self._refuse_rivals((k,), (*day, k), "may each be the time")
        return False

    def _is_sure(self, times: Times) -> bool:
        meaning, is_plain = header.time_meaning(self._table.headings[times.columns[0]])
        if times.origin or is_plain and meaning in _NEVER_WRAP or self._is_sorted(times.values):
            return True
        return is_plain and not self.steps(times.values).size  # a single row

    def _check_rivals(self, best: Times, rivals: list[Times]) -> None:
        """A coarser one must not fall as the best rises. One as fine may differ only in origin and unit."""
        for rival in (rival for rival in rivals if not set(rival.columns) <= set(best.columns)):
            if not self._is_distinct(best.values):
                return
            if self._is_distinct(rival.values):
                agrees = (
                    _are_alike(best.values, rival.values)
                    and self._table.headings[rival.columns[0]].strip() != "T"
                )
            else:
                is_calendar = rival.origin or header.time_meaning(self._table.headings[rival.columns[0]]) == (
                    "year",
                    True,
                )
                agrees = bool(
                    best.origin or not is_calendar or (self.steps(rival.values, best.values) >= 0).all()
                )
            if not agrees:
                self._refuse_rivals(best.columns, rival.columns, "may each be the time")

    def steps(self, values: Array, by: Array | None = None) -> Array:
        """From each row to the next of its series, as they stand or in the order of `by`."""
        by = np.zeros(len(values)) if by is None else by
        rows = np.flatnonzero(~np.isnan(values + by))
        rows = rows[np.lexsort((by[rows], self._series[rows]))]
        return np.diff(values[rows])[np.diff(self._series[rows]) == 0]

    def _is_sorted(self, values: Array) -> bool:
        steps = self.steps(values)
        return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))

    def _is_distinct(self, values: Array) -> bool:
        return bool(self.steps(values, values).all())

    def _option(self, columns: Columns) -> str:
        return "--time " + ",".join(header.option(self._table.headings[k], k) for k in columns)

    def _refuse_rivals(self, one: Columns, other: Columns, cause: str) -> NoReturn:
        raise InputError(
            f"{self._table.named(one)} and {self._table.named(other)} {cause}. "
            f"Choose with {self._option(one)} or {self._option(other)}."
        )


def _are_alike(one: Array, other: Array) -> bool:
    """Whether two times differ only in origin and unit, but for months of unequal length and for rounding."""
    one, other = (values[~np.isnan(one + other)] for values in (one, other))
    if len(one) < 3 or not np.ptp(one) or not np.ptp(other):
        return True
    misses = (one - one.min()) / np.ptp(one) - (other - other.min()) / np.ptp(other)
    return bool(abs(misses).max() * np.ptp(one) <= np.median(np.diff(np.unique(one))) / 4)
