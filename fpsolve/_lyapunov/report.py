"""The parts of an analysis, as quantities, tables for people and plain data for programs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import sympy as sp

from fpsolve._answer import Answer, Estimate
from fpsolve._arrays import Array
from fpsolve._dynamics.flow.equilibria import MOST_SPECIES, Equilibrium, Sense
from fpsolve._dynamics.flow.system import System
from fpsolve._dynamics.invasion.rates import InvasionRate, Invasions
from fpsolve._dynamics.invasion.thresholds import Scan
from fpsolve._intervals.signs import Finding
from fpsolve._model.parse.printing import formula_text
from fpsolve._model.quantities import QuantityOfInterest

_WORDS = dict(zip(Sense, ("without noise", "in mean square", "almost surely"), strict=True))
_MOST_PRINTED_STATES = 4  # the matrices of more do not fit on a line


class Report:
    def __init__(self, system: System, tol: float) -> None:
        self.system, self.tol = system, tol
        self.answer = Answer("analysis", {}, details={"sections": []})
        self.details = self.answer.details

    def quantity(self, quantity: QuantityOfInterest, estimate: Estimate, least_scale: float = 0.0) -> None:
        """The tolerance is relative to the value, or to `least_scale` for a value that is nearly zero."""
        self.answer.estimates[quantity] = estimate
        if not estimate.error <= self.tol * min(max(abs(estimate.value), least_scale), 1e300):
            self.answer.converged = False
            self.answer.notes.append(f"{quantity.name} did not reach the tolerance.")

    def table(self, title: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        if rows:
            self.details["sections"].append({"title": title, "columns": columns, "rows": rows})

    def finding(self, finding: Finding) -> list[str]:
        """Its status, and its text with its point."""
        point = "" if finding.point is None else f"at {self.system.describe(finding.point)}"
        return [finding.status.value, ", ".join(filter(None, [finding.text, point]))]

    def equilibria(self, found: Sequence[Equilibrium]) -> None:
        system, rates = self.system, [{sense: e.rate(sense) for sense in Sense} for e in found]
        self.details["equilibria"] = [_equilibrium(e, rate) for e, rate in zip(found, rates, strict=True)]
        rows = [
            [f"({e.label})", *e.point.tolist(), *(_stability(e, sense, rate[sense]) for sense in Sense)]
            for e, rate in zip(found, rates, strict=True)
        ]
        title = "Equilibria and their stability, with the growth rate of a small disturbance"
        self.table(title, ["", *system.states, *_WORDS.values()], rows)
        if len(system.states) <= _MOST_PRINTED_STATES:
            rows = [[f"({e.label})", _text(e.drift), _text(e.noise.T), _text(*e.noise_slopes)] for e in found]
            noise = "dW" if system.flow == system.drift else "∘ dW"
            title = f"Linearised: dz = F z dt + Σ (g + G z) {noise}, by rows"
            self.table(title, ["", "F", "each g", "each G"], rows)
        notes = self.answer.notes
        if not found:
            notes.append("No equilibrium was found.")
        if any(e.among_more for e in found):
            notes.append("There are more equilibria than those listed, perhaps a whole curve of them.")
        if np.count_nonzero(system.signs) > MOST_SPECIES:
            notes.append(f"With more than {MOST_SPECIES} species, equilibria on the faces are left out.")

    def invasions(self, found: Invasions) -> None:
        system = self.system
        for state, rate in found.rates.items():
            terms = sp.Add.make_args(system.growth[system.states.index(state)])
            typical = np.nansum(np.abs(system.function(terms)(system.start)))
            self.quantity(InvasionRate(state), rate, 1e-4 * typical)  # a rate near zero is a cancellation
        self.table("Invasion rates", ["species", "taken against"], [[*row] for row in found.against.items()])
        self.table("", ["Verdict"], [[found.verdict]] if found.verdict else [])
        self.details |= {"verdict": found.verdict, "survivors": found.survivors}
        self.answer.notes += found.notes

    def thresholds(self, parameter: str, scan: Scan) -> None:
        rows = []
        for found in scan.thresholds():
            sense, subject = found.threshold.sense, found.threshold.subject
            what = f"({subject}) {_WORDS[sense]}" if sense else f"the invasion rate of {subject}"
            self.quantity(found.threshold, found.estimate, 1e-3 * np.ptp(scan.values))
            rows.append([found.estimate.value, what, found.below, found.above])
        self.table(f"Thresholds in {parameter}", [parameter, "what changes", "below", "above"], rows)
        if not rows:
            self.answer.notes.append(f"No rate changes sign for {parameter} in this range.")
        self.details["varied"] = parameter
        self.answer.arrays["varied"] = scan.values
        for state in (self.system.states[i] for i in self.system.species):
            self.answer.arrays[f"curve:{InvasionRate(state).name}"] = scan.curve(state)


def _equilibrium(e: Equilibrium, rates: dict[Sense, Estimate | None]) -> dict[str, Any]:
    matrices = {"point": e.point, "drift": e.drift, "noise": e.noise, "noise_slopes": e.noise_slopes}
    plain = {sense.value: rate and asdict(rate) for sense, rate in rates.items()}
    return {"label": e.label, **{name: matrix.tolist() for name, matrix in matrices.items()}, **plain}


def _stability(e: Equilibrium, sense: Sense, rate: Estimate | None) -> str:
    if rate is None:
        return "not differentiable" if sense == Sense.NOISELESS or e.at_rest else "noise moves it"
    if abs(rate.value) <= rate.error:
        return f"undecided (0 ± {abs(rate.value) + rate.error:.1g})"
    error = f" ± {rate.error:.1g}" * (rate.error > 1e-4 * abs(rate.value))
    return f"{'stable' if rate.value < 0 else 'unstable'} ({rate.value:.4g}{error})"


def _text(*matrices: Array) -> str:
    rows = ((" ".join(f"{entry + 0.0:.4g}" for entry in row) for row in matrix) for matrix in matrices)
    return ", ".join(f"[{'; '.join(each)}]" for each in rows)


def readable(formula: sp.Expr) -> str:
    """As a problem file would have it, with decimals for the fractions that are long."""
    long = {r: sp.Float(float(r)) for r in formula.atoms(sp.Rational) if _reads_better_as_decimal(r)}
    return formula_text(formula.xreplace(long)).replace("**", "^")


def _reads_better_as_decimal(fraction: sp.Rational) -> bool:
    return bool(fraction.q > 64) and (fraction.q > 10_000 or len(repr(float(fraction))) <= 8)


def plain(finding: Finding) -> dict[str, Any]:
    point = None if finding.point is None else finding.point.tolist()
    return {"status": finding.status.value, "text": finding.text, "point": point}
