"""Which column of a table holds which state, and which headings speak of time."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from contextlib import suppress

from fpsolve._errors import InputError
from fpsolve._fit.data.layout import NONE, Layout
from fpsolve._model.parse import names
from fpsolve._model.parse.names import listed, printable, quoted

SERIES_COLUMN = "the series"  # no state can have this name
# Without those that as often mean something else, such as period, tag and hr.
_TIME_WORDS = {
    "time": "time times zeit temps tiempo timepoint elapsed mjd",
    "date": "date dates datetime timestamp datum fecha yearmonth yearweek yearquarter yyyymm yyyymmdd",
    "year": "year years yr yrs yyyy jahr année annee año anno",
    "quarter": "quarter quarters qtr quartal trimestre",
    "month": "month months monat mois",
    "week": "week weeks wk woche semaine semana",
    "day": "day days doy yday dayofyear jour día",
    "hour": "hour hours hrs stunde heure hora",
    "minute": "minute minutes",
    "second": "second seconds",
    "generation": "generation generations",
}
_MEANINGS = {word: meaning for meaning, words in _TIME_WORDS.items() for word in words.split()}
_BESIDE_A_YEAR = {"yy": "year", "mo": "month", "mon": "month", "mm": "month", "dd": "day", "dy": "day"}
_BESIDE_A_YEAR |= {
    "hh": "hour",
    "hr": "hour",
    "mn": "minute",
    "min": "minute",
    "ss": "second",
    "sec": "second",
}


def _bare(heading: str) -> str:
    """The name in a heading such as `# x(t) [mg]`."""
    text = printable(heading[:200]).strip().lstrip("#").strip("\"' ")
    return re.split(r"(?<=.)[(\[]", text)[0].strip()


def time_meaning(heading: str) -> tuple[str, bool]:
    """What a heading such as `Year` or `time_d` says of time, if anything, and whether it says so plainly."""
    bare = _bare(heading)
    if bare in ("t", "T"):
        return "time", bare == "t"
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower())
    if (whole := "".join(words)) in _MEANINGS:
        return _MEANINGS[whole], True
    meanings = [_MEANINGS.get(word, "") for word in words]
    if "per" in words or not words:
        return "", False
    if "date" in meanings:
        return "date", False
    if words[0] == "t" or "time" in (meanings[0], meanings[-1]) or is_age(heading):
        return "time", False
    is_count = {"since", "after", "of", "elapsed", "decimal", "number", "no", "index", "study"} & set(words)
    return (meanings[0] or meanings[-1]) if is_count else "", False


def is_age(heading: str) -> bool:
    """As in `Age (yr BP)` or `Time (ka)`, which count back from the present."""
    return bool(
        re.search(
            r"(?i:(age|years?|yrs?|time|ka)\W*_?(bp|b2k|ago|before present)\b)|[(\[_ ](ka|Ma)\b", heading
        )
    )


def part_meanings(headings: Sequence[str]) -> list[str]:
    """Of headings that may be the parts of one date, as in `YY MM DD hh mm`."""
    meanings, has_year = [], any(time_meaning(h)[0] == "year" or _bare(h).lower() == "yy" for h in headings)
    for heading in headings:
        short = _BESIDE_A_YEAR.get(_bare(heading).lower(), "") * has_year
        meanings.append(
            time_meaning(heading)[0] or ("minute" if short == "month" and "hour" in meanings else short)
        )
    return meanings


def time_unit(heading: str) -> str:
    """The unit that a heading names, as in `Year`, `time (d)` or `time_hours`."""
    if bracketed := re.search(r".[(\[]([^)\]]{1,20})[)\]]", heading):
        return printable(bracketed[1])
    meanings = (_MEANINGS.get(word, "time") for word in re.findall(r"[^\W_]+", heading.lower()))
    return next((f"{meaning}s" for meaning in meanings if meaning not in ("time", "date")), "")


def option(heading: str, index: int) -> str:
    """A column as the command takes it."""
    return (
        shlex.quote(heading.strip())
        if heading.strip() and heading.isprintable() and len(heading) < 60
        else str(index + 1)
    )


def find(column: str, headings: Sequence[str], flag: str) -> int | None:
    """The column that the user names, or None for `none`. The nearest spelling counts."""
    for spelling in (str.strip, lambda text: text.strip().casefold(), lambda text: _bare(text).casefold()):
        found = [index for index, heading in enumerate(headings) if spelling(heading) == spelling(column)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{flag}: {quoted(column)} heads several columns. Give the number of one, such as "
                f"{found[0] + 1}."
            )
    if column.lower() == NONE:
        return None
    if is_position(column) and int(column) <= len(headings):
        return int(column) - 1
    hint = names.suggestion(column, [heading for heading in headings if heading.strip()])
    raise InputError(
        f"{flag}: there is no column {quoted(column)}.{hint} The {len(headings)} columns are "
        f"{listed([heading or str(k) for k, heading in enumerate(headings, 1)], 20)}."
    )


def is_position(column: str) -> bool:
    return bool(re.fullmatch(r"[1-9][0-9]{0,3}", column))


def time_columns(headings: Sequence[str], layout: Layout) -> list[int]:
    """Those that --time names. A comma parts two, unless it is in a heading."""
    columns = []
    for given in layout.time:
        parts = [given] if given.strip() in map(str.strip, headings) else given.split(",")
        columns += [find(part.strip(), headings, "--time") for part in parts]
    return [index for index in columns if index is not None]


def _readings(heading: str, states: Sequence[str]) -> tuple[int, list[str]]:
    """What a heading may stand for, and how loosely: 0 to the letter, 1 without a unit, 2 in another case."""
    bare = _bare(heading)
    looseness = int(bare != heading.strip())
    spellings = (bare, names.without_time(bare))
    for spelling in spellings:
        if state := names.resolve(spelling, states):
            return looseness, [state]
    if bare != "t" and (
        alike := [state for state in states if state.casefold() in map(str.casefold, spellings)]
    ):
        return 2, alike
    return looseness, [SERIES_COLUMN] * (bare.lower() in ("series", "path"))


def recognised(headings: Sequence[str], states: Sequence[str], layout: Layout) -> tuple[int, int]:
    """Were these cells a header: how many states and named columns they hold, and times and series."""
    unnamed = [state for state in states if state not in layout.columns]
    roles = {role for heading in set(headings) for role in _readings(heading, unnamed)[1]}
    for column in {*layout.columns.values(), *(part for given in layout.time for part in given.split(","))}:
        with suppress(InputError):
            if not is_position(column) and find(column, headings, "") is not None:
                roles.add(f"={column}")
    return len(roles - {SERIES_COLUMN}), (SERIES_COLUMN in roles) + any(
        time_meaning(h)[0] for h in set(headings)
    )


def columns_of(headings: Sequence[str], states: Sequence[str], layout: Layout) -> dict[str, int]:
    """The index of each observed state's column, and of the series' if it is there."""
    given = {state: find(column, headings, "--column") for state, column in layout.columns.items()}
    if layout.series is not None:
        given[SERIES_COLUMN] = find(layout.series, headings, "--series")
    taken = [*(index for index in given.values() if index is not None), *time_columns(headings, layout)]
    for index in {index for index in taken if taken.count(index) > 1}:
        raise InputError(
            f"the column {quoted(headings[index] or index + 1)} is named twice. Give it one meaning."
        )
    claims: dict[str, list[tuple[int, int]]] = {}
    for index, heading in enumerate(headings):
        looseness, roles = _readings(heading, states)
        if len(roles := [role for role in roles if role not in given and index not in taken]) > 1:
            raise InputError(
                f"the heading {quoted(heading)} may mean {listed(roles)}. Say which, with --column."
            )
        for role in roles:
            claims.setdefault(role, []).append((looseness, index))
    columns = {role: index for role, index in given.items() if index is not None}
    for role, rivals in claims.items():
        (looseness, columns[role]), *others = sorted(rivals)
        if others and others[0][0] == looseness:
            flag = "--series " if role == SERIES_COLUMN else f"--column {role}="
            raise InputError(
                f"the columns {quoted(headings[columns[role]])} and {quoted(headings[others[0][1]])} "
                f"both stand for {role}. Choose one, as in {flag}{columns[role] + 1}."
            )
    for state in (state for state in states if state not in columns and state not in given):
        spare = [
            k
            for k, heading in enumerate(headings)
            if k not in [*columns.values(), *taken] and heading.strip()
        ]
        likely = [k for k in spare if not time_meaning(headings[k])[0]]
        left = f" The columns left over are {listed([headings[k] for k in spare])}." * bool(spare)
        example = option(headings[likely[-1]], likely[-1]) if likely else "COLUMN"
        never = f", or --column {state}=none if it was never observed" * (len(states) > 1)
        raise InputError(
            f"no column is headed {quoted(state)}.{left} Name its column, as in --column "
            f"{state}={example}{never}."
        )
    if not columns.keys() & set(states):
        raise InputError("--column: no state is observed. Name the column of one.")
    return columns
