"""Whether a column holds numbers, seasons or dates, and in which order. Only the whole column can tell."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._fit.data import dates, numbers
from fpsolve._fit.data.dates import Cell, Moments
from fpsolve._fit.data.numbers import is_number
from fpsolve._model.parse.names import quoted

_YEAR = r"(?:1[5-9]|2[01])\d\d"  # where a number might be one
_SEASON = re.compile(r"(\d{4}) ?[-/] ?(\d\d|\d{4})", re.ASCII)
# What passes for a number and may be a date: the forms that a single cell betrays, and the others.
_PLAIN = {rf"{_YEAR}\d{{4}}(\d\d){{0,3}}": "ymd", rf"\d\d?/{_YEAR}": "my", rf"{_YEAR}/\d\d?": "ym"}
_DISGUISED = {
    rf"\d{{3,4}}{_YEAR}": ("dmy", "mdy"),
    rf"{_YEAR}[./,]?[1-4]": ("yq",),
    rf"{_YEAR}(\d\d|[.,]\d\d?)": ("ym", "yw", "ye"),
    rf"{_YEAR}[.,]?\d{{3}}": ("yj",),
    r"\d{6}": ("ymd",),
}
_ENOUGH = 8  # cells, which are not all dates by chance


def may_be_dates(texts: Sequence[str]) -> bool:
    """By a glance at some cells, for a column whose heading does not say so."""
    seen = [text for text in texts[:: len(texts) // 20 + 1] if text] or list(filter(None, texts))[:20]
    return 2 * sum(map(_may_be_date, seen)) > len(seen)


def _may_be_date(text: str) -> bool:
    if _season(text):
        return True
    if is_number(text):
        orders = [order for pattern, order in _PLAIN.items() if re.fullmatch(pattern, text)]
        return any(dates.read([dates.split(text)], order)[1] for order in orders)
    cell = dates.split(text)
    is_full = len(cell.parts) == 3 or any(mark or len(digits) > 3 for digits, mark in cell.parts)
    return is_full and any(dates.read([cell], order)[1] for order in dates.ORDERS)


def _season(text: str) -> int | None:
    """The first year of 1800/1801 or 1800-01."""
    match = _SEASON.fullmatch(text)
    return int(match[1]) if match and f"{int(match[1]) + 1}".endswith(match[2]) else None


class Reader:
    """`is_dated` says that the heading speaks of dates."""

    def __init__(self, texts: Sequence[str], places: Sequence[str], is_dated: bool = False) -> None:
        self._texts, self._places, self._is_dated = texts, places, is_dated
        self._rows = [row for row, text in enumerate(texts) if text]
        self._distinct = list(dict.fromkeys(filter(None, texts)))

    def seasons(self) -> Array | None:
        """The first years, if every cell is a year and the next. A few such as 2001-02 may be months."""
        if not self._distinct or not all(map(_season, self._distinct)):
            return None
        if len(self._distinct) < 4 and self._fitting(("ym",)):
            self._refuse(self._rows[0], ["ym"], "the years of a season, to be written in full")
        return np.array([_season(text) or np.nan for text in self._texts])

    def moments(self, order: str | None = None) -> Moments | None:
        """None for numbers."""
        if order is not None:
            found, row = dates.read(self._cells(order), order)
            if order == "yw" and row < len(self._texts):  # a week 53 may be the epidemiologists'
                found, row = max((found, row), dates.read(self._cells(order), "ye"), key=lambda pair: pair[1])
            if row < len(self._texts):
                raise InputError(
                    f"{self._cell(row)} is no date in the order {order}. Correct it, or the order."
                )
            return found
        first = self._distinct[:: len(self._distinct) // 20 + 1]
        if 2 * sum(map(is_number, first)) >= len(first):
            return self._disguised()
        return self._written_out()

    def _written_out(self) -> Moments:
        sample = dates.split(self._distinct[0]).parts
        marks, has_century = {mark for _, mark in sample}, any(len(digits) > 3 for digits, _ in sample)
        usual = [order for order in dates.ORDERS if marks >= set(order) & set("qwej")]
        if "m" in marks and not has_century:  # 31-Jan-24 begins with its day
            usual.remove("ymd")
        fitting = self._fitting(usual)
        if not fitting:
            self._refuse_misfit(usual)
        (order, found), *others = fitting.items()
        for _, other in others:
            if (differ := (other != found) & ~np.isnat(found)).any():
                self._refuse(int(differ.argmax()), list(fitting))
        if len(order) == 2 and not has_century:
            years = {int(dates.split(text).parts[order.index("y")][0]) for text in self._distinct}
            if marks <= {"", "m"} and ("m" not in marks or years <= set(range(1, 32))):
                self._refuse(self._rows[0], [order], "a day without its year")
        if (
            order == "ym"
            and "m" not in marks
            and self._count(found, "Y") > 1
            and self._minors(found) == {1, 2, 3, 4}
        ):
            self._refuse(self._rows[0], ["ym", "yq"])
        return found

    def _disguised(self) -> Moments | None:
        forms = {pattern: (order,) for pattern, order in _PLAIN.items()} | _DISGUISED
        likely = [
            own for form, own in forms.items() if all(re.fullmatch(form, text) for text in self._distinct)
        ]
        fitting, first = self._fitting([order for own in likely for order in own]), self._distinct[0]
        if "ymd" in fitting and len(first) >= 8:
            return fitting["ymd"]
        ways = list(fitting)[:2], "a number (--time-format number)"
        for order in fitting.keys() & {"ym", "my"} if first.isdigit() or "/" in first else ():
            # Within one year the numbers are evenly spaced too, and 2000/1 to 2000/4 may be quarters.
            if (self._is_dated or self._count(fitting[order], "Y") > 1) and "yq" not in fitting:
                return fitting[order]
            self._refuse(self._rows[0], *ways)
        if any(self._leaps(found, "M" if len(order) == 3 else "Y") for order, found in fitting.items()):
            self._refuse(self._rows[0], *ways)
        # Fractions of one denominator are numbers, whatever it is.
        if may_be_dates(self._texts) and {text.partition("/")[2] or text for text in self._distinct[1:]} - {
            first.partition("/")[2]
        }:
            row = next((row for row in self._rows if not _may_be_date(self._texts[row])), self._rows[0])
            raise InputError(
                f"{self._cell(row)} is no date like the rest of its column. Correct it, or if all are "
                "numbers, give --time-format number."
            )
        return None

    def _leaps(self, moments: Moments, period: str) -> bool:
        """Whether these dates, as numbers, would creep within each month or year and leap to the next."""
        moments = moments[~np.isnat(moments)]
        within = np.unique(moments - moments.astype(f"M8[{period}]"))
        if len(self._distinct) < _ENOUGH or self._count(moments, period) < 2 or len(within) < 3:
            return False
        gaps = np.diff(np.sort([numbers.number(text.replace(",", "."), ".") or 0 for text in self._distinct]))
        return bool(gaps.max() > 3 * gaps.min())  # not so for years in tenths

    def _cells(self, order: str) -> list[Cell | None]:
        texts = self._texts
        if order in ("ym", "yw") and any(
            re.fullmatch(r"\d{4}[.,]0\d", text) for text in self._distinct[:100]
        ):
            texts = [text and text.ljust(7, "0") for text in texts]  # as a number, October is 1871.1
        return [dates.split(text) if text else None for text in texts]

    def _fitting(self, orders: Sequence[str]) -> dict[str, Moments]:
        first = [dates.split(text) for text in self._distinct[:40]]
        likely = [order for order in orders if dates.read(first, order)[1] == len(first)]
        readings = {order: dates.read(self._cells(order), order) for order in likely}
        return {order: found for order, (found, count) in readings.items() if count == len(self._texts)}

    @staticmethod
    def _count(moments: Moments, unit: str) -> int:
        return len(np.unique(moments[~np.isnat(moments)].astype(f"M8[{unit}]")))

    @staticmethod
    def _minors(moments: Moments) -> set[int]:
        return set((moments[~np.isnat(moments)].astype("M8[M]").astype(int) % 12 + 1).tolist())

    def _cell(self, row: int) -> str:
        return f"{self._places[row]}: the time {quoted(self._texts[row])}"

    def _refuse(self, row: int, orders: list[str], other: str = "") -> NoReturn:
        days = (dates.read(self._cells(order), order)[0][row].astype("M8[D]") for order in orders)
        ways = [f"{day} (--time-format {order})" for order, day in zip(orders, days, strict=True)]
        raise InputError(
            f"{self._cell(row)} is ambiguous: it may be {' or '.join(ways + [other] * bool(other))}."
        )

    def _refuse_misfit(self, orders: list[str]) -> NoReturn:
        cells = self._cells("")
        row = max(dates.read(cells, order)[1] for order in orders)
        rarer = "".join(f" It does fit --time-format {order}." for order in self._fitting(("yw", "ye", "yj")))
        raise InputError(
            f"{self._cell(row)} is no full "
            f"date{', in the order of those above' * (row > self._rows[0])}.{rarer} Write times as numbers "
            "in the model's unit, or dates as 2024-01-31, or name another column with --time."
        )
