"""What keeps a simplified Newton iteration honest when its matrix is wrong.

A small correction proves nothing by itself: a Jacobian that is too large gives small corrections
too.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._base.types import Array, Batch, Mask, Sizes, Times
from .._kernels.verdicts import hidden_errors

if TYPE_CHECKING:
    from .equations import StageEquations

# The least share of its residual that an iteration must remove from an unknown, by whether the
# linear solves are exact. Inexact ones may rightly leave much of it.
PROGRESS = 0.5
_LEAST_PROGRESS = {True: PROGRESS, False: 0.1}
HARMLESS = 1e-3  # tolerances of hidden error in one stage
_FAR_OFF = 0.2  # the rate of convergence that an error in J must cause, to be blamed
_AUDIT_STEP = 30  # difference increments: clear of the noise in a Jacobian that was made of them


def deceived(
    equations: StageEquations, residuals: tuple[Array, Array], change: Batch, tolerance: Sizes,
    exact: bool,
) -> Mask | None:  # fmt: skip
    """Find the members whose corrections are small only because Newton's matrix is too large.

    An unknown is suspect if the last `change` has left its residual as it was. That happens at
    round-off too, so suspects are displaced, to see if an iteration brings them back.
    """
    system, norm, y = equations.system, equations.norm, equations.y
    progress = _LEAST_PROGRESS[exact]
    hidden = np.empty_like(change)
    found = hidden_errors(*residuals, change, y, progress, not system.has_mass, hidden)
    if not found and system.comm.size == 1:
        return None
    harmless = np.maximum(tolerance, HARMLESS)
    if not (suspect := ~(norm.columns(hidden, equations.weights) <= harmless)).any():
        return None
    end = np.ascontiguousarray(y[..., -1])
    displacement = _AUDIT_STEP * system.increments(end, norm.tolerances(end)) + 10 * change
    displacement *= np.sign(hidden)
    offset = displacement[..., None] * equations.coupling.to_increments.sum(axis=0)
    answer = equations.matrix.solve(equations.residual_at(offset))
    returned = np.abs(equations.rises(answer)).min(axis=2)
    hidden[returned > progress * np.abs(displacement)] = 0.0
    suspect &= ~(norm.columns(hidden, equations.weights) <= harmless)
    return suspect if suspect.any() else None


def jacobian_is_off(equations: StageEquations, t: Times) -> bool:
    """Tell whether the error of a new Jacobian at the step's start could stall Newton's method."""
    system, norm, u = equations.system, equations.norm, equations.start
    found = equations.linearise_at(t, u, np.zeros_like(u))
    rate = np.zeros_like(u) if system.has_mass else None
    numbers = system.pattern.first_row + np.arange(len(u))[:, None]
    v = _AUDIT_STEP * system.increments(u, norm.tolerances(u)) * (1.01 + np.sin(numbers**2))
    base = system.evaluate(t, u, rate).copy()
    predicted = system.change(found, v)[0]
    off = np.ones(len(t), bool)
    # A kink in f shows on one side only, or else not within the increments that made the Jacobian.
    for share in (1, -1, 1 / _AUDIT_STEP):
        misfit = system.evaluate(t, u + share * v, rate) - base - share * predicted
        size = norm.columns(equations.effect_of(equations.h * misfit), equations.weights)
        off &= (size > _FAR_OFF * abs(share) * norm.columns(v, equations.weights)) & (size < np.inf)
    return bool(off.any())
