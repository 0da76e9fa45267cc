"""What a pilot run shows of a design: how rare each bin is, and how finely each target is needed.

    rarity = log₂(F₀ / F),      cap = log₂(F₀ ε / J)

F is the weight that passes a bin for the first time since the bulk, F₀ that at the edge of the bulk, J that
which reaches a target, and ε the largest elasticity of a quantity with respect to J. With these caps one
arrival moves the answer about as much at any target. For a target that was not reached, J is a bound.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._paths.driver.splitting import ROOT_STEPS
from fpsolve._paths.driver.tallies import Tallies
from fpsolve._paths.estimation.batch_means import UNSEEN
from fpsolve._paths.splitting.coordinates import BINS, Coordinate, Kind
from fpsolve._paths.splitting.design import MOST_LEVELS, Design, Ensemble
from fpsolve._paths.splitting.hazards import exit_chances
from fpsolve._paths.splitting.question import Means, Question
from fpsolve._paths.splitting.splitter import Trees

IMMATERIAL = 0.01  # an elasticity
_KNOWN = 32  # passages of a bin, or a quarter as many roots that arrive, give its rarity to about a level
_ADVANCE = 3  # levels. A run that sees less far beyond the last has met an obstacle.
_HIDDEN = 1 / 4  # of the flow at a rate, which may lie beyond the last known bin
_COPIES = 8  # times the roots' own steps. More would gain at most an eighth, and make a root ever dearer.


@dataclass(frozen=True)
class Pilot:
    means: Means
    fraction: float  # of the time scale, for its step
    change: float  # the largest mean square of the levels that a step passes
    is_open: Mask  # by ensemble and target: whether it matters, and has not been reached
    weights: Array  # (ensembles, targets, quantities): how much a unit of each flow moves each quantity
    # By ensemble, of one root:
    steps: Array
    variances: Array  # the largest that it gives a quantity, relatively

    @staticmethod
    def of(
        question: Question, design: Design, trees: Sequence[Trees], fraction: float
    ) -> tuple[Pilot, Array]:
        """With the caps that it suggests."""
        means = [Tallies(*(part.mean(axis=0) for part in each.tallies)) for each in trees]
        arrivals = np.array([each.tallies.climbs[..., 0] for each in trees])
        is_unseen = design.is_possible & ((arrivals > 0).sum(axis=1) < _KNOWN / 4)
        bounds = np.array([_bounds(ensemble, arrivals.shape[1]) for ensemble in design.ensembles])
        # Every root has some of a rate, which may yet do most of its work further out.
        bounds *= np.where(is_unseen, 1, exit_chances(question.sampler, design))
        is_unseen |= design.is_possible & (bounds > _HIDDEN * arrivals.mean(axis=1))
        bounds *= is_unseen
        flows = arrivals.mean(axis=1) * design.is_possible + bounds
        elasticities = question.elasticities(design, question.with_arrivals(design, means, bounds), flows)
        largest = np.minimum(question.sensitivities(design, elasticities), 1)
        # Without a coordinate of its own, only a target that has been reached has a bound.
        is_bounded = [[bool(each.own(k)) for k in range(flows.shape[1])] for each in design.ensembles]
        largest[: len(design.wells)][(is_unseen & ~np.array(is_bounded))[: len(design.wells)]] = 1
        is_open = is_unseen & (largest > IMMATERIAL)
        excursions = np.array([[ensemble.excursions] for ensemble in design.ensembles])
        with np.errstate(all="ignore"):
            caps = np.clip(np.nan_to_num(np.log2(excursions * largest / flows)), 0, MOST_LEVELS)
            weights = np.nan_to_num(elasticities / flows[..., None], posinf=0.0)
        change = max(_change(design, origin, each.findings.changes) for origin, each in enumerate(trees))
        steps, variances = np.mean([each.steps for each in trees], axis=1), (arrivals @ weights).var(axis=1)
        pilot = Pilot(means, fraction, change, is_open, weights, steps, variances.max(axis=1))
        return pilot, np.where(is_open, MOST_LEVELS, caps)

    @property
    def cost(self) -> float:
        """Steps times variance, if each ensemble has its best share of the roots (Neyman's allocation)."""
        return float(np.sqrt(self.steps * self.variances).sum() ** 2)


def _change(design: Design, origin: int, changes: Array) -> float:
    """On the steepest way, which a gentle one to another target must not hide."""
    targets = np.array([coordinate.target for coordinate, _ in design.coordinates(origin)[origin]])
    sums = [changes[(targets == target) | (targets < 0)].sum(axis=0) for target in np.unique(targets)]
    return max((squares / steps for steps, squares in sums if steps > changes[:, 0].sum() / 16), default=0.0)


def _bounds(ensemble: Ensemble, roots: int) -> Array:
    """By target, about the most that can reach it without having been seen."""
    bounds = np.full(len(ensemble.caps), UNSEEN / roots)
    for target in range(len(bounds)):
        if (coordinate := ensemble.towards(target)) and coordinate.rarity[-1] > 0:
            bounds[target] = min(ensemble.excursions * 2.0 ** -coordinate.rarity[-1], 1 / 16)
    return bounds


def update(design: Design, origin: int, trees: Trees) -> None:
    """An ensemble's rarities and flows."""
    ensemble, tallies, roots = design.ensembles[origin], trees.tallies, len(trees.steps)
    ensemble.flows = tallies.climbs[..., 0].mean(axis=0)
    pairs = list(zip(ensemble.coordinates, trees.findings.passages, strict=True))
    if origin < len(design.wells):
        leaving = np.delete(ensemble.flows[design.exits :], origin).sum()
        leaving += (tallies.ends[..., 0].sum() + tallies.arrivals[:, 1:, ..., 0].sum()) / roots
        ensemble.stability = int(np.clip(-math.log2(max(leaving, TINY)), 0, MOST_LEVELS))
        balance = _COPIES * trees.findings.counts[ROOT_STEPS] / trees.steps.sum()
        ensemble.thrift = float(np.clip(ensemble.thrift * max(balance, 1 / 4) ** 0.5, 2.0**-10, 1))
        edges = [each[coordinate.edge_bin, 0] for coordinate, each in pairs]
        ensemble.excursions = max(ensemble.thrift * float(np.median(edges)) / roots, 1.0)
    for coordinate, each in pairs:
        last = int(np.flatnonzero(each[:, 1] >= _KNOWN).max(initial=0))
        rarity = np.log2(ensemble.excursions * roots / each[1 : last + 1, 0])
        before, coordinate.last_seen = coordinate.rarity[coordinate.last_seen], last
        coordinate.rarity = np.pad(np.clip(np.r_[0, rarity], 0, MOST_LEVELS), (0, BINS - 1 - last), "edge")
        if coordinate.kind == Kind.TARGET and coordinate.rarity[last] < before + _ADVANCE:
            _continue_past_a_well(design, origin, coordinate)


def _continue_past_a_well(design: Design, origin: int, coordinate: Coordinate) -> None:
    """A well on the way takes over nearly all paths. Any that passes it by is to be split as its own are."""
    inflows, last = design.ensembles[origin].flows[design.exits :], coordinate.last_seen
    for well in np.argsort(-inflows, kind="stable")[: np.count_nonzero(inflows)]:
        if well != origin and (own := design.ensembles[well].own(coordinate.target)):
            further = own.rarity_along(coordinate)
            if not further[coordinate.edge_bin]:  # that well is the nearer to the target
                coordinate.rarity[last:] = np.minimum(
                    coordinate.rarity[last] + further[last:] - further[last], MOST_LEVELS
                )
                return
