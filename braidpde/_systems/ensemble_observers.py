"""Observe all output times of a member in one call, where that gives what a call for each does."""

import numpy as np

from .._base.types import Array, States, Times
from .._space.spy import Spy
from .pde import GridSystem
from .readouts import Readout

_SAME = 1e-12  # of an observer's largest value: sums over a batch are taken in another order
_STRIDE = 7  # between the times at which one member and the next are checked


class BatchedObservers:
    """A solve never batches an observer, as the natural ways to write one reduce over the batch.

    Here one is batched until it is seen to do so, or gives another value than it does alone. That
    is checked at all times of the first member, and at one of every other.
    """

    def __init__(self, system: GridSystem) -> None:
        self._system = system
        self._each = system._observers.each
        self._batched = [self._keeps_apart(each) for each in self._each]
        self._count = 0

    def values(self, t: Times, u: States) -> Array:
        """As `Observers.values`."""
        values: Array = np.empty((len(t), len(self._each)), self._system.block.dtype)
        if not len(t):
            return values
        checked = [self._count * _STRIDE % len(t)] if self._count else list(range(len(t)))
        self._count += 1
        for k, each in enumerate(self._each):
            found = self._at_once(each, t, u) if self._batched[k] else None
            if found is not None:
                alone = [each.own_value(t[i], u[i]) for i in checked]
                if (abs(found[checked] - alone) <= _SAME * abs(found).max()).all():
                    values[:, k] = found
                    continue
            self._batched[k] = False
            values[:, k] = [each.own_value(*pair) for pair in zip(t, u, strict=True)]
        return values

    def _at_once(self, each: Readout, t: Times, u: States) -> Array | None:
        try:
            found = np.asarray(each.raw(t, self._system._fields.of(u.T.copy())))
        except Exception:
            return None
        fits = found.size == len(t) and np.can_cast(found.dtype, self._system.block.dtype)
        return found.ravel() if fits else None

    def _keeps_apart(self, each: Readout) -> bool:
        system, spy = self._system, Spy()
        t = system._times([0.1, 0.9])
        try:
            each.inspected(t, system._fields.of(system.generic_states(len(t)))).show(spy)
        except Exception:  # it may not bear watching
            return False
        return not spy.saw_loss_of(len(t))
