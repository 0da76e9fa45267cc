"""Refining the mesh and widening the box until every quantity meets the tolerance."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from fpsolve._answer import Answer
from fpsolve._arrays import Mask
from fpsolve._errors import SolverError
from fpsolve._pde.adapt import workspace
from fpsolve._pde.adapt.box_growth import Tails
from fpsolve._pde.adapt.goals import MEANINGLESS, Goals, indicators
from fpsolve._pde.adapt.marking import refine
from fpsolve._pde.adapt.outcome import Outcome
from fpsolve._pde.adapt.question import Question
from fpsolve._pde.estimate.assessment import Errors
from fpsolve._pde.fem.space import Space
from fpsolve._pde.truncation.box import Layout, Site, build, stretched

_MOST_SOLVES = 120
_MOST_IDLE_SOLVES = 14
_MOST_PINS = 60
_BARRIER_SOLVES, _BARRIER_DEGREE = 6, 7


class Stop(Exception):
    """Refinement can go no further. The message says why."""


class Refinement:
    def __init__(self, question: Question) -> None:
        self.question, self.settings, self.budget = question, question.settings, question.budget
        self.history: list[dict[str, float]] = []
        self._tails, self._goals = Tails(question), Goals(question)
        self._began = time.perf_counter()
        self._errors: Errors | None = None
        self._degree, self._blind = self.budget.degree, 0
        self._idle, self._record = 0, math.inf

    def run(self) -> tuple[Answer, Outcome]:
        kept = workspace.kept(self.question)
        site, spaces = kept or self._build(self.question.first_layout())
        self._degree = spaces[0].element.degree
        best, reason = None, f"{_MOST_SOLVES} refinements were not enough"
        try:
            for _ in range(_MOST_SOLVES):
                outcome = self._solve(site, spaces)
                if best is None or outcome.worst <= max(self._goals.worst(best.errors), self.budget.tol):
                    best = outcome
                if kept and workspace.is_frozen(self.question):
                    raise Stop("the mesh is frozen")
                if kept and not outcome.worst < 30 * self.budget.tol:
                    kept, best, self._errors = None, None, None
                    site, spaces = self._build(self.question.first_layout())
                elif (step := self._next(outcome)) is None:
                    best = outcome
                    break
                else:
                    site, spaces = step
                del outcome
        except (Stop, SolverError) as stop:
            if best is None:
                raise
            reason = str(stop).rstrip(".")
        assert best is not None
        workspace.keep(self.question, best.assessment.pair)
        return replace(best.answer(self._goals, reason), history=self.history), best

    def _build(self, layout: Layout) -> tuple[Site, tuple[Space, Space]]:
        return self._with_spaces(
            build(self.question.region, layout, self.settings.comm, self.settings.mesh_size)
        )

    def _with_spaces(self, site: Site) -> tuple[Site, tuple[Space, Space]]:
        return site, (Space(site.mesh, self._degree), Space(site.mesh, self._degree - 1))

    def _solve(self, site: Site, spaces: tuple[Space, Space]) -> Outcome:
        question, unknowns = self.question, spaces[0].unknowns
        self.settings.progress(f"{question.name}: solving with {unknowns:,} unknowns")
        pair = question.pair(site, *spaces)
        question.force_direct &= self.budget.can_afford_direct(unknowns)
        question.iterative, question.iterations = False, 0
        try:
            assessment = question.assess(pair)
        except SolverError:
            if not self._turn_direct(unknowns):
                raise
            assessment = question.assess(pair)
        for operator in (pair.high, pair.low):
            del operator.matrices
        errors = self._errors = Errors(assessment, self._errors)
        worst = self._goals.worst(errors)
        self.history.append({"work": unknowns, "seconds": time.perf_counter() - self._began, "error": worst})
        return Outcome(assessment, errors, worst)

    def _turn_direct(self, unknowns: int) -> bool:
        question = self.question
        question.force_direct = question.iterative and self.budget.can_afford_direct(unknowns)
        return question.force_direct

    def _next(self, outcome: Outcome) -> tuple[Site, tuple[Space, Space]] | None:
        """What to solve on next, or None when done."""
        assessment, errors, tol = outcome.assessment, outcome.errors, self.budget.tol
        site, pursued = assessment.pair.site, self._goals.pursued(errors, assessment.pair.high.space.unknowns)
        if not pursued.any():
            return None
        inexact = errors.relative(errors.algebraic) > np.maximum(
            0.3 * tol, 0.5 * errors.relative(errors.mesh)
        )
        if self.question.iterative and inexact[pursued].any():
            if not self._turn_direct(assessment.pair.high.space.unknowns):
                raise Stop("the Krylov solver cannot give so many digits; --max-memory would let MUMPS do it")
            return self._with_spaces(site)
        if (pinned := self._with_another_pin(outcome, pursued)) is not None:
            return self._with_spaces(pinned)
        faces, targets = self._tails.judge(assessment, errors, pursued, bool(self.settings.mesh_size))
        if self._tails.found_infinite:
            return self._with_spaces(site)
        if not (pursued := pursued & ~np.isin(errors.names, list(self.question.abandoned))).any():
            return None
        if faces.any():
            layout = site.layout.grown(self.question.region, faces)
            self.question.growing(layout)
            self._goals.restart()
            self._blind = 0
            self._errors, self._idle, self._record = None, 0, math.inf
            return self._within_budget(self._build(layout))
        if self.settings.mesh_size:
            raise Stop("the mesh size is fixed (--mesh-size)")

        if self._meets_a_high_barrier(outcome):
            self._degree = _BARRIER_DEGREE
            return self._within_budget(self._with_spaces(site))
        progress = (errors.relative(errors.mesh + errors.doubt) / targets)[pursued].max()
        self._idle = 0 if progress < 0.7 * self._record or outcome.worst > MEANINGLESS else self._idle + 1
        self._record = min(self._record, progress) if outcome.worst <= MEANINGLESS else math.inf
        if self._idle > _MOST_IDLE_SOLVES:
            raise Stop("refinement has stopped helping")
        stalled = self._idle % 2 == 1
        by_cell = indicators(assessment, errors, pursued, targets, stalled)
        if not by_cell.shape[1]:
            tail = (errors.tail > errors.rounding + errors.extra)[pursued].any()
            raise Stop(
                "the tails reach further than floating point can follow"
                if tail
                else "rounding errors are larger"
            )

        for caution in (1, 4, 16, 64):
            if (mesh := refine(site.mesh, by_cell, caution)) is None:
                raise Stop("the cells cannot be made smaller")
            step = self._with_spaces(replace(site, mesh=mesh))
            if step[1][0].unknowns <= self.budget.unknowns:
                break
        if caution > 1 and step[1][0].unknowns < 1.15 * assessment.pair.high.space.unknowns:
            raise Stop(f"the budget of {self.budget.limit} is spent")
        return self._within_budget(step)

    def _meets_a_high_barrier(self, outcome: Outcome) -> bool:
        """Mesh after mesh gives no digit. The steep exponential behind that is cheaper at a high degree."""
        errors, site = outcome.errors, outcome.assessment.pair.site
        blind = errors.relative(errors.mesh)[self._goals.counting(errors)].max(initial=0) > MEANINGLESS
        self._blind = self._blind + 1 if blind else 0
        free = self.settings.degree is None and self._degree < _BARRIER_DEGREE and site.mesh.dimension == 2
        early = outcome.assessment.pair.high.space.unknowns < self.budget.unknowns / 10
        return free and early and len(site.layout.pins) > 0 and self._blind >= _BARRIER_SOLVES

    def _within_budget(self, step: tuple[Site, tuple[Space, Space]]) -> tuple[Site, tuple[Space, Space]]:
        if step[1][0].unknowns > self.budget.unknowns and not self.settings.mesh_size:
            raise Stop(f"the budget of {self.budget.limit} is spent")
        return step

    def _with_another_pin(self, outcome: Outcome, pursued: Mask) -> Site | None:
        """Rounding errors gather in a well that has no pin."""
        errors, site = outcome.errors, outcome.assessment.pair.site
        rounding = errors.relative(errors.rounding)
        rounding = np.where(pursued & (rounding > 0.01 * errors.relative(errors.mesh)), rounding, 0)
        if rounding.max() < max(0.1 * self.budget.tol, 1e-11) or len(site.layout.pins) >= _MOST_PINS:
            return None
        by_cell = outcome.assessment.terms.rounding[:, rounding.argmax()]
        centre = site.mesh.corners[by_cell.argmax()].mean(axis=0).tolist() if len(by_cell) else []
        _, centre = max(self.settings.comm.allgather((by_cell.max(initial=-1), centre)))
        pin = stretched(site.chart, np.array(centre))
        if (np.abs(site.layout.pins - pin) < 0.3 * site.layout.scale).all(axis=1).any():
            return None
        return replace(site, layout=replace(site.layout, pins=np.vstack([site.layout.pins, pin])))
