"""TOML as people type it, to tables and back."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from fpsolve._errors import InputError
from fpsolve._model.parse import limits
from fpsolve._model.parse.encoding import decode, read_bytes
from fpsolve._model.parse.names import quoted
from fpsolve._model.parse.notations import escapes

# The closing quotes are optional, so that no character is scanned twice.
_STRING_OR_COMMENT = "|".join(
    [r'"""[\s\S]*?(?:"""|\Z)', r"'''[\s\S]*?(?:'''|\Z)", r'"(?:[^"\\\n]|\\.)*"?', r"'[^'\n]*'?", r"\#[^\n]*"]
)
# tomllib needs quadratic time and memory for a.b.c.d...
_LONG_DOTTED_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.){0,99}+"|'[^'\n]{0,99}+')[ \t]*+){50}"""
)
_SLIP = re.compile(
    rf"""(?P<kept>{_STRING_OR_COMMENT})
    |[“„”](?P<curly>[^“„”"\n]*)[”“"] | ‘(?P<single>[^‘’\n]*)’
    |(?<==)[^\S\n]*(?P<number>[-+−–]?[0-9.½¼¾⅓⅔][-+−–0-9.eE/ ×·^⁻⁰¹²³⁴-⁹]*+)(?=[^\S\n]*(?:[\n\#,}}]|$))
    |(?P<word>[\w\u0300-\u036f]+)
    |(?P<fence>^```[a-z]*$)
    |(?P<space>[^\S\n]|[\u200b\ufeff])""",
    re.VERBOSE | re.MULTILINE,
)
DERIVATIVE = 'Write dx/dt = f + g*xi(t) in the form dx = "(f)*dt + (g)*dW".'


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(decode(read_bytes(path, limits.FILE_BYTES, "Is it a problem file?")))


def parse_toml(text: str) -> dict[str, Any]:
    """TOML, and beyond it what has only one reading: σ = 1/3, curly quotes, no-break spaces, LaTeX."""
    if _LONG_DOTTED_KEY.search(text):
        raise InputError("the file has keys nested past any limit. Is it a problem file?")
    try:
        # Whether \nu is LaTeX or a line end and u depends on the names, which no backslash changes.
        if "\\" in text:
            with suppress(tomllib.TOMLDecodeError):  # a file with \sigma has no other reading
                return _loaded(_with_backslashes(text, escapes.declared(_loaded(text))))
        return _loaded(_with_backslashes(text, ()))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explained(str(error), text)) from None
    except (RecursionError, ValueError):
        raise InputError("the file has brackets or numbers past any limit. Is it a problem file?") from None


def _loaded(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_SLIP.sub(_mended, text))


def _with_backslashes(text: str, known: Collection[str]) -> str:
    def kept(match: re.Match[str]) -> str:
        return escapes.in_toml(match[0], known) if match[0][0] in '"“„”' else match[0]

    return re.sub(rf'{_STRING_OR_COMMENT}|[“„”][^“„”"\n]*[”“"]', kept, text) if "\\" in text else text


def _mended(match: re.Match[str]) -> str:
    kind = str(match.lastgroup)
    if kind in ("space", "fence"):
        return " "
    if kind == "kept" or (kind == "word" and match[0].isascii()):
        return match[0]
    if kind == "number" and re.fullmatch(r"\d+ *", match[kind]):
        return match[0]
    return f'"{match[kind].strip()}"'


def _explained(message: str, text: str) -> str:
    lines = text.rstrip().split("\n")
    place = re.search(r"at line (\d+)", message)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line, cause = lines[number - 1].strip(), re.sub(r" \(at .*", "", message)
    if comma := re.search(r"=\s*([-+−]?\d+),(\d+)", line):
        remedy = f"For a decimal comma write {comma[1]}.{comma[2]}; leave out a separator of thousands."
    elif "twice" in cause or "overwrite" in cause:
        remedy = "Give each table and each key once."
    elif re.match(r"d\w+ */ *dt", line):
        remedy = DERIVATIVE
    elif line.startswith((";", "//", "%")):
        remedy = "Begin a comment with #."
    elif re.match(r"\w+(\(\w*\)|( +\w+)+) *=", line):
        remedy = "Write the key as one word, such as x or prey_scarce."
    elif "\\" in line.partition("=")[0]:
        remedy = "Write the key without LaTeX, as sigma or σ."
    else:
        remedy = 'Write [table], name = 1.5 or name = "formula", with the quotes.'
    return f"line {number}, {quoted(line)}, is not valid TOML ({quoted(cause)[1:-1]}). {remedy}"


def to_toml(tables: dict[str, Any]) -> str:
    """The text of a problem file, with each event and each group of a mesh on one line.

    A sweep files its points under a digest of this text, so a change of one byte would orphan them. That
    rules out tomli-w, which writes each event as two further tables and each list over several lines.
    """
    plain = [f"{key} = {_string(value)}" for key, value in tables.items() if not isinstance(value, dict)]
    blocks = [
        [f"[{name}]", *(f"{_key(key)} = {_toml(value)}" for key, value in table.items() if value != {})]
        for name, table in tables.items()
        if isinstance(table, dict) and table
    ]
    return "\n\n".join("\n".join(block) for block in [plain, *blocks] if block) + "\n"


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _string(key)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if not isinstance(value, str):
        return repr(value)
    if re.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?(e-?[0-9]{1,2})?", value):
        return value
    return _string(value)


def _string(value: str) -> str:
    escaped = re.sub(r'["\\]', r"\\\g<0>", value)
    return '"' + re.sub(r"[\x00-\x1f\x7f]", lambda match: f"\\u{ord(match[0]):04x}", escaped) + '"'
