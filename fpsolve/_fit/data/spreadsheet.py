"""A CSV file or a workbook, as spreadsheets, R and people save them, to columns of numbers."""

from __future__ import annotations

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._fit.data import header, numbers
from fpsolve._fit.data.header import SERIES_COLUMN
from fpsolve._fit.data.layout import NONE, Layout
from fpsolve._fit.data.numbers import is_number
from fpsolve._fit.data.readings import may_be_dates
from fpsolve._fit.data.time_column import read_times
from fpsolve._fit.data.times import Table, filled_down
from fpsolve._fit.data.workbook import Row, sheet_rows
from fpsolve._model.parse.encoding import decode, read_bytes
from fpsolve._model.parse.names import listed, quoted

FILE_BYTES = 50_000_000
_SEPARATORS = ";\t,|"
_LINES_ABOVE_HEADER, _LINES_BELOW_HEADER = 200, 20  # of titles, and of units and the like
_CHARACTERS_TO_HEADER = 50_000  # up to its end
_SUMMARIES = {"total", "totals", "sum", "mean", "average", "median"}


@dataclass
class Sheet:
    """NaN marks a missing cell."""

    columns: dict[str, Array]  # of the states that are observed
    times: Array | None
    series: Array
    places: list[str]  # of each row, for messages
    notes: list[str]


def read_sheet(path: Path, states: Sequence[str], layout: Layout) -> Sheet:
    content = read_bytes(path, FILE_BYTES, "Thin the data out.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an .xls workbook, or one with a password. Save the sheet as .xlsx or CSV.")
    if not content.startswith(b"PK\x03\x04"):
        if layout.sheet is not None:
            raise InputError("--sheet: this is no workbook. Leave the option out.")
        return parse_sheet(decode(content), states, layout)

    def score(top: list[Row]) -> tuple[int, int]:
        return max((header.recognised(cells, states, layout) for _, cells in top), default=(0, 0))

    title, rows = sheet_rows(content, layout.sheet, score, _LINES_ABOVE_HEADER)
    _, (line, headings) = _find_header([[(",", row) for row in rows[:_LINES_ABOVE_HEADER]]], states, layout)
    headings += [""] * (max(len(cells) for _, cells in rows) - len(headings))
    sheet = _sheet(headings, [row for row in rows if row[0] > line], "", states, layout)
    return replace(
        sheet, notes=[f"The data are those of the sheet {quoted(title)}."] * bool(title) + sheet.notes
    )


def parse_sheet(text: str, states: Sequence[str], layout: Layout) -> Sheet:
    top = text[:_CHARACTERS_TO_HEADER].split("\n", _LINES_ABOVE_HEADER)[:_LINES_ABOVE_HEADER]
    declared = re.match(r'"?sep=(.)', top[0], re.IGNORECASE)
    kinds = (declared[1] if declared and declared[1] != '"' else _SEPARATORS, " ")
    separator, (line, headings) = _find_header((list(_splits(top, kind)) for kind in kinds), states, layout)
    first_line = "".join(top[line : line + 1])
    quoted_name = re.match(r'\s*"[^"]*"([ ;\t,|])\s*[^"\s]', first_line)
    if quoted_name and len(headings) == 1:  # such a header shows no separator
        separator = quoted_name[1]
    rows = list(_rows(text, separator, after=line))
    if has_names := _has_row_names(headings, rows, bool(quoted_name), separator):
        headings = ["", *headings]
    if separator == " ":
        _check_aligned(text.split("\n"), rows, len(headings))
    sheet = _sheet(headings, rows, separator, states, layout)
    note = "The rows have a cell more than the header. The first is taken for the row's name, as in R."
    return replace(sheet, notes=[note] * has_names + sheet.notes)


