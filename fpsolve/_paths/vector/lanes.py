"""Values that hold one number for each path of a pack.

Operators compute nothing: they build a graph of LLVM instructions, in which equal subexpressions
are one node and zeros and ones drop out. Every lane gets the same instructions, without fast-math,
so a path's numbers do not depend on its neighbours.
"""

from __future__ import annotations

import functools
import operator
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

_nodes: weakref.WeakValueDictionary[tuple[object, ...], Node] = weakref.WeakValueDictionary()


class Node:
    """One instruction. In `text`, {0}, {1}, ... are the operands and <double> is a vector type."""

    type = ""
    text: str
    operands: tuple[Node, ...]
    constant: float | None

    @classmethod
    def make(cls, text: str, *operands: Node, constant: float | None = None) -> Self:
        fresh = cls()
        fresh.text, fresh.operands, fresh.constant = text, operands, constant
        return _nodes.setdefault((cls, text, repr(constant), *map(id, operands)), fresh)  # type: ignore[return-value]

    @classmethod
    def of(cls, value: Self | float) -> Self:
        if isinstance(value, Node):
            return value  # type: ignore[return-value]
        return cls.make("", constant=float(value) if issubclass(cls, Real) else int(value))

    @classmethod
    def row(cls, index: int) -> Self:
        """A row of the pack's table, as it was before the step."""
        return cls.make(f"load <{cls.type}>, <{cls.type}>* %{cls.type}.{index}, align 8")

    @classmethod
    def uniform(cls, index: int) -> Self:
        """An entry of the table of constants, in every lane."""
        return cls.make(f"uniform {index}")

    @property
    def source_row(self) -> int | None:
        """The row that it reads, if that is what it does."""
        return int(self.text.rpartition(".")[2].partition(",")[0]) if self.text.startswith("load") else None

    def copy(self) -> Self:
        """The same value, as an instruction of its own."""
        return self.make(f"bitcast <{self.type}> {{0}} to <{self.type}>", self)

    def _binary(self, instruction: str, other: Self | float) -> Self:
        return self.make(f"{instruction} <{self.type}> {{0}}, {{1}}", self, self.of(other))


class Mask(Node):
    type = "i1"

    def __and__(self, other: Mask) -> Mask:
        return self._binary("and", other)

    def __or__(self, other: Mask) -> Mask:
        return self._binary("or", other)

    def __invert__(self) -> Mask:
        return self._binary("xor", 1)


class Bits(Node):
    """Unsigned 64-bit integers."""

    type = "i64"

    def __add__(self, other: Bits | int) -> Bits:
        return self._binary("add", other)

    def __and__(self, other: Bits | int) -> Bits:
        return self._binary("and", other)

    def __or__(self, other: Bits | int) -> Bits:
        return self._binary("or", other)

    def __xor__(self, other: Bits | int) -> Bits:
        return self._binary("xor", other)

    def __lshift__(self, places: int) -> Bits:
        return self._binary("shl", places)

    def __rshift__(self, places: int) -> Bits:
        return self._binary("lshr", places)

    def rotated(self, places: int) -> Bits:
        """To the left."""
        return (self << places) | (self >> 64 - places)

    def equals(self, other: Bits | int) -> Mask:
        return Mask.make("icmp eq <i64> {0}, {1}", self, Bits.of(other))

    def as_real(self) -> Real:
        return Real.make("bitcast <i64> {0} to <double>", self)


class HalfBits(Bits):
    type = "i32"

    @classmethod
    def low(cls, word: Bits) -> HalfBits:
        return cls.make("trunc <i64> {0} to <i32>", word)

    def as_real(self) -> Real:
        return Single.make("bitcast <i32> {0} to <float>", self)


