"""The action of a path, with quadratic penalties in place of the constraints, and its derivatives.

    Σ w max_p [p·(z' - h b) - ½ h p·(a + ε)p] + ½ρ Σ miss² + ½ρ Σ depth² + Σ gauge(s)

The first sum runs over the Gauss points of elements that last h = h₀ eˢ. The slack ε lets a path leave the
directions of the noise at a high price, so noise of any rank is one case. A miss is by how much the end falls
short of the target, and a depth how far a point lies in an obstacle. The minimum is below the constrained one
by the penalties' value, to first order (J. Nocedal and S. Wright, Numerical Optimization, 2nd edition, 17.1).
A path is the same wherever its elements begin, so the gauge holds each s near 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._action.hamiltonian import Hamiltonian
from fpsolve._action.path import DEGREE, POINTS, WEIGHTS, Path, basis
from fpsolve._action.sets import Sets
from fpsolve._arrays import TINY, Array, Indices

_VALUES, _SLOPES = basis(POINTS), basis(POINTS, order=1)
GUARDS = 2 * DEGREE  # points of each element that are kept out of the obstacles
_GUARDED = basis(np.arange(1, GUARDS + 1) / GUARDS)
_FREE_STRETCH = 0.7  # an element that more than doubles could step over a barrier unseen
_COSTLY = 3  # to stretch an element gains by the error of its own cost, so the gauge grows with that


@dataclass(frozen=True)
class Task:
    system: Hamiltonian
    target: Sets
    obstacles: Sets
    extent: Array  # of each coordinate: the unit of distances


@dataclass(frozen=True)
class Penalties:
    size: float  # of the action
    slack: Array  # ε
    softness: float  # size/ρ
    gauge: float  # the price of s = 1 in every element, over the size


@dataclass(frozen=True)
class Contacts:
    """The points that violate one family of constraints."""

    sets: Sets
    element: Indices
    weights: Array  # of that element's nodes
    points: Array
    column: Indices
    scale: Array  # violation = scale * g
    violation: Array


@dataclass(frozen=True)
class Evaluation:
    path: Path
    stretch: Array  # s
    points: Array  # the Gauss points, as (elements * DEGREE, states)
    drift: Array
    whitener: Array  # W, with W'W = (a + ε)⁻¹
    residuals: Array  # W(z' - b)
    momenta: Array
    contacts: tuple[Contacts, ...]  # with the target, and with obstacles
    costs: Array  # ½∫|u|² dt in each element
    slack_penalty: float
    set_penalty: float
    gauge_penalty: float

    @property
    def objective(self) -> float:
        return float(self.costs.sum()) + self.slack_penalty + self.set_penalty + self.gauge_penalty

    @property
    def action(self) -> float:
        """Corrected to first order for what the penalties let through."""
        return float(self.costs.sum()) + 2 * (self.slack_penalty + self.set_penalty)


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def whitener(system: Hamiltonian, z: Array, slack: Array) -> Array | None:
    """None where the covariance is negative or undefined."""
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(system.covariance(z) + np.diag(slack)))
    except np.linalg.LinAlgError:
        return None
    return inverse if np.isfinite(inverse).all() else None


class Functional:
    """An element's unknowns are its first node, s, and its other nodes. So the Hessian is banded."""

    def __init__(self, task: Task, path: Path, penalties: Penalties) -> None:
        self.task, self.penalties, self._steps = task, penalties, path.steps
        self.n, count = task.system.n, len(path.steps)
        self.stiffness, self._gauge = penalties.size / penalties.softness, np.zeros(count)
        self._steepness = [each.steepness(path.nodes, task.extent) for each in (task.target, task.obstacles)]
        self.width = (DEGREE + 1) * self.n + 1
        self.unknowns = (self.width - self.n) * np.arange(count)[:, None] + np.arange(self.width)
        self.of_nodes = np.delete(np.arange(self.width), self.n)  # within an element
        self._is_node = np.arange(self.unknowns[-1, -1] + 1) % (self.width - self.n) != self.n
        self.first = self.evaluate(path.nodes, np.zeros(count))
        if self.first:
            shares = np.abs(self.first.costs) / (np.abs(self.first.costs).sum() + TINY)
            self._gauge = penalties.size * penalties.gauge * (1 / count + _COSTLY * shares)

    def moved(self, at: Evaluation, step: Array) -> Evaluation | None:
        nodes = step[self._is_node].reshape(-1, self.n)
        return self.evaluate(at.path.nodes + nodes, at.stretch + step[self.unknowns[:, self.n]])

    def evaluate(self, nodes: Array, stretch: Array) -> Evaluation | None:
        """None where the model is undefined."""
        path, system, slack = (
            Path(self._steps * np.exp(stretch), nodes),
            self.task.system,
            self.penalties.slack,
        )
        z = (_VALUES @ path.elements).reshape(-1, self.n)
        if (white := whitener(system, z, slack)) is None:
            return None
        drift, weights = system.drift(z), np.outer(path.steps, WEIGHTS)
        residual = times(white, velocities(path, _SLOPES) - drift)
        p = times(white.mT, residual)
        whole, lost = (
            weights * each.reshape(-1, DEGREE) / 2 for each in ((residual**2).sum(1), p**2 @ slack)
        )
        contacts = self._misses(path), self._intrusions(path)
        excess = np.maximum(np.abs(stretch) - _FREE_STRETCH, 0)
        found = Evaluation(
            *(path, stretch, z, drift, white, residual, p, contacts),
            costs=(whole - lost).sum(axis=1),
            slack_penalty=float(lost.sum()),
            set_penalty=self.stiffness * sum(float(c.violation @ c.violation) for c in contacts) / 2,
            gauge_penalty=float(self._gauge @ stretch**2 + self.penalties.size * excess @ excess) / 2,
        )
        return found if np.isfinite(found.objective) else None

    def _misses(self, path: Path) -> Contacts:
        target, end, scale = self.task.target, path.nodes[-1:], -1 / self._steepness[0]
        misses = np.maximum(scale * target.values(end)[0], 0)
        piece = min(target.pieces, key=lambda piece: misses[piece] @ misses[piece])
        column = piece[misses[piece] > 0]
        last = np.full(len(column), -1)
        weights = np.eye(DEGREE + 1)[last]
        return Contacts(target, last, weights, path.nodes[last], column, scale[column], misses[column])

    def _intrusions(self, path: Path) -> Contacts:
        obstacles, scale = self.task.obstacles, 1 / self._steepness[1]
        z = (_GUARDED @ path.elements).reshape(-1, self.n)
        depth, column = obstacles.deepest(scale * obstacles.values(z) if obstacles.pieces else z[:, :0])
        inside = np.flatnonzero(depth > 0)
        element, guard = np.divmod(inside, GUARDS)
        column = column[inside]
        return Contacts(obstacles, element, _GUARDED[guard], z[inside], column, scale[column], depth[inside])

    def gathered(self, parts: Array) -> Array:
        return np.bincount(self.unknowns.ravel(), parts.ravel())

    def linearised(self, at: Evaluation, p: Array) -> tuple[Array, Array, Array, Array]:
        """By element: the gradient, ∂momenta/∂unknowns, Gauss and Newton's matrix, and the rest of the Hessian.

        The matrices use the momenta `p`, which stray less than the path's own while the penalties are violated.
        """
        system, n, count = self.task.system, self.n, len(at.path.steps)
        h, weights = np.repeat(at.path.steps, DEGREE), np.outer(at.path.steps, WEIGHTS)
        jacobian = system.jacobian(at.points)
        velocity = velocities(at.path, _SLOPES)

        def first_derivatives(p: Array) -> tuple[Array, Array, Array]:
            """∂²H/∂p∂z, and -H_z and -H as integrated against the nodes' polynomials and against 1."""
            coupling = system.noise_coupling(at.points, p)
            force = weights[..., None] * times((jacobian + coupling / 2).mT, p).reshape(count, DEGREE, n)
            energy = weights * (p * (velocity + at.drift) / 2).sum(axis=1).reshape(count, DEGREE)
            return jacobian + coupling, -(_VALUES.T @ force).reshape(count, -1), -energy.sum(axis=1)

        _, force, energy = first_derivatives(at.momenta)
        gradient = np.zeros((count, self.width))
        impulse = (_SLOPES.T * WEIGHTS) @ at.momenta.reshape(count, DEGREE, n)
        excess = np.sign(at.stretch) * np.maximum(np.abs(at.stretch) - _FREE_STRETCH, 0)
        gradient[:, self.of_nodes] = force + impulse.reshape(count, -1)
        gradient[:, n] = energy + self._gauge * at.stretch + self.penalties.size * excess

        mixed, force, energy = first_derivatives(p)
        values, slopes = (np.tile(each, (count, 1))[:, None, :, None] for each in (_VALUES, _SLOPES))
        rows = (
            slopes / h[:, None, None, None] * at.whitener[:, :, None]
            - values * (at.whitener @ mixed)[:, :, None]
        )
        rows = self._widened(rows.reshape(len(h), n, -1), -times(at.whitener, velocity))
        weighted = (np.sqrt(weights).reshape(-1, 1, 1) * rows).reshape(count, -1, self.width)
        convex = weighted.mT @ weighted
        convex[:, n, n] += self._gauge + self.penalties.size * (excess != 0)

        curvature = -weights[..., None] * system.hessian(at.points, p).reshape(count, DEGREE, -1)
        pairs = (_VALUES[:, :, None] * _VALUES[:, None]).reshape(DEGREE, -1).T
        rest = (pairs @ curvature).reshape(count, DEGREE + 1, DEGREE + 1, n, n).swapaxes(2, 3)
        rest = self._widened(rest.reshape(count, self.width - 1, -1), force)
        rest = self._widened(rest.mT, self._widened(force, energy))

        for contacts in (each for each in at.contacts if len(each.column)):
            normals, pressure = self.normals(contacts), self.stiffness * contacts.violation
            np.add.at(gradient, contacts.element, pressure[:, None] * normals)
            np.add.at(convex, contacts.element, self.stiffness * normals[:, :, None] * normals[:, None])
            bends = contacts.sets.hessians(contacts.points, contacts.column)
            bends = np.einsum("c,ca,cb,cij->caibj", pressure * contacts.scale, *[contacts.weights] * 2, bends)
            bends = self._widened(bends.reshape(len(normals), self.width - 1, -1))
            np.add.at(rest, contacts.element, self._widened(bends.mT))
        return gradient, rows, convex, rest

    def normals(self, contacts: Contacts) -> Array:
        """The derivatives of the violations by their elements' unknowns."""
        gradients = contacts.sets.gradients(contacts.points)[np.arange(len(contacts.column)), contacts.column]
        normals = contacts.weights[:, :, None] * (contacts.scale[:, None] * gradients)[:, None]
        return self._widened(normals.reshape(len(normals), -1))

    def _widened(self, by_nodes: Array, by_stretch: Array | float = 0.0) -> Array:
        """With the entry of s in its place along the last axis."""
        wide, n = np.empty((*by_nodes.shape[:-1], self.width)), self.n
        wide[..., :n], wide[..., n], wide[..., n + 1 :] = by_nodes[..., :n], by_stretch, by_nodes[..., n:]
        return wide


def velocities(path: Path, slopes: Array) -> Array:
    """From differences, which keep their digits far from the origin."""
    rises = slopes @ (path.elements - path.elements[:, :1])
    return (rises / path.steps[:, None, None]).reshape(-1, path.nodes.shape[1])
