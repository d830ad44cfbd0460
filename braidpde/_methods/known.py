"""States at any time, by one step from a known state before it."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array, States, Times
from .batch import step_all
from .protocol import Stepper


class Known(NamedTuple):
    """Some states that this rank holds, in order of time."""

    t: Times
    u: States

    @classmethod
    def nothing(cls, unknowns: int) -> "Known":
        return cls(np.zeros(0), np.zeros((0, unknowns)))

    def at(self, times: Times, stepper: Stepper, floor: float = 0.0) -> States:
        """Return the states at `times`, by side steps, which are as accurate as steps."""
        before = np.searchsorted(self.t, times, side="right") - 1
        return step_all(stepper, self.t[before], times, self.u[before], floor, side=not floor)

    def where(self, which: Array | slice) -> "Known":
        return Known(self.t[which], self.u[which])

    def merged(self, *others: "Known") -> "Known":
        t, u = (np.concatenate(parts) for parts in zip(self, *others, strict=True))
        return Known(t, u).where(np.argsort(t, kind="stable"))


def between(times: Times, start: float, stop: float) -> Times:
    """Return the sorted `times` with start <= t < stop."""
    return times[times.searchsorted(start) : times.searchsorted(stop)]
