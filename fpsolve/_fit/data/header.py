"""Which column of a table holds which state."""

from __future__ import annotations

import re
from collections.abc import Sequence

from fpsolve._errors import InputError
from fpsolve._model.parse import names
from fpsolve._model.parse.names import listed, quoted

# No state can have these names.
TIME_COLUMN, SERIES_COLUMN = "the time", "the series"
_ROLES = {"t": TIME_COLUMN, "time": TIME_COLUMN, "series": SERIES_COLUMN, "path": SERIES_COLUMN}
_TIME_LIKE = re.compile(
    r"(date|datetime|timestamp|year|month|week|day|hour|minute|second|generation|zeit|temps|tiempo)s?"
    r"|times|(t|time)[_ /.,-].*|.*[_ ]time"
)


def _bare(heading: str) -> str:
    """The name in a heading such as `# x(t) [mg]`."""
    text = "".join(c if c.isprintable() else " " for c in heading[:200]).strip().lstrip("#").strip("\"' ")
    return re.split(r"(?<=.)[(\[]", text)[0].strip()


def _readings(heading: str, states: Sequence[str]) -> tuple[int, list[str]]:
    """What a heading may stand for, and how loosely: 0 to the letter, 1 without a unit, 2 in another case."""
    bare = _bare(heading)
    looseness = int(bare != heading.strip())
    spellings = (bare, names.without_time(bare))
    for spelling in spellings:
        if state := names.resolve(spelling, states):
            return looseness, [state]
    if bare == "t":
        return looseness, [TIME_COLUMN]
    if alike := [state for state in states if state.casefold() in map(str.casefold, spellings)]:
        return 2, alike
    return looseness, [_ROLES[bare.lower()]] if bare.lower() in _ROLES else []


def recognised(headings: Sequence[str], states: Sequence[str]) -> int:
    """How many different things these cells name, were they a header."""
    return len({role for heading in set(headings) for role in _readings(heading, states)[1]})


def columns_of(headings: Sequence[str], states: Sequence[str]) -> dict[str, int]:
    """The index of each state's column, and of the time's and the series' if they are there."""
    claims: dict[str, list[tuple[int, int]]] = {}
    for index, heading in enumerate(headings):
        looseness, roles = _readings(heading, states)
        if len(roles) > 1:
            raise InputError(
                f"the heading {quoted(heading)} may mean {listed(roles)}. Spell it as one of them."
            )
        for role in roles:
            claims.setdefault(role, []).append((looseness, index))
    columns = {}
    for role, rivals in claims.items():
        (looseness, columns[role]), *others = sorted(rivals)
        if others and (others[0][0] == looseness or role == TIME_COLUMN):
            raise InputError(
                f"the columns {quoted(headings[columns[role]])} and {quoted(headings[others[0][1]])} "
                f"both stand for {role}. Rename or remove one."
            )
    spare = [_bare(heading) for index, heading in enumerate(headings) if index not in columns.values()]
    _check_complete(columns, states, spare)
    return columns


def _check_complete(columns: dict[str, int], states: Sequence[str], spare: list[str]) -> None:
    for state in states:
        if state not in columns:
            others = f" The columns left over are {listed(spare)}." if any(spare) else ""
            raise InputError(
                f"no column is headed {quoted(state)}.{others} Head each state's column with its name, "
                "and give a state that was never observed an empty column."
            )
    for heading in spare if TIME_COLUMN not in columns else ():
        if _TIME_LIKE.fullmatch(heading.lower()):
            raise InputError(
                f"the column {quoted(heading)} may hold times, which makes the file ambiguous. "
                "For a time series head it 't'; for independent draws remove it."
            )
