"""Sparse Jacobians from a few directional derivatives, one for each colour of columns."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._base.types import Array
from .._kernels import columns
from .norm import EPS

Derivative = Callable[[Array, Array, Array], Array]


class Colouring:
    """Columns of one colour share no row, so one product J v holds all their entries."""

    def __init__(self, pattern: sparse.csr_matrix, own: Array, of_entries: Array, count: int):
        """Take the colours of this rank's unknowns and of the pattern's entries."""
        rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self._own, self._count = own.astype(np.int64), count
        self._source = of_entries * len(own) + rows

    def compress(self, derivative: Derivative, t: Array, u: Array, width: int) -> Array:
        """Return the entries of J, given derivative(t, u, v) = J v for up to `width` columns."""
        n, members = u.shape
        products = np.empty((self._count, n, members))
        group = max(1, width // members)
        for first in range(0, self._count, group):
            k = min(group, self._count - first)
            v = np.empty((n, k * members))
            columns.seed_colours(self._own, first, v.reshape(n, k, members))
            if k == 1:
                products[first] = derivative(t, u, v)
            else:
                product = derivative(np.tile(t, k), np.tile(u, k), v)
                products[first : first + k] = product.reshape(n, k, members).transpose(1, 0, 2)
        return products.reshape(-1, members).take(self._source, axis=0)

    def differences(
        self, f: Callable[[Array, Array], Array], t: Array, u: Array, delta: Array, width: int
    ) -> Array:
        """Return f's changes when each entry's column moves by its `delta`."""
        base = f(t, u).copy()

        def change(times: Array, states: Array, v: Array) -> Array:
            k = len(times) // len(t)
            return f(times, states + v * np.tile(delta, k)) - np.tile(base, k)

        return self.compress(change, t, u, width)


def increments(u: Array, floor: Array | float) -> Array:
    """Return difference steps for u that floating point represents exactly."""
    return (u + np.sqrt(EPS) * np.maximum(np.abs(u), floor)) - u


def greedy_colours(pattern: sparse.csr_matrix) -> Array:
    """Colour the columns of a whole, square pattern."""
    n = pattern.shape[1]
    if np.diff(pattern.indptr).max() == n:
        return np.arange(n)
    clashes = (pattern.T @ pattern).tocsr()
    colours = np.full(n, -1)
    for j in range(n):
        taken = set(colours[clashes.indices[clashes.indptr[j] : clashes.indptr[j + 1]]].tolist())
        colours[j] = next(c for c in range(n) if c not in taken)
    return colours


def with_diagonal(matrix: sparse.spmatrix, first_row: int = 0) -> sparse.csr_matrix:
    """Return the stored entries of some rows, and their diagonal, as a sorted pattern."""
    pattern = sparse.csr_matrix(matrix, dtype=float, copy=True)
    pattern.data[:] = 1.0
    pattern = (pattern + sparse.eye(*pattern.shape, k=first_row)).tocsr()
    pattern.sort_indices()
    return pattern
