"""The text of a formula to tokens, with the typography of papers undone."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

from fpsolve._errors import InputError
from fpsolve._model.parse import limits
from fpsolve._model.parse.functions import LIBRARY
from fpsolve._model.parse.names import quoted

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_RAISED_LETTERS = "ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻᵝᵞᵟᶿᵠᵡ"
_RAISED = f"⁺⁻⁽⁾{_SUPERSCRIPTS}{_RAISED_LETTERS}"
_FRACTIONS = "¼½¾⅐⅑⅒⅓⅔⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"
_SPELLINGS = {
    "-": ["−", "–", "‐", "‑", "‒", "－", ".-"],
    "+": ["＋", ".+"],
    "*": ["×", "·", "⋅", "∙", "∗", "•", "\u2062", ".*"],
    "/": ["÷", "∕", "⁄", "./"],
    "^": ["**", "ˆ", ".^"],
    "<=": ["≤", "⩽", "≦"],
    ">=": ["≥", "⩾", "≧"],
    "and": ["&&", "&", "∧", "AND"],
    "or": ["∨", "OR"],
    "not": ["~", "¬", "NOT"],
    "|": ["∣"],
    "(": ["（", ".("],
    ")": ["）"],
    "=": ["==", "!=", "≠", "=<", "=>"],
}
_OPERATORS = {spelling: plain for plain, spellings in _SPELLINGS.items() for spelling in [plain, *spellings]}
_OPERATORS |= {sign: sign for sign in "<>()[]{},√∘"}
_SIGNS = "|".join(
    re.escape(s) for s in sorted(_OPERATORS, key=len, reverse=True) if not s.isascii() or not s.isalpha()
)
_NOT_IN_NAMES = rf"\W{_RAISED}{_FRACTIONS}ˆ"
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b-\u200d\u2060\u2061\ufeff]+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
    |(?P<superscript>[⁺⁻]?(?:[{_SUPERSCRIPTS}]++|[{_RAISED_LETTERS}])(?![{_RAISED}]))
    |(?P<fraction>[{_FRACTIONS}])
    |(?P<sign>{_SIGNS})
    |(?P<library>(?:np|numpy|jnp|math|Math|sp|sympy|torch)\.[A-Za-z]\w*)
    |(?P<name>[^\d{_NOT_IN_NAMES}](?:_\{{\w+\}}|[^{_NOT_IN_NAMES}]|[\u0300-\u036f])*)""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str  # "number", "name", "end", or the operator itself
    text: str
    begin: int
    end: int


def tokenise(text: str) -> list[Token]:
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"the formula has {len(text):,} characters, and the limit is {limits.FORMULA_LENGTH:,}. "
            "Move parts of it to [definitions]."
        )
    tokens: list[Token] = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if not match:
            raise InputError(_stray(text, position))
        tokens += [Token(kind, word, *match.span()) for kind, word in _read(str(match.lastgroup), match[0])]
        position = match.end()
    return [*tokens, Token("end", "", position, position)]


def _read(group: str, word: str) -> list[tuple[str, str]]:
    if group == "space":
        return []
    if word in _OPERATORS:
        return [(_OPERATORS[word], word)]
    if group == "library":
        return [("name", LIBRARY + word.partition(".")[2])]
    if group == "name":
        return [("name", word)]
    plain = unicodedata.normalize("NFKC", word).replace("−", "-")
    if group == "superscript":
        sign = [("-", word)] * plain.startswith("-")
        bare = plain.lstrip("+-")
        return [("^", word), *([("number", plain)] if bare.isdigit() else [*sign, ("name", bare)])]
    return [("number", plain.replace("⁄", "/"))]


def _stray(text: str, position: int) -> str:
    character = text[position]
    remedy = {
        "%": "Write a percentage as a fraction, such as 0.05.",
        "∞": "Leave out a bound at infinity: a domain may be unbounded.",
        "\ufffd": "A character was lost when the file was saved; type it again and save as UTF-8.",
        "?": "If a character was lost when the file was saved, type it again and save as UTF-8.",
        **dict.fromkeys(_RAISED, "Write an exponent of several parts with ^ and brackets, as in x^(n - 1)."),
    }.get(character, "Use numbers, names, + - * / ^, brackets and comparisons.")
    if re.search("rand|normal", text[max(position - 10, 0) : position + 10]):
        remedy = "In place of sqrt(dt) times a random number, write dW."
    shown = f"'{character}'" if character.isprintable() else f"U+{ord(character):04X}"
    near = quoted(text[max(position - 20, 0) : position + 20])
    return f"the character {shown} in {near} has no meaning in a formula. {remedy}"
