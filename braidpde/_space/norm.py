"""The norm in which errors are measured, in units of the tolerance."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.types import Array, Batch, Mask, Sizes, States
from .._kernels import columns

EPS = float(np.finfo(float).eps)
_PLAIN = 1e-100  # beyond it and its inverse, values must be weighed before they are squared
NO_WEIGHTS = np.zeros((0, 1))


class Norm:
    """The `rms`, `l2` or `max` norm of v / (tol + rtol |u|), over a space group.

    Either tolerance is a number, or has one for each of the rank's unknowns. `paired` unknowns
    are real and imaginary parts in turn, and `size` counts each pair once. `unit` turns a size
    back into the solution's own units.
    """

    def __init__(
        self,
        kind: str,
        tol: float | Array,
        rtol: float | Array,
        size: int,
        comm: MPI.Comm,
        paired: bool = False,
    ) -> None:
        self._kind = kind
        self._given: tuple[Any, Any] = tol, rtol
        self._size = size
        self._paired = paired
        self._comm = comm if comm.size > 1 else None
        self._tol = np.array(tol, float, ndmin=1)
        self._rtol = np.array(rtol, float, ndmin=1)
        largest = np.array([self._tol.max(initial=0.0), self._rtol.max(initial=0.0)])
        absolute, relative = self._reduce(largest, MPI.MAX).tolist()
        self.unit: float = absolute or relative
        self.uniform = relative == 0 and np.ndim(tol) == 0 and _PLAIN < absolute < 1 / _PLAIN
        self._scale = (size**-0.5 if kind == "rms" else 1.0) / (absolute if self.uniform else 1.0)

    def __call__(self, v: States, u: States) -> Sizes:
        """Measure each row of v, relative to the same row of u. A NaN counts as infinite."""
        weights = self.weights(np.ascontiguousarray(u.T))
        return np.fmin(self.columns(np.ascontiguousarray(v.T), weights), np.inf)

    def loosened(self, factor: float) -> "Norm":
        """Return one whose tolerances are larger by a factor."""
        tol, rtol = (factor * each for each in self._given)
        return Norm(self._kind, tol, rtol, self._size, self._comm or MPI.COMM_SELF, self._paired)

    def of_some(self, unknowns: Mask) -> "Norm":
        """Return one for some of the rank's unknowns, which gives each the same weight."""
        tol, rtol = (each[unknowns] if np.ndim(each) else each for each in self._given)
        return Norm(self._kind, tol, rtol, self._size, self._comm or MPI.COMM_SELF, self._paired)

    def on_another_grid(self, sample: Callable[[Array], Array], share: float) -> "Norm":
        """Return one that gives a smooth error the same size, on an unsplit grid.

        That grid has this `share` of the unknowns, and `sample` carries values to it. Collective.
        """
        factor = share**0.5 if self._kind == "l2" else 1.0
        tol, rtol = (factor * (sample(each) if np.ndim(each) else each) for each in self._given)
        return Norm(self._kind, tol, rtol, round(share * self._size), MPI.COMM_SELF, self._paired)

    def weights(self, u: Batch, other: Batch | None = None) -> Batch | None:
        """Return the weights for the larger of two batches, or None if they are all the same."""
        if self.uniform:
            return None
        out = np.empty(u.shape)
        columns.weigh(u, u if other is None else other, self._tol, self._rtol, self._paired, out)
        return out

    def for_kernels(self) -> tuple[Array, Array, float, bool, bool]:
        """Return the tolerances, the scale, and whether it is paired and of the kind `max`."""
        return self._tol, self._rtol, float(self._scale), bool(self._paired), self._kind == "max"

    def tolerances(self, u: Batch) -> Array:
        """Return tol + rtol |u|, in a shape that broadcasts against the batch."""
        weights = self.weights(u)
        return self._tol[:, None] if weights is None else 1 / weights

    def columns(self, v: Batch, weights: Batch | None) -> Sizes:
        """Measure each column of v."""
        if self._kind == "max":
            sizes = columns.largest(v if weights is None else v * weights)
            return self._scale * self._reduce(sizes, MPI.MAX)
        if self._comm is None:
            return columns.lengths(v, NO_WEIGHTS if weights is None else weights, self._scale)
        sums = (
            columns.sum_of_squares(v) if weights is None else columns.weighted_squares(v, weights)
        )
        return self._scale * np.sqrt(self._reduce(sums, MPI.SUM))

    def extremes(self, u: Array) -> tuple[float, float]:
        """Return the least tolerance that any state can have, and the largest that u has."""
        bounds = [-self._tol.min(initial=np.inf), self.tolerances(u[:, None].copy()).max(initial=0)]
        least, most = self._reduce(np.array(bounds), MPI.MAX).tolist()
        return -least, most

    def largest_entries(self, v: Batch) -> Array:
        """Return the largest size in each column, over the space ranks."""
        return self._reduce(columns.largest(np.ascontiguousarray(v)), MPI.MAX)

    def digits(self, u: Array) -> float:
        """Return how many digits the tolerance asks of a state. Of zero it asks as of one."""
        size = self(u[None], u[None])[0] or self(np.ones((1, len(u))), np.ones((1, len(u))))[0]
        return float(np.log10(max(size, 1.0)))

    def finite(self, u: States) -> Mask:
        """Tell which rows are finite, alike on all space ranks."""
        return np.isfinite(self.total(u.sum(axis=1)))

    def total(self, values: Array) -> Array:
        """Sum an array over the space ranks, in place."""
        return self._reduce(values, MPI.SUM)

    def _reduce(self, values: Array, operation: MPI.Op) -> Array:
        if self._comm is not None:
            self._comm.Allreduce(MPI.IN_PLACE, values, operation)
        return values
