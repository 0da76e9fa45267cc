"""From a seed to a case: the families, how often each is drawn, and the tolerances asked."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .case import Case, viewed
from .families import densities, exits, in_time, line, thin
from .formulas import pick, until_found
from .model import Model


class Family(NamedTuple):
    """`weights` are for one, two and three states, in about a thousand draws."""

    question: str
    production: Callable[[Generator, int], Model]
    weights: tuple[int, int, int]


FAMILIES = {
    family.production.__name__: family
    for family in (
        Family("density", line.line_density, (223, 0, 0)),
        Family("density", line.heavy_tail, (35, 0, 0)),
        Family("density", line.line_no_density, (32, 0, 0)),
        Family("density", densities.linear, (5, 15, 3)),
        Family("density", densities.gamma, (10, 14, 2)),
        Family("density", densities.gibbs, (0, 24, 3)),
        Family("density", densities.cycle, (0, 6, 0)),
        Family("density", densities.stirred, (0, 18, 0)),
        Family("density", densities.balance, (0, 16, 1)),
        Family("density", densities.invasion, (0, 10, 0)),
        Family("density", in_time.pearson, (5, 10, 1)),
        Family("density", densities.no_density, (0, 22, 4)),
        Family("exit", line.line_exit, (255, 0, 0)),
        Family("exit", line.line_no_exit, (30, 0, 0)),
        Family("exit", exits.ellipsoid, (0, 10, 3)),
        Family("exit", exits.dynkin, (0, 25, 3)),
        Family("exit", exits.radial, (0, 14, 1)),
        Family("exit", exits.driven, (0, 18, 1)),
        Family("exit", exits.driven_no_exit, (0, 5, 0)),
        Family("exit", exits.extinction, (0, 9, 1)),
        Family("exit", exits.alleles, (3, 4, 0)),
        Family("evolve", in_time.gaussian_in_time, (28, 9, 2)),
        Family("evolve", in_time.bessel, (36, 3, 0)),
        Family("evolve", in_time.first_passage, (26, 4, 0)),
        Family("evolve", in_time.martingale, (20, 3, 0)),
        Family("evolve", in_time.pearson_in_time, (16, 4, 0)),
        Family("evolve", in_time.branching, (4, 3, 0)),
        Family("density", thin.sheet, (0, 6, 2)),
        Family("density", thin.whirl, (0, 6, 1)),
        Family("density", thin.ring, (0, 5, 0)),
        Family("exit", thin.deep_well, (0, 5, 1)),
        Family("evolve", thin.travelling, (0, 4, 0)),
    )
}
# The digits asked for, by the number of states.
DIGITS = {1: (3, 4, 4, 4, 5, 6, 7, 8), 2: (2, 3, 3, 4, 4, 5), 3: (2, 2, 3)}
DIGITS_IN_TIME = {1: (3, 4, 4, 5, 6), 2: (2, 3), 3: (2,)}


def kind(seed: int) -> tuple[str, int]:
    """The family and the number of states."""
    weights = np.array([family.weights for family in FAMILIES.values()]).ravel()
    row, column = divmod(np.random.default_rng([seed, 0]).choice(len(weights), p=weights / weights.sum()), 3)
    return list(FAMILIES)[row], int(column) + 1


def draw(seed: int) -> Case:
    (name, n), rng = kind(seed), np.random.default_rng([seed, 1])
    question, production, _ = FAMILIES[name]
    tol = float(f"1e-{pick(rng, (DIGITS_IN_TIME if question == 'evolve' else DIGITS)[n])}")
    # Far out on a ray, exponentials overflow by design. What is not finite in the end is drawn again.
    with np.errstate(all="ignore"):
        return until_found(lambda: viewed(rng, production(rng, n), name, question, tol))
