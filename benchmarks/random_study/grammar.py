"""From a seed to a case: the families, how often each is drawn, and the tolerances asked."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .case import Case, viewed
from .families import densities, exits, in_time, line, thin
from .features import families as features
from .features import spec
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
# Seeds from here on draw from `features`, with these weights for one, two and three diffusing states.
FEATURES_FROM = 1_000_000
FEATURES = {
    features.phases: (80, 25, 0),
    features.seasons: (0, 50, 0),
    features.killing: (100, 25, 0),
    features.resets: (110, 25, 0),
    features.kicks: (90, 25, 0),
    features.catastrophes: (70, 15, 0),
    features.regimes: (110, 35, 5),
    features.counts: (60, 0, 0),
    features.moving_bounds: (75, 0, 0),
    features.chase: (55, 3, 0),
}
NAMES = [*FAMILIES, *(production.__name__ for production in FEATURES)]
BY_PATHS = 0.15  # of those, to 2%
# The digits asked for, by the number of states.
DIGITS = {1: (3, 4, 4, 4, 5, 6, 7, 8), 2: (2, 3, 3, 4, 4, 5), 3: (2, 2, 3)}
DIGITS_IN_TIME = {1: (3, 4, 4, 5, 6), 2: (2, 3), 3: (2,)}


def kind(seed: int) -> tuple[str, int]:
    """The family and the number of states."""
    if seed >= FEATURES_FROM:
        names, weights = NAMES[len(FAMILIES) :], np.ravel(list(FEATURES.values()))
    else:
        names, weights = list(FAMILIES), np.ravel([family.weights for family in FAMILIES.values()])
    row, column = divmod(np.random.default_rng([seed, 0]).choice(len(weights), p=weights / weights.sum()), 3)
    return names[row], int(column) + 1


def _with_a_feature(rng: Generator, name: str, n: int) -> Case:
    model = getattr(features, name)(rng, n)
    is_timed = model.question == "evolve" or name in ("moving_bounds", "chase")
    options = {"tol": float(f"1e-{pick(rng, (DIGITS_IN_TIME if is_timed else DIGITS)[n])}")}
    if not model.drift or rng.random() < BY_PATHS:
        options = {"tol": 2e-2, "method": "paths"}
    return spec.viewed(rng, model, name, options)


def draw(seed: int) -> Case:
    (name, n), rng = kind(seed), np.random.default_rng([seed, 1])
    if seed >= FEATURES_FROM:
        with np.errstate(all="ignore"):
            return until_found(_with_a_feature, rng, name, n)
    question, production, _ = FAMILIES[name]
    tol = float(f"1e-{pick(rng, (DIGITS_IN_TIME if question == 'evolve' else DIGITS)[n])}")
    # Far out on a ray, exponentials overflow by design. What is not finite in the end is drawn again.
    with np.errstate(all="ignore"):
        return until_found(lambda: viewed(rng, production(rng, n), name, question, tol))
