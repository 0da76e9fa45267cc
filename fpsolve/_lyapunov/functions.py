"""Ready-made Lyapunov functions, as formulas in a problem's states. Each function states its own.

Volterra's and the quadratic one are those of Gatto and Rinaldi (1975), Stability analysis of predator-prey
models via the Liapunov method, IIASA RM-75-052. The monomial is that of Gard (2000), as cited in `gard`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import StrEnum, auto

import numpy as np
import sympy as sp
from scipy.optimize import minimize
from scipy.sparse.csgraph import breadth_first_order

from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.flow.equilibria import Equilibrium, Sense, equilibria
from fpsolve._dynamics.flow.exponent import mean_square, second_moments
from fpsolve._dynamics.flow.system import System
from fpsolve._errors import InputError
from fpsolve._intervals import algebra
from fpsolve._model.parse.names import listed, quoted, resolve, suggestion
from fpsolve._model.parse.namespace import is_condition
from fpsolve._model.problem import Problem


class Kind(StrEnum):
    VOLTERRA = auto()
    QUADRATIC = auto()
    NOISY_QUADRATIC = auto()
    MONOMIAL = auto()
    POWER_SUM = auto()


def of_states(problem: Problem, formula: str | sp.Expr) -> sp.Expr:
    """A user's formula, which may hold states and parameters alone."""
    try:
        function = problem.formula(formula)
    except InputError as error:
        raise InputError(f"{error}{suggestion(str(formula), [kind.value for kind in Kind])}") from None
    if is_condition(function) or function.free_symbols - {*problem.symbols, *problem.parameter_symbols}:
        raise InputError(f"{quoted(formula)} is not a function of the present states. Write one, as in x^2.")
    return function


def ready_made(
    system: System,
    kind: Kind,
    *,
    found: Sequence[Equilibrium] | None = None,
    near: Array | None = None,
    powers: Mapping[str, float] | None = None,
    gamma: float = 0.5,
) -> sp.Expr:
    if kind == Kind.MONOMIAL:
        return monomial(system, powers)
    if kind == Kind.POWER_SUM:
        return power_sum(system, gamma)
    found = equilibria(system) if found is None else found
    if kind == Kind.VOLTERRA:
        return volterra(signed := _with_signs(system, "Volterra's function"), centre(signed, found, near))
    return quadratic(system, centre(system, found, near), kind == Kind.NOISY_QUADRATIC)


def centre(system: System, equilibria: Sequence[Equilibrium], near: Array | None = None) -> Equilibrium:
    """The one nearest `near`. Without it: stable ones first, then those with most states present."""
    if not (allowed := [e for e in equilibria if (e.point * system.signs >= 0).all()]):
        raise InputError("this function is centred on an equilibrium, and none was found. Write V yourself.")

    def rank(e: Equilibrium) -> tuple[float, ...]:
        rate = e.rate(Sense.NOISELESS)
        unstable = rate is None or rate.value > rate.error
        return unstable, ((e.point == 0) * abs(system.signs)).sum(), float(system.distance(e.point))

    return min(allowed, key=rank if near is None else lambda e: (float(system.distance(e.point, near)),))


def _exact(system: System, about: Equilibrium) -> Sequence[sp.Expr]:
    absent = np.flatnonzero((about.point == 0) & (system.signs != 0))
    formulas = [system.without(f, absent) for i, f in enumerate(system.per_capita) if i not in absent]
    point = algebra.exact_root(formulas, system.symbols, about.point, system.scales)
    return point or [algebra.rounded(x, 15) for x in about.point]


def volterra(system: System, about: Equilibrium) -> sp.Expr:
    """The sum of w (x - e - e log(x/e)) over the states, with e the equilibrium and the first w = 1."""
    point = _exact(system, about)
    there = dict(zip(system.symbols, point, strict=True))
    signs = system.signs.tolist()
    slopes = sp.Matrix([system.gradient(sign * f) for sign, f in zip(signs, system.per_capita, strict=True)])
    if not all(entry.is_finite for entry in slopes.xreplace(there)):
        raise InputError("the growth rates have no derivative at the equilibrium. Write V yourself.")
    terms = [x - e - e * sp.log(x / e) if e else x for x, e in there.items()]
    return sp.Add(*map(sp.Mul, signs, _weights(slopes.xreplace(there)), terms))