def _sheet(
    headings: list[str], rows: list[Row], separator: str, states: Sequence[str], layout: Layout
) -> Sheet:
    """A workbook has no separator."""
    columns = header.columns_of(headings, states, layout)
    observed = {state: index for state, index in columns.items() if state != SERIES_COLUMN}
    spare = [index for index in range(len(headings)) if index not in columns.values()]
    named = (
        header.time_columns(headings, layout)
        if layout.time
        else [k for k in spare if header.time_meaning(headings[k])[1]]
    )
    if separator:
        _check_quotes(rows, separator, max(*observed.values(), *named, 0))
    rows, skipped = _body(rows, headings, [*observed.values(), *named], separator)
    places = [f"{'line' if separator else 'row'} {line}" for line, _ in rows]

    @cache
    def texts(index: int) -> list[str]:
        return [_cell(cells, index) for _, cells in rows]

    elsewhere = set().union(*(numbers.proven_marks(texts(index)) for index in [*observed.values(), *named]))

    def values(index: int, role: str = "the time") -> Array:
        mark = layout.mark or numbers.decimal_mark(texts(index), places, elsewhere, separator or ",")
        gaps = layout.missing if index in observed.values() else ()
        cells = zip(texts(index), places, strict=True)
        return np.array(
            [_value(text, mark, place, role) if text not in gaps else math.nan for text, place in cells]
        )

    series = series_numbers(texts(columns[SERIES_COLUMN]) if SERIES_COLUMN in columns else [""] * len(rows))
    times, notes = (
        read_times(Table(headings, texts, values, places), spare, series, layout) if rows else (None, [])
    )
    if skipped:
        notes.append(f"Skipped as no observation: line {listed([str(line) for line in skipped], 5)}.")
    found = {state: values(index, state) for state, index in observed.items()}
    return Sheet(found, times.values if times else None, series, places, notes)


def series_numbers(labels: Sequence[str]) -> Array:
    """A number for each label."""
    known: dict[str, int] = {}
    return np.array([known.setdefault(label, len(known)) for label in filled_down(labels)], dtype=float)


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


def _splits(lines: list[str], separators: str) -> Iterator[tuple[str, Row]]:
    """Each line by each separator. A header on one line is assumed."""
    for (number, line), separator in itertools.product(enumerate(lines, 1), separators):
        bare = re.sub(r"^#(! FIELDS)?", "", line).rstrip()
        if separator == " ":  # a unit in brackets belongs to the heading before it
            bare = re.sub(r"(?<=\w) +(?=[(\[])", "", bare)
        for _, cells in _rows(bare, separator):
            cells += [""] * (len(line) - len(line.rstrip(separator)) if separator == "\t" else 0)
            yield separator, (number, cells)


def _find_header(
    kinds: Iterable[list[tuple[str, Row]]], states: Sequence[str], layout: Layout
) -> tuple[str, Row]:
    """The separator and the line that name the most states, from the first kind of separator that serves."""
    seen = []
    for splits in kinds:
        seen += splits
        worded = [
            split for split in splits if not all(map(_is_value, filter(None, map(numbers.tidy, split[1][1]))))
        ]
        scored = [
            (header.recognised(cells, states, layout), (separator, (line, cells)))
            for separator, (line, cells) in worded
        ]
        (count, others), best = max(scored, key=lambda pair: pair[0], default=((0, 0), ("", (0, []))))
        if count and (count + others > 1 or len(states) == 1 or best[0] == " " or len(best[1][1]) > 1):
            return best
    if not seen:
        raise InputError("the file is empty. Give it a header and a row for each observation.")
    separator, (line, headings) = _above_the_numbers(seen)
    if not any(headings) and not all(
        header.is_position(layout.columns.get(s, "")) or layout.columns.get(s) == NONE for s in states
    ):
        example = " ".join(f"--column {state}={k}" for k, state in enumerate(states[:3], 2))
        raise InputError(
            "no line near the top is a header with the states' names. Add one, such as "
            f"t,{','.join(states[:6])}, or number the columns, as in --time 1 {example}."
        )
    return separator, (line, headings)


def _is_value(text: str) -> bool:
    return is_number(text) or may_be_dates([text])


def _above_the_numbers(splits: list[tuple[str, Row]]) -> tuple[str, Row]:
    """The line above the rows that go on to the last in view, with empty headings if it is none."""
    best: tuple[float, str, Row] = (0, ",", (0, []))
    for separator in dict.fromkeys(separator for separator, _ in splits):
        rows = [row for own, row in splits if own == separator]
        counts = [sum(map(_is_value, filter(None, map(numbers.tidy, cells)))) for _, cells in rows]
        # In 1,5;2,5 commas find fewer whole numbers than semicolons do.
        if (found := sum(counts) * np.mean([count > 0 for count in counts])) > best[0]:
            widths = [len(cells) for (_, cells), count in zip(rows, counts, strict=True) if count]
            width = max(set(widths), key=widths.count)
            first = next(k for k, (_, cells) in enumerate(rows) if counts[k] and len(cells) == width)
            has_header = first and len(rows[first - 1][1]) in (width, width - 1)
            best = found, separator, rows[first - 1] if has_header else (rows[first][0] - 1, [""] * width)
    return best[1:]


