"""A sheet of an Excel workbook as rows of text."""

from __future__ import annotations

import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fpsolve._errors import InputError
from fpsolve._model.parse.names import listed, quoted

type Row = tuple[int, list[str]]  # the number of its line, and its cells

_UNPACKED_BYTES, _COLUMNS = 500_000_000, 1000


def cell_text(value: Any) -> str:
    """As a tidy CSV file would have it, with a decimal point."""
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, datetime.datetime) and str(value).endswith(" 00:00:00"):
        return str(value)[:10]
    if isinstance(value, datetime.timedelta | np.timedelta64):
        seconds = float(np.timedelta64(value, "us") / np.timedelta64(1, "s"))
        return (
            f"{seconds // 3600:.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:09.6f}"
            if seconds >= 0
            else str(value)
        )
    return "" if value is None else str(value)


def sheet_rows(
    content: bytes, wanted: str | None, score: Callable[[list[Row]], Any], top: int
) -> tuple[str, list[Row]]:
    """The title and the rows of the `wanted` sheet, or else of the one whose `top` rows score best.

    A formula gives the value that was saved with it.
    """
    import openpyxl

    try:
        if (
            sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > _UNPACKED_BYTES
        ):
            raise InputError(
                f"the workbook unpacks past the limit of {_UNPACKED_BYTES:,} bytes. Thin the data out."
            )
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which do not matter here
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if wanted is None:
                scores = {title: score(list(_rows(sheet, top))) for title, sheet in sheets.items()}
                best = [title for title in sheets if scores[title] == max(scores.values())]
                if len(best) > 1 and any(scores[best[0]]):
                    raise InputError(
                        f"the sheets {listed(best)} may each hold the data. Choose one with --sheet."
                    )
                wanted = best[0]
            title = _title(wanted, list(sheets))
            return title if len(sheets) > 1 else "", list(_rows(sheets[title]))
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever it trips over
        raise InputError(
            f"this is an archive, but cannot be read as an .xlsx workbook ({quoted(error)}). "
            "Unpack it, or save the sheet as .xlsx or CSV."
        ) from None


def _title(wanted: str, titles: list[str]) -> str:
    by_number = {str(k): title for k, title in enumerate(titles, 1)}
    known = by_number | {title.casefold(): title for title in titles}
    if wanted.casefold() not in known:
        raise InputError(f"--sheet: there is no sheet {quoted(wanted)}. The sheets are {listed(titles)}.")
    return known[wanted.casefold()]


def _rows(sheet: Any, most: int | None = None) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs save a wrong size, which would cut rows off
    for number, values in enumerate(itertools.islice(sheet.iter_rows(values_only=True), most), 1):
        cells = [cell_text(value) for value in values[:_COLUMNS]]
        if any(map(str.strip, cells)):
            yield number, cells
