"""What was probably meant where two operands meet with no sign between them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from fpsolve._model.parse.functions import FUNCTIONS
from fpsolve._model.parse.names import quoted
from fpsolve._model.parse.tokens import Token

OPERANDS = ("number", "name", "(", "[", "{", "√")


def is_index(tokens: Sequence[Token], position: int) -> bool:
    """Whether a bracket opens there that is unlikely to hold a factor: [1], (x, y) or [t - 1]."""
    name, (opening, first, second) = (
        tokens[position - 1],
        [*tokens[position : position + 3], tokens[-1], tokens[-1]][:3],
    )
    if name.kind != "name" or name.text.lower() in FUNCTIONS or opening.kind not in ("(", "[", "{"):
        return False
    is_single = first.kind in ("number", "name") and second.kind in (
        ")",
        "]",
        "}",
        "," * (opening.kind == "("),
    )
    return is_single or (first.text, second.kind) == ("t", "-")


def is_part(tokens: Sequence[Token], position: int) -> bool:
    """Whether the exponent there is a sign alone, as in (K - x)^+."""
    inner = [token for token in tokens[position : position + 3] if token.kind != "{"]
    sign, following = [*inner, tokens[-1], tokens[-1]][:2]
    return sign.kind in ("+", "-") and following.kind not in (*OPERANDS, "|")


def missing_sign(text: str, tokens: Sequence[Token], position: int, near: str) -> str:
    """The refusal of the operand at that position, which follows another."""
    padded = [tokens[-1]] * 4 + list(tokens[: position + 1])
    third, second, before, token = padded[-4:]
    if before.text.lower() in FUNCTIONS and (before.text in FUNCTIONS or token.kind == "["):
        return f"the function in {near} needs round brackets. Write {before.text.lower()}(...)."
    raised = padded[-5] if (third.kind, second.kind) == ("^", "-") else third if second.kind == "^" else token
    if raised is not token and (name := raised.text) in FUNCTIONS:
        if raised is not third or before.text.startswith("-"):
            return f"{near} may be an inverse or a reciprocal. Write arc{name}(...) or 1/{name}(...)."
        return f"{near} raises a function to a power. Write {name}(...)^{before.text}."
    if _is_time(tokens, position):
        return (
            f"{near} has a time after what is no state. Put it next to the state, as in x(t)^2 or "
            "sqrt(x(t - 1)), or put * for a product."
        )
    if before.kind == "number" and (
        token.kind == "number" or re.match(r"_\d|[dD][-+]?\d+$", _word(text, token))
    ):
        return f"{near} is not one number. Write it as in 1000, 1.5, 3/2 or 1e-3, or put * between two."
    if before.text == "d" and token.text.startswith(("t", "W", "B")):
        return f"{near} has a space in a differential. Write d{token.text}."
    if any(part.text.startswith(("dW", "dB")) for part in ([third] * (second.kind == "^") + [before])) and (
        before.text.endswith("_") or token.text.startswith("_")
    ):
        return f"the noise in {near} is not one name. Number the noises as dW1, dW2."
    if before.text.startswith(("dW", "dB")) and token.kind == "number":
        return f"the noise in {near} is not one name. Write {before.text}{token.text}, or put * for a factor."
    advice = f"a sign is missing in {near}. Did you mean {quoted(_with_products(text, tokens), 600)}?"
    for sign in dict.fromkeys(_unclear_signs(tokens)):
        advice += f" If two factors belong under one '{sign}', put them in brackets."
    return advice


def _word(text: str, token: Token) -> str:
    """The token with a signed number that follows at once, as in 1d-3."""
    return token.text + "".join(re.findall(r"^[-+]\d+", text[token.end :]))


def _unclear_signs(tokens: Sequence[Token]) -> Iterator[str]:
    """Those whose reach the suggestion has to guess, as in a/2b."""
    for position, (sign, right) in enumerate(zip(tokens, tokens[2:], strict=False), 2):
        if (
            sign.kind in ("/", "^", "√")
            and _meet(tokens, position)
            and not right.text.startswith(("dt", "dW", "dB"))
        ):
            yield sign.kind


def _is_time(tokens: Sequence[Token], position: int) -> bool:
    """Whether (t) or (t - ...) opens there, as in x²(t)."""
    opening, name, following = [*tokens[position : position + 3], tokens[-1], tokens[-1]][:3]
    return (opening.kind, name.text) == ("(", "t") and following.kind in (")", "-")


def _meet(tokens: Sequence[Token], position: int) -> bool:
    """Whether two factors meet before that position. What may be no product is left for its own refusal."""
    left, right = tokens[position - 1], tokens[position]
    is_applied = (
        left.text in FUNCTIONS
        or position > 2
        and tokens[position - 3].text in FUNCTIONS
        and tokens[position - 2].kind == "^"
    )
    is_one = right.kind == "number" and (left.kind == "number" or left.text.startswith(("dW", "dB")))
    is_other = is_applied or is_one or is_index(tokens, position) or _is_time(tokens, position)
    return left.kind in ("number", "name", ")", "]", "}") and right.kind in OPERANDS and not is_other


def _with_products(text: str, tokens: Sequence[Token]) -> str:
    """The formula with a * wherever two operands meet."""
    pieces, done = [], 0
    for position in range(1, len(tokens)):
        if _meet(tokens, position):
            pieces.append(text[done : tokens[position - 1].end])
            done = tokens[position].begin
    return "*".join([*pieces, text[done:]])
