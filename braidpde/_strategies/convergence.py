"""How far an iterate is from the sequential solution on its grid."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._mgrit.level import Level
from .._space.norm import EPS

HOPELESS = 1 / EPS  # tolerances: an error this large means a blow-up, with or without overflow


class Distance(NamedTuple):
    """Sizes at each C-point, in units of the tolerance, on all ranks."""

    residual: Array
    error: Array  # an estimate of the largest algebraic error up to the point
    size: Array  # of the solution
    noise: Array  # the residual that round-off alone can leave

    def within(self, target: float, earlier: "Distance | None") -> Array:
        """Tell up to which points the iterate has converged.

        Residuals that are all round-off, and no longer fall, perturb the solution no more than
        the round-off of sequential stepping does.
        """
        converged = self.error <= target
        if earlier is not None and target > 0:
            rounded = np.logical_and.accumulate(self.residual <= self.noise)
            converged |= rounded & (self.error > earlier.error / 2) & np.isfinite(self.error)
        return converged


def distance(level: Level, u: Array, ends: Array, corrected: Array) -> Distance:
    """Judge the iterate u, from the `ends` that it sweeps to and its coarse-grid correction."""
    mine = np.column_stack([level.norm(v, ends) for v in (ends - u, corrected - u, ends)])
    residual, correction, size = level.layout.join(mine).T
    # The correction shows how residuals grow. Their sum covers what a coarse level damps away.
    error = np.maximum(np.maximum(correction, residual), np.cumsum(residual) / 10)
    size = np.nan_to_num(np.maximum(size, np.append(0, size[:-1])), posinf=0.0)
    noise = 8 * EPS * np.sqrt(np.diff(level.c)) * size
    return Distance(residual, np.maximum.accumulate(error), size, noise)


def leading(good: Array) -> int:
    """Count the entries before the first that is not good."""
    return len(good) if good.all() else int(good.argmin())
