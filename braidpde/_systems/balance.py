"""Whether the equation of a floating field has a solution, which it does if its sources cancel."""

import numpy as np

from .._base.types import Array, Batch, Mask, Sizes, Times
from .floating import Floating
from .reduced import Reduced

_TINY = 1e-200  # in place of a divisor of zero
# Imbalances, over what errors explain: one that ends a run, and one that only an iterate can have.
_SUSPECT = 0.5
_UNSETTLED = 2.0


def loses_balance(before: Array, after: Array) -> Mask:
    """Tell which steps must fail, from the imbalances at their ends over what errors explain.

    No step leaves a suspect state, or the steps would creep up to the bound without end.
    """
    return (before <= _UNSETTLED) & (after > np.where(before > _SUSPECT, _SUSPECT, 1.0))


class Balance:
    """Compares the mean of each floating field's equations with what errors can explain."""

    def __init__(self, reduced: Reduced, floating: Floating) -> None:
        self._reduced = reduced
        self._floating = floating
        self._allowed = np.full((1, 1), _TINY)  # for each field

    def is_lost(self, t: Times, u: Batch) -> bool:
        """Judge a single state that meets all but the pinned equations."""
        return bool(self._excess(t, u)[0] > _SUSPECT)

    def lost_in(self, t0: Times, t1: Times, start: Batch, end: Batch, errors: Sizes) -> Mask:
        """Tell in which steps the equations cease to have a solution."""
        looseness = np.maximum(errors, 1.0)  # steps of a given size need not meet the tolerance
        after = self._excess(np.nextafter(t1, t0), end) / looseness
        if not (after > _SUSPECT).any():
            return np.zeros(len(t0), bool)
        first = np.maximum(np.nextafter(t0, -np.inf), self._reduced.system.span[0])
        return loses_balance(self._excess(first, start) / looseness, after)

    def complaint(self, t: Times, u: Batch) -> str:
        imbalance = self._floating.mean(self._reduced.system.evaluate(t, u))
        field = int((abs(imbalance) / self._allowed).argmax())
        return self._floating.complaint(field, imbalance[field, 0])

    def _excess(self, t: Times, u: Batch) -> Array:
        """Return each member's largest imbalance, over what is allowed."""
        imbalance = abs(self._floating.mean(self._reduced.system.evaluate(t, u)))
        if (imbalance > _SUSPECT * self._allowed).any():  # which may be out of date
            b = [imbalance.sum(axis=0).argmax()]
            jacobian = self._reduced.jacobian(t[b], worst := u[:, b].copy())
            tolerances = self._reduced.norm.tolerances(worst)
            self._allowed = self._floating.allowance(jacobian, worst, tolerances) + _TINY
        return (imbalance / self._allowed).max(axis=0)
