"""Any diffusion on an interval, by its scale and speed measures (Karlin and Taylor, 15.3).

Two rays run from a point to the ends, in a coordinate r that turns powers into exponentials. Along each,
Lu = -f reads u'' + A u' = -f·slowness, and u' is integrated in the direction in which that is stable.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from ..formulas import COMPLEMENT, LIMITS, LINE, POSITIVE, UNIT, evaluate, require
from .feller import End, classify
from .laws import Law
from .panels import RESOLUTIONS, Array, Panels, Resolution

# The highest barrier drawn, in units of the noise: times stay below about e^40.
BARRIER = 40
COORDINATES = {LINE: np.arcsinh, POSITIVE: np.log, UNIT: lambda z: np.log(z / (1 - z))}


@dataclass(frozen=True)
class Diffusion:
    """dz = drift dt + √variance dW between `limits`: those of the domain, or ordinary points within it."""

    z: sp.Symbol
    domain: str
    drift: sp.Expr
    variance: sp.Expr
    limits: tuple[sp.Expr, sp.Expr]
    origin: sp.Expr

    @cached_property
    def ends(self) -> list[End]:
        return [
            classify(self.drift, self.variance, self.z, limit, outward)
            if limit in LIMITS[self.domain]
            else End()
            for limit, outward in zip(self.limits, (-1, 1), strict=True)
        ]

    @cached_property
    def rays(self) -> list[list["Ray"]]:
        return [[Ray(self, side, resolution) for side in (0, 1)] for resolution in RESOLUTIONS]

    def law(self) -> Law:
        """The speed measure. It resolves the condition z < origin exactly."""
        rules = []
        for rays in self.rays:
            points = {z: np.concatenate([ray.points[z] for ray in rays]) for z in rays[0].points}
            weights = [ray.panels.weights * ray.slowness * np.exp(ray.potential) for ray in rays]
            rules.append((points, np.concatenate(weights)))
        return Law(rules, [end.tail for end in self.ends if end.tail])

    def shares(self) -> Array:
        """For each of two attracting ends, the probability of going there from the origin."""
        scales = np.array([[ray.scale for ray in rays] for rays in self.rays])
        return (scales[:, ::-1] / scales.sum(axis=1, keepdims=True)).T

    def gathered(self, f: sp.Expr, absorbing: list[bool]) -> tuple[Array, Array]:
        """The mean and the variance of ∫f dt until exit. The variance V solves LV = -variance·u'²."""
        pairs = []
        for rays in self.rays:
            mean, slopes = _dynkin(rays, [evaluate(f, ray.points) * ray.slowness for ray in rays], absorbing)
            pairs.append((mean, _dynkin(rays, [2 * slope**2 for slope in slopes], absorbing)[0]))
        return tuple(np.array(pairs).T)


class Ray:
    def __init__(self, diffusion: Diffusion, side: int, resolution: Resolution) -> None:
        coordinate, limit, outward = COORDINATES[diffusion.domain], diffusion.limits[side], 2 * side - 1
        first = coordinate(evaluate(diffusion.origin, {}))
        length = np.inf if limit in LIMITS[diffusion.domain] else abs(coordinate(evaluate(limit, {})) - first)
        self.panels = Panels(length, resolution)
        s = first + outward * self.panels.points
        if diffusion.domain == LINE:
            z, rest, jacobian, bend = np.sinh(s), 1 - np.sinh(s), np.cosh(s), np.tanh(s)
        elif diffusion.domain == POSITIVE:
            z, rest, jacobian, bend = np.exp(s), -np.expm1(s), np.exp(s), 1
        else:
            z, rest = 1 / (1 + np.exp(-s)), 1 / (1 + np.exp(s))
            jacobian, bend = z * rest, rest - z
        self.points = {diffusion.z: z, COMPLEMENT[diffusion.z]: rest}
        variance = evaluate(diffusion.variance, self.points)
        self.slope = outward * (2 * evaluate(diffusion.drift, self.points) * jacobian / variance - bend)
        self.slowness = 2 * jacobian**2 / variance
        self.potential = self.panels.cumulative(self.slope)

    @property
    def scale(self) -> np.longdouble:
        require(self.potential.min() > -BARRIER)
        return self.panels.total(np.exp(-self.potential))


def _dynkin(
    rays: list[Ray], sources: list[Array], absorbing: list[bool]
) -> tuple[np.longdouble, list[Array]]:
    """u at the origin and u' along each ray, with u = 0 at absorbing ends and no flux at the others."""
    slopes, at_origin = [], []
    for ray, source, absorbs in zip(rays, sources, absorbing, strict=True):
        require(absorbs or ray.potential.max() < BARRIER)
        sign = 1 if absorbs else -1
        slope, last = ray.panels.solve(sign * ray.slope, -sign * source, inward=not absorbs)
        slopes.append(slope)
        at_origin.append(last)
    rises = [ray.panels.total(slope) for ray, slope in zip(rays, slopes, strict=True)]
    if all(absorbing):
        at_origin = np.array([1, -1]) * (rises[1] - rises[0]) / (rays[0].scale + rays[1].scale)
    for side in np.flatnonzero(absorbing):
        # u' is continuous at the origin, where the rays point opposite ways.
        slopes[side] = slopes[side] - at_origin[1 - side] * np.exp(-rays[side].potential)
    # Either side gives u. Behind a barrier it is the difference of two large numbers.
    side = min(np.flatnonzero(absorbing), key=lambda side: rays[side].scale)
    return at_origin[1 - side] * rays[side].scale - rises[side], slopes
