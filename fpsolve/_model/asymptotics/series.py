"""Asymptotic series as d → 0+, in the scale exp(-e/d) d^a L^-k with L = log(1/d).

A series is a few terms and the order of what is left, so every statement about its leading term is exact
but for the rounding of the coefficients (G. H. Hardy, Orders of Infinity, 1910). SymPy's `leadterm` knows
more functions, but takes a thousand times as long, and a sweep asks at each of its points.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

_TERMS = 6  # are kept. Each cancellation uses one up.
CANCELLED = 1e-12  # a sum below this share of its terms is zero
# An exponent this near to a fraction with this denominator, a multiple of 1 to 16, is that fraction. Two that
# agree to so many places are one.
_NEAR, _DENOMINATOR, _PLACES = 1e-11, 720_720, 9
BEYOND_ALL = 1e50  # stands for an exponent that outweighs any that a formula has


class Indeterminate(Exception):
    """The leading term cannot be had: it oscillates, lies outside the scale, or was lost to cancellation."""


class Undefined(Indeterminate):
    """The formula has no real value there."""


def _snapped(exponent: float) -> float:
    if exponent.is_integer():
        return exponent
    fraction = round(exponent * _DENOMINATOR, 0) / _DENOMINATOR
    return fraction if abs(exponent - fraction) < _NEAR else exponent


class Order(NamedTuple):
    """exp(-e/d) d^a L^-k. Of two orders, the one that compares greater is the smaller function."""

    e: float = 0.0
    a: float = 0.0
    k: float = 0.0

    def times(self, other: Order) -> Order:
        # e has the units of the state, so only its cancellation can be told.
        e = self.e + other.e
        e = 0.0 if abs(e) < CANCELLED * abs(self.e) else e
        return Order(e, _snapped(self.a + other.a), _snapped(self.k + other.k))

    def power(self, exponent: float) -> Order:
        return Order(self.e * exponent, _snapped(self.a * exponent), _snapped(self.k * exponent))

    @property
    def key(self) -> tuple[float, ...]:
        """The same for orders that differ by rounding."""
        if not self.e and self.a.is_integer() and self.k.is_integer():
            return self
        return self.e and float(f"{self.e:.{_PLACES}g}"), round(self.a, _PLACES), round(self.k, _PLACES)


ONE, D, NOTHING = Order(), Order(a=1.0), Order(e=math.inf)
Term = tuple[Order, float]


@dataclass(frozen=True)
class Series:
    """The sum of the terms, largest first, plus O(rest)."""

    terms: tuple[Term, ...] = ()
    rest: Order = NOTHING

    @staticmethod
    def of(terms: Iterable[Term], rest: Order = NOTHING) -> Series:
        sums: dict[Order, list[float]] = {}
        orders: dict[tuple[float, ...], Order] = {}
        for order, coefficient in terms:
            if not math.isfinite(coefficient):
                raise Indeterminate
            if order < rest:
                sums.setdefault(orders.setdefault(order.key, order), []).append(coefficient)
        kept = sorted(
            (order, total)
            for order, parts in sums.items()
            if abs(total := math.fsum(parts)) > CANCELLED * max(map(abs, parts))
        )
        return Series(tuple(kept[:_TERMS]), kept[_TERMS][0] if len(kept) > _TERMS else rest)

    @staticmethod
    def constant(value: float) -> Series:
        if math.isnan(value):
            raise Undefined
        return Series.of([(ONE, value)])

    @property
    def is_zero(self) -> bool:
        return not self.terms and self.rest == NOTHING

    @property
    def bound(self) -> Order:
        """An order that the series does not exceed."""
        return self.terms[0][0] if self.terms else self.rest

    @property
    def leading(self) -> Term:
        if not self.terms and not self.is_zero:
            raise Indeterminate
        return self.terms[0] if self.terms else (NOTHING, 0.0)

    @property
    def sign(self) -> int:
        coefficient = self.leading[1]
        return (coefficient > 0) - (coefficient < 0)

    @property
    def limit(self) -> float:
        if self.bound > ONE:
            return 0.0
        order, coefficient = self.leading
        return coefficient if order == ONE else coefficient * math.inf

    def __add__(self, other: Series) -> Series:
        return total([self, other])

    def __neg__(self) -> Series:
        return self.scaled(-1.0)

    def __sub__(self, other: Series) -> Series:
        return self + -other

    def __mul__(self, other: Series) -> Series:
        rest = min(self.bound.times(other.rest), other.bound.times(self.rest))
        return Series.of(((p.times(q), a * b) for p, a in self.terms for q, b in other.terms), rest)

    def __truediv__(self, other: Series) -> Series:
        return self * other**-1

    def __pow__(self, exponent: float) -> Series:
        if exponent == 0:
            return Series.constant(1.0)
        if exponent in (1, 2, 3):
            return self if exponent == 1 else self * self ** (exponent - 1)
        if self.is_zero and exponent > 0:
            return self
        order, coefficient = self.leading
        if coefficient == 0 or (coefficient < 0 and exponent % 1):
            raise Undefined
        binomial = self._relative().composed(lambda n: math.prod((exponent - j) / (j + 1) for j in range(n)))
        return binomial.scaled(coefficient**exponent, order.power(exponent))

    def scaled(self, factor: float, order: Order = ONE) -> Series:
        terms = ((p.times(order), a * factor) for p, a in self.terms)
        return Series.of(terms, self.rest.times(order))

    def _relative(self) -> Series:
        """ε, where the series is its leading term times 1 + ε."""
        order, coefficient = self.leading
        return Series(self.terms[1:], self.rest).scaled(1 / coefficient, order.power(-1))

    def split(self) -> tuple[tuple[Term, ...], float, Series]:
        """The terms that grow, the constant, and the part that tends to zero."""
        if self.rest <= ONE:
            raise Indeterminate
        small = Series(tuple(term for term in self.terms if term[0] > ONE), self.rest)
        return tuple(term for term in self.terms if term[0] < ONE), dict(self.terms).get(ONE, 0.0), small

    def composed(self, taylor: Callable[[int], float]) -> Series:
        """The sum of taylor(n) times the n-th power of this series, which tends to zero."""
        parts, power = [], Series.constant(1.0)
        for n in range(_TERMS):
            parts.append(power.scaled(taylor(n)))
            if (power := power * self).is_zero:
                break
        return total([*parts, Series(rest=power.bound)])

    def log(self) -> Series:
        order, coefficient = self.leading
        if coefficient <= 0:
            raise Undefined
        if order.k:  # log L is outside the scale
            raise Indeterminate
        head = [(Order(a=-1.0), -order.e), (Order(k=-1.0), -order.a), (ONE, math.log(coefficient))]
        return Series.of(head) + self._relative().composed(lambda n: n and (-1) ** (n + 1) / n)

    def exp(self) -> Series:
        if self.bound < Order(k=-1.0) and self.leading[0] != Order(a=-1.0):
            if self.sign > 0:
                raise Indeterminate
            # It vanishes faster than any power.
            return Series(rest=Order(e=BEYOND_ALL) if self.bound < Order(a=-1.0) else Order(a=BEYOND_ALL))
        growing, constant, small = self.split()
        rates = dict(growing)
        order = Order(-rates.pop(Order(a=-1.0), 0.0), -rates.pop(Order(k=-1.0), 0.0))
        if rates:
            raise Indeterminate
        return small.composed(lambda n: 1 / math.factorial(n)).scaled(math.exp(constant), order)


def total(parts: Sequence[Series]) -> Series:
    return Series.of((term for part in parts for term in part.terms), min(part.rest for part in parts))


def mean(parts: Sequence[Series]) -> Series:
    return total(parts).scaled(1 / len(parts))
