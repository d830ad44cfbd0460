"""What keeps a simplified Newton iteration honest when its matrix is wrong.

A small correction proves nothing by itself: a Jacobian that is too large gives small corrections
too. Arrays here have the shape (unknowns, members, stages), with one stage for a diagonal method.
"""

from typing import Protocol

import numpy as np

from .._base.types import Array, Batch, Mask, Sizes, Times
from .._kernels.rounds import hidden_errors
from .._space.norm import EPS, Norm
from .._systems.system import Linearisation, System

# The least share of its residual that a round must remove from an unknown, by whether the linear
# solves are exact. Inexact ones may rightly leave much of it.
_LEAST_PROGRESS = {True: 0.5, False: 0.1}
_HARMLESS = 1e-3  # tolerances of hidden error in one stage
_FAR_OFF = 0.2  # the rate of convergence that an error in J must cause, to be blamed
_AUDIT_STEP = 30  # difference increments: clear of the noise in a Jacobian that was made of them
_KRYLOV_RTOL, MOST_KRYLOV = 1e-3, 30


class Equations(Protocol):
    """Equations r(d) = 0 for increments d, which place the stages y."""

    system: System
    norm: Norm
    weights: Batch | None

    def residual_at(self, offset: Array) -> Array:
        """Return r(d + offset), leaving d and y as they are."""
        ...

    def solve(self, residual: Array) -> Array:
        """Return the correction that Newton's matrix makes of a residual."""
        ...

    def moving(self, displacement: Batch) -> Array:
        """Return the offset that moves all stages alike."""
        ...

    def moved(self, offset: Array) -> Array:
        """Return how an offset moves the stages."""
        ...


def deceived(
    equations: Equations, residuals: tuple[Array, Array], change: Batch, y: Array, tolerance: Sizes,
    exact: bool,
) -> Mask | None:  # fmt: skip
    """Find the members whose corrections are small only because Newton's matrix is too large.

    An unknown is suspect if a correction has left its residual as it was. That happens at
    round-off too, so suspects are displaced, to see if a round brings them back.
    """
    system, norm, weights = equations.system, equations.norm, equations.weights
    hidden, progress = np.empty_like(change), _LEAST_PROGRESS[exact]
    found = hidden_errors(*residuals, change, y, progress, not system.has_mass, hidden)
    if not found and system.comm.size == 1:
        return None
    harmless = np.maximum(tolerance, _HARMLESS)
    if not (suspect := ~(norm.columns(hidden, weights) <= harmless)).any():
        return None
    end = np.ascontiguousarray(y[..., -1])
    displacement = np.sign(hidden) * system.increments(end, norm.tolerances(end)) * _AUDIT_STEP
    displacement += np.sign(hidden) * 10 * np.abs(change)
    answer = equations.solve(equations.residual_at(equations.moving(displacement)))
    returned = np.abs(equations.moved(answer)).min(axis=2)
    hidden[returned > progress * np.abs(displacement)] = 0.0
    suspect &= ~(norm.columns(hidden, weights) <= harmless)
    return suspect if suspect.any() else None


def jacobian_is_off(
    equations: Equations, t: Times, u: Batch, step: Array, found: Linearisation, stages: int
) -> bool:
    """Tell whether the error of a Jacobian at u, which has been factored, could stall Newton."""
    system, norm = equations.system, equations.norm
    rate, weights = np.zeros_like(u) if system.has_mass else None, norm.weights(u)
    numbers = system.pattern.first_row + np.arange(len(u))[:, None]
    v = _AUDIT_STEP * system.increments(u, norm.tolerances(u)) * (1.01 + np.sin(numbers**2))
    base = system.evaluate(t, u, rate).copy()
    predicted = system.pattern.times(found.jacobian, system.ghosts.gather(v))
    off = np.ones(len(t), bool)
    # A kink in f shows on one side only, or else not within the increments that made the Jacobian.
    for share in (1, -1, 1 / _AUDIT_STEP):
        misfit = step * (system.evaluate(t, u + share * v, rate) - base - share * predicted)
        effect = equations.moved(equations.solve(np.repeat(misfit[..., None], stages, axis=2)))
        size = norm.columns(np.ascontiguousarray(effect[..., -1]), weights)
        off &= (size > _FAR_OFF * abs(share) * norm.columns(v, weights)) & (size < np.inf)
    return bool(off.any())


def krylov_correction(equations: Equations, residual: Array, y: Array) -> tuple[Array, int]:
    """Return Newton's true correction, and the iterations that it took.

    This is the generalised conjugate residual method for each member, with Newton's matrix as its
    preconditioner and differences of the residual as its products.
    """
    norm = equations.norm
    weights = 1 / norm.tolerances(np.ascontiguousarray(y[..., -1]))[..., None]

    def dot(a: Array, b: Array) -> Array:
        return norm.total(np.einsum("ibs,ibs->b", a * weights, b * weights))[:, None]

    def over(a: Array, b: Array) -> Array:
        return np.divide(a, b, out=np.zeros_like(a), where=b > 0)

    left = equations.solve(residual)
    correction, first = np.zeros_like(left), dot(left, left)
    searched: list[tuple[Array, Array]] = []
    reach = np.sqrt(EPS * np.maximum(dot(y, y), first))
    remaining = first
    while len(searched) < MOST_KRYLOV and (remaining > _KRYLOV_RTOL**2 * first).any():
        p = left * over(reach, np.sqrt(remaining))
        q = equations.solve(equations.residual_at(p) - residual)
        for earlier_p, earlier_q in searched:
            overlap = dot(q, earlier_q)
            p, q = p - overlap * earlier_p, q - overlap * earlier_q
        scale = over(np.ones_like(first), np.sqrt(dot(q, q)))
        searched.append((p := scale * p, q := scale * q))
        share = dot(left, q)
        correction, left = correction + share * p, left - share * q
        remaining = dot(left, left)
    return correction + left, len(searched)
