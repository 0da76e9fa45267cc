"""Where a model stops making sense: a rate turns negative, or a root or a logarithm is undefined."""

from __future__ import annotations

import numpy as np
import sympy

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.zeros import guards
from fpsolve._errors import InputError
from fpsolve._model.parse.names import point_text
from fpsolve._model.parse.namespace import is_condition
from fpsolve._model.problem import Problem
from fpsolve._model.regimes import whole
from fpsolve._model.symbolic.calculus import derivative, generator
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import wrap, wrapped
from fpsolve._model.symbolic.regions import clauses
from fpsolve._model.symbolic.sparse import sparse_rows

_INSIDE = "inside the domain"
_ROUNDING = 1e-14  # of the sizes of a rate's terms


class NegativeRate(InputError):
    """Away from the start, and so perhaps where paths hardly go."""

    def __init__(self, message: str, event: str = "", place: str = "") -> None:
        super().__init__(message)
        self.event, self.place = event, place


def keyed_rates(problem: Problem, with_exits: bool) -> dict[str, sympy.Expr]:
    """The rates of the jumps and then of the exits, under their keys in the file."""
    rates = {f"[jumps] {name}": jump.rate for name, jump in problem.jumps.items() if jump.rate is not None}
    return rates | {f"[exits] {name}": rate for name, rate in problem.exit_rates.items() if with_exits}


def negative_rate(key: str, rate: float, place: str, where: str) -> InputError:
    return InputError(
        f"{key}: the rate is negative ({rate:.3g}) at {place}, {where}. "
        "Write max(rate, 0), or end the domain with an exit or a wall where the rate is zero."
    )


def _size_of_terms(formula: sympy.Expr) -> sympy.Expr:
    if formula.is_Add or formula.is_Mul:
        return formula.func(*map(_size_of_terms, formula.args))
    return abs(formula)


class Hazards:
    """The formulas that must be defined in the domain, and the guards whose signs say where they are."""

    def __init__(self, problem: Problem, boundaries: dict[str, sympy.Basic], with_exits: bool) -> None:
        self.problem = problem
        rates = [(f"[events] {name}", rate) for name, rate in problem.rates.items()]
        for key, rate in keyed_rates(problem, with_exits).items():
            # In a regime such as r = 3, 0.3 - 0.1 r is zero, whichever way it rounds.
            is_switched = any(x.name in whole(problem).discrete for x in rate.free_symbols)
            rates.append((key, rate + _ROUNDING * _size_of_terms(rate) if is_switched else rate))
        self._rates = len(rates)
        rows = zip(problem.states, problem.drift, sparse_rows(problem.noise), strict=True)
        source = "[events] or [equations]" if problem.rates else "[equations]"
        entries = rates + [
            (f"{source} d{s}", f) for s, b, noise in rows for f in (b, *noise.values()) if f != 0
        ]
        self.coefficients = len(entries)
        entries += [(f"[observables] {n}", f) for n, f in problem.observables.items() if not is_condition(f)]
        # One of several inequalities may be undefined harmlessly, as in x > 0 and log(x) > 1.
        entries += [
            (k, c[0]) for k, when in boundaries.items() for c in clauses(when, problem) if len(c) == 1
        ]
        self.keys, formulas = [key for key, _ in entries], tuple(wrapped(problem, f) for _, f in entries)
        self.guards = tuple(dict.fromkeys([*formulas[: self._rates], *guards(formulas)]))
        self._values, self._guards = vectorised(problem, formulas), vectorised(problem, self.guards)

    def at(self, points: Array) -> np.ndarray:
        """Whether something is undefined for a reason, and not just through overflow."""
        values = self._values(points)
        undefined = np.isnan(values).any(axis=-1) & (self._guards(points) < 0).any(axis=-1)
        return undefined | (values[..., : self._rates] < 0).any(axis=-1)

    def check_start(self, point: Array) -> None:
        if self.at(point) or not np.isfinite(self._values(point)[: self.coefficients]).all():
            raise self.refusal(point, "the start")

    def refusal(self, point: Array, where: str = _INSIDE) -> InputError:
        values, place = self._values(point), point_text(wrap(self.problem, point)[0], self.problem.states)
        for key, rate in zip(self.keys[: self._rates], values, strict=False):
            if rate < 0:
                error, event = negative_rate(key, rate, place, where), key.removeprefix("[events] ")
                return NegativeRate(str(error), event, place) if where == _INSIDE and event != key else error
        k = int(np.argmax(np.isnan(values) if np.isnan(values).any() else np.isinf(values)))
        return InputError(
            f"{self.keys[k]}: the formula is {'NaN' if np.isnan(values[k]) else 'infinite'} "
            f"at {place}, {where}. "
            "Keep paths away with an exit or a wall, or guard the formula, as in sqrt(max(x, 0))."
        )

    def is_crossed(self, close: Array, farther: Array, beyond: Array) -> bool:
        """Whether paths cross the edge of a hazard, judged at two points that approach it.

        For the guard h that changes sign, dh = Lh dt + sqrt(a) dW. It crosses if a stays positive
        and no singular drift holds it back (Feller's test), or if a vanishes and Lh stays negative.
        """
        turned = (self._guards(beyond) < 0) & (self._guards(close) >= 0)
        for guard in (guard for guard, has_turned in zip(self.guards, turned, strict=True) if has_turned):
            sizes = vectorised(self.problem, [guard])(np.array([close, farther]))[:, 0]
            guard = 1 / guard if sizes[0] > 2 * sizes[1] else guard  # which changes sign at a pole
            slopes = [derivative(guard, x) for x in self.problem.symbols]
            terms = [slopes[i] * a * slopes[k] for (i, k), a in self.problem.covariance.todok().items()]
            law = vectorised(self.problem, [guard, generator(self.problem, guard), sympy.Add(*terms)])
            (h, drift, variance), (_, drift_farther, variance_farther) = law(np.array([close, farther]))
            # What keeps half of its value stays positive. The drift holds if 2 h Lh >= a, up to rounding.
            if variance > 0.5 * variance_farther:
                if 2 * h * drift < 0.999 * variance:
                    return True
            elif drift < 0 and drift < 0.5 * drift_farther < 0:
                return True
        return False
