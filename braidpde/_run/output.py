"""The states that a run keeps for its user."""

from collections.abc import Callable

import numpy as np

from .._base.types import Array
from .._mgrit.transfer import Known, between
from .._policy.grids import subdivide


class Output:
    """States at the given `times`; or, without them, at `parts` equal parts of every step.

    Each is reached by a side step from the grid point before it, and stays on the rank that
    took that step. `pieces` holds this rank's runs of consecutive output times.
    """

    def __init__(
        self,
        times: Array | None,
        parts: int = 1,
        monitor: Callable[[float, Array], None] | None = None,
    ) -> None:
        self._times, self._parts, self._monitor = times, parts, monitor
        self.kind = f"{parts} in each step" if times is None else "given times"
        self.pieces: list[Known] = []

    def needs(self, t0: Array, t1: Array) -> Array:
        """Tell which of these steps have an output time in [t0, t1)."""
        if self._times is None:
            return np.ones(len(t0), bool)
        return self._times.searchsorted(t0) < self._times.searchsorted(t1)

    def times(self, grid: Array, closed: bool = False) -> Array:
        """Return the output times on a stretch of grid, with its end only if `closed`."""
        times = subdivide(grid, self._parts) if self._times is None else self._times
        return between(times, grid[0], np.nextafter(grid[-1], np.inf) if closed else grid[-1])

    def add(self, piece: Known, final: bool = True) -> None:
        if len(piece.t):
            self.pieces.append(piece)
        if final and self._monitor is not None:
            for t, u in zip(*piece, strict=True):
                self._monitor(float(t), u.copy())
