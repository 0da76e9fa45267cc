"""Which sets a path can pass between without meeting another.

The sets and the connected pieces between them are the nodes of a graph. Its edges are the ways by which
noise, drift, a jump or the end of a period takes paths from one to another. A pair with no way is separated,
unless there is one beyond the truncation.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import permutations

import numpy as np
import sympy as sp

from fpsolve._arrays import Mask
from fpsolve._dynamics.domain.surfaces import TRUNCATION
from fpsolve._model.regimes import reachable
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._model.symbolic.regions import clauses
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.fem.functionals import all_states
from fpsolve._pde.problems.transition.between import Between


@dataclass(frozen=True)
class Links:
    """By (source, target)."""

    direct: Mask  # whether the mesh has a way
    beyond: Mask  # whether one that it has not may yet lead round, outside the box

    @staticmethod
    def of(operator: Between, discretisation: Discretisation) -> Links:
        space, sets, count = operator.space, operator.sets, len(operator.sets.names)
        edges = np.zeros((sets.count, sets.count))
        pieces, faced, is_held, flow = operator.crossings
        np.add.at(edges, (pieces, faced), is_held | (flow > 0).any(axis=1))
        np.add.at(edges, (faced, pieces), is_held | (flow < 0).any(axis=1))
        if pairs := operator.whole.couplings:
            ends = sets.pieces[pairs.rows], pairs.halo.borrowed(sets.pieces)[pairs.columns]
            np.add.at(edges, ends, pairs.blocks.any(axis=(1, 2)))
        is_lost = operator.whole.losses[..., space.mesh.parts.index(TRUNCATION)].any(axis=1)
        ends_at = np.bincount(sets.pieces, is_lost | discretisation.truncation.any(axis=1), sets.count)
        leads, is_cut = space.total(edges) > 0, space.total(ends_at.astype(float)) > 0
        onward = reachable(leads[count:, count:])
        after, before = leads[:count, count:] @ onward, onward @ leads[count:, :count]
        direct = (leads[:count, :count] | after @ leads[count:, :count]) & ~np.eye(count, dtype=bool)
        beyond = ~direct & ~np.eye(count, dtype=bool)
        problem, may_leave = operator.coefficients.problem, is_cut[:count] | after @ is_cut[count:]
        if any(jump.to.keys() - set(problem.discrete) for jump in problem.jumps.values()):
            return Links(direct, beyond & may_leave[:, None])
        beyond &= np.outer(may_leave, is_cut[:count] | is_cut[count:] @ before)
        if space.mesh.dimension == 1 and not problem.discrete:
            return Links(direct, beyond & False)
        return Links(direct, beyond & ~_across_a_band(operator) if beyond.any() else beyond)


def _across_a_band(operator: Between) -> Mask:
    """The pairs on either side of a third set a <= g <= b, which no continuous path gets round."""
    space, sets, problem = operator.space, operator.sets, operator.coefficients.problem
    numbers, found = np.arange(len(sets.names)), np.zeros((len(sets.names),) * 2, dtype=bool)
    moving = [x for x in problem.symbols if x.name in (*problem.periodic, *problem.discrete)]
    bands = [c for condition in problem.exits.values() for c in clauses(condition, problem) if len(c) == 2]
    for band in (band for band in bands if not sp.Tuple(*band).has(*moving)):
        if (width := band[0] + band[1]).has(*problem.symbols) or not constant_value(
            width, problem.parameters
        ) > 0:
            continue
        values = vectorised(problem, band)(all_states(space, operator.coefficients, slice(None))).mean(axis=1)
        # For each set and each side of the band, whether all of the set lies there.
        is_beside = space.total(1.0 * (sets.cells == numbers[:, None]) @ (values >= 0)) == 0
        for one, other in permutations(is_beside.T):
            found |= np.outer(one, other)
    return found
