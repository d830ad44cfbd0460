"""Notice that a step has taken an algebraic unknown from one root of its constraint to another.

Where two roots come close, as those of H (H - c) = 1e-14 do at c = 0, the solution turns sharply.
The other root continues its course, so a long step onto that one looks smooth to any estimate. But
G, the derivative of the constraints, has opposite signs at the two, and along a solution of index 1
it is never singular.
"""

import numpy as np

from .._base.types import Batch, Mask, Times
from .reduced import Reduced

_MOVE = 3.0  # tolerances: well above what Newton's method leaves of the constraints
_NOTABLE = 0.25  # of the terms of a response: less may have any sign, because they cancel


def has_reversed(response: Batch, expected: Batch, terms: Batch) -> Mask:
    """Tell which constraints answer a move the other way than an earlier Jacobian says."""
    return (response * expected < 0) & (abs(response - expected) > _NOTABLE * terms)


class Branches:
    """Screens every step with one call, and compares the Jacobians at the ends of suspect ones."""

    def __init__(self, reduced: Reduced) -> None:
        self._reduced = reduced
        self._suspect = np.inf, -np.inf  # the times between which a root was last left

    def changed(self, t0: Times, t1: Times, start: Batch, end: Batch) -> Mask:
        """Tell which steps end on another root than they start from. Collective."""
        reduced = self._reduced
        system, left = reduced.system, reduced.spaces.left
        first, last = np.nextafter(t0, t1), np.nextafter(t1, t0)
        move = self._move(end)
        at_entries = system.ghosts.gather(move)
        response = left.T @ system.evaluate(last, end + move)
        expected = left.T @ system.pattern.times(reduced.factored, at_entries)
        terms = abs(left).T @ system.pattern.times(abs(reduced.factored), abs(at_entries))
        reversals = has_reversed(response, expected, terms).sum(axis=0, dtype=float)
        # Where the roots are within the move of each other, the screen is blind.
        suspect = (reduced.norm.total(reversals) > 0) | (
            (t0 < self._suspect[1]) & (t1 > self._suspect[0])
        )
        for b in np.flatnonzero(suspect):
            suspect[b] = self._turns(first[[b]], last[[b]], start[:, [b]], end[:, [b]])
            if suspect[b]:
                self._suspect = t0[b], t1[b]
        return suspect

    def _turns(self, t0: Times, t1: Times, start: Batch, end: Batch) -> bool:
        """Tell whether G(end)^-1 G(start), which a short step keeps near 1, reverses a move."""
        reduced = self._reduced
        system = reduced.system
        jacobian = reduced.jacobian(t0, start)
        reduced.factor(t1, end)
        move = self._move(end)
        image = reduced.solve(system.pattern.times(jacobian, system.ghosts.gather(move)))
        if system.floating is not None:  # its mean has been taken out
            image += move - reduced.solve(
                system.pattern.times(reduced.factored, system.ghosts.gather(move))
            )
        return system.anywhere((image * move < 0).any())

    def _move(self, u: Batch) -> Batch:
        weights = np.broadcast_to(1 / self._reduced.norm.tolerances(u), u.shape)
        return self._reduced.spread(_MOVE / (abs(self._reduced.spaces.right).T @ weights))
