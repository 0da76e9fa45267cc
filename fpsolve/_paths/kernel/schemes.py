"""One step of each scheme, from a place by a time h, as the new u.

None takes a derivative of the noise, which would be infinite where a square root vanishes.
"""

from __future__ import annotations

from collections.abc import Callable

from fpsolve._paths.kernel.coefficients import Point, Vector, along
from fpsolve._paths.kernel.dynamics import Dynamics
from fpsolve._paths.vector.draws import Draws
from fpsolve._paths.vector.lanes import Real

# Beyond this many pairs of interacting noises the code would take too long to compile.
_MOST_PAIRS = 600


def euler(here: Point, h: Real, end: Real, draws: Draws) -> Vector:
    """u + a h + b dW."""
    return along(along(here.u, here.drift, h), here.combined(draws.increments), 1)


def milstein(here: Point, h: Real, end: Real, draws: Draws) -> Vector:
    """Euler's step plus the sum over r, j of (b_r . grad) b_j I_rj, with central differences."""
    u = euler(here, h, end, draws)
    for r, j in _pairs(here.dynamics):
        above, below = (here.moved(here.columns[r], side * draws.root).column(j) for side in (1, -1))
        u = along(u, along(above, below, -1), _iterated(r, j, draws))
    return u


def platen(here: Point, h: Real, end: Real, draws: Draws) -> Vector:
    """Platen's explicit scheme of weak order 2. With constant noise it is Heun's method."""
    u = euler(here, h, end, draws)
    u = along(u, along(Point(here.equation, u, end).drift, here.drift, -1), h * 0.5)
    ahead = here.moved(here.drift, h, end)
    for r, j in dict.fromkeys([*((j, j) for j in range(len(here.columns))), *_pairs(here.dynamics)]):
        centre = ahead if r == j else here
        above, below = (centre.moved(here.columns[r], side * draws.root).column(j) for side in (1, -1))
        bend = along(along(above, here.columns[j], -1), along(below, here.columns[j], -1), 1)
        u = along(u, bend, draws.increments[j] * 0.25)
        u = along(u, along(above, below, -1), _iterated(r, j, draws))
    return u


def _iterated(r: int, j: int, draws: Draws) -> Real:
    """I_rj / (2 sqrt h). A random sign with the same variance stands in for the Lévy area."""
    area = Real.of(-1) if r == j else draws.signs[min(r, j)] * draws.signs[max(r, j)] * (1 if r < j else -1)
    return (draws.gaussians[r] * draws.gaussians[j] + area) * (draws.root * 0.25)


def _interactions(dynamics: Dynamics) -> list[tuple[int, int]]:
    """The pairs (r, j) in which noise r moves a state that noise j depends on."""
    moves = [
        {x for x, entry in zip(dynamics.symbols, c, strict=True) if entry != 0} for c in dynamics.columns
    ]
    needs = [set().union(*(entry.free_symbols for entry in column)) for column in dynamics.columns]
    return [(r, j) for r, moved in enumerate(moves) for j, needed in enumerate(needs) if moved & needed]


def _pairs(dynamics: Dynamics) -> list[tuple[int, int]]:
    pairs = _interactions(dynamics)
    return pairs if len(pairs) <= _MOST_PAIRS else [(r, j) for r, j in pairs if r == j]


SCHEMES: dict[str, Callable[[Point, Real, Real, Draws], Vector]] = {
    "platen": platen,
    "euler": euler,
    "milstein": milstein,
}
DEFAULT_SCHEME = "platen"
