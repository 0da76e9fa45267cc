"""The layout of a problem: its tables and keys, checked and put into one spelling."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from fpsolve._errors import InputError
from fpsolve._model.parse import limits, names
from fpsolve._model.parse.names import blame, quoted
from fpsolve._model.parse.notations.parts import refuse_parts
from fpsolve._model.parse.printing import formula_text
from fpsolve._model.parse.text import DERIVATIVE

_DECLARING = ("parameters", "definitions", "start")
_TABLES = (
    *("parameters", "definitions", "equations", "events", "jumps", "start", "periodic", "history"),
    *("exits", "walls", "observables", "lyapunov"),
)
KEYS = ("title", "calculus", *_TABLES, "mesh")
Tables = dict[str, Any]


def keyed(table: Any, known: Collection[str]) -> dict[str, Any]:
    """A table of fixed keys, which may come in any letter case."""

    def spelling(key: str) -> str:
        if key.strip().lower() not in known:
            hint = names.suggestion(key, known) or f" The keys here are {names.listed(known, 20)}."
            raise InputError(f"the key {quoted(key)} is unknown.{hint}")
        return key.strip().lower()

    return _respelt(table, spelling)


def _respelt(table: Any, spelling: Callable[[str], str]) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{quoted(table)} is not a table. Give name = value pairs.")
    if len(table) > limits.ENTRIES:
        raise InputError(f"the table is past the limit of {limits.ENTRIES:,} entries. Use a smaller model.")
    result = {}
    for key, value in table.items():
        name = spelling(str(key))
        if name in result:
            raise InputError(f"{quoted(name)} is given twice. Remove one.")
        result[name] = value
    return result


def label(key: str) -> str:
    """The name of an exit, a wall, an event, a jump or an observable: any one line of text."""
    if not key.strip() or not key.isprintable() or len(key) > 200:
        raise InputError(f"{quoted(key)} cannot serve as a name. Use one short line of text.")
    return key.strip()


def normalise(raw: Mapping[str, Any]) -> Tables:
    """Every table present, every name in one spelling, and every formula as text."""
    if not raw:
        raise InputError("the problem is empty. Give [equations] and [start]; `fpsolve examples` has models.")
    refuse_parts(raw)
    for key, value in raw.items():
        if isinstance(value, str) and key.startswith("d") and re.search("d[tWB]", value):
            raise InputError(f"{quoted(key)} is in no table. Put a line [equations] above it.")
    given = keyed(raw, KEYS)
    tables: Tables = {
        "title": str(given.get("title", "")),
        "calculus": _calculus(given.get("calculus", "ito")),
    }
    for table in sorted(_TABLES, key=lambda name: name not in _DECLARING):
        with blame(f"[{table}]"):
            entries = _respelt(given.get(table, {}), _spelling(table, tables))
        tables[table] = {}
        for key, value in entries.items():
            with blame(f"[{table}] {key}"):
                _check_placed(key, value)
                tables[table][key] = _ENTRIES.get(table, _formula)(value, tables)
        if table == "start":
            _check_declarations(tables)
    _check_complete(tables)
    for table in ("jumps", "periodic") if given.get("mesh") is not None else ():
        if tables[table]:
            raise InputError(
                f"[mesh]: a mesh cannot go with [{table}]. Give the domain by [exits] and [walls]."
            )
    if given.get("mesh") is not None and (tables["exits"] or tables["walls"]):
        raise InputError(
            "[mesh]: a mesh takes the place of [exits] and [walls]. "
            "Remove those tables, and list the mesh's groups under [mesh] as exits = [...] and walls = [...]."
        )
    return {key: tables[key] for key in KEYS[:-1]} | {"mesh": given.get("mesh")}


def _calculus(word: Any) -> str:
    plain = str(word).strip().lower().replace("ô", "o").replace("ō", "o")
    if plain not in ("ito", "stratonovich"):
        raise InputError(f'calculus: {quoted(word)} is unknown. Write "ito" or "stratonovich".')
    return plain


def _check_placed(key: str, value: Any) -> None:
    pattern = {"calculus": "(it|strat).*", "title": "[a-z][^<>*/^+]{3,}"}.get(key.lower())
    if pattern and re.fullmatch(pattern, str(value).lower()):
        raise InputError("this key belongs at the top of the file. Move it above the first [table].")
    if isinstance(value, list) and any(re.search("[<>≤≥]", str(item)) for item in value):
        raise InputError("a list is no condition. Join its parts with 'or', or give each a name of its own.")


def _spelling(table: str, tables: Tables) -> Callable[[str], str]:
    if table in _DECLARING:
        return names.checked_name
    if table == "equations":
        return lambda key: "d" + _state(key, tables, prefix="d")
    return (lambda key: _state(key, tables)) if table in ("history", "periodic") else label


def _state(key: str, tables: Tables, prefix: str = "") -> str:
    known = tables["start"]
    rest = key.strip().removeprefix(prefix)
    state = names.resolve(rest, known) or names.resolve(names.without_time(rest), known)
    if state and key.strip().startswith(prefix):
        return state
    if prefix and "/dt" in key:
        raise InputError(f"the key {quoted(key)} is a derivative. {DERIVATIVE}")
    form = "d followed by a state" if prefix else "a state"
    hint = f" Did you mean 'd{state}'?" if state else names.suggestion(key, [prefix + name for name in known])
    raise InputError(
        f"the key {quoted(key)} is not {form}.{hint} "
        f"The states are those in [start] ({names.listed(known)}); add a new one there."
    )


def _event(entry: Any, tables: Tables) -> dict[str, Any]:
    event = keyed(entry, ("rate", "change"))
    if len(event) < 2 or not event["change"]:
        raise InputError('an event needs a rate and a change, as in { rate = "b*n", change = { n = 1 } }.')
    with blame("change"):
        change = _respelt(event["change"], lambda key: _state(key, tables))
    return {"rate": formula_text(event["rate"]), "change": {k: formula_text(v) for k, v in change.items()}}


def _formula(entry: Any, tables: Tables) -> str:
    return formula_text(entry)


def _exit(entry: Any, tables: Tables) -> str | dict[str, str]:
    if not isinstance(entry, Mapping):
        return formula_text(entry)
    if not (given := keyed(entry, ("rate",))):
        raise InputError('an exit needs a condition or a rate, as in "x <= 0" or { rate = "0.1*x" }.')
    return {"rate": formula_text(given["rate"])}


def _jump(entry: Any, tables: Tables) -> dict[str, Any]:
    if isinstance(entry, Mapping) and "change" in entry:
        raise InputError('a jump names where it goes. In place of `change`, write to = { n = "n + 1" }.')
    jump = keyed(entry, ("rate", "when", "to"))
    if not (target := jump.pop("to", None)) or len(jump) != 1:
        raise InputError(
            "a jump needs `to`, and either `rate` or `when`, as in "
            '{ rate = "0.2", to = { x = "x/2" } } or { when = "x >= 1", to = { x = 0 } }.'
        )
    with blame("to"):
        to = {k: formula_text(v) for k, v in _respelt(target, lambda key: _state(key, tables)).items()}
    return {key: formula_text(cause) for key, cause in jump.items()} | {"to": to}


def _interval(entry: Any, tables: Tables) -> list[str]:
    if not isinstance(entry, list | tuple) or len(entry) != 2:
        raise InputError(f'{quoted(entry)} is not an interval. Give both ends, as in [0, "2*pi"].')
    return [formula_text(end) for end in entry]


_ENTRIES: dict[str, Callable[[Any, Tables], Any]] = {
    "events": _event,
    "exits": _exit,
    "jumps": _jump,
    "periodic": _interval,
}


def _check_declarations(tables: Tables) -> None:
    if not tables["start"]:
        raise InputError("[start] is missing or empty. Give each state its first value, as in x = 0.5.")
    if len(tables["start"]) > limits.STATES:
        raise InputError(f"[start] is past the limit of {limits.STATES} states. Use a smaller model.")
    seen: dict[str, str] = {}
    for table in _DECLARING:
        for name in tables[table]:
            if seen.setdefault(name, table) != table:
                raise InputError(f"[{table}] {name}: the name is in [{seen[name]}] too. Rename one.")


def _check_complete(tables: Tables) -> None:
    if sum(len(str(entry)) for table in _TABLES for entry in tables[table].values()) > limits.PROBLEM_LENGTH:
        raise InputError(
            f"the formulas together pass the limit of {limits.PROBLEM_LENGTH:,} characters. "
            "Write what they share once, in [definitions]."
        )
    if not tables["equations"] and not tables["events"] and not tables["jumps"]:
        raise InputError('there are no [equations], [events] or [jumps]. Add some, as in dx = "-x*dt + dW".')
    changed = {state for event in tables["events"].values() for state in event["change"]}
    jumping = {state for jump in tables["jumps"].values() for state in jump["to"]}
    for state in tables["start"]:
        if state not in changed | jumping and f"d{state}" not in tables["equations"]:
            raise InputError(
                f"[start] {state}: this state has no equation or event, and no jump changes it. "
                f"Add d{state} to [equations], or move a constant to [parameters]."
            )
    for name in tables["jumps"].keys() & {*tables["exits"], *tables["walls"], *tables["events"]}:
        raise InputError(f"[jumps] {name}: an exit, a wall or an event has the same name. Rename one.")
    for name in tables["exits"].keys() & tables["walls"].keys():
        raise InputError(f"[walls] {name}: an exit has the same name. Rename one.")
