"""What was probably meant where two operands meet with no sign between them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from fpsolve._model.parse.functions import FUNCTIONS
from fpsolve._model.parse.names import quoted
from fpsolve._model.parse.tokens import Token

OPERANDS = ("number", "name", "(", "[", "{", "√")


def missing_sign(text: str, tokens: Sequence[Token], position: int, near: str) -> str:
    """The refusal of the operand at that position, which follows another."""
    padded = [tokens[-1]] * 3 + list(tokens[: position + 1])
    third, second, before, token = padded[-4:]
    if before.text.lower() in FUNCTIONS and (before.text in FUNCTIONS or token.kind == "["):
        return f"the function in {near} needs round brackets. Write {before.text.lower()}(...)."
    if second.kind == "^" and third.text in FUNCTIONS:
        return f"{near} raises a function to a power. Write {third.text}(...)^{before.text}."
    if before.kind == "number" and (token.kind == "number" or re.match(r"_\d|[dD]\d*$", token.text)):
        return f"{near} is not one number. Write it as in 1000, 1.5, 3/2 or 1e-3, or put * between two."
    if before.text == "d" and token.text.startswith(("t", "W", "B")):
        return f"{near} has a space in a differential. Write d{token.text}."
    if any(part.text.startswith(("dW", "dB")) for part in ([third] * (second.kind == "^") + [before])) and (
        before.text.endswith("_") or token.text.startswith("_")
    ):
        return f"the noise in {near} is not one name. Number the noises as dW1, dW2."
    advice = f"a sign is missing in {near}. Did you mean {quoted(_with_products(text, tokens), 200)}?"
    if second.kind in ("/", "^", "√") and not token.text.startswith("d"):
        advice += f" If both belong under the '{second.kind}', put them in brackets."
    return advice


def _with_products(text: str, tokens: Sequence[Token]) -> str:
    """The formula with a * wherever two operands meet."""
    pieces, done = [], 0
    for left, right in zip(tokens, tokens[1:], strict=False):
        is_call = (
            right.kind == "("
            and left.kind == "name"
            and (left.text in FUNCTIONS or text[right.end :].replace(" ", "").startswith(("t)", "t-")))
        )
        if left.kind in ("number", "name", ")", "]", "}") and right.kind in OPERANDS and not is_call:
            pieces.append(text[done : left.end])
            done = right.begin
    return "*".join([*pieces, text[done:]])
