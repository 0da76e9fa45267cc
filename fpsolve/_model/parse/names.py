"""Users' names: their spellings, and what was probably meant by an unknown one."""

from __future__ import annotations

import difflib
import functools
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

from fpsolve._errors import InputError

RESERVED = ("t", "dt", "and", "or", "not")
# The names of the parts of a boundary that are no exit or wall. They are blank, which users' never are.
TRUNCATION_NAME, NATURAL_NAME = "", " "


@contextmanager
def blame(where: str | None) -> Iterator[None]:
    """Put the place, such as a file or a key, before the message of a refusal."""
    try:
        yield
    except InputError as error:
        if not where:
            raise
        raise InputError(f"{where}: {error}") from None


def printable(text: str) -> str:
    """The text without control characters, which a terminal would obey and XML forbids."""
    return "".join(c if c.isprintable() else " " for c in text)


def quoted(text: object, width: int = 80) -> str:
    """Users' text for a message: short, and free of control characters."""
    plain = str(text)
    plain = plain if len(plain) <= width else plain[: width - 3] + "..."
    return f"'{printable(plain)}'"


def normalised(name: str) -> str:
    """One spelling for what looks alike: x₁ is x1, x_{1} is x_1, and the micro sign is mu."""
    return re.sub(r"_\{(\w+)\}", r"_\1", unicodedata.normalize("NFKC", name.strip()))


def checked_name(name: str) -> str:
    """The normalised name of a state, a parameter or a definition."""
    plain = normalised(name)
    if not plain.isidentifier() or re.search(r"[^\w\u0300-\u036f]", plain) or _has_exponent(name):
        raise InputError(f"{quoted(name)} is not a name. Use a letter, then letters, digits or '_'.")
    if plain in RESERVED:
        raise InputError(f"the name '{plain}' is reserved. Choose another.")
    return plain


def _has_exponent(name: str) -> bool:
    return any(unicodedata.decomposition(letter).startswith("<super>") for letter in name)


def _spelt_out(letter: str) -> str:
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if not match:
        return letter
    word = match[2].lower().replace("lamda", "lambda")
    return word if match[1] == "SMALL" else word.capitalize()


@functools.lru_cache(maxsize=50_000)
def _skeleton(name: str) -> str:
    return "".join(map(_spelt_out, normalised(name))).replace("_", "")


def resolve(written: str, known: Collection[str]) -> str | None:
    """The known name that `written` spells. Text from a paper may have σ₁ for sigma1 or sigma_1."""
    name = normalised(written)
    if name in known:
        return name
    pasted = not written.isascii() or "{" in written
    if not pasted and "".join(known).isascii():
        return None
    skeleton = _skeleton(name)
    alike = [other for other in known if (pasted or not other.isascii()) and _skeleton(other) == skeleton]
    return alike[0] if len(alike) == 1 else None


def without_time(name: str) -> str:
    """X for X_t, Xₜ or X(t)."""
    return re.sub(r"(?<=.)(_t|_\{t\}|ₜ|\(t\))$", "", name)


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence with the nearest known name, or nothing."""
    folded = {_skeleton(other).lower(): other for other in known}
    close = difflib.get_close_matches(_skeleton(name[:100]).lower(), folded, n=1, cutoff=0.65)
    return f" Did you mean {quoted(folded[close[0]])}?" if close else ""


def as_product(name: str, known: Collection[str]) -> list[str] | None:
    """The known names that, run together, give `name`."""
    splits: dict[int, list[str]] = {0: []}
    for end in range(1, min(len(name), 24) + 1):
        for begin in sorted(splits):
            if found := resolve(name[begin:end], known):
                splits[end] = [*splits[begin], found]
                break
    return splits.get(len(name))


def listed(names: Collection[str], most: int = 12, width: int = 30) -> str:
    shown = [quoted(name, width)[1:-1] for name in list(names)[:most]]
    return ", ".join(shown) + (", ..." if len(names) > most else "")


def in_words(names: Sequence[str]) -> str:
    """x, y and z."""
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def point_text(point: Iterable[float], states: Sequence[str] = (), digits: int = 6) -> str:
    """(1, 2), or with the states' names, x = 1, y = 2."""
    values = [f"{value + 0.0:.{digits}g}" for value in point]  # adding zero turns -0 into 0
    if not states:
        return f"({', '.join(values)})"
    return listed([f"{state} = {value}" for state, value in zip(states, values, strict=True)], width=60)
