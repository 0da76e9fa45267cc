"""A CSV file, as spreadsheets and people save it, to columns of numbers."""

from __future__ import annotations

import csv
import io
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._fit.data import dates, numbers
from fpsolve._fit.data.header import SERIES_COLUMN, TIME_COLUMN, columns_of, recognised
from fpsolve._model.parse.encoding import decode, read_bytes
from fpsolve._model.parse.names import listed, quoted

FILE_BYTES = 50_000_000
_SEPARATORS = ";\t,|"
_LINES_ABOVE_HEADER = 100
_CHARACTERS_TO_HEADER = 50_000  # up to its end
_SUMMARIES = {"total", "totals", "sum", "mean", "average", "median"}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

type Row = tuple[int, list[str]]  # the number of its line, and its cells


@dataclass
class Sheet:
    """Columns by state, TIME_COLUMN and SERIES_COLUMN. NaN marks a missing cell."""

    columns: dict[str, Array]
    places: list[str]  # of each row, for messages
    notes: list[str]


def read_sheet(path: Path, states: Sequence[str], mark: str | None) -> Sheet:
    content = read_bytes(path, FILE_BYTES, "Thin the data out.")
    if content.startswith(_WORKBOOKS):
        raise InputError("this is a workbook or an archive. Save the sheet as CSV.")
    return parse_sheet(decode(content), states, mark)


def parse_sheet(text: str, states: Sequence[str], mark: str | None = None) -> Sheet:
    separator, (header_line, headings) = _find_header(text, states)
    columns = columns_of(headings, states)
    numeric = [index for role, index in columns.items() if role != SERIES_COLUMN]
    rows = list(_rows(text, separator, after=header_line))
    _check_quotes(rows, separator, max(numeric))
    rows, skipped = _body(rows, headings, numeric)
    lines = [line for line, _ in rows]
    texts = {role: [_cell(cells, index) for _, cells in rows] for role, index in columns.items()}
    sheet = Sheet({}, [f"line {line}" for line in lines], [])
    if skipped:
        sheet.notes.append(f"Skipped as no observation: line {listed([str(line) for line in skipped], 5)}.")
    if SERIES_COLUMN in texts:
        sheet.columns[SERIES_COLUMN] = series_numbers(texts.pop(SERIES_COLUMN))
    first_time = next(filter(None, texts.get(TIME_COLUMN, ())), "")
    if dates.is_date(first_time):
        sheet.columns[TIME_COLUMN] = dates.days(texts.pop(TIME_COLUMN), lines)
        sheet.notes.append("The dates are counted in days from the first, so rates are per day.")
    elsewhere = set().union(*map(numbers.proven_marks, texts.values()))
    for role, column in texts.items():
        own = mark or numbers.decimal_mark(column, lines, elsewhere, separator)
        sheet.columns[role] = np.array([_value(t, own, n, role) for t, n in zip(column, lines, strict=True)])
    return sheet


def series_numbers(labels: Sequence[str]) -> Array:
    """A number for each label. An empty cell continues the one above, as merged cells are saved."""
    known: dict[str, int] = {}
    filled: Iterator[str] = itertools.accumulate(labels, lambda above, label: label or above)
    return np.array([known.setdefault(label, len(known)) for label in filled], dtype=float)


def _rows(text: str, separator: str, after: int = 0) -> Iterator[Row]:
    """The rows that are not empty. The lines up to `after` go unparsed: a title may have a stray quote."""
    lines = itertools.islice(io.StringIO(text), after, None)
    spaced = (" ".join(line.split()) for line in lines) if separator == " " else lines
    reader = csv.reader(spaced, delimiter=separator, skipinitialspace=True)
    begin = after + 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield begin, cells
            begin = after + reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {begin}: a cell has no end. Close its quotes.") from None


def _find_header(text: str, states: Sequence[str]) -> tuple[str, Row]:
    """The separator and the line that name the most states. A header on one line is assumed."""
    top = text[:_CHARACTERS_TO_HEADER].split("\n", _LINES_ABOVE_HEADER)[:_LINES_ABOVE_HEADER]
    declared = re.match(r'"?sep=(.)', top[0], re.IGNORECASE)
    for separators in (declared[1] if declared and declared[1] != '"' else _SEPARATORS, " "):
        best: tuple[int, str, Row] = (0, "", (0, []))
        for (number, line), separator in itertools.product(enumerate(top, 1), separators):
            if not re.search(r"[^\W\de]", line, re.IGNORECASE) and not re.search(r"(?<![\d.])[eE]", line):
                continue  # a line of numbers
            for _, cells in _rows(line.removeprefix("#").rstrip(), separator):
                cells += [""] * (len(line) - len(line.rstrip(separator)) if separator == "\t" else 0)
                if (count := recognised(cells, states)) > best[0]:
                    best = count, separator, (number, cells)
        if best[0] and (best[0] > 1 or len(states) == 1 or separators == " " or len(best[2][1]) > 1):
            return best[1:]
    if not text.strip():
        raise InputError("the file is empty. Give it a header and a row for each observation.")
    raise InputError(
        f"no line near the top is a header with the states' names. Add one, such as t,{','.join(states[:6])}."
    )


def _check_quotes(rows: list[Row], separator: str, last_column: int) -> None:
    """A cell may hold several lines, but none that looks like an observation."""
    for line, cells in rows:
        for inner in (part for cell in cells if "\n" in cell for part in cell.split("\n")[1:]):
            if inner.count(separator) >= last_column and re.search(r"\d", inner):
                raise InputError(f"line {line}: a quote opens here and swallows the rows below. Close it.")


def _body(rows: list[Row], headings: list[str], numeric: list[int]) -> tuple[list[Row], list[int]]:
    """The observations in tidy cells, and the lines of units, totals and footnotes around them."""
    body, skipped, header = [], [], [numbers.tidy(heading) for heading in headings]
    for line, cells in rows:
        cells = [numbers.tidy(cell) for cell in cells]
        wanted = [_cell(cells, index) for index in numeric]
        if wanted == [header[i] for i in numeric] or re.match(r"#(?!\w+[/!?])", cells[0]) or not any(wanted):
            continue
        if cells[0].rstrip(":") in _SUMMARIES:
            skipped.append(line)
        else:
            body.append((line, cells))

    def is_prose(row: Row) -> bool:
        return not any(re.match(r"[-+(]? ?[.,]?\d(?!/[a-z])", _cell(row[1], index)) for index in numeric)

    if body and is_prose(body[0]):
        skipped.append(body.pop(0)[0])
    while body and is_prose(body[-1]):
        skipped.append(body.pop()[0])
    # A header may end in empty cells, which are no room for the far half of a decimal comma.
    width = max(index for index, heading in enumerate(headings) if heading.strip()) + 1
    for line, cells in body:
        if any(cell[:1].isdigit() for cell in cells[width:]) and (len(cells) > len(header) or width == 1):
            raise InputError(
                f"line {line} has more cells than the header. If it has decimal commas, separate the cells "
                "with semicolons; otherwise give every column a heading."
            )
    return body, sorted(skipped)


def _cell(cells: list[str], index: int) -> str:
    """A row may end early."""
    return cells[index] if index < len(cells) else ""


def _value(text: str, mark: str, line: int, role: str) -> float:
    value = numbers.number(text, mark) if text else math.nan
    if value is not None:
        return value
    mixed = any(numbers.number(text, other) is not None for other in numbers.MARKS.values())
    cause = f"lacks the column's decimal mark, '{mark}'" if mixed else "is not a number"
    raise InputError(f"line {line}: {quoted(text)}, for {role}, {cause}. Correct it, or empty the cell.")
