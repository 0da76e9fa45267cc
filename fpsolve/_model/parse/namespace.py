"""Syntax trees to SymPy, by the names of one problem. A formula is data and is never executed."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import sympy
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean

from fpsolve._errors import InputError
from fpsolve._model.parse import arithmetic, differentials, limits, names
from fpsolve._model.parse.differentials import Differential
from fpsolve._model.parse.functions import FUNCTIONS, LIBRARY, compare, indicator
from fpsolve._model.parse.names import blame, quoted
from fpsolve._model.parse.syntax import Node

TIME = Symbol("t", real=True)
_LOGIC = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}
Value = Any  # an Expr, a Boolean or a Differential


class Delay(NamedTuple):
    """`symbol` stands in the formulas for the state of that index at the time t - lag."""

    symbol: Symbol
    state: int
    lag: Expr


def is_condition(value: Value) -> bool:
    return isinstance(value, Boolean) and not isinstance(value, Expr)


class Namespace:
    def __init__(self, states: Iterable[str], parameters: Iterable[str]) -> None:
        self.states = {name: Symbol(name, real=True) for name in states}
        self.parameters = {name: Symbol(name, real=True) for name in parameters}
        self.values: dict[str, Value] = {"t": TIME, "dt": Differential({"dt": sympy.S.One})}
        self.values |= self.states | self.parameters
        self.delays: dict[Symbol, Delay] = {}
        self._extents: dict[str, tuple[int, int]] = {}

    def define(self, trees: Mapping[str, Node], places: Mapping[str, str]) -> None:
        """Add named formulas, which may use one another in any order."""
        self.values |= dict.fromkeys(trees)
        uses = {
            name: [used for node in tree.walk() if (used := self.declared(node)) in trees]
            for name, tree in trees.items()
        }
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            raise InputError(
                f"{places[circle[0]]}: the definitions are circular: {quoted(' -> '.join(circle), 200)}. "
                "Write one of them without the others."
            ) from None
        for name in map(str, order):
            with blame(places[name]):
                self.values[name] = self.value(trees[name])
                self._extents[name] = self._extent(trees[name])

    def value(self, tree: Node) -> Value:
        size, depth = self._extent(tree)
        if size > limits.FORMULA_SIZE or depth > limits.DEPTH:
            raise InputError(
                f"with its definitions written out, the formula passes the limit of {limits.FORMULA_SIZE:,} "
                f"operations or {limits.DEPTH} levels of nesting. Simplify it."
            )
        return self._build(tree)

    def _extent(self, node: Node) -> tuple[int, int]:
        """The size and depth of the tree with its definitions written out."""
        if not node.children:
            return self._extents.get(self.declared(node) or "", (1, 0))
        sizes, depths = zip(*map(self._extent, node.children), strict=True)
        return 1 + sum(sizes), 1 + max(depths)

    def declared(self, node: Node) -> str | None:
        if node.kind not in ("name", "call", "index") or (
            node.text in FUNCTIONS and node.text not in self.values
        ):
            return None
        timeless = names.without_time(node.text)
        return names.resolve(node.text, self.values) or names.resolve(timeless, self.states)

    def _build(self, node: Node) -> Value:
        match node.kind, node.children:
            case "number", _:
                return arithmetic.number(node.text)
            case "name", _:
                return self._name(node)
            case "call", _:
                return self._call(node)
            case "index", (index,):
                return self._indexed(node, index)
            case "sum", terms:
                return differentials.add([self._term(t) for t in terms], [t.text for t in terms])
            case "product", factors:
                return differentials.multiply([self._term(f) for f in factors], node.text)
            case "negative", (operand,):
                return differentials.multiply([sympy.S.NegativeOne, self._term(operand)], node.text)
            case "inverse", (operand,):
                return arithmetic.power(self._under("/", operand, node.text), sympy.S.NegativeOne)
            case "power", (base, exponent):
                if base.kind == "name" and base.text == "e" and not self.declared(base):
                    return FUNCTIONS["exp"].build(self._under("^", exponent, node.text))
                return arithmetic.power(self._plain(base, node.text), self._under("^", exponent, node.text))
            case kind, operands if kind in _LOGIC:
                return _LOGIC[kind](*map(self._condition, operands))
        return compare(node.kind, *(self._plain(side, node.text) for side in node.children))

    def _term(self, node: Node) -> Expr | Differential:
        value = self._build(node)
        return indicator(value) if is_condition(value) else value

    def _plain(self, node: Node, context: str) -> Expr:
        value = self._term(node)
        if isinstance(value, Differential):
            raise differentials.not_linear(context)
        return value

    def _under(self, sign: str, node: Node, context: str) -> Expr:
        """A denominator or an exponent, where a suggested product would take only its first factor along."""
        try:
            return self._plain(node, context)
        except InputError as error:
            if node.kind not in ("name", "call") or node.text in FUNCTIONS or "*" not in str(error):
                raise
            raise InputError(
                f"{error} If two factors belong under one '{sign}', put them in brackets."
            ) from None

    def _condition(self, node: Node) -> Boolean:
        value = self._build(node)
        if not is_condition(value):
            raise InputError(f"{quoted(node.text)} is not a condition. Compare it, as in 'x <= 0'.")
        return value

    def _name(self, node: Node) -> Value:
        if declared := self.declared(node):
            return self.values[declared]
        name = names.normalised(names.without_time(node.text))
        if name.startswith("d") and names.resolve(name[1:], self.states):
            raise InputError(
                f"{quoted(name)} is the change of a state and cannot stand in a formula. "
                "Write it out in dt and dW, or give a noise another name, such as dW1."
            )
        if name.startswith(("dW", "dB")):
            return Differential({name: sympy.S.One})
        if node.text in ("pi", "π", f"{LIBRARY}pi"):
            return sympy.pi
        if node.text == f"{LIBRARY}e":
            return FUNCTIONS["exp"].build(sympy.S.One)
        raise self._unknown(node.text)

    def _unknown(self, name: str) -> InputError:
        if name in FUNCTIONS:
            return InputError(f"the function '{name}' needs round brackets. Write {name}(...).")
        hint = names.suggestion(name, [*self.values, "pi"])
        # A noise gets a name of its own, since the nearest might be that of another.
        other = ""
        if re.fullmatch(r"d[wb](_?\d*|_t)", name):
            hint = f" Did you mean {quoted(f'd{name[1].upper()}{name[2:]}')}?"
        elif re.fullmatch(r"d[A-Z]\w*", name):
            hint, own = "", quoted(f"dW_{names.without_time(name)[1:]}")
            other = f" For a Wiener process write {own}. A Poisson or Lévy noise is none: see [jumps]."
        if factors := names.as_product(name, [*self.values, "pi", "dW", "dW1", "dW2", "dW3", "dB"]):
            hint = f" Did you mean {quoted('*'.join(factors))}{hint.replace(' Did you mean', ' or') or '?'}"
        noise = " The name of a noise begins with dW or dB." * bool(re.match("d[A-Z]|xi|eta|[ξη]", name))
        return InputError(
            f"the name {quoted(name)} is unknown.{hint}{noise}{other} "
            "Declare names in [parameters], [definitions] or [start]."
        )

    def _call(self, node: Node) -> Value:
        if self.declared(node) or node.text not in FUNCTIONS:
            return self._at_time(node)
        function, given = FUNCTIONS[node.text], node.children
        text = f"{node.text}({','.join(argument.text for argument in given)})"
        # In max(x, 0,5) the count is right, but nobody asks for the larger of 0 and 5.
        split = any(a.text[-1].isdigit() and b.text[0].isdigit() for a, b in pairwise(given))
        if len(given) != (function.arguments or max(len(given), 2)) or (
            not function.arguments and len(given) > 2 and split and sum(a.kind == "number" for a in given) > 1
        ):
            remedy = "Write a decimal comma as a point." if split else "Check the commas and brackets."
            raise InputError(
                f"{quoted(text)} should have {function.arguments or 'two'} argument(s). {remedy}"
            )
        if node.text == "where":
            return function.build(self._condition(given[0]), *(self._plain(a, text) for a in given[1:]))
        return function.build(*(self._plain(argument, text) for argument in given))

    def _indexed(self, node: Node, index: Node) -> Value:
        """dW[1] and x[t]."""
        if index.text == "t":
            return self._at_time(node)
        if node.text.startswith(("dW", "dB")) and not self.declared(node) and index.text.isdecimal():
            return self._name(Node("name", node.text + index.text))
        raise self._no_product(node, "[]")

    def _no_product(self, node: Node, brackets: str) -> InputError:
        """The refusal of a name before a bracket. A product is suggested only where one may be meant."""
        name, inner = node.text, ", ".join(argument.text for argument in node.children)
        written, kind = quoted(f"{name}{brackets[0]}{inner}{brackets[1]}"), self.declared(node)
        if inner.isdecimal() or brackets == "[]" and node.children[0].kind == "name":
            own = f"{name}{inner}" if inner.isdecimal() else f"{name}1"
            return InputError(
                f"{written} has an index. Give each entry a name of its own, such as {quoted(own)}."
            )
        if brackets == "[]" and kind in self.states:
            return InputError(
                f"{written} is ambiguous. Write {name}({inner}) for a delay, or {name} for the state before "
                "a step."
            )
        product = quoted(f"{name}*({inner})")
        if kind not in self.states and re.match(r"t ?[-−]", inner):
            return InputError(
                f"{written} is ambiguous. Only a state takes a delay, as in x({inner})^{name}; a product is "
                f"{product}."
            )
        if (
            kind
            and kind not in self.states
            and (kind not in self.parameters or all(c.kind == "name" for c in node.children))
        ):
            return InputError(
                f"{written} is ambiguous. For a function, define {name} in [definitions] and write it "
                "without "
                f"arguments{'' if inner == 't' or ',' in inner else f'; for a product write {product}'}."
            )
        return InputError(f"{written} is ambiguous. Did you mean {product}? Only a state takes a delay.")

    def _at_time(self, node: Node) -> Value:
        """x(t), x(t - lag) or dW(t). Any other name before a bracket is a slip."""
        name, inner = self.declared(node), ", ".join(argument.text for argument in node.children)
        if not name and not node.text.startswith(("dW", "dB")):
            if factors := names.as_product(node.text, [*self.values, *FUNCTIONS]):
                star = "" if factors[-1] in FUNCTIONS or re.match(r"t\b", inner) else "*"
                hint = f" Did you mean {quoted('*'.join(factors) + f'{star}({inner})')}?"
            else:
                alike = [f for f in FUNCTIONS if f.startswith(LIBRARY) == node.text.startswith(LIBRARY)]
                # Not the nearest of any kind: log1p is no log10.
                typo = [
                    f
                    for f in alike
                    if f.lower().startswith(node.text.lower()) or sorted(f) == sorted(node.text)
                ]
                hint = names.suggestion(node.text, typo) or " The manual lists the functions."
            raise InputError(f"the function {quoted(node.text)} is unknown.{hint}")
        when = self._plain(node.children[0], inner) if len(node.children) == 1 else sympy.S.Zero
        if when == TIME and name not in self.parameters and name != "t":
            return self._name(node)
        if name not in self.states or not when.has(TIME):
            raise self._no_product(node, "()")
        lag = TIME - when
        if not lag.free_symbols <= set(self.parameters.values()):
            raise InputError(
                f"the delay in {quoted(f'{name}({inner})')} is not constant. "
                f"Write {name}(t - lag), with a lag made of parameters, or {name}*(...) for a product."
            )
        symbol = Symbol(f"{name}({inner})", real=True)
        delay = Delay(symbol, list(self.states).index(str(name)), lag)
        same = (known for known in self.delays.values() if known[1:] == delay[1:])
        return self.delays.setdefault(next(same, delay).symbol, delay).symbol
