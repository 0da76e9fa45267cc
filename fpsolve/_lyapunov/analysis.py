"""Everything that `stability` reports, in order."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import sympy as sp

from fpsolve._answer import PDE_PROBABILITY_FLOOR, Answer
from fpsolve._dynamics.flow.equilibria import Equilibrium, equilibria
from fpsolve._dynamics.flow.system import System
from fpsolve._dynamics.invasion.averages import Solver
from fpsolve._dynamics.invasion.rates import invasions
from fpsolve._dynamics.invasion.thresholds import Scan
from fpsolve._errors import FpsolveError, InputError
from fpsolve._intervals import algebra
from fpsolve._intervals.enclosure import is_continuous
from fpsolve._intervals.signs import FAILS, Finding
from fpsolve._lyapunov import gard, khasminskii, la_salle
from fpsolve._lyapunov.functions import Kind, of_states, ready_made
from fpsolve._lyapunov.minimum import confined, find_minimum
from fpsolve._lyapunov.report import Report, plain, readable
from fpsolve._model.parse.names import blame
from fpsolve._model.problem import TIME, Problem
from fpsolve._model.quantities import MEAN_TIME, ExitProbability
from fpsolve._model.symbolic.calculus import generator
from fpsolve._supervision import deadline, progress

_TESTS = {
    "attraction": "La Salle, without noise",
    "stability": "Khasminskii, stability",
    "stationary_law": "Khasminskii, stationary law",
}


class Analysis:
    def __init__(
        self,
        problem: Problem,
        density: Solver,
        first_exit: Solver,
        tol: float,
    ) -> None:
        self.problem, self.tol = problem, tol
        self.density, self.first_exit = density, first_exit
        with deadline.interruptible(), progress.meanwhile("stability: finding the equilibria"):
            self.system = System(problem)
            self.equilibria: list[Equilibrium] = equilibria(self.system)
        self.report = Report(self.system, tol)

    def run(self, further: Mapping[str, str | sp.Expr], vary: tuple[str, float, float] | None) -> Answer:
        """`further` holds formulas, or kinds of ready-made function, to analyse beside [lyapunov]."""
        with deadline.interruptible():
            chosen = self._functions(further)
            self.report.equilibria(self.equilibria)
        self.report.details["functions"] = {}
        parts: dict[str, Callable[[], None]] = {"the growth rates when rare": self._invasions}
        if vary:
            parts[f"the thresholds in {vary[0]}"] = partial(self._thresholds, *vary)
        parts |= {f"the function {name}": partial(self._certificates, name, v) for name, v in chosen.items()}
        if self.problem.exits:
            parts["Gard's bounds"] = lambda: self._gard(self._boundary_functions(chosen) | chosen)
        answer = self.report.answer
        try:
            for title, part in list(parts.items()):
                deadline.check()
                with deadline.interruptible(), progress.within(f"stability: {title}"):
                    part()
                del parts[title]
                progress.best([(q.name, e.value, e.error) for q, e in answer.estimates.items()][-2:])
        except deadline.OutOfTime:
            answer.converged = False
            answer.notes.append(f"Left unfinished by {deadline.name()}: {', '.join(parts)}.")
        return answer

    def _invasions(self) -> None:
        self.report.invasions(invasions(self.system, self.equilibria, self.density, self.tol))

    def _thresholds(self, name: str, low: float, high: float) -> None:
        self.report.thresholds(name, Scan(self.problem, name, (low, high), self.density, self.tol))

    def _functions(self, further: Mapping[str, str | sp.Expr]) -> dict[str, sp.Expr]:
        chosen = dict(self.problem.lyapunov)
        for name, given in further.items():
            with blame(f"--function {name}"):
                if isinstance(given, str) and given in list(Kind):
                    chosen[name] = ready_made(self.system, Kind(given), found=self.equilibria)
                else:
                    chosen[name] = of_states(self.problem, given)
        for name, function in self.problem.lyapunov.items():
            if function.has(TIME):
                raise InputError(f"[lyapunov] {name}: this depends on t. Write a function of the states.")
        return chosen

    def _certificates(self, name: str, symbolic: sp.Expr) -> None:
        report, function = self.report, self.system.exact(symbolic)
        system = confined(self.system, function)
        rate, minimum = generator(self.problem, symbolic), find_minimum(system, function, self.equilibria)
        data: dict[str, object] = {"V": readable(symbolic), "LV": readable(algebra.shortest(rate))}
        if not all(map(is_continuous, (function, *system.flow))):
            attraction = stability = Finding(FAILS, "the test needs V and the drift to be continuous")
        elif not minimum:
            attraction = stability = Finding(FAILS, "no strict minimum was found")
        else:
            level, attraction = la_salle.attraction(minimum, self.equilibria, self.tol)
            rise = abs(level.estimate.value - minimum.level)
            report.quantity(la_salle.AttractionLevel(name), level.estimate, rise)
            stability = khasminskii.stability_in_probability(minimum, self.tol)
            if attraction.status == FAILS:
                report.answer.notes.append(f"{name} shows no region of attraction: its level is its minimum.")
        existence = khasminskii.stationary_law(system, function)
        findings = dict(zip(_TESTS, (attraction, stability, existence), strict=True))
        formulas = [[f"V = {data['V']}"], [f"LV = {data['LV']}"]]
        if rate.has(*self.problem.parameter_symbols):
            formulas.append([f"   = {readable(algebra.shortest(system.generator(function)))}"])
        report.table("", [f"The function {name}"], formulas)
        rows = [[_TESTS[key], *report.finding(finding)] for key, finding in findings.items()]
        report.table("", ["test", "status", "finding"], rows)
        data["minimum"] = minimum.point.tolist() if minimum else None
        report.details["functions"][name] = data | {key: plain(f) for key, f in findings.items()}

    def _boundary_functions(self, chosen: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
        """Each under the name of its definition, if it has one."""
        names = {}
        for name in self.problem.definitions:
            with suppress(InputError):
                names[self.problem.formula(name)] = name
        sides = [side for side in gard.boundary_functions(self.system) if side not in chosen.values()]
        return {names.get(side) or readable(side): side for side in sides}

    def _gard(self, candidates: Mapping[str, sp.Expr]) -> None:
        report = self.report
        region, hypotheses = gard.domain(self.system)
        found = {
            name: gard.bounds(self.system, region, self.system.exact(function), self.tol)
            for name, function in candidates.items()
            if region
        }
        checked = {"": hypotheses} | {name: bounds.hypotheses for name, bounds in found.items()}
        rows = [[v, claim, *report.finding(f)] for v, each in checked.items() for claim, f in each.items()]
        report.table("Hypotheses of Gard's theorem", ["V", "hypothesis", "status", ""], rows)
        report.details["gard"] = {v: {k: plain(f) for k, f in each.items()} for v, each in checked.items()}
        if usable := {name: bounds for name, bounds in found.items() if bounds.constant}:
            self._bounds_beside_exact(usable)

    def _bounds_beside_exact(self, usable: Mapping[str, gard.Bounds]) -> None:
        report, rows = self.report, []
        try:
            exact = self.first_exit(self.problem, self.tol)
        except FpsolveError as error:
            exact, report.answer.converged = {}, False
            report.answer.notes.append(f"There are no exact values to put beside Gard's bounds: {error}")
        for name, bounds in usable.items():
            assert bounds.constant and bounds.time
            report.quantity(gard.BestConstant(name), bounds.constant)
            for way in ("", *bounds.exits):
                quantity = ExitProbability(way) if way else MEAN_TIME
                bound = bounds.probability(way, exact.get(MEAN_TIME)) if way else bounds.time
                report.quantity(gard.Bound(name, way), bound, 1.0 if way else 0.0)
                if quantity in exact:
                    report.quantity(quantity, exact[quantity], PDE_PROBABILITY_FLOOR if way else 0.0)
                value = exact[quantity].value if quantity in exact else ""
                rows.append([name, bounds.constant.value, quantity.name, value, bound.value])
        report.table("Gard's bounds", ["V", "c", "quantity", "exact", "at most"], rows)
