"""Sparse products and banded solves for all columns at once."""

import numpy as np

from .._base.types import Array
from .columns import scale
from .compiler import BATCH, BATCH_OUT, BATCHES, BATCHES_OUT, INDICES, VECTOR, compiled
from .lanes import LANES, eliminate, substitute


@compiled(INDICES, INDICES, VECTOR)
def row_runs(rows: Array, columns: Array, values: Array) -> Array:
    """Return the bounds of the runs of CSR rows that are shifted copies of one another."""
    first = np.ones(len(rows), np.bool_)
    for i in range(1, len(rows) - 1):
        length = rows[i + 1] - rows[i]
        first[i] = length != rows[i] - rows[i - 1]
        for k in range(rows[i], rows[i] if first[i] else rows[i + 1]):
            first[i] |= columns[k] != columns[k - length] + 1 or values[k] != values[k - length]
    return np.flatnonzero(first)


@compiled(INDICES, INDICES, INDICES, VECTOR, BATCH, BATCH_OUT)
def product(runs: Array, rows: Array, columns: Array, a: Array, v: Array, out: Array) -> None:
    """Multiply a CSR matrix into v. Along each of its `row_runs` that is a plain stencil."""
    width, source, target = v.shape[1], v.reshape(-1), out.reshape(-1)
    for run in range(len(runs) - 1):
        y = target[runs[run] * width : runs[run + 1] * width]
        k, last = rows[runs[run]], rows[runs[run] + 1]
        if last - k >= 3:
            x0, x1 = source[columns[k] * width :], source[columns[k + 1] * width :]
            x2, a0, a1, a2 = source[columns[k + 2] * width :], a[k], a[k + 1], a[k + 2]
            for j in range(len(y)):
                y[j] = a0 * x0[j] + a1 * x1[j] + a2 * x2[j]
            k += 3
        else:
            y[:] = 0.0
        for rest in range(k, last):
            x0, a0 = source[columns[rest] * width :], a[rest]
            for j in range(len(y)):
                y[j] += a0 * x0[j]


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
        substitute(x, lower, j, j - width, pivot, r)
    for j in range(width + vectors, n):
        x[j] = pivot[j] * r[j] - lower[j] * x[j - width]
    for j in range(n - width - LANES, n - width - vectors - 1, -LANES):
        eliminate(x, upper, j, j + width)
    for j in range(n - width - vectors - 1, -1, -1):
        x[j] -= upper[j] * x[j + width]
