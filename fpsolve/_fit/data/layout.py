"""What the user says of a table of data, where the table itself does not settle it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from fpsolve._errors import InputError
from fpsolve._fit.data import dates, numbers
from fpsolve._model.parse import names
from fpsolve._model.parse.names import listed, quoted

type Columns = Mapping[str, str | int | None] | Iterable[str] | str
NONE = "none"  # in place of a column


@dataclass(frozen=True)
class Layout:
    """A column is given by its heading, or by its number from 1."""

    time: tuple[str, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)  # by state
    series: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    mark: str | None = None  # of decimals
    missing: tuple[str, ...] = ()
    sheet: str | None = None


def layout_of(
    states: Sequence[str],
    time: str | int | Iterable[str | int] | None = None,
    columns: Columns | None = None,
    series: str | int | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    sheet: str | int | None = None,
) -> Layout:
    """From the keywords of `fit`."""
    return Layout(
        _texts(time),
        _columns(columns, states),
        None if series is None else str(series),
        _choice("--time-format", time_format and time_format.lower(), [*dates.ORDERS, "number"]),
        _choice("--time-unit", time_unit and time_unit.lower().removesuffix("s"), list(dates.UNITS)),
        numbers.MARKS.get(_choice("--decimal", decimal, list(numbers.MARKS)) or ""),
        tuple(map(numbers.tidy, _texts(missing))),
        None if sheet is None else str(sheet),
    )


def _texts(given: object) -> tuple[str, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return () if given is None else (str(given),)


def _choice(option: str, given: str | None, choices: list[str]) -> str | None:
    if given is not None and given not in choices:
        raise InputError(f"{option}: {quoted(given)} is unknown. Choose from {listed(choices)}.")
    return given


def _columns(given: Columns | None, states: Sequence[str]) -> dict[str, str]:
    if isinstance(given, Mapping):
        pairs = [(str(state), NONE if column is None else str(column)) for state, column in given.items()]
    else:
        pairs = [text.partition("=")[::2] for text in _texts(given)]
    columns: dict[str, str] = {}
    for written, column in pairs:
        if not column and len(states) == 1 and not names.resolve(written, states):
            written, column = states[0], written
        if (state := names.resolve(written, states)) is None or not column:
            raise InputError(
                f"--column: {quoted(written + '=' * bool(column) + column)} is not STATE=COLUMN. "
                f"The states are {listed(states)}."
            )
        if columns.setdefault(state, column) != column:
            raise InputError(f"--column: {state} is given twice. Name one column for it.")
    return columns
