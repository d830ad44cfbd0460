"""Banded solves for all columns at once."""

import numpy as np

from .._base.types import Array
from .columns import scale
from .compiler import BATCH, BATCH_OUT, BATCHES, BATCHES_OUT, INDICES, REAL, VECTOR, compiled
from .lanes import LANES, load, store


@compiled(BATCH, VECTOR, INDICES)
def identity_minus(jacobian: Array, steps: Array, diagonal: Array) -> Array:
    """Return the entries of I - step J. One column of J may stand for all."""
    values = np.empty((len(jacobian), len(steps)))
    if jacobian.shape[1] == len(steps):
        scale(jacobian, -steps, values)
    else:
        for k in range(len(values)):
            for b in range(len(steps)):
                values[k, b] = -steps[b] * jacobian[k, 0]
    for k in diagonal:
        for b in range(len(steps)):
            values[k, b] += 1.0
    return values


@compiled(BATCHES_OUT)
def band_factor(band: Array) -> None:
    """Overwrite band[w + j - i, i] by LU factors: reciprocal pivots, and the rest over them."""
    w, (n, width) = len(band) // 2, band.shape[1:]
    for i in range(n):
        for b in range(width):
            band[w, i, b] = 1.0 / band[w, i, b]
        for k in range(1, w + 1):
            for b in range(width):
                band[w + k, i, b] *= band[w, i, b]
                band[w - k, i, b] *= band[w, i, b]
        for r in range(1, min(w, n - 1 - i) + 1):
            for k in range(1, w + 1):
                for b in range(width):
                    band[w - r + k, i + r, b] -= band[w - r, i + r, b] * band[w + k, i, b]


@compiled(BATCH, INDICES, BATCH, REAL)
def outweighed(values: Array, diagonal: Array, inverse_pivots: Array, most: float) -> bool:
    """Tell whether a pivot is zero, or over `most` times the diagonal entry that it came from."""
    count = 0
    for i in range(len(diagonal)):
        for b in range(values.shape[1]):
            count += not 1 <= most * abs(values[diagonal[i], b] * inverse_pivots[i, b]) < np.inf
    return count > 0


@compiled(BATCHES, BATCH, BATCH_OUT)
def band_solve(band: Array, rhs: Array, x: Array) -> None:
    """Solve with the factors from `band_factor`."""
    w, (n, width) = len(band) // 2, x.shape
    for i in range(n):
        for b in range(width):
            x[i, b] = band[w, i, b] * rhs[i, b]
        for r in range(1, min(w, i) + 1):
            for b in range(width):
                x[i, b] -= band[w - r, i, b] * x[i - r, b]
    for i in range(n - 2, -1, -1):
        for k in range(1, min(w, n - 1 - i) + 1):
            for b in range(width):
                x[i, b] -= band[w + k, i, b] * x[i + k, b]


@compiled(BATCHES_OUT)
def tridiagonal_factor(band: Array) -> None:
    """As `band_factor`, for three diagonals."""
    width = band.shape[2]
    lower, pivot, upper = band[0].reshape(-1), band[1].reshape(-1), band[2].reshape(-1)
    for j in range(width):
        pivot[j] = 1.0 / pivot[j]
    below, next_pivot = lower[width:], pivot[width:]
    for j in range(len(below)):
        next_pivot[j] = 1.0 / (next_pivot[j] - below[j] * upper[j] * pivot[j])
    for j in range(len(pivot)):
        lower[j] *= pivot[j]
        upper[j] *= pivot[j]


@compiled(BATCHES, BATCH, BATCH_OUT)
def tridiagonal_solve(band: Array, rhs: Array, out: Array) -> None:
    """As `band_solve`, for three diagonals."""
    width, r, x = out.shape[1], rhs.reshape(-1), out.reshape(-1)
    lower, pivot, upper = band[0].reshape(-1), band[1].reshape(-1), band[2].reshape(-1)
    if width == 1:  # one chain of dependent operations, which runs fastest in a register
        carry = 0.0
        for j in range(len(x)):
            x[j] = carry = pivot[j] * r[j] - lower[j] * carry
        for j in range(len(x) - 2, -1, -1):
            x[j] = carry = x[j] - upper[j] * carry
        return
    n = len(x)
    # Entries `width` apart depend on each other, so a vector may hold no more than that.
    vectors = (n - width) // LANES * LANES if width >= LANES else 0
    for j in range(width):
        x[j] = pivot[j] * r[j]
    for j in range(width, width + vectors, LANES):
        store(x, j, load(pivot, j) * load(r, j) - load(lower, j) * load(x, j - width))
    for j in range(width + vectors, n):
        x[j] = pivot[j] * r[j] - lower[j] * x[j - width]
    for j in range(n - width - LANES, n - width - vectors - 1, -LANES):
        store(x, j, load(x, j) - load(upper, j) * load(x, j + width))
    for j in range(n - width - vectors - 1, -1, -1):
        x[j] -= upper[j] * x[j + width]


@compiled(INDICES, BATCH)
def row_sizes(starts: Array, entries: Array) -> Array:
    """Sum the sizes of the entries in each row, for each member's matrix."""
    sums = np.empty((len(starts) - 1, entries.shape[1]))
    for b in range(entries.shape[1]):
        for i in range(len(sums)):
            total = 0.0
            for e in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
                total += abs(entries[e, b])
            sums[i, b] = total
    return sums


@compiled(INDICES, INDICES, BATCH, BATCH)
def products_and_sizes(
    starts: Array, columns: Array, entries: Array, v: Array
) -> tuple[Array, Array]:
    """Return A v and |A| |v|. One matrix may stand for those of all members."""
    products, sizes = np.empty((2, len(starts) - 1, v.shape[1]))
    for b in range(v.shape[1]):
        own = min(b, entries.shape[1] - 1)
        for i in range(len(products)):
            total = size = 0.0
            for e in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
                term = entries[e, own] * v[np.uintp(columns[e]), b]
                total, size = total + term, size + abs(term)
            products[i, b], sizes[i, b] = total, size
    return products, sizes


@compiled(INDICES, INDICES, BATCH, BATCH)
def transposed_product(starts: Array, columns: Array, entries: Array, v: Array) -> Array:
    """Return A^T v, as `products_and_sizes` would. Columns beyond the rows of v are left out."""
    out = np.zeros(v.shape)
    for b in range(v.shape[1]):
        own = min(b, entries.shape[1] - 1)
        for i in range(len(v)):
            for e in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
                if columns[e] < len(v):
                    out[np.uintp(columns[e]), b] += entries[e, own] * v[i, b]
    return out
