"""The fields of transition path theory by name, and the current of reactive paths.

With the density p_A of the paths whose last set was A, and the committor q of B, the current from A to B is
J = q J(p_A) + p_A D∇q (E and Vanden-Eijnden 2010, Annu. Rev. Phys. Chem. 61, 391). It has no divergence
between the sets, and its flux through any surface that divides them is the frequency.
"""

from __future__ import annotations

from collections.abc import Callable

from fpsolve._arrays import Array
from fpsolve._fields.current import Current

STATIONARY = "density"

type Jet = Callable[[str], tuple[Array, Array]]  # a field's values at some points, and its gradients by u


def committor(target: str) -> str:
    return f"committor[{target}]"


def backward_committor(source: str) -> str:
    return f"backward_committor[{source}]"


def given_last(source: str) -> str:
    return f"{STATIONARY}[{source}]"


def reactive_density(source: str, target: str) -> str:
    return f"reactive_density[{source},{target}]"


def reactive_current(source: str, target: str) -> str:
    return f"reactive_current[{source},{target}]"


def is_density(name: str) -> bool:
    return name.partition("[")[0].endswith(STATIONARY)


def current(stationary: Current, u: Array, jet: Jet, source: str, target: str) -> Array:
    """At the points u, from the `Current` of the stationary density."""
    (p, rise), (q, slope) = jet(given_last(source)), jet(committor(target))
    return stationary.of(u, p * q, q[:, None] * rise - p[:, None] * slope)
