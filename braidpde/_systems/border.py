"""The dense part of a Jacobian, which has a low rank.

An equation that reads a sum over the grid, or a lumped unknown, depends on every unknown that the
reading does. With k such readings r(u), the Jacobian is its part on the pattern plus the *border*
df/dr dr/du. Solvers take that by the formula of Sherman, Morrison and Woodbury:

    (A + U V)^-1 b = x - Z (I + V Z)^-1 V x,  with  x = A^-1 b  and  Z = A^-1 U.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.types import Array, Batch

# An eigenvalue of I + V Z, which has no units: a smaller one is the round-off of 1 - 1.
_SINGULAR = 1e-14
# An entry of it by which the formula's two terms cancel to half their digits, or even to 0.
_CANCELLING = 1e8


def summed(values: Array, comm: MPI.Comm) -> Array:
    """Add a new array up over the space ranks."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values := np.ascontiguousarray(values))
    return values


@dataclass(frozen=True, eq=False)
class Border:
    """Both factors have the shape (members, readings, this rank's unknowns)."""

    columns: Array  # df/dr
    rows: Array  # dr/du
    comm: MPI.Comm

    def of(self, members: Any) -> Border:
        """Return that of some members. One may stand for all."""
        if len(self.rows) == 1:
            return self
        return Border(self.columns[members], self.rows[members], self.comm)

    def transposed(self) -> Border:
        return Border(self.rows, self.columns, self.comm)

    def row_sums(self) -> Batch:
        """Return a bound on the sum of the sizes in each of its rows. Collective."""
        return self.times(np.ones(self.rows.shape[::-2]))[1]

    def times(self, v: Batch) -> tuple[Batch, Batch]:
        """Return its product with each member's v, and the sizes of the terms. Collective."""
        v = v.T[..., None]
        read = summed(np.array([self.rows @ v, abs(self.rows) @ abs(v)]), self.comm)
        columns = self.columns.swapaxes(1, 2)
        return (columns @ read[0])[..., 0].T, (abs(columns) @ read[1])[..., 0].T


class Bordered:
    """Turns solutions with a matrix A into those with A + U V. Collective."""

    def __init__(self, responses: Array, rows: Array, comm: MPI.Comm) -> None:
        """Take this rank's rows of Z = A^-1 U, and its columns of V."""
        self._responses = responses
        self._rows = rows
        self._comm = comm
        small = np.eye(len(rows)) + summed(rows @ responses, comm)
        is_finite = np.isfinite(small).all()
        self.is_singular = not (is_finite and abs(np.linalg.eigvals(small)).min() > _SINGULAR)
        self._inverse = inverses(small)
        largest = abs(small).max() if is_finite else 1.0
        self._refinements = int(np.log(max(largest, 1.0)) / np.log(_CANCELLING))

    def corrected(self, x: Array) -> Array:
        read = self._inverse @ summed(self._rows @ x, self._comm)  # which is V times the result
        x = x - self._responses @ read
        for _ in range(self._refinements):
            x += self._responses @ (self._inverse @ (read - summed(self._rows @ x, self._comm)))
        return x


def inverses(matrices: Array) -> Array:
    """Invert a stack of small matrices. A singular one gives NaN, and spoils no other."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full_like(matrices, np.nan)
        return np.array([inverses(each) for each in matrices])
