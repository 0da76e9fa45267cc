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
from fpsolve._fit.data.header import SERIES_COLUMN, TIME_COLUMN, columns_of
from fpsolve._fit.data.numbers import MARKS
from fpsolve._fit.data.spreadsheet import Sheet, read_sheet, series_numbers
from fpsolve._model.parse.names import blame, listed, quoted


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


def read_observations(data: Any, states: Sequence[str], decimal: str | None = None) -> Observations:
    """From the path of a CSV file, or from named columns such as a dict or a DataFrame."""
    if decimal is not None and decimal not in MARKS:
        raise InputError(f"--decimal: {quoted(decimal)} is unknown. Choose from {listed(MARKS)}.")
    source = os.fspath(data) if isinstance(data, str | os.PathLike) else None
    with blame(source or "data"):
        if source is None:
            return arranged(_from_columns(data, states), states, None)
        return arranged(read_sheet(Path(source), states, MARKS.get(decimal or "")), states, source)


def _from_columns(data: Any, states: Sequence[str]) -> Sheet:
    fields = getattr(getattr(data, "dtype", None), "names", None)  # of a structured array
    keys = list(data.keys()) if hasattr(data, "keys") else fields
    if not keys:
        raise InputError(
            f"give the path of a CSV file, or named columns such as {{'t': ..., '{states[0]}': ...}}."
        )
    columns = {}
    for role, index in columns_of([str(key) for key in keys], states).items():
        try:
            raw = np.asarray(data[keys[index]])
            if role == SERIES_COLUMN:
                column = series_numbers([str(label) for label in raw])
            else:
                column = np.ma.filled(np.ma.asarray(data[keys[index]], dtype=float), np.nan)
            if raw.dtype.kind in "mM" or column.ndim != 1 or np.isinf(column).any():
                raise ValueError
        except (TypeError, ValueError):
            raise InputError(
                f"the column {quoted(keys[index])} is not a list of finite numbers. Mark a gap with NaN."
            ) from None
        columns[role] = column
    if len(lengths := {len(column) for column in columns.values()}) > 1:
        raise InputError("the columns differ in length. Fill the gaps with NaN.")
    return Sheet(columns, [f"row {row}" for row in range(lengths.pop())], [])


def arranged(sheet: Sheet, states: Sequence[str], source: str | None) -> Observations:
    """Drop the rows that observe nothing, and sort a series by time."""
    values = np.column_stack([sheet.columns[state] for state in states])
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    if not len(rows):
        raise InputError("there are no observations. Give a row of numbers for each, below the header.")
    if TIME_COLUMN not in sheet.columns:
        places = [sheet.places[row] for row in rows]
        return Observations(values[rows], None, np.ones(len(rows), bool), places, sheet.notes, source)
    times = sheet.columns[TIME_COLUMN]
    series = sheet.columns.get(SERIES_COLUMN, np.zeros(len(times)))
    for row in rows[np.isnan(times[rows])]:
        raise InputError(f"{sheet.places[row]} has no time. Give it one, or remove the row.")
    rows = rows[np.argsort(series[rows], kind="stable")]
    begins = np.diff(series[rows], prepend=-1) != 0
    backwards = (times[rows][1:] < times[rows][:-1])[~begins[1:]]
    shuffled = backwards.any() and not backwards.all()
    notes = ["The rows were out of order, and are sorted by time."] if shuffled else []
    rows = rows[np.lexsort((times[rows], series[rows]))]
    for k in np.flatnonzero((times[rows][1:] == times[rows][:-1]) & ~begins[1:]):
        raise InputError(
            f"{sheet.places[rows[k]]} and {sheet.places[rows[k + 1]]} have the same time, "
            f"{times[rows[k]]:g}. Remove one, or tell separate runs apart by a column headed 'series'."
        )
    places = [sheet.places[row] for row in rows]
    return Observations(values[rows], times[rows], begins, places, [*sheet.notes, *notes], source)
