"""Difference operators, for all columns of a batch at once."""

import numpy as np

from .._base.types import Array
from .compiler import (
    BATCH,
    BATCH_OUT,
    BATCHES,
    BATCHES_OUT,
    FLAG,
    INDICES,
    INT,
    REAL,
    VECTOR,
    compiled,
)

_SHORTEST_VECTOR = 24  # values in a run, below which slicing costs more than it saves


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


@compiled(INDICES, INDICES, INDICES, VECTOR, REAL, BATCH, BATCH_OUT)
def product(
    runs: Array, rows: Array, columns: Array, a: Array, centre: float, v: Array, out: Array
) -> None:
    """Set out[i] to the sum of a[i, j] (v[j] - centre v[i]) over the entries of a CSR matrix.

    With `centre` one, the rounding errors are those of the differences, however large a constant
    is added to v. Along each of the matrix's `row_runs` the sum is a plain stencil.
    """
    width, source, target = v.shape[1], v.reshape(-1), out.reshape(-1)
    for run in range(len(runs) - 1):
        start, stop = runs[run], runs[run + 1]
        first, last = rows[start], rows[start + 1]
        if (stop - start) * width < _SHORTEST_VECTOR or first == last:
            for j in range((stop - start) * width):
                total, own = 0.0, centre * source[start * width + j]
                for k in range(first, last):
                    total += a[k] * (source[columns[k] * width + j] - own)
                target[start * width + j] = total
            continue
        x, y = source[start * width :], target[start * width : stop * width]
        for k in range(first, last, 2):
            m = min(k + 1, last - 1)
            x0, x1 = source[columns[k] * width :], source[columns[m] * width :]
            a0, a1 = a[k], a[m] if m > k else 0.0
            for j in range(len(y)):
                own = centre * x[j]
                y[j] = (y[j] if k > first else 0.0) + a0 * (x0[j] - own) + a1 * (x1[j] - own)


@compiled(BATCHES, BATCHES, VECTOR, VECTOR, FLAG, BATCHES_OUT)
def diffuse(
    u: Array, k: Array, conductances: Array, inverse_volumes: Array, harmonic: bool, out: Array
) -> None:
    """Set out = div(k grad u) along the middle axis, with no flux through its two ends."""
    for line in range(len(u)):
        out[line, 0] = 0.0
        for i in range(len(conductances)):
            left, right = (
                conductances[i] * inverse_volumes[i],
                conductances[i] * inverse_volumes[i + 1],
            )
            for j in range(u.shape[2]):
                a, b = k[line, i, j], k[line, i + 1, j]
                mean = 0.5 * (a + b)
                if harmonic and mean != 0:
                    mean = a * (b / mean)
                flux = mean * (u[line, i + 1, j] - u[line, i, j])
                out[line, i, j] += left * flux
                out[line, i + 1, j] = -right * flux


@compiled(REAL, REAL)
def _koren(behind: float, ahead: float) -> float:
    """Limit the third-order slope so that no new extremum arises (Koren 1993)."""
    if not (behind > 0 < ahead or behind < 0 > ahead):
        return 0.0
    return np.copysign(min(2 * abs(behind), abs(behind + 2 * ahead) / 3, 2 * abs(ahead)), ahead)


@compiled(BATCHES, BATCHES, VECTOR, VECTOR, VECTOR, FLAG, VECTOR, BATCHES_OUT)
def advect(
    u: Array, velocity: Array, gaps: Array, areas: Array, inverse_volumes: Array, limited: bool,
    central: Array, out: Array,
) -> None:  # fmt: skip
    """Set out = -div(velocity u) along the middle axis, with no flux through its two ends.

    A face takes the value of its upwind point, moved along a slope. That is the `limited` one
    where there is a point further upwind, and else central[point] times the slope across the face.
    """
    n = u.shape[1]
    for line in range(len(u)):
        out[line, 0] = 0.0
        for i in range(n - 1):
            from_left = gaps[i] / gaps[max(i - 1, 0)]
            from_right = gaps[i] / gaps[min(i + 1, n - 2)]
            for j in range(u.shape[2]):
                speed = 0.5 * (velocity[line, i, j] + velocity[line, i + 1, j])
                up, down, far = (i, i + 1, i - 1) if speed >= 0 else (i + 1, i, i + 2)
                rise = u[line, down, j] - u[line, up, j]
                if limited and 0 <= far < n:
                    behind = u[line, up, j] - u[line, far, j]
                    rise = _koren(behind * (from_left if speed >= 0 else from_right), rise)
                else:
                    rise *= central[up]
                flux = areas[i] * speed * (u[line, up, j] + 0.5 * rise)
                out[line, i, j] -= inverse_volumes[i] * flux
                out[line, i + 1, j] = inverse_volumes[i + 1] * flux


@compiled(INT.input(2), BATCH)
def compress_rows(columns: Array, values: Array) -> tuple[Array, Array, Array]:
    """Turn a table with a row of entries for each row into CSR: sorted, summed, without zeros."""
    rows = np.zeros(len(columns) + 1, np.int64)
    kept, sums = np.empty(columns.size, np.int64), np.empty(columns.size)
    for i in range(len(columns)):
        first = last = rows[i]
        for j in range(columns.shape[1]):
            if values[i, j] == 0:
                continue
            place = last
            while place > first and kept[place - 1] >= columns[i, j]:
                place -= 1
            if place < last and kept[place] == columns[i, j]:
                sums[place] += values[i, j]
                continue
            for k in range(last, place, -1):
                kept[k], sums[k] = kept[k - 1], sums[k - 1]
            kept[place], sums[place], last = columns[i, j], values[i, j], last + 1
        rows[i + 1] = last
    return rows, kept[: rows[-1]], sums[: rows[-1]]
