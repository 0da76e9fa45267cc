"""LaTeX to a plain formula. Greek letters become Unicode's, which stand for σ and for sigma alike."""

from __future__ import annotations

import re
import unicodedata

from fpsolve._errors import InputError
from fpsolve._model.parse import limits
from fpsolve._model.parse.names import quoted

_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega"
)
SYMBOLS = {
    name: unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")
    for word in _LETTERS.split()
    for name, case in ((word, "SMALL"), (word.capitalize(), "CAPITAL"))
}
# A paper may use both forms of a letter, so these stay names of their own.
SYMBOLS |= {
    name: name for name in ("varepsilon", "vartheta", "varphi", "varrho", "varsigma", "varkappa", "ell")
}
_FUNCTIONS = "exp log ln sin cos tan cot sec sinh cosh tanh coth arcsin arccos arctan min max"
_SIGNS = {
    "*": "cdot times ast",
    "/": "div",
    "<=": "le leq leqslant",
    ">=": "ge geq geqslant",
    "<": "lt",
    ">": "gt",
    " and ": "land wedge",
    " or ": "lor vee",
    " not ": "lnot neg",
    "|": "lvert rvert vert",
    "∘": "circ",
    "∞": "infty",
    "{": "{",
    "}": "}",
    "_": "_",
    " ": ", ; : quad qquad",
    "": "! left right big bigl bigr Big Bigl Bigr bigg biggl biggr Bigg Biggl Biggr displaystyle",
}
_WORDS = SYMBOLS | {name: name for name in _FUNCTIONS.split()}
_PLAIN = {" ": " "} | {name: sign for sign, names in _SIGNS.items() for name in names.split()}
_FRACTIONS, _FONTS = ("frac", "dfrac", "tfrac"), ("mathrm", "text", "textrm", "mathit", "operatorname")
_ACCENTS = ("bar", "tilde", "hat", "vec", "overline", "boldsymbol")
COMMANDS = {*_WORDS, *_PLAIN, *_FRACTIONS, *_FONTS, *_ACCENTS, "sqrt"}
_COMMAND = re.compile(r"\\([A-Za-z]+|.?)", re.DOTALL)


def plain(text: str) -> str:
    """Products stay as they are written, so a missing * is refused as in any other formula."""
    if "\\" in text or "$" in text:
        text = re.sub(" {2,}", " ", _translated(text.replace("$", " "), 0)).strip()
    return re.sub(r"(?<=\w)_\{ ?(t ?[-−][^{}]*)\}", r"(\1)", text)  # a delay, as in x_{t - τ}


def _translated(text: str, depth: int) -> str:
    if depth > limits.NESTING:
        raise InputError(f"the formula is nested more than {limits.NESTING} deep. Write it more flatly.")
    result, position = "", 0
    while match := _COMMAND.search(text, position):
        result, name, position = result + text[position : match.start()], match[1], match.end()
        is_apart = result[-1:].isalnum()
        if name in _WORDS:
            piece = _WORDS[name] + " " * text[position : position + 1].isdigit()
        elif name in _PLAIN:
            piece, is_apart = _PLAIN[name], False
        elif name in _FONTS:
            piece, position = _argument(text, position, name, depth)
            if piece == "d":  # of a differential, whose letter follows
                position += len(text[position:]) - len(text[position:].lstrip())
            elif text[position : position + 1].isalnum():
                piece += " "
        elif name in _FRACTIONS:
            above, position = _argument(text, position, name, depth)
            below, position = _argument(text, position, name, depth)
            piece = f"({_bracketed(above)}/{_bracketed(below)})"
        elif name == "sqrt":
            degree = re.compile(r"\s*\[([^\]]*)\]").match(text, position)
            base, position = _argument(text, degree.end() if degree else position, name, depth)
            piece = (
                f"(({base})^(1/{_bracketed(_translated(degree[1], depth + 1))}))"
                if degree
                else f"sqrt({base})"
            )
        else:
            remedy = (
                "Give the symbol a plain name, such as x_bar."
                if name in _ACCENTS
                else "Write it as plain text."
            )
            raise InputError(f"the LaTeX command {quoted(match[0])} has no meaning in a formula. {remedy}")
        result += " " * is_apart + piece
    return result + text[position:]


def _argument(text: str, position: int, command: str, depth: int) -> tuple[str, int]:
    """What is in braces, or else one command or character, and the position after it."""
    if match := re.compile(r"\s*(\\[A-Za-z]+|[^\W_])").match(text, position):
        return _translated(match[1], depth + 1), match.end()
    opened, begin = 0, len(text) - len(text[position:].lstrip())
    for brace in re.compile(r"(?<!\\)[{}]").finditer(text, begin) if text.startswith("{", begin) else ():
        if not (opened := opened + (1 if brace[0] == "{" else -1)):
            return _translated(text[begin + 1 : brace.start()], depth + 1).strip(), brace.end()
    raise InputError(
        f"\\{command} in {quoted(text)} lacks an argument. Put each in braces, as in \\frac{{x}}{{K}}."
    )


def _bracketed(text: str) -> str:
    return text if re.fullmatch(r"[\w.]+", text) else f"({text})"
