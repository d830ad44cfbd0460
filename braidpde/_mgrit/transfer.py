"""Carry an iterate from one time grid to another."""

import numpy as np

from .._base.types import States
from .._methods.known import between
from .level import Level


def carry_over(old: Level, starts: States, u: States, new: Level, floor: float = 0.0) -> States:
    """Return an iterate on the C-points of `new`, which ends where `old` does."""
    times = new.t[new.c[1:]]
    mine = between(times, *old.own_t[[0, -1]])
    keep = np.unique(np.searchsorted(old.t, mine, side="right") - 1)
    known = old.sweep(starts, keep=keep, to_ends=False, floor=floor).kept
    return onto_c_points(old, known.at(mine, old.stepper, floor), u, new)


def onto_c_points(old: Level, rows: States, u: States, new: Level) -> States:
    """Hand the owners on `new` the states at those of its C-points that lie in our part of `old`.

    The last C-point is the end of `old`, where the iterate u has the state.
    """
    have = np.searchsorted(new.t[new.c[1:]], old.t[old.c[old.bounds]])
    have[old.bounds == old.intervals] = new.intervals
    if old.mine.start < old.mine.stop == old.intervals:
        rows = np.vstack([rows, u[-1:]])
    return old.layout.redistribute(rows, have, new.bounds)
