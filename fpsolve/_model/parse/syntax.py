"""Tokens to a syntax tree, by recursive descent. Nothing here knows what a name means."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn

from fpsolve._errors import InputError
from fpsolve._model.parse import limits
from fpsolve._model.parse.functions import FUNCTIONS
from fpsolve._model.parse.juxtaposition import OPERANDS, is_index, is_part, missing_sign
from fpsolve._model.parse.names import quoted
from fpsolve._model.parse.notations import latex
from fpsolve._model.parse.tokens import Token, tokenise

_CLOSING = {"(": ")", "[": "]", "{": "}", "|": "|"}
_COMPARISONS = ("<", "<=", ">", ">=")


class Node(NamedTuple):
    kind: str  # number, name, call, index, sum, negative, product, inverse, power, and, or, not, or < <= > >=
    text: str  # as written; for a call or an index, the name before the bracket
    children: tuple[Node, ...] = ()

    def walk(self) -> Iterator[Node]:
        yield self
        for child in self.children:
            yield from child.walk()


def parse(text: str) -> Node:
    parser = _Parser(latex.plain(text) if len(text) <= limits.FORMULA_LENGTH else text)
    if parser.next.kind == "end":
        raise InputError("the formula is empty. Write one, or remove the key.")
    tree = parser.disjunction()
    if parser.next.kind != "end":
        parser.refuse()
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = tokenise(text)
        self.position = 0
        self.open: list[str] = []  # what the parser is inside of

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self, *kinds: str) -> Token | None:
        token = self.next
        if token.kind not in kinds:
            return None
        self.position += 1
        return token

    def node(self, kind: str, first: Token, *children: Node) -> Node:
        return Node(kind, self.text[first.begin : self.tokens[self.position - 1].end], children)

    def joined(self, kind: str, first: Token, children: list[Node]) -> Node:
        return children[0] if len(children) == 1 else self.node(kind, first, *children)

    def inside(self, opening: str, rule: Callable[[], Node]) -> Node:
        self.open.append(opening)
        if len(self.open) > limits.NESTING:
            raise InputError(f"the formula is nested more than {limits.NESTING} deep. Write it more flatly.")
        tree = rule()
        self.open.pop()
        return tree

    def disjunction(self) -> Node:
        first, parts = self.next, [self.conjunction()]
        while self.take("or") or self.take_bars():
            parts.append(self.conjunction())
        return self.joined("or", first, parts)

    def take_bars(self) -> bool:
        """| or || between conditions."""
        bar = self.take("|")
        if bar and self.next.begin == bar.end:
            self.take("|")
        return bool(bar)

    def conjunction(self) -> Node:
        first, parts = self.next, [self.comparison()]
        while self.take("and"):
            parts.append(self.comparison())
        return self.joined("and", first, parts)

    def comparison(self) -> Node:
        first = self.next
        if self.take("not"):
            return self.node("not", first, self.inside("not", self.comparison))
        left, links = self.sum(), []
        while sign := self.take(*_COMPARISONS):
            right = self.sum()
            links.append(self.node(sign.kind, first, left, right))
            left = right
        if len({link.kind[0] for link in links}) > 1:
            raise InputError(
                f"{quoted(links[-1].text)} mixes < and >. Join two comparisons with 'and' or 'or'."
            )
        return self.joined("and", first, links) if links else left

    def sum(self) -> Node:
        first, terms = self.next, [self.product()]
        while sign := self.take("+", "-"):
            term = self.product()
            terms.append(term if sign.kind == "+" else self.node("negative", sign, term))
        return self.joined("sum", first, terms)

    def product(self) -> Node:
        first, factors = self.next, [self.power()]
        while sign := self.take("*", "/"):
            factor = self.power()
            factors.append(factor if sign.kind == "*" else self.node("inverse", sign, factor))
        return self.joined("product", first, factors)

    def power(self) -> Node:
        first = self.next
        if self.take("+", "-", "√"):
            operand = self.inside(first.kind, self.power)
            if first.kind == "√":
                return Node("call", "√", (operand,))
            return operand if first.kind == "+" else self.node("negative", first, operand)
        base = self.atom()
        if self.next.kind == "^" and is_part(self.tokens, self.position + 1):
            raise InputError(
                f"{quoted(self.text)} has a sign for an exponent. For the positive part of a write max(a, "
                "0), and for the negative part max(-a, 0)."
            )
        return self.node("power", first, base, self.inside("^", self.power)) if self.take("^") else base

    def atom(self) -> Node:
        token = self.take("number", "name", *_CLOSING) or self.refuse()
        brackets = "([{" if token.text in FUNCTIONS and token.text.islower() else "("
        if token.kind == "name" and (opening := self.take(*brackets)):
            arguments = [self.inside("(", self.disjunction)]
            while self.take(","):
                arguments.append(self.inside("(", self.disjunction))
            self.close(opening.kind)
            return Node("call", token.text, tuple(arguments))
        if token.kind == "name" and is_index(self.tokens, self.position) and (opening := self.take("[", "{")):
            inner = self.inside(opening.kind, self.sum)
            self.close(opening.kind)
            return Node("index", token.text, (inner,))
        if token.kind in ("number", "name"):
            return Node(token.kind, token.text)
        inner = self.inside(token.kind, self.sum if token.kind == "|" else self.disjunction)
        self.close(token.kind)
        return Node("call", "|", (inner,)) if token.kind == "|" else inner

    def close(self, opening: str) -> None:
        if self.take(_CLOSING[opening]):
            return
        if self.next.kind in ("end", ")", "]", "}"):
            raise InputError(
                f"a '{opening}' in {quoted(self.text)} is not closed. Add the '{_CLOSING[opening]}'."
            )
        self.refuse()

    def refuse(self) -> NoReturn:
        token, before = self.next, self.tokens[self.position - 1]
        near = quoted(self.text[max(token.begin - 25, 0) : token.end + 25])
        if token.kind in OPERANDS:
            raise InputError(missing_sign(self.text, self.tokens, self.position, near))
        if token.kind == "," and before.kind == self.tokens[self.position + 1].kind == "number":
            number = f"{before.text.replace('.', '')}.{self.tokens[self.position + 1].text}"
            raise InputError(
                f"{near} has a comma in a number. For a decimal comma write {quoted(number)}; "
                "leave out a separator of thousands."
            )
        if token.kind == "," and any(other.kind in _COMPARISONS for other in self.tokens[self.position :]):
            raise InputError(f"a comma in {near} does not join conditions. Write 'or' or 'and'.")
        if token.kind == "=" and self.position == 1 and before.text.startswith("d"):
            raise InputError(f"{near} repeats the key. Write only what follows the '='.")
        if token.kind == "=":
            raise InputError(f"'{token.text}' in {near} is not allowed. A condition uses <, <=, > or >=.")
        if token.kind == "∘":
            raise InputError(f"for '∘' in {near} write '*', and put calculus = \"stratonovich\" at the top.")
        if token.kind == "end":
            raise InputError(f"the formula stops short after {near}. Complete it.")
        raise InputError(f"'{token.text}' is out of place in {near}. Check the signs and brackets there.")