class Real(Node):
    type = "double"

    def __add__(self, other: Real | float) -> Real:
        other = self.of(other)
        if self.constant is not None and other.constant is not None:
            return self.of(self.constant + other.constant)
        if self.constant == 0 or other.constant == 0:
            return other if self.constant == 0 else self
        if other is -self:
            return self.of(0)
        for product, rest in ((other, self), (self, other)):
            if product.text.startswith("fmul"):
                return intrinsic("fmuladd", *product.operands, rest)
        return self._binary("fadd", other)

    def __mul__(self, other: Real | float) -> Real:
        other = self.of(other)
        if self.constant is not None and other.constant is not None:
            return self.of(self.constant * other.constant)
        for factor, rest in ((self, other), (other, self)):
            if factor.constant in (0, 1, -1):
                return {0.0: factor, 1.0: rest, -1.0: -rest}[factor.constant]
        return self._binary("fmul", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Real:
        if self.constant is not None:
            return self.of(0.0 - self.constant)
        if self.text.startswith("fmul"):  # still a product, so that it fuses with a sum
            left, right = self.operands
            return left * -right  # type: ignore[operator]
        return self.make(f"fneg <{self.type}> {{0}}", self)

    def __sub__(self, other: Real | float) -> Real:
        return self + -other

    def __rsub__(self, other: float) -> Real:
        return -self + other

    def __truediv__(self, other: Real | float) -> Real:
        return self if self.constant == 0 or self.of(other).constant == 1 else self._binary("fdiv", other)

    def __rtruediv__(self, other: float) -> Real:
        return self.of(other) / self

    def __abs__(self) -> Real:
        return intrinsic("fabs", self) if self.constant is None else self.of(abs(self.constant))

    def _compare(self, relation: str, other: Real | float) -> Mask:
        return Mask.make(f"fcmp {relation} <{self.type}> {{0}}, {{1}}", self, self.of(other))

    def __lt__(self, other: Real | float) -> Mask:
        return self._compare("olt", other)

    def __le__(self, other: Real | float) -> Mask:
        return self._compare("ole", other)

    def __gt__(self, other: Real | float) -> Mask:
        return self._compare("ogt", other)

    def __ge__(self, other: Real | float) -> Mask:
        return self._compare("oge", other)

    def equals(self, other: Real | float) -> Mask:
        return self._compare("oeq", other)

    def as_bits(self) -> Bits:
        return Bits.make("bitcast <double> {0} to <i64>", self)


class Single(Real):
    """In single precision, of which a register holds twice as many."""

    type = "float"

    @classmethod
    def rounded(cls, value: Real) -> Single:
        return cls.make("fptrunc <double> {0} to <float>", value)

    def as_bits(self) -> Bits:
        return HalfBits.make("bitcast <float> {0} to <i32>", self)

    @staticmethod
    def widened(value: Real) -> Real:
        return Real.make("fpext <float> {0} to <double>", value)


Vector = Sequence[Real]
Sparse = Mapping[int, Real]  # the entries of a vector that are not known to be zero, by their places


def intrinsic(name: str, *operands: Node) -> Real:
    kind = Single if isinstance(operands[0], Single) else Real
    arguments = ", ".join(f"<{kind.type}> {{{k}}}" for k in range(len(operands)))
    return kind.make(f"call <{kind.type}> @llvm.{name}.<of {kind.type}>({arguments})", *operands)


def choose[N: Node](condition: Mask, yes: N, no: N) -> N:
    if yes is no or condition.constant == 1:
        return yes
    return yes.make(f"select <i1> {{0}}, <{yes.type}> {{1}}, <{yes.type}> {{2}}", condition, yes, no)


def where(condition: Mask, yes: Real | float, no: Real | float) -> Real:
    return choose(condition, Real.of(yes), Real.of(no))


def at_least(value: Real | float, bound: Real | float) -> Real:
    """The larger of the two. A NaN value stays, and a NaN bound is ignored."""
    return where(Real.of(bound) > value, bound, value)


def at_most(value: Real | float, bound: Real | float) -> Real:
    """The smaller of the two. A NaN value stays, and a NaN bound is ignored."""
    return where(Real.of(bound) < value, bound, value)


def total(terms: Iterable[Real]) -> Real:
    return functools.reduce(operator.add, terms, Real.of(0))


def dot(left: Iterable[Real], right: Iterable[Real]) -> Real:
    return total(a * b for a, b in zip(left, right, strict=True))


def along(u: Vector, direction: Vector, length: Real | float) -> list[Real]:
    return [a + b * length for a, b in zip(u, direction, strict=True)]


def any_of(masks: Iterable[Mask]) -> Mask:
    return functools.reduce(operator.or_, masks, Mask.of(0))


def all_of(masks: Iterable[Mask]) -> Mask:
    return functools.reduce(operator.and_, masks, Mask.of(1))
