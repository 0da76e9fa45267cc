"""log L = Σ log p(x_i), with the stationary density p from finite elements on a mesh held still.

So that p may err or undershoot in a tail, log p is replaced by log c + arcsinh(p / 2c), which tends to it for
p ≫ c. That is a heuristic, and the effect of doubling the floor c is counted in the error.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fpsolve import _pde
from fpsolve._arrays import Array, Mask
from fpsolve._errors import DoesNotExistError, FpsolveError, SolverError
from fpsolve._fields import Fields
from fpsolve._fields.field import Field
from fpsolve._fit.draws.method_of_moments import moment_estimate
from fpsolve._fit.draws.quadrature import Quadrature
from fpsolve._fit.likelihood import Family, Likelihood, Shifts, total_shift
from fpsolve._fit.newton import NoLikelihoodError
from fpsolve._parallel import on_root
from fpsolve._settings import Settings
from fpsolve._supervision import progress

# Of the density. Long strides, since each level adapts a mesh afresh; the last is near rounding.
_FIRST_TOLERANCE, _TIGHTENING, _LAST_TOLERANCE = 1e-4, 30.0, 1e-10
_UNSEEN = 1e-7  # of the typical draw's density
_SECONDS_PER_VALUE = {1: 3e-6, 2: 4e-6, 3: 1e-5}  # rough; they only meter the budget


class StationaryLikelihood:
    """The mesh is adapted to the parameters `theta`, to the tolerance `level`. Collective."""

    description = "exact, with the stationary density from finite elements"
    smooth = True

    def __init__(self, family: Family, x: Array, settings: Settings, theta: Array, level: float) -> None:
        self.family, self.x, self.level, self._given = family, x, level, settings
        self._settings = replace(settings, tol=level, workspace={})
        with progress.within("fit: adapting the mesh"):
            adapted = _pde.density(family.at(theta), self._settings)
        self._exhausted = not adapted.converged
        fields = self.solve(theta)
        # 5/3 as many points at each level.
        fineness = (_FIRST_TOLERANCE / level) ** 0.15
        self._quadrature = Quadrature(fields, x, fineness)
        self._fewer = Quadrature(fields, x, 0.6 * fineness) if np.isnan(x).any() else self._quadrature
        self._solved: dict[bytes, Array] = {}
        first = self._quadrature.densities(fields)
        if not np.median(first) > 0:
            raise NoLikelihoodError("the stationary density misses most of the draws")
        self._unseen = _UNSEEN * np.median(first)
        # Where the density is below its own error, its logarithm is noise. So the density is kept
        # above that error, smoothly; well above it, this changes nothing.
        errors = self._quadrature.location.cell_values(fields, Field(fields, "density").cell_errors)
        self._floor = self._quadrature.integrated(errors) / 10 + self._unseen / 100
        self._first = self._logarithm(first)
        values = settings.comm.allreduce(fields.values["density"].size)
        self.cost = 0.01 + _SECONDS_PER_VALUE[x.shape[1]] * values

    @classmethod
    def first(cls, family: Family, x: Array, settings: Settings) -> tuple[StationaryLikelihood, Array]:
        """The likelihood around the method of moments' estimate, or failing that around the guess."""
        estimate = on_root(settings.comm, lambda: moment_estimate(family, x[~np.isnan(x).any(axis=1)]))
        if (estimate != family.guess).any():
            family.reach(estimate)
        try:
            return cls(family, x, settings, estimate, _FIRST_TOLERANCE), estimate
        except FpsolveError:
            if (estimate == family.guess).all():
                raise
        return cls(family, x, settings, family.guess, _FIRST_TOLERANCE), family.guess

    def solve(self, theta: Array) -> Fields:
        with progress.within("fit: trying other values", is_brief=True):
            fields = _pde.density(self.family.at(theta), self._settings, frozen=True).fields
        if fields is None:
            raise SolverError("the solver gave no density")
        return fields

    def _densities(self, theta: Array) -> Array:
        """Each draw's density, and the same from a lower degree and fewer quadrature points."""
        if (key := theta.tobytes()) not in self._solved:
            try:
                self._solved[key] = self._read(self.solve(theta))
            except FpsolveError:
                self._solved[key] = np.full((2, len(self.x)), np.nan)
        return self._solved[key]

    def _read(self, fields: Fields) -> Array:
        quadrature, fewer = self._quadrature, self._fewer
        if not quadrature.suit(fields):  # a parameter moves an end of the domain, so the mesh cannot be kept
            quadrature = fewer = Quadrature(fields, self.x, 1.0)
        both = np.array([quadrature.densities(fields), fewer.densities(fields.coarser or fields)])
        return both * np.exp(np.nan_to_num(self._quadrature.log_jacobians - quadrature.log_jacobians))

    def _logarithm(self, density: Array, floors: float = 1.0) -> Array:
        floor = floors * self._floor
        return np.log(floor) + np.arcsinh(density / (2 * floor)) - self._quadrature.log_jacobians

    def terms(self, theta: Array) -> Array:
        return self._logarithm(self._densities(theta)[0])

    def unseen(self, theta: Array) -> Mask:
        """The draws that lie where the density is next to nothing."""
        return abs(self._densities(theta)[0]) < self._unseen

    def errors(self, shifts: Shifts) -> dict[str, Array]:
        degree = shifts(lambda theta: self._logarithm(self._densities(theta)[1]))
        floor = shifts(lambda theta: self._logarithm(self._densities(theta)[0], floors=2))
        return {"mesh": total_shift(degree) + total_shift(floor)}

    def refined(self, cause: str, theta: Array) -> Likelihood | None:
        if self._exhausted or self.level < _LAST_TOLERANCE:
            return None
        try:
            return StationaryLikelihood(self.family, self.x, self._given, theta, self.level / _TIGHTENING)
        except (DoesNotExistError, SolverError):
            return None

    def suited(self, theta: Array) -> Likelihood:
        # A heuristic: the mesh serves until the typical draw's density has changed by a factor of 1.6.
        if not abs(self.terms(theta) - self._first).mean() > 0.5:
            return self
        try:
            return StationaryLikelihood(self.family, self.x, self._given, theta, self.level)
        except (DoesNotExistError, SolverError) as error:
            raise NoLikelihoodError(str(error)) from error