def _weights(slopes: sp.Matrix) -> list[sp.Expr]:
    """Near the equilibrium dV/dt = z' W A z. With w_i |A_ij| = w_j |A_ji|, predator and prey cancel.

    Where a loop of interactions spoils that, the weights make the form as negative as they can.
    """
    a, weights = np.array(slopes, dtype=float), [sp.S.One] * slopes.rows
    done: set[int] = set()
    for root in range(len(a)):
        order, parents = breadth_first_order((a != 0) & (a.T != 0), root, directed=False)
        for i in order[1:].tolist() if root not in done else ():
            k = int(parents[i])
            weights[i] = weights[k] * abs(slopes[k, i] / slopes[i, k])
        done.update(order.tolist())

    def worst(logs: Array) -> float:
        form = np.exp(logs)[:, None] * a
        sizes = np.sqrt(np.abs(np.diag(form)) + 1e-9 * np.abs(form).max() + TINY)
        return float(np.linalg.eigvalsh((form + form.T) / np.outer(sizes, sizes))[-1])

    logs = np.log(np.array(weights, dtype=float))
    if worst(logs) > 1e-6:  # more than the rounding of a form that is semidefinite
        bounds = np.c_[logs - 30, logs + 30]
        best = minimize(worst, logs + 0.01, method="Powell", bounds=bounds)
        if best.fun < 0:
            return [algebra.rounded(w, 4) for w in np.exp(best.x - best.x[0])]
    return weights


def quadratic(system: System, about: Equilibrium, noisy: bool) -> sp.Expr:
    """z' P z with z = x - equilibrium, where F'P + PF = -I; with noise, F'P + PF + sum of G'PG = -I."""
    n = len(about.point)
    noises = about.noise_slopes if noisy else np.zeros((0, n, n))
    drift = about.ito_drift if noisy else about.drift
    finite = np.isfinite(drift).all() and np.isfinite(noises).all()
    if not finite or (rate := mean_square(drift, noises)).value >= -rate.error:
        raise InputError(
            f"the linearisation at {system.describe(about.point)} is not stable"
            f"{' in mean square' * noisy}, so the Lyapunov equation has no positive solution. "
            "Choose another equilibrium or another function."
        )
    form = np.linalg.solve(second_moments(drift, noises).T, -np.eye(n).ravel()).reshape(n, n)
    form[np.abs(form) < 1e-13 * np.sqrt(np.outer(np.diag(form), np.diag(form)))] = 0  # rounding
    z = [x - e for x, e in zip(system.symbols, _exact(system, about), strict=True)]
    pairs = [(i, k) for i in range(n) for k in range(i, n)]
    return sp.Add(*(algebra.rounded(form[i, k] * (1 + (i != k))) * (z[i] * z[k]) for i, k in pairs))


def monomial(system: System, powers: Mapping[str, float] | None) -> sp.Expr:
    """The product of x^p over the named states; without names, of all the states."""
    factors = []
    for written, power in (powers or dict.fromkeys(system.states, 1.0)).items():
        if (state := resolve(written, system.states)) is None:
            raise InputError(f"powers: {quoted(written)} is not a state. Those are {listed(system.states)}.")
        i = system.states.index(state)
        size = (int(system.signs[i]) or 1) * system.symbols[i]
        factors.append(size ** _number(power, f"powers: {state}"))
    return sp.Mul(*factors)


def power_sum(system: System, gamma: float) -> sp.Expr:
    """The sum of x + x^(-gamma) over the states."""
    system = _with_signs(system, "a sum of powers")
    if (power := _number(gamma, "gamma")) <= 0:
        raise InputError(f"gamma is {gamma:g}. It must be positive, for V to grow towards zero.")
    sizes = [sign * x for sign, x in zip(system.signs.tolist(), system.symbols, strict=True)]
    return sp.Add(*(x + x**-power for x in sizes))


def _number(value: float, where: str) -> sp.Rational:
    try:
        return algebra.fraction(float(value))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{where}: {quoted(value)} is not a finite number. Give one.") from None


def _with_signs(system: System, what: str) -> System:
    """A state has a sign too if at zero it has no noise and an inflow, like the susceptible from births."""
    signs = system.signs.copy()
    for i in np.flatnonzero(signs == 0).tolist():
        inflow, variance = (system.without(f, [i]) for f in (system.flow[i], system.covariance[i, i]))
        if variance == 0 and system.sides[i] * system.value(inflow, system.start) > 0:
            signs[i] = system.sides[i]
    if free := np.flatnonzero(signs == 0).tolist():
        raise InputError(
            f"{what} needs states that keep their sign, and {system.names(free)} can change it. "
            "Use a quadratic function."
        )
    return system.altered(signs=signs)
