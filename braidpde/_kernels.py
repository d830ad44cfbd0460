"""Compiled loops over batches. The batch index is the last and fastest, so they vectorise.

Importing this module compiles the loops, or loads them from Numba's cache.
"""

import contextlib
import fcntl
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ._types import Array

_VECTOR = numba.types.Array(numba.float64, 1, "C", readonly=True)
_INDICES = numba.types.Array(numba.uint64, 1, "C", readonly=True)
_BATCH = numba.types.Array(numba.float64, 2, "C", readonly=True)
_BATCHES = numba.types.Array(numba.float64, 3, "C", readonly=True)
_OUT = numba.float64[:, ::1]


def _compiled(*arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    # No flag here assumes finite values: a NaN must reach whoever checks for it.
    flags = {"error_model": "numpy", "fastmath": {"contract"}}

    def decorate(function: Callable[..., Any]) -> Any:
        with open(__file__) as source:
            # Of many ranks that start at once, one compiles and the others read its cache.
            with contextlib.suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(source, fcntl.LOCK_EX)
            try:
                return numba.njit([arguments], cache=True, **flags)(function)
            except (RuntimeError, OSError):  # nowhere to write a cache
                return numba.njit([arguments], **flags)(function)

    return decorate


@_compiled(_BATCH)
def sum_of_squares(v: Array) -> Array:
    """Sum the squares down each column."""
    total = np.zeros(v.shape[1])
    for i in range(v.shape[0]):
        for b in range(v.shape[1]):
            total[b] += v[i, b] * v[i, b]
    return total


@_compiled(_BATCH, _VECTOR, _BATCH, _OUT)
def stage_residual(d: Array, step: Array, f: Array, out: Array) -> None:
    """Set out = d - step * f, with one step size a column."""
    for i in range(d.shape[0]):
        for b in range(d.shape[1]):
            out[i, b] = d[i, b] - step[b] * f[i, b]


@_compiled(_INDICES, _INDICES, _VECTOR, _BATCH, _OUT)
def sparse_product(rows: Array, columns: Array, values: Array, v: Array, out: Array) -> None:
    """Multiply a CSR matrix into every column of v."""
    for i in range(out.shape[0]):
        for b in range(v.shape[1]):
            out[i, b] = 0.0
        for k in range(rows[i], rows[i + 1]):
            j, a = columns[k], values[k]
            for b in range(v.shape[1]):
                out[i, b] += a * v[j, b]


@_compiled(numba.float64[:, :, ::1])
def band_factor(band: Array) -> None:
    """Overwrite band[i, w + j - i, b] with L, the reciprocal pivots and U over its pivots."""
    n, w, width = band.shape[0], band.shape[1] // 2, band.shape[2]
    for i in range(n):
        for b in range(width):
            band[i, w, b] = 1.0 / band[i, w, b]
        for k in range(w + 1, 2 * w + 1):
            for b in range(width):
                band[i, k, b] *= band[i, w, b]
        for r in range(1, min(w, n - 1 - i) + 1):
            for k in range(1, w + 1):
                for b in range(width):
                    band[i + r, w - r + k, b] -= band[i + r, w - r, b] * band[i, w + k, b]


@_compiled(_BATCHES, _BATCH, _OUT)
def band_solve(band: Array, rhs: Array, x: Array) -> None:
    """Solve with the factors from `band_factor`."""
    n, w, width = band.shape[0], band.shape[1] // 2, band.shape[2]
    for i in range(n):
        for b in range(width):
            x[i, b] = rhs[i, b]
        for r in range(1, min(w, i) + 1):
            for b in range(width):
                x[i, b] -= band[i, w - r, b] * x[i - r, b]
        for b in range(width):
            x[i, b] *= band[i, w, b]
    for i in range(n - 2, -1, -1):
        for k in range(1, min(w, n - 1 - i) + 1):
            for b in range(width):
                x[i, b] -= band[i, w + k, b] * x[i + k, b]


@_compiled(_BATCH, _VECTOR, _OUT)
def scale_columns(v: Array, factors: Array, out: Array) -> None:
    """Set out = v * factors, with one factor a column."""
    for i in range(v.shape[0]):
        for b in range(v.shape[1]):
            out[i, b] = v[i, b] * factors[b]


@_compiled(_BATCH, _BATCHES, _VECTOR, _VECTOR, numba.int64, _OUT, _OUT, _OUT)
def begin_stage(
    u: Array, earlier: Array, a: Array, p: Array, count: int, z: Array, d: Array, y: Array
) -> None:
    """Set z = u + a . earlier, d = p . earlier and y = z + d, over `count` earlier stages."""
    stages = earlier.reshape(len(earlier), -1)
    u, z, d, y = u.reshape(-1), z.reshape(-1), d.reshape(-1), y.reshape(-1)
    for first in range(0, len(u), 512):  # a block stays in the nearest cache
        part = slice(first, first + 512)
        ub, zb, db, yb, k = u[part], z[part], d[part], y[part], stages[0, part]
        for i in range(len(ub)):
            zb[i], db[i] = a[0] * k[i], p[0] * k[i]
        for j in range(1, count):
            k, aj, pj = stages[j, part], a[j], p[j]
            for i in range(len(ub)):
                zb[i] += aj * k[i]
                db[i] += pj * k[i]
        for i in range(len(ub)):
            zb[i] += ub[i]
            yb[i] = zb[i] + db[i]


@_compiled(_BATCH, _BATCH, _OUT, _OUT)
def newton_update(correction: Array, z: Array, d: Array, y: Array) -> None:
    """Subtract a correction from d, and set y = z + d."""
    correction, z, d, y = correction.reshape(-1), z.reshape(-1), d.reshape(-1), y.reshape(-1)
    for i in range(len(d)):
        d[i] -= correction[i]
        y[i] = z[i] + d[i]
