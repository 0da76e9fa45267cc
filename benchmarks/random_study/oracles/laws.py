"""Laws as weighted points, whose `mean` of a formula is a pair of values: coarse, then fine."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product

import numpy as np
import sympy as sp

from ..formulas import COMPLEMENT, Z, evaluate, require
from .feller import Tail
from .panels import Array

Rule = tuple[dict[sp.Symbol, Array], Array]


@dataclass
class Law:
    """Two rules of points and weights, which need not sum to one. The tails say which means are infinite."""

    rules: Sequence[Rule]
    tails: Sequence[Tail] = ()
    _means: dict[sp.Basic, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rules = [
            ({z: values[weights != 0] for z, values in points.items()}, weights[weights != 0])
            for points, weights in self.rules
        ]

    def mean(self, formula: sp.Basic) -> Array:
        if formula not in self._means:
            signs = set() if formula.is_Relational else {t.divergence(formula) for t in self.tails} - {0}
            require(len(signs) < 2)
            sums = ((w * evaluate(formula, points)).sum() / w.sum() for points, w in self.rules)
            self._means[formula] = np.full(2, signs.pop() * np.inf) if signs else np.array(list(sums))
            require(np.isfinite(self._means[formula]).all() or any(t.divergence(formula) for t in self.tails))
        return self._means[formula]


@dataclass
class Product:
    """Independent states. A formula must be a polynomial in functions of one state each."""

    factors: Sequence[Law]

    def mean(self, formula: sp.Basic) -> Array:
        terms = [
            np.prod([law.mean(f) for law, f in zip(self.factors, term, strict=True)], axis=0)
            for term in self._separated(formula)
        ]
        require(len(terms) == 1 or np.isfinite(terms).all())
        return np.sum(terms, axis=0)

    def _separated(self, formula: sp.Basic) -> list[tuple[sp.Basic, ...]]:
        axes = range(len(self.factors))
        for i in axes:
            if formula.free_symbols <= {Z[i], COMPLEMENT[Z[i]]}:
                return [tuple(formula if j == i else sp.S.One for j in axes)]
        if formula.is_Add:
            return [term for part in formula.args for term in self._separated(part)]
        parts = [formula.base] * int(formula.exp) if formula.is_Pow else formula.args
        return [
            tuple(sp.Mul(*column) for column in zip(*terms, strict=True))
            for terms in product(*map(self._separated, parts))
        ]


def gaussian(mean: Array, covariance: Array, states: Sequence[sp.Symbol] = Z) -> Law:
    """By the trapezoidal rule, which converges geometrically for analytic functions."""
    n, rules = len(mean), []
    for share, reach in ((0.85, 10), (1, 11)):
        axis = np.linspace(-reach, reach, int(share * {1: 600, 2: 120, 3: 36}[n]))
        normal = np.stack(np.meshgrid(*[axis] * n, indexing="ij")).reshape(n, -1)
        points = mean[:, None] + np.linalg.cholesky(covariance) @ normal
        weights = reduce(np.multiply.outer, [np.exp(-(axis**2) / 2)] * n).ravel()
        rules.append((dict(zip(states, points, strict=False)), weights))
    return Law(rules)


def revolved(squares: Law) -> Law:
    """The law in the plane with a uniform angle and this law of the squared radius, whose tail is light."""
    rules = []
    for (points, weights), count in zip(squares.rules, (40, 48), strict=True):
        kept, angles = weights > 1e-30 * weights.max(), np.linspace(0, 2 * np.pi, count, endpoint=False)
        plane = np.sqrt(points[Z[0]][kept]).astype(float)[:, None] * np.exp(1j * angles)
        rules.append(({Z[0]: plane.real, Z[1]: plane.imag}, weights[kept, None] * np.ones(count)))
    return Law(rules)
