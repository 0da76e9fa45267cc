r"""LaTeX in quotes, where TOML and Python take the \n of \nu for a line end, and the \t of \tau for a tab."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from fpsolve._errors import InputError
from fpsolve._model.parse import names
from fpsolve._model.parse.names import quoted
from fpsolve._model.parse.notations.latex import COMMANDS, SYMBOLS

_LETTERS = dict(zip("\a\b\t\n\v\f\r", "abtnvfr", strict=True))
_ESCAPE = re.compile(
    r"\\(?:u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|[\\\"]|[ \t]*\n"
    r"|(?P<word>[A-Za-z]+)(?P<index>(?:_\{\w+\}|\w)*)|(?P<sign>))"
)
_CONTROL = re.compile(r"([\a\b\t\n\v\f\r])([A-Za-z]+)((?:_\{\w+\}|\w)*)")


def declared(tables: Mapping[str, Any]) -> set[str]:
    found = [
        table
        for key, table in tables.items()
        if key.strip().lower() in ("parameters", "definitions", "start")
    ]
    return {names.normalised(str(name)) for table in found if isinstance(table, Mapping) for name in table}


def _is_known(written: str, known: Collection[str]) -> bool:
    return any(names.resolve(spelling, known) for spelling in (written, names.without_time(written)))


def _is_latex(word: str, index: str, known: Collection[str]) -> bool:
    """Whether the command makes sense, or else the rest of it after a control character would not."""
    makes_sense = word in SYMBOLS and _is_known(SYMBOLS[word] + index, known)
    return word in COMMANDS and (makes_sense or not _is_known(word[1:] + index, known))


def in_toml(string: str, known: Collection[str]) -> str:
    """A string of TOML, with the backslashes of LaTeX doubled."""

    def is_invalid(match: re.Match[str]) -> bool:
        return match["sign"] is not None or (match["word"] or "n")[0] not in "btnfr"

    is_literal = any(map(is_invalid, _ESCAPE.finditer(string)))  # as in a path of Windows

    def doubled(match: re.Match[str]) -> str:
        word = match["word"] or ""
        is_kept = (
            is_invalid(match) or len(word) > 1 and (is_literal or _is_latex(word, match["index"], known))
        )
        return "\\" * is_kept + match[0]

    return _ESCAPE.sub(doubled, string)


def in_python(tables: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Python's strings do not say whether a line end was typed as one, so what is ambiguous is refused."""
    chosen = {key: table for key, table in tables.items() if key.lower() not in ("title", "mesh")}
    formulas = " ".join(_strings(chosen))

    def restored(match: re.Match[str]) -> str:
        word, index = _LETTERS[match[1]] + match[2], match[3]
        has_more = "\\" in match.string  # so it is LaTeX, and means nothing otherwise
        if not _is_latex(word, index, () if has_more else known):
            return match[0]
        if has_more or match[1] in "\a\b" or not _is_known(match[2] + index, known):
            return f"\\{word}{index}"
        if match[1] == "\n" and re.search(
            rf"(?<!\w)({word}|{SYMBOLS[word]}){re.escape(index)}(?!\w)", formulas
        ):
            return match[0]  # the name is spelt without a backslash elsewhere
        raise InputError(
            f"{quoted(match.string)} has a control character before {quoted(match[2] + index)}, which is "
            "also what "
            f"Python makes of \\{word}. For that write {word}{index}, or a raw string; otherwise put a "
            "space there."
        )

    return {**tables, **_mapped(chosen, lambda text: _CONTROL.sub(restored, text))}


def _strings(entry: Any) -> Iterator[str]:
    if isinstance(entry, str):
        yield entry
    for part in (
        entry.values() if isinstance(entry, Mapping) else entry if isinstance(entry, list | tuple) else ()
    ):
        yield from _strings(part)


def _mapped(entry: Any, change: Callable[[str], str]) -> Any:
    if isinstance(entry, Mapping):
        return {key: _mapped(part, change) for key, part in entry.items()}
    if isinstance(entry, list | tuple):
        return [_mapped(part, change) for part in entry]
    return change(entry) if isinstance(entry, str) else entry