def _has_row_names(headings: list[str], rows: list[Row], are_quoted: bool, separator: str) -> bool:
    """R leaves them without a heading. The other reading is a last column without one, or decimal commas."""
    table = [cells for _, cells in rows if not cells[0].startswith("#")]
    if {len(cells) for cells in table} != {len(headings) + 1} or not any(
        cells[-1].strip() for cells in table
    ):
        return False
    labels, seconds = ([numbers.tidy(cells[k]) for cells in table] for k in (0, 1))
    if len(set(labels)) < len(labels) or not headings[0].strip():
        return False
    if header.time_meaning(headings[0])[0]:  # then the cells below it must be the times
        is_rising = (np.diff([numbers.number(text, ".") or 0 for text in seconds]) > 0).all()
        if may_be_dates(labels) or not (are_quoted or is_rising or may_be_dates(seconds)):
            return False
    are_counted = labels == [str(k) for k in range(1, len(table) + 1)]
    has_points = any("." in cell for cells in table for cell in cells)
    return are_quoted or are_counted and (separator != "," or has_points)


def _check_aligned(lines: list[str], rows: list[Row], width: int) -> None:
    """Among spaces an empty cell leaves no trace, and the next would take its place."""
    full = next((lines[line - 1] for line, cells in rows if len(cells) == width and is_number(cells[-1])), "")
    starts = [word.start() for word in re.finditer(r"\S+", full.expandtabs())]
    for line, cells in rows:
        own = lines[line - 1].expandtabs().rstrip()
        if (
            len(cells) < len(starts)
            and "  " in own
            and len(own) > starts[len(cells)]
            and is_number(cells[-1])
        ):
            raise InputError(f"line {line} has an empty cell, and spaces do not show which. Write NA there.")


def _check_quotes(rows: list[Row], separator: str, last_column: int) -> None:
    """A cell may hold several lines, but none that looks like an observation."""
    for line, cells in rows:
        for inner in (part for cell in cells if "\n" in cell for part in cell.split("\n")[1:]):
            if inner.count(separator) >= last_column and re.search(r"\d", inner):
                raise InputError(f"line {line}: a quote opens here and swallows the rows below. Close it.")


def _body(
    rows: list[Row], headings: list[str], numeric: list[int], separator: str
) -> tuple[list[Row], list[int]]:
    """The observations in tidy cells, and the lines of units, totals and footnotes around them."""
    body, skipped, heads = [], [], [numbers.tidy(heading) for heading in headings]
    for line, cells in rows:
        cells = [numbers.tidy(cell) for cell in cells]
        wanted = [_cell(cells, index) for index in numeric]
        if wanted == [heads[i] for i in numeric] or re.match(r"#(?!\w+[/!?])", cells[0]):
            continue
        if cells[0].rstrip(":") in _SUMMARIES:
            skipped.append(line)
        elif any(wanted):
            body.append((line, cells))
        elif len(cells) == 1 < len(headings) and re.search(r"\d[\s,;|]+[-+]?[\d.]+$", cells[0]):
            raise InputError(
                f"line {line} is not split into cells as the header is. Use one separator throughout."
            )

    def is_prose(row: Row) -> bool:
        return not any(re.match(r"[-+(]? ?[.,]?\d(?!/[a-z])", _cell(row[1], index)) for index in numeric)

    def is_preamble(row: Row) -> bool:
        return not any(_is_value(_cell(row[1], index)) for index in numeric) and not any(
            map(is_number, row[1][:1])
        )

    if body and is_prose(body[0]):
        skipped.append(body.pop(0)[0])
    while body and len(skipped) < _LINES_BELOW_HEADER and len(numeric) > 1 and is_preamble(body[0]):
        skipped.append(body.pop(0)[0])
    while body and is_prose(body[-1]):
        skipped.append(body.pop()[0])
    # A header may end in empty cells, which are no room for the far half of a decimal comma.
    width = max(
        (index + 1 for index, heading in enumerate(headings) if heading.strip()), default=len(headings)
    )
    for line, cells in body if separator else ():
        if any(cell[:1].isdigit() for cell in cells[width:]) and (len(cells) > len(heads) or width == 1):
            raise InputError(
                f"line {line} has more cells than the header. If it has decimal commas, separate the cells "
                "with semicolons; otherwise give every column a heading."
            )
    return body, sorted(skipped)


def _cell(cells: list[str], index: int) -> str:
    """A row may end early."""
    return cells[index] if index < len(cells) else ""


def _value(text: str, mark: str, place: str, role: str) -> float:
    value = numbers.number(text, mark) if text else math.nan
    if value is not None:
        return value
    cause = f"lacks the column's decimal mark, '{mark}'" if is_number(text) else "is not a number"
    mark_it = " If it stands for no value, name it with --missing." * (
        role != "the time" and not is_number(text)
    )
    raise InputError(f"{place}: {quoted(text)}, for {role}, {cause}. Correct it, or empty the cell.{mark_it}")
