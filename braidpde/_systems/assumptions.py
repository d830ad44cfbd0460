"""What a solve assumes of the user's functions, and the evidence on which that is audited.

A check near the initial value proves nothing: a branch is not yet taken, a uniform state hides a
reduction, and a zero state hides a product. So the checks are repeated on what the run has reached.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import Array, Batch, Times
from .._kernels import columns

_SAME = 1e-8  # of the fastest rate: far above the rounding in which vector and scalar loops differ
_GOLDEN = 0.6180339887  # whose multiples spread most evenly over [0, 1)
_NOISE = 1e-3  # of a field: enough to break ties and balances, too little to leave its range
_SIZE_OF_ZERO = 1e-2  # for a field that has been zero so far


class Assumptions(NamedTuple):
    """Each saves time, and makes the answer wrong if it is false."""

    batches: bool = True  # the members of a batch do not affect each other
    linearity: bool = True  # `linear=True` is right
    trace: bool = True  # a function computes all through the run what its trace does
    tentative_split: bool = False  # the grid is split in space, though the user has not asked


class Reached(NamedTuple):
    """Where a run has been. A threshold that it has passed lies between `low` and `high`."""

    low: Array  # each unknown's least value so far
    high: Array
    u: Array  # the latest state
    grid: Times  # the points since the last audit
    calls: int  # that their steps have taken
    turns: Times  # recent times just after which the equations may have changed; at least one

    @property
    def t(self) -> float:
        """The latest time."""
        return float(self.grid[-1])


def spread_times(grid: Times, count: int) -> Times:
    """Return up to so many points of a grid, with equally many steps between them."""
    return grid[np.unique(np.linspace(0, len(grid) - 1, max(count, 0) + 2)[1:-1].astype(int))]


def peaks(u: Batch, groups: int | None) -> Array:
    """Return for each unknown the value of largest size in its field, over all members."""
    return columns.peaks(np.ascontiguousarray(u), groups or len(u), _SIZE_OF_ZERO)


def generic(u: Batch, groups: int | None) -> Batch:
    """Return states near these, with no two values alike, and within their range."""
    return columns.with_noise(np.ascontiguousarray(u), peaks(u, groups), _NOISE, _GOLDEN)


def differ(a: Batch, b: Batch, sizes: Array) -> bool:
    """Tell whether two values of a function differ by more than rounding, where both are finite.

    Each row counts in units of its unknown's size, so that no field hides another.
    """
    a = a / np.abs(sizes)[:, None]
    b = b / np.abs(sizes)[:, None]
    finite = np.isfinite(a) & np.isfinite(b)
    largest = np.where(finite, np.abs(b), 0.0).max(axis=0)
    return bool((finite & (np.abs(a - b) > _SAME * largest)).any())
