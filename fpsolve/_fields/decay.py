"""What a polynomial leaves out, where its gap to the lower degree does not show it.

The Legendre coefficients of a smooth function fall geometrically (Trefethen 2013, Approximation Theory and
Approximation Practice, chapter 8), but any one may vanish by chance. A cell on a line has only one for each
degree, so two degrees may agree although both are wrong. Here the rate is read from pairs, and carried on
from their envelope.

Of a pole d^-α at the end of a cell, degree p shows the value at about d = 1/p². So the gap between two
degrees is the share 2α/p of the value, which tells how the pole goes on from there.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legvander

from fpsolve._arrays import TINY, Array

_SLOWEST = 0.8  # from one degree to the next, as at a kink
_ON_THE_BOUNDARY = 1e-9  # of a cell. A lesser depth is lost in the rounding of a small cell's nodes.
_UNREAD = 0.5  # is taken for that rate where the degree is too low to show it


def legendre_table(nodes: Array) -> Array:
    """The polynomials (node, degree) at the nodes (node, 1) of the unit interval."""
    return np.asarray(legvander(2 * nodes[:, 0] - 1, len(nodes) - 1), dtype=float)


def foretold(nodes: Array, values: Array) -> tuple[Array, Array]:
    """The next coefficient's size and the rate, by (cell, column), from values (cell, node, column)."""
    sizes = np.abs(np.linalg.inv(legendre_table(nodes)) @ values)[:, 1:]
    rate = np.full_like(sizes[:, 0], _UNREAD)
    if sizes.shape[1] > 2:
        lag = min(sizes.shape[1] - 2, 2)
        later, earlier = sizes[:, -2:].sum(axis=1), sizes[:, -2 - lag : -lag].sum(axis=1)
        rate = np.minimum((later / np.maximum(earlier, later + TINY)) ** (1 / lag), _SLOWEST)
    return rate * np.maximum(sizes[:, -1], rate * sizes[:, -2:][:, 0]), rate


def pole(values: Array, gaps: Array, depths: Array, degree: int) -> Array:
    """By how much a density may exceed its values, at these shares of a cell from the boundary."""
    with np.errstate(all="ignore"):
        exponents = np.minimum(np.nan_to_num(degree * gaps / np.abs(values)), 1)  # twice α, which is below 1
        nearness = np.maximum(1 / (degree * np.where(depths > _ON_THE_BOUNDARY, depths, TINY)), 1)
        return np.abs(values) * np.expm1(exponents * np.log(nearness))
