"""The schemes, and their registry. Each takes one step of length h of du = a dt + Σ_j b_j dW_j:

    euler      u + a h + Σ_j b_j ΔW_j
    milstein   euler + Σ_rj (b_r·∇) b_j I_rj,    I_rj = (ΔW_r ΔW_j + V_rj) / 2
    platen     milstein + (a(euler) - a) h / 2 + second differences of b_j, times ΔW_j / 4

V_rr = -h, and V_rj = -V_jr = ±h stands in for the Lévy area. Each (b_r·∇) b_j is a central difference
between the supporting points u ± b_r √h, since a derivative would be infinite where a square root vanishes.
See Kloeden and Platen (1992), Numerical Solution of Stochastic Differential Equations, sections 10.2,
11.1 and 15.1.

To add a scheme, write a function like `euler` and enter it in SCHEMES. The option `scheme` and the
command's help follow from that table, so this module imports neither numba nor SymPy.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from fpsolve._paths.vector.lanes import Real, Vector, along

if TYPE_CHECKING:
    from fpsolve._paths.kernel.coefficients import Point
    from fpsolve._paths.vector.draws import Draws

# Only the pairs r = j are kept beyond this many, which 25 noises that all interact exceed. It trades the
# weak order of such models against the time to compile.
_MOST_PAIRS = 600
_PAIRS_OF_A_NOISE = 8  # are kept in a model of any size, which serves a lattice in three dimensions


def euler(here: Point, h: Real, end: Real, draws: Draws) -> Vector:
    """The new u, after a step of length h from `here`. `end` is the time for coefficients at its end."""
    return along(along(here.u, here.drift, h), here.combined(draws.increments), 1)


def milstein(here: Point, h: Real, end: Real, draws: Draws) -> Vector:
    """Euler's step plus the sum over r, j of (b_r . grad) b_j I_rj, with central differences."""
    u = list(euler(here, h, end, draws))
    for r, j in _pairs(here):
        above, below = (here.column_beside(j, here.columns[r], side * draws.root) for side in (1, -1))
        for i in above:
            u[i] += (above[i] - below[i]) * _iterated(r, j, draws)
    return u


def platen(here: Point, h: Real, end: Real, draws: Draws) -> Vector:
    """Platen's explicit scheme of weak order 2. With constant noise it is Heun's method."""
    plain = euler(here, h, end, draws)
    u = along(plain, along(here.at(plain, end).drift, here.drift, -1), h * 0.5)
    ahead = here.moved(here.drift, h, end)
    for r, j in dict.fromkeys([*((j, j) for j in range(len(here.columns))), *_pairs(here)]):
        centre = ahead if r == j else here
        above, below = (centre.column_beside(j, here.columns[r], side * draws.root) for side in (1, -1))
        iterated = _iterated(r, j, draws)
        for i, middle in here.columns[j].items():
            u[i] += ((above[i] - middle) + (below[i] - middle)) * (draws.increments[j] * 0.25)
            u[i] += (above[i] - below[i]) * iterated
    return u


def _iterated(r: int, j: int, draws: Draws) -> Real:
    """I_rj / (2 sqrt h). A random sign with the same variance stands in for the Lévy area."""
    area = Real.of(-1) if r == j else draws.signs[min(r, j)] * draws.signs[max(r, j)] * (1 if r < j else -1)
    return (draws.gaussians[r] * draws.gaussians[j] + area) * (draws.root * 0.25)


def _pairs(here: Point) -> list[tuple[int, int]]:
    """The pairs (r, j) in which noise r moves a state that noise j depends on."""
    dynamics = here.dynamics
    needs = [dynamics.states_in(*column.values()) for column in dynamics.entries]
    pairs = sorted({(r, j) for j, needed in enumerate(needs) for i in needed for r in dynamics.noise_rows[i]})
    is_affordable = len(pairs) <= max(_MOST_PAIRS, _PAIRS_OF_A_NOISE * len(needs))
    return pairs if is_affordable else [(r, j) for r, j in pairs if r == j]


type Scheme = Callable[[Point, Real, Real, Draws], Vector]
SCHEMES: dict[str, Scheme] = {"euler": euler, "milstein": milstein, "platen": platen}
DEFAULT_SCHEME = "platen"
