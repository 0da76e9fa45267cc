"""Observations of a problem's states, checked and in order."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._errors import InputError
from fpsolve._fit.data import header, numbers
from fpsolve._fit.data.layout import Layout
from fpsolve._fit.data.spreadsheet import Sheet, read_sheet, series_numbers
from fpsolve._fit.data.time_column import read_times
from fpsolve._fit.data.times import Table
from fpsolve._fit.data.workbook import cell_text
from fpsolve._model.parse.names import blame, quoted

_MARKS_OF_GAPS = [-9, -9.9, -9.99, -99, -99.9, -99.99, -32768]
_MARKS_OF_GAPS += [
    sign * size for sign in (1, -1) for size in (999, 999.9, 999.99, 9999, 9999.9, 99999, 1e20, 1e30)
]


@dataclass(frozen=True)
class Observations:
    """A time series, or several one after another; or without `times`, independent draws."""

    values: Array  # (rows, states), NaN where missing
    times: Array | None
    begins: Mask  # the first row of each series
    places: Sequence[str] = ()  # of each row, for messages
    notes: Sequence[str] = ()
    source: str | None = None

    @property
    def known(self) -> Mask:
        return ~np.isnan(self.values)


def read_observations(data: Any, states: Sequence[str], layout: Layout | None = None) -> Observations:
    """From the path of a CSV file or a workbook, or from named columns such as a dict or a DataFrame."""
    source, layout = os.fspath(data) if isinstance(data, str | os.PathLike) else None, layout or Layout()
    with blame(source or "data"):
        sheet = (
            _from_columns(data, states, layout)
            if source is None
            else read_sheet(Path(source), states, layout)
        )
        for state, column in sheet.columns.items():
            _mark_gaps(state, column, sheet.places, layout.missing)
        return arranged(sheet, states, source)


def _from_columns(data: Any, states: Sequence[str], layout: Layout) -> Sheet:
    fields = getattr(getattr(data, "dtype", None), "names", None)  # of a structured array
    keys = list(data.keys()) if hasattr(data, "keys") else fields
    if not keys:
        raise InputError(
            f"give the path of a CSV file, or named columns such as {{'t': ..., '{states[0]}': ...}}."
        )
    headings, raw = [str(key) for key in keys], [data[key] for key in keys]
    if hasattr(getattr(data, "index", None), "names") and hasattr(data, "columns"):  # a DataFrame's
        for level, name in enumerate(data.index.names):
            if str(name) not in headings:
                headings, raw = [*headings, str(name or "")], [*raw, data.index.get_level_values(level)]

    def values(index: int) -> Array:
        is_object = index not in columns.values() and np.asarray(raw[index]).dtype.kind == "O"
        # Pandas' yearly periods, for one, only print as numbers.
        if is_object and all(numbers.number(text, ".") is not None for text in texts(index) if text):
            return np.array([numbers.number(text, ".") for text in texts(index)], dtype=float)
        try:
            column = np.ma.filled(np.ma.asarray(raw[index], dtype=float), np.nan)
            if np.asarray(raw[index]).dtype.kind in "mM" or column.ndim != 1 or np.isinf(column).any():
                raise ValueError
        except (TypeError, ValueError):
            raise InputError(
                f"the column {quoted(headings[index])} is not a list of finite numbers. Mark a gap with NaN."
            ) from None
        return np.array(column)

    def texts(index: int) -> list[str]:
        column = raw[index] if hasattr(raw[index], "__len__") and not isinstance(raw[index], str) else ()
        if len(column) != len(places) and (index in needed or header.time_meaning(headings[index])[1]):
            raise InputError("the columns differ in length. Fill the gaps with NaN.")
        return [numbers.tidy(cell_text(cell)) for cell in column] if len(column) == len(places) else []

    columns = header.columns_of(headings, states, layout)
    needed = [*columns.values(), *header.time_columns(headings, layout)]
    found = {state: values(index) for state, index in columns.items() if state != header.SERIES_COLUMN}
    if len(lengths := {len(column) for column in found.values()}) > 1:
        raise InputError("the columns differ in length. Fill the gaps with NaN.")
    places = [f"row {row}" for row in range(lengths.pop())]
    labels = columns.get(header.SERIES_COLUMN)
    series = series_numbers(
        [""] * len(places) if labels is None else texts(labels) and list(map(str, raw[labels]))
    )
    spare = [index for index in range(len(headings)) if index not in columns.values()]
    times, notes = read_times(Table(headings, texts, values, places), spare, series, layout)
    return Sheet(found, times.values if times else None, series, places, notes)


def _mark_gaps(state: str, column: Array, places: Sequence[str], missing: Sequence[str]) -> None:
    """Public series often have a number such as -999 in their gaps."""
    marks = [numbers.number(text.replace(",", "."), ".") for text in missing]
    column[np.isin(column, [mark for mark in marks if mark is not None])] = np.nan
    for mark in () if missing else np.intersect1d(column, _MARKS_OF_GAPS):
        if len(others := column[(column != mark) & ~np.isnan(column)]) < 8:
            continue
        # A heuristic, which only asks. An outbreak may well reach 999, so that must be much further out.
        far = max(np.ptp(others) * (0.5 if mark < 0 else 5), 5 * abs(np.diff(others)).mean())
        if max(others.min() - mark, mark - others.max()) > far:
            raise InputError(
                f"{places[int(np.argmax(column == mark))]}: {state} is {mark:g}, far from the rest, which "
                f"may stand for no value. If so, give --missing {mark:g}; if it was measured, give --missing "
                "NA."
            )


def arranged(sheet: Sheet, states: Sequence[str], source: str | None) -> Observations:
    """Drop the rows that observe nothing, and sort a series by time."""
    values = np.column_stack(
        [sheet.columns.get(state, np.full(len(sheet.places), np.nan)) for state in states]
    )
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    if not len(rows):
        raise InputError("there are no observations. Give a row of numbers for each, below the header.")
    times, series = sheet.times, sheet.series
    if times is None:
        places = [sheet.places[row] for row in rows]
        return Observations(values[rows], None, np.ones(len(rows), bool), places, sheet.notes, source)
    for row in rows[np.isnan(times[rows])]:
        raise InputError(f"{sheet.places[row]} has no time. Give it one, or remove the row.")
    rows = rows[np.argsort(series[rows], kind="stable")]
    begins = np.diff(series[rows], prepend=-1) != 0
    backwards = (times[rows][1:] < times[rows][:-1])[~begins[1:]]
    shuffled = backwards.any() and not backwards.all()
    notes = ["The rows were out of order, and are sorted by time."] if shuffled else []
    rows = rows[np.lexsort((times[rows], series[rows]))]
    for k in np.flatnonzero((times[rows][1:] == times[rows][:-1]) & ~begins[1:]):
        taken = "".join(
            f" {note.split(', so ')[0].rstrip('.')}." for note in sheet.notes if note.startswith("The time")
        )
        raise InputError(
            f"{sheet.places[rows[k]]} and {sheet.places[rows[k + 1]]} have the same time, "
            f"{times[rows[k]]:g}.{taken} Remove one, or name the column that tells separate runs apart with "
            "--series, or other columns with --time. For independent draws give --time none."
        )
    places = [sheet.places[row] for row in rows]
    return Observations(values[rows], times[rows], begins, places, [*sheet.notes, *notes], source)
