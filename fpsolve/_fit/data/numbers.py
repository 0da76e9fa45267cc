"""Cells of a spreadsheet as numbers, whatever its locale."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

from fpsolve._errors import InputError
from fpsolve._model.parse.names import quoted

MARKS = {"point": ".", "comma": ","}
_MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "#nv",
    "n.a.",
    "nan",
    "nat",
    "<na>",
    "null",
    "none",
    "missing",
    "-",
    "--",
    "?",
    ".",
}
_DASHES = str.maketrans("−–—‐‑⁄", "-----/")
# Only a separator of thousands or a decimal mark can make sense of these.
_TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def tidy(cell: str) -> str:
    """One spelling of a cell. The empty string is a missing value."""
    if not cell.isascii():
        cell = re.sub("[⁰¹²³⁴-⁹⁻]+", r"^\g<0>", cell)  # or 10² would become 102
        cell = re.sub(r"(?<=\d)(?=[¼-¾⅐-⅞])", "+", cell)
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES)
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf")
    text = cell.strip().lower().removeprefix("=").strip("\"' \t\n")
    return "" if text in _MISSING else text


def _number_pattern(mark: str) -> re.Pattern[str]:
    other = "," if mark == "." else "."
    whole = rf"\d*|[1-9]\d{{0,2}}(?P<group>[ '’{other}])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(
        rf"(?P<sign>[-+]?) ?[$€£]?(?P<whole>{whole})(?:[{mark}](?P<part>\d*))?"
        r"(?:(?:e|d(?=[-+])| ?[×x*·] ?10\^)(?P<power>[-+]?\d{1,4}))?"
        r"(?: ?(?P<percent>%)|/(?P<divisor>[1-9]\d{0,15}))?",
        re.ASCII,
    )


_NUMBERS = {mark: _number_pattern(mark) for mark in MARKS.values()}


def number(text: str, mark: str) -> float | None:
    """The value of a tidy cell with this decimal mark, or None if it has none."""
    if text[:1] == "(" and text[-1:] == ")":  # an accountant's minus
        text = f"-{text[1:-1]}"
    match = _NUMBERS[mark].fullmatch(text) if len(text) < 400 else None
    if not match or not (match["whole"] or match["part"]):
        return None
    whole = match["whole"].replace(match["group"] or " ", "")
    power = int(match["power"] or 0) - 2 * bool(match["percent"])
    value = float(f"{match['sign']}{whole}.{match['part'] or 0}e{power}") / int(match["divisor"] or 1)
    return value if math.isfinite(value) else None


def is_number(text: str) -> bool:
    return any(number(text, mark) is not None for mark in MARKS.values())


def proven_marks(texts: Iterable[str]) -> set[str]:
    """The decimal mark that the first telling cell needs: a set of one, or none."""
    for text in texts:
        if ("." in text or "," in text) and not _TWO_READINGS.fullmatch(text):
            marks = {mark for mark in _NUMBERS if number(text, mark) is not None}
            if len(marks) == 1:
                return marks
    return set()


def decimal_mark(texts: Sequence[str], places: Sequence[str], elsewhere: set[str], separator: str) -> str:
    """A column's decimal mark, from its own cells or else from the other columns."""
    proven = proven_marks(texts) or elsewhere
    if len(proven) == 1:
        return next(iter(proven))
    # Among whole numbers such as 987, the point in 1.023 may well separate thousands.
    points_are_safe = separator == "," or (
        separator != ";" and not any(re.fullmatch(r"\d{3}", t) for t in texts)
    )
    for text, place in zip(texts, places, strict=True):
        if _TWO_READINGS.fullmatch(text) and ("," in text or not points_are_safe):
            raise InputError(
                f"{place}: {quoted(text)} is ambiguous, since its mark may be decimal or may separate "
                "thousands. Say which is the decimal mark, with --decimal point or --decimal comma."
            )
    return "."
