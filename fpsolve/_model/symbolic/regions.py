"""Conditions as unions of intersections of smooth inequalities, ∪_k ∩_j {g_kj ≥ 0}: disjunctive normal form.

Each abs, min, max, sign and where is split into its cases, as in {max(f, g) ≥ 0} = {f ≥ 0} ∪ {g ≥ 0}.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable

import sympy
from sympy import Basic, Expr
from sympy.logic.boolalg import Boolean

from fpsolve._errors import InputError
from fpsolve._model.parse import limits
from fpsolve._model.parse.names import quoted
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import Variables, constant_value

Clauses = tuple[tuple[Expr, ...], ...]
_KINKS = (sympy.Abs, sympy.Min, sympy.Max, sympy.Piecewise, sympy.sign)
_ALWAYS: Clauses = ((),)
_NEVER: Clauses = ()
# A state that only jumps may rest just on a threshold, where < and <= differ. So that is moved by this much.
_MARGIN = sympy.Rational(1, 10**9)


def clauses(condition: Boolean, problem: Variables | None = None) -> Clauses:
    """The condition holds where, for some clause, every g in it is >= 0. Each g is smooth.

    With `problem`, its parameters' values spare case splits, as in abs(x)/a >= 1, and decide the
    inequalities that hold no state. The parameters stay symbols either way.
    """
    names = {symbol.name for symbol in condition.free_symbols}
    known = [(name, value) for name, value in problem.parameters.items() if name in names] if problem else []
    return _cached(condition, tuple(known), frozenset(getattr(problem, "discrete", ())))


@functools.lru_cache(maxsize=256)
def _cached(
    condition: Boolean, parameters: tuple[tuple[str, float], ...], discrete: frozenset[str]
) -> Clauses:
    try:
        return _Unfolder(dict(parameters), discrete).condition(condition)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{quoted(condition)} is undefined in one of its cases. Guard that case.") from None


def _check_count(count: int) -> None:
    if count > limits.CLAUSES:
        raise InputError(
            f"a condition has more than {limits.CLAUSES} smooth pieces. Use fewer abs, min and max."
        )


def _any(parts: Iterable[Clauses]) -> Clauses:
    union = tuple(dict.fromkeys(itertools.chain.from_iterable(parts)))
    _check_count(len(union))
    return _ALWAYS if () in union else union


def _all(parts: Iterable[Clauses]) -> Clauses:
    factors = list(parts)
    _check_count(math.prod(map(len, factors)))
    return _any([(tuple(dict.fromkeys(itertools.chain(*choice))),) for choice in itertools.product(*factors)])


class _Unfolder:
    def __init__(self, parameters: dict[str, float], discrete: frozenset[str]) -> None:
        self.parameters, self.discrete = parameters, discrete
        self.count_cases = functools.cache(self._count_cases)

    def _count_cases(self, g: Expr) -> int:
        """How many cases unfolding would visit, found without visiting them."""
        kinks, walk = set(), sympy.preorder_traversal(g)
        for node in walk:
            if isinstance(node, _KINKS):
                walk.skip()
                kinks.add(node)
        return math.prod(
            sum(self.count_cases(value) for value, _ in _cases(kink))
            for kink in kinks
            if self.constant(kink) is None
        )

    def constant(self, expression: Basic) -> float | None:
        if all(symbol.name in self.parameters for symbol in expression.free_symbols):
            return constant_value(expression, self.parameters)
        return None

    def condition(self, condition: Boolean) -> Clauses:
        if (value := self.constant(condition)) is not None:
            return _ALWAYS if value else _NEVER
        if isinstance(condition, sympy.And | sympy.Or):
            join = _all if isinstance(condition, sympy.And) else _any
            return join(map(self.condition, condition.args))
        if not condition.is_Relational:
            return self.condition(condition.to_nnf(simplify=False))
        g = condition.gts - condition.lts
        _check_count(self.count_cases(g))
        return self.inequality(g, strict=condition.rel_op in ("<", ">"))

    def inequality(self, g: Expr, strict: bool) -> Clauses:
        if (value := self.constant(g)) is not None:
            return _ALWAYS if value > 0 or (value == 0 and not strict) else _NEVER
        kinks = (node for node in sympy.preorder_traversal(g) if isinstance(node, _KINKS))
        kink = next((node for node in kinks if self.constant(node) is None), None)
        if kink is None:
            is_counted = {symbol.name for symbol in g.free_symbols} <= {*self.parameters, *self.discrete}
            return ((g + (-_MARGIN if strict else _MARGIN),),) if is_counted else ((g,),)
        cases = [(self.inequality(g.xreplace({kink: value}), strict), when) for value, when in _cases(kink)]
        if isinstance(kink, sympy.Abs | sympy.Min | sympy.Max):
            # Where g rises with a maximum, it is the largest of its cases, and none needs its condition.
            stand_in = sympy.Dummy(real=True)
            if slope := self.constant(derivative(g.xreplace({kink: stand_in}), stand_in)):
                join = _any if (slope > 0) != isinstance(kink, sympy.Min) else _all
                return join(case for case, _ in cases)
        return _any(_all([*map(self.condition, when), case]) for case, when in cases)


def _cases(kink: Expr) -> list[tuple[Expr, list[Boolean]]]:
    """Each value that the kink takes, with the conditions under which it does."""
    at_least = functools.partial(sympy.Ge, evaluate=False)
    if isinstance(kink, sympy.Piecewise):
        whens = [when for _, when in kink.args]
        return [(value, [*map(sympy.Not, whens[:k]), when]) for k, (value, when) in enumerate(kink.args)]
    if isinstance(kink, sympy.Max):
        return [(a, [at_least(a, b) for b in kink.args if b != a]) for a in kink.args]
    if isinstance(kink, sympy.Min):
        return [(a, [at_least(b, a) for b in kink.args if b != a]) for a in kink.args]
    inner = kink.args[0]
    size = inner if isinstance(kink, sympy.Abs) else sympy.S.One
    return [(size, [at_least(inner, 0)]), (-size, [at_least(0, inner)])]
