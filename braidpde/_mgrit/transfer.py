"""States at any time, by one step from the grid point before it."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._space.norm import Norm
from .._stepping.batch import step_all
from .._stepping.protocol import Stepper
from .level import Level


class Known(NamedTuple):
    """Some states that this rank holds, in order of time."""

    t: Array
    u: Array

    def at(self, times: Array, stepper: Stepper, norm: Norm) -> Array:
        """Return the states at `times`. This is dense output, as accurate as a step."""
        before = np.searchsorted(self.t, times, side="right") - 1
        return step_all(stepper, norm, self.t[before], times, self.u[before])

    def where(self, mask: Array) -> "Known":
        return Known(self.t[mask], self.u[mask])

    def merged(self, *others: "Known") -> "Known":
        t, u = (np.concatenate(parts) for parts in zip(self, *others, strict=True))
        return Known(t, u).where(np.argsort(t, kind="stable"))


def between(times: Array, start: float, stop: float) -> Array:
    """Return the sorted `times` with start <= t < stop."""
    return times[slice(*np.searchsorted(times, (start, stop)))]


def points_before(level: Level, times: Array) -> Array:
    """Return this rank's points from which steps reach those of `times` that it covers."""
    mine = between(times, *level.own_t[[0, -1]])
    return np.unique(np.searchsorted(level.t, mine, side="right") - 1)


def carry_over(old: Level, starts: Array, u: Array, new: Level) -> Array:
    """Return an iterate on the C-points of `new`, which ends where `old` does."""
    times = new.t[new.c[1:]]
    keep = points_before(old, times)
    known = Known(old.t[keep], old.sweep(starts, keep=keep, to_ends=False).kept)
    rows = known.at(between(times, *old.own_t[[0, -1]]), old.stepper, old.norm)
    have = np.searchsorted(times, old.t[old.c[old.bounds]])
    have[old.bounds == old.intervals] = len(times)
    if old.mine.start < old.mine.stop == old.intervals:
        rows = np.vstack([rows, u[-1:]])
    return old.layout.redistribute(rows, have, new.bounds)
