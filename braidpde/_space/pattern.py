"""Where a distributed sparse matrix has entries."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._base.types import Array, Indices


@dataclass(frozen=True, eq=False)
class Pattern:
    """This rank's rows in CSR form, with sorted global columns and the whole diagonal."""

    starts: Indices
    columns: Indices
    first_row: int
    size: int  # of the whole matrix, which is square

    @classmethod
    def full(cls, rows: int, size: int, first_row: int = 0) -> "Pattern":
        return cls(size * np.arange(rows + 1), np.tile(np.arange(size), rows), first_row, size)

    @classmethod
    def of(cls, *matrices: Any, first_row: int = 0) -> "Pattern":
        """Return the entries that any of these matrices stores, and the diagonal."""
        total = sparse.eye(*np.shape(matrices[0]), k=first_row, format="csr")
        for matrix in map(sparse.csr_matrix, matrices):
            ones = np.ones(len(matrix.indices)), matrix.indices, matrix.indptr
            total = total + sparse.csr_matrix(ones, matrix.shape)
        total.sort_indices()
        return cls(total.indptr.astype(int), total.indices.astype(int), first_row, total.shape[1])

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def is_full(self) -> bool:
        return len(self) == (len(self.starts) - 1) * self.size

    @cached_property
    def rows(self) -> Indices:
        """The local row of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @cached_property
    def diagonal(self) -> Indices:
        """The entries on the diagonal."""
        own = np.arange(len(self.starts) - 1) + self.first_row
        return np.flatnonzero(self.columns == own.repeat(np.diff(self.starts)))

    def matrix(self, values: Array) -> sparse.csr_matrix:
        shape = len(self.starts) - 1, self.size
        return sparse.csr_matrix((values, self.columns, self.starts), shape)

    def entries_of(self, matrix: Any) -> Array:
        """Return a dense or sparse matrix's values on the pattern. Any others are dropped."""
        if not sparse.issparse(matrix):
            return matrix.ravel() if self.is_full else matrix[self.rows, self.columns]
        matrix = sparse.csr_matrix(matrix)
        if np.array_equal(matrix.indptr, self.starts) and np.array_equal(
            matrix.indices, self.columns
        ):
            return matrix.data
        return np.asarray(matrix[self.rows, self.columns]).ravel()

    def times(self, values: Array, at_entries: Array) -> Array:
        """Multiply matrices into vectors, given as columns of the vectors' value for each entry."""
        return np.add.reduceat(values * at_entries, self.starts[:-1], axis=0)
