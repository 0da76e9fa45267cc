"""H(z, p) = p·b + ½ p·ap, with a = σσ', for the controlled equation dz = b dt + σu dt and u = σ'p.

M. Freidlin and A. Wentzell, Random Perturbations of Dynamical Systems, chapter 5. Only a enters, so the root
of an event's rate is never differentiated. A state that keeps its sign has the coordinate z = log|x|. The
controlled equation is an ordinary one, so that brings no term of Itô's.
"""

from __future__ import annotations

import numpy as np
import sympy as sp

from fpsolve._action.jets import Jet, summing
from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.signs import kept_signs
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.chart import LARGEST_EXPONENT
from fpsolve._model.symbolic.periodic import wrapped
from fpsolve._model.symbolic.quotients import quotient


class Hamiltonian:
    """Points z and momenta p have the shape (points, states)."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, len(problem.states)
        self.signs = np.array(kept_signs(problem))
        self.logarithmic = self.signs != 0
        self.periods = np.array([np.ptp(problem.periodic.get(x, (0.0, 0.0))) for x in problem.states])

        def in_chart(f: sp.Expr, *states: int) -> sp.Expr:
            for i in (i for i in states if self.signs[i]):
                ratio = quotient(f, problem.symbols[i], int(self.signs[i]))
                f = f / problem.symbols[i] if ratio is None else ratio
            return wrapped(problem, f)

        entries = sorted(problem.covariance.todok().items())
        self._rows, self._columns = np.array([place for place, _ in entries], dtype=int).reshape(-1, 2).T
        drift = [in_chart(b, i) for i, b in enumerate(problem.noiseless_drift)]
        self._b = Jet(problem, drift, self.logarithmic)
        self._a = Jet(problem, [in_chart(a, *place) for place, a in entries], self.logarithmic)
        self._to_coupling = summing(self._rows[self._a.formula] * self.n + self._a.state, self.n**2)

    def to_user(self, z: Array) -> Array:
        if not self.logarithmic.any():
            return z
        return np.where(self.logarithmic, self.signs * np.exp(z.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT)), z)

    def to_chart(self, x: Array) -> Array:
        """Not finite on the wrong side of zero."""
        return np.where(self.logarithmic, np.log(np.where(self.logarithmic, self.signs * x, 1.0)), x)

    def user_momenta(self, z: Array, p: Array) -> Array:
        return p / np.where(self.logarithmic, self.to_user(z), 1.0)

    def turns(self, difference: Array) -> Array:
        """The whole periods in a difference of points."""
        return self.periods * np.round(difference / np.where(self.periods > 0, self.periods, 1.0))

    def drift(self, z: Array) -> Array:
        return self._b.values(self.to_user(z))

    def jacobian(self, z: Array) -> Array:
        return self._b.gradients(self.to_user(z))

    def covariance(self, z: Array) -> Array:
        """One matrix for all the points if the noise is additive."""
        x = self.to_user(z if len(self._a.formula) else z[:1])
        a = np.zeros((len(x), self.n, self.n))
        a[:, self._rows, self._columns] = self._a.values(x)
        return a

    def noise_coupling(self, z: Array, p: Array) -> Array:
        """∂(ap)/∂z."""
        if not len(self._a.formula):
            return np.zeros((len(z), self.n, self.n))
        terms = self._a.slopes(self.to_user(z)) * p[:, self._columns[self._a.formula]]
        return (self._to_coupling @ terms.T).T.reshape(len(z), self.n, self.n)

    def hessian(self, z: Array, p: Array) -> Array:
        """∂²H/∂z²."""
        x = self.to_user(z)
        return self._b.hessian(x, p) + self._a.hessian(x, p[:, self._rows] * p[:, self._columns] / 2)
