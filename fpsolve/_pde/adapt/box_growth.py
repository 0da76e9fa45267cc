"""When to move the truncation outward, and when a quantity that follows it is infinite."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._pde.adapt.question import Question
from fpsolve._pde.estimate.assessment import Assessment, Errors
from fpsolve._pde.truncation.box import Layout

# The e-folds of a state, by dimension, over which a quantity must keep growing to be called infinite.
_FAR = {1: 30.0, 2: 14.0, 3: 7.5}
_FAR_TOWARDS_ZERO = {1: 5e4, 2: 5e3, 3: 1e3}
_SLOPE_ACCURACY = {1: 1e-5, 2: 2e-3, 3: 1e-2}
_OPTIONAL_GROWTHS = 2


class Tails:
    def __init__(self, question: Question) -> None:
        self.question = question
        self.found_infinite = False
        self._boxes: list[tuple[Layout, dict[str, float]]] = []
        self._optional_growths = 0
        self._recent: list[tuple[Array, Errors]] = []  # the last solves in one box

    def judge(self, assessment: Assessment, errors: Errors, pursued: Mask, fixed: bool) -> tuple[Mask, Array]:
        """The faces (2, n) to move now, and the relative error to refine each goal to if there are none."""
        question, pair = self.question, assessment.pair
        layout, tol, n = pair.site.layout, question.budget.tol, pair.site.mesh.dimension
        tail, mesh = errors.relative(errors.tail), errors.relative(errors.mesh)
        self._recent = [row for row in self._recent[-2:] if (row[0] == layout.box).all()]
        self._recent.append((layout.box, errors))
        # A tail that two refinements have not halved is real, however much it wiggles.
        doubted = self._falling(lambda each: each.tail) | (mesh > np.maximum(0.1 * tail, tol))
        # But further up a log axis the moments magnify wiggles, so there a wider box makes them worse.
        upward = [False] * n + [axis.kind == "log" for axis in pair.site.chart.axes]
        by_face, wiggles = np.zeros((2, 2 * n, len(tail)))
        np.add.at(by_face, pair.band.faces, assessment.terms.tails)
        np.add.at(wiggles, pair.band.faces, assessment.terms.doubts)
        by_face, wiggles = pair.high.space.total(np.array([by_face, wiggles])) * pair.site.cut.reshape(-1, 1)
        by_face = np.maximum(by_face - 3 * wiggles * (doubted | np.array(upward)[:, None]), 0)
        firm = pursued & (errors.relative(by_face.sum(axis=0)) > 0.3 * tol)
        # A goal that moves with the box by much may be infinite, and then its growth must be measured well.
        needed = np.where(
            (tail > 0.03) & (bool(self._boxes) and question.may_diverge),
            _SLOPE_ACCURACY[n],
            np.minimum(tail / 2, 0.1),
        )
        stalled = ~self._falling(lambda each: each.mesh) & (mesh < np.minimum(50 * tail, 0.1))
        believed = firm & (fixed | stalled | (mesh <= np.maximum(needed, tol)))
        targets = np.where(firm, np.maximum(needed, tol), tol) * 0.7

        counting = ~np.isin(errors.names, list(question.optional))
        if not (believed & counting).any():
            if self._optional_growths >= _OPTIONAL_GROWTHS:
                question.abandoned |= {
                    name for name, lost in zip(errors.names, firm & ~counting, strict=True) if lost
                }
            believed &= self._optional_growths < _OPTIONAL_GROWTHS and not (pursued & counting).any()
            self._optional_growths += bool(believed.any())
        else:
            believed &= counting

        self.found_infinite = False
        if believed.any():
            boxes = [*self._boxes, (layout, {name: assessment.magnitude(name) for name in errors.names})]
            sizes = np.array(list(boxes[-1][1].values()))
            for k in np.flatnonzero((tail > 0.01) & (errors.mesh <= 3 * _SLOPE_ACCURACY[n] * sizes)):
                face, name = divmod(int(by_face[:, k].argmax()), n), errors.names[k]
                if name not in question.infinite | set(question.optional) and self._diverges(
                    boxes, name, face
                ):
                    question.diverged(name, face, assessment)
                    self.found_infinite = True
            if not self.found_infinite:
                self._boxes = boxes
        shares = by_face[:, believed] / np.maximum(by_face[:, believed].sum(axis=0), 1e-300)
        real = errors.relative(by_face.sum(axis=0))[believed]
        faces = (shares * real > np.minimum(0.05 * tol, 0.1 * real)) & (shares > 1e-3)
        return faces.any(axis=1).reshape(2, n) & (layout.box != layout.limits(question.region)), targets

    def _falling(self, part: Callable[[Errors], Array]) -> Mask:
        """Whether a part of the error has halved in two refinements, or there have not been two yet."""
        first, last = self._recent[0][1], self._recent[-1][1]
        earlier = dict(zip(first.names, part(first), strict=True)) if len(self._recent) > 2 else {}
        return part(last) < [0.5 * earlier.get(name, np.inf) for name in last.names]

    def _diverges(
        self, boxes: list[tuple[Layout, dict[str, float]]], name: str, face: tuple[int, int]
    ) -> bool:
        """Whether, far out, each further e-fold of the state adds no less than the one before."""
        (side, axis), generator = face, self.question.generator
        n, seen = generator.dimension, {}
        for layout, magnitudes in boxes:
            radius = layout.radii[face]
            folds = radius * layout.scale[axis] if generator.chart.logarithmic[axis] else np.log(radius)
            if name in magnitudes:
                seen[folds] = magnitudes[name]
        kind = generator.chart.axes[axis].kind
        far = _FAR_TOWARDS_ZERO[n] if kind == "logit" or (kind == "log" and side == 0) else _FAR[n]
        positions, sizes = np.array(list(seen.items())[-3:]).T
        if len(seen) > 1 and positions[-1] >= _FAR[n] and sizes[-1] > 1e6 * sizes[-2]:
            return True
        slopes = np.diff(sizes) / np.diff(positions)
        steady = len(seen) > 2 and slopes[1] >= (1 - 20 * _SLOPE_ACCURACY[n]) * slopes[0] > 0
        return bool(steady and positions[-1] >= far)
