"""The norm in which errors are measured, in units of the tolerance."""

import numpy as np
from mpi4py import MPI

from .._base.types import Array
from .._kernels.columns import sum_of_squares

EPS = float(np.finfo(float).eps)


class Norm:
    """The `rms`, `l2` or `max` norm of v / (tol + rtol |u|), over a space group.

    `unit` turns a size back into the solution's own units. `resolution` is tol, as a column.
    """

    def __init__(
        self, kind: str, tol: float | Array, rtol: float, size: int, comm: MPI.Comm
    ) -> None:
        self._kind, self._rtol = kind, rtol
        self.unit = comm.allreduce(float(np.max(tol, initial=0.0)), MPI.MAX) or rtol
        self._comm = comm if comm.size > 1 else None
        self._uniform = rtol == 0 and np.ndim(tol) == 0
        self.resolution = np.reshape(tol, (-1, 1))
        self._scale = 1 / np.sqrt(size) if kind == "rms" else 1.0
        if self._uniform:
            self._scale /= float(tol)

    def __call__(self, v: Array, u: Array) -> Array:
        """Measure each row of v, relative to the same row of u. A NaN counts as infinite."""
        sizes = self.columns(np.ascontiguousarray(v.T), self.weights(u.T))
        return np.where(np.isnan(sizes), np.inf, sizes)

    def weights(self, u: Array, other: Array | None = None) -> Array | None:
        """Return the weights for the larger of two batches of columns, or None if uniform."""
        if self._uniform:
            return None
        size = np.abs(u) if other is None else np.maximum(np.abs(u), np.abs(other))
        return 1 / np.maximum(self.resolution + self._rtol * size, 1e-100)

    def columns(self, v: Array, weights: Array | None) -> Array:
        """Measure each column of v."""
        if weights is not None:
            v = np.multiply(v, weights, order="C")
        if self._kind == "max":
            sizes = np.abs(v).max(axis=0, initial=0.0)
            sizes[np.isnan(sizes)] = np.inf  # MPI's maximum may drop a NaN
            return self._scale * self._reduce(sizes, MPI.MAX)
        return self._scale * np.sqrt(self._reduce(sum_of_squares(v), MPI.SUM))

    def finite(self, u: Array) -> Array:
        """Tell which rows are finite, alike on all space ranks."""
        return np.isfinite(self._reduce(u.sum(axis=1), MPI.SUM))

    def _reduce(self, values: Array, operation: MPI.Op) -> Array:
        if self._comm is not None:
            self._comm.Allreduce(MPI.IN_PLACE, values, operation)
        return values
