"""Notice that a step has taken an algebraic unknown from one root of its constraint to another.

Where two roots come close, as those of H (H - c) = 1e-14 do at c = 0, the solution turns sharply.
The other root continues its course, so a long step onto that one looks smooth to any estimate. But
G, the derivative of the constraints, has opposite signs at the two, and along a solution of index 1
it is never singular. Two roots can also have a pole between them, as those of H - c - 1e-14 / H do.
"""

import numpy as np

from .._base.types import Batch, Mask, Times
from .reduced import Reduced
from .system import Linearisation

_MOVE = 3.0  # tolerances: well above what Newton's method leaves of the constraints
_NOTABLE = 0.25  # of the terms of a response: less may have any sign, because they cancel


def has_reversed(response: Batch, expected: Batch, terms: Batch) -> Mask:
    """Tell which constraints answer a move the other way than an earlier Jacobian says."""
    return (response * expected < 0) & (abs(response - expected) > _NOTABLE * terms)


class Branches:
    """Screens every step with two calls, and compares the Jacobians at the ends of suspect ones."""

    def __init__(self, reduced: Reduced) -> None:
        self._reduced = reduced
        self._jacobian: Linearisation | None = None  # from the latest suspect step
        self._since = np.inf  # the times between which a root was last left
        self._until = -np.inf

    def changed(self, t0: Times, t1: Times, start: Batch, end: Batch, known: bool) -> Mask:
        """Tell which steps end on another root than they start from. Collective.

        A start is `known` if it is the end of the last step that this has seen.
        """
        reduced, system = self._reduced, self._reduced.system
        first, last = np.nextafter(t0, t1), np.nextafter(t1, t0)
        if self._jacobian is None:
            self._jacobian = reduced.factor(first[:1], start[:, :1].copy())
        weights = np.broadcast_to(1 / reduced.norm.tolerances(end), end.shape)
        move = _MOVE * reduced.spread(weights)

        def answer(t: Times, u: Batch) -> Batch:
            """Both ways, as one way is blind where the roots are within the move of each other."""
            return (system.evaluate(t, u + move).copy() - system.evaluate(t, u - move)) / 2

        suspect = self._reverses(answer(last, end), self._jacobian, move)
        if not known:
            suspect |= self._reverses(answer(first, start), self._jacobian, move)
        suspect |= (t0 < self._until) & (t1 > self._since)
        for b in np.flatnonzero(suspect):
            before = reduced.linearise(first[[b]], start[:, [b]])
            self._jacobian = reduced.linearise(last[[b]], end[:, [b]])
            response = system.change(self._jacobian, move[:, [b]])[0]
            suspect[b] = self._reverses(response, before, move[:, [b]])[0]
            if suspect[b]:
                self._jacobian = before
                self._since = t0[b]
                self._until = t1[b]
        return suspect | self._passes_a_pole(last, start, end)

    def _passes_a_pole(self, t: Times, start: Batch, end: Batch) -> Mask:
        """Tell where an algebraic unknown has passed 0, at which a constraint is infinite."""
        system = self._reduced.system
        assert system.algebraic_part is not None
        crosses = system.algebraic_part.unknowns & (start * end < 0)
        if not system.anywhere(crosses.any()):
            return np.zeros(len(t), bool)
        poles = (
            np.isinf(system.evaluate(t, np.where(crosses, 0.0, end))) & system.algebraic_part.rows
        )
        return self._reduced.norm.total(poles.sum(axis=0, dtype=float)) > 0

    def _reverses(self, response: Batch, found: Linearisation, move: Batch) -> Mask:
        """Tell for which members a constraint has not responded to a move as a Jacobian says."""
        reduced = self._reduced
        expected, terms = reduced.system.change(found, move)
        expected = reduced.combinations @ expected
        terms = reduced.magnitudes @ terms
        reversals = has_reversed(reduced.combinations @ response, expected, terms)
        return reduced.norm.total(reversals.sum(axis=0, dtype=float)) > 0
