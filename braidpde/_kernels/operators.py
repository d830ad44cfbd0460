"""Difference operators, for all columns of a batch at once."""

from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Indices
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
    shared,
)
from .lanes import ROW, address, load_row, spread_row, store_row


class Runs(NamedTuple):
    """A sparse matrix as runs of rows, each of which is the row before it moved one to the right.

    The entries are those of each run's first row, in CSR form. If the matrix is `centred`, row i
    multiplies v - v[i]. Its rounding errors are then those of the differences, however large a
    constant is added to v.
    """

    bounds: Indices  # the first row of each run, and the number of rows
    starts: Indices
    columns: Indices
    weights: Array
    centred: bool = False

    @classmethod
    def of(cls, starts: Indices, columns: Indices, weights: Array, centred: bool = False) -> "Runs":
        """Compress a matrix in CSR form."""
        bounds, starts, columns, weights = _compress_runs(starts, columns, weights)
        return cls(bounds, starts, columns, weights, centred)


@compiled(INDICES, INDICES, VECTOR)
def _compress_runs(rows: Array, columns: Array, values: Array) -> tuple[Array, ...]:
    bounds, starts = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int64)
    kept = np.empty(len(columns), np.int64)
    runs = count = 0
    for i in range(len(rows) - 1):
        length = rows[i + 1] - rows[i]
        first = i == 0 or length != rows[i] - rows[i - 1]
        for k in range(rows[i], rows[i] if first else rows[i + 1]):
            first |= columns[k] != columns[k - length] + 1 or values[k] != values[k - length]
        if first:
            for k in range(length):
                kept[count + k] = rows[i] + k
            bounds[runs], runs, count = i, runs + 1, count + length
            starts[runs] = count
    bounds[runs] = len(rows) - 1
    used = kept[:count]
    return bounds[: runs + 1].copy(), starts[: runs + 1].copy(), columns[used], values[used]


@shared
def product_of_rows(
    bounds: Array, starts: Array, columns: Array, a: Array, centred: bool, v: Any, width: int,
    first: int, last: int, out: Any,
) -> None:  # fmt: skip
    """Multiply some rows of `Runs` into the batch at the address v. Empty rows write nothing."""
    run, beyond = 0, len(bounds) - 1
    while beyond - run > 1:
        middle = (run + beyond) // 2
        run, beyond = (middle, beyond) if bounds[middle] <= first else (run, middle)
    row, zero = first, spread_row(0.0)
    while row < last:
        stop = min(bounds[run + 1], last)
        count = (stop - row) * width if starts[run] < starts[run + 1] else 0
        own, moved = address(v, row * width), address(v, (row - bounds[run]) * width)
        target = address(out, (row - first) * width)
        entries = np.uintp(starts[run]), np.uintp(starts[run + 1])
        j = 0
        while count - j >= 4 * ROW:  # four sums side by side hide the latency of each
            s0 = s1 = s2 = s3 = c0 = c1 = c2 = c3 = zero
            if centred:
                c0, c1 = load_row(own, j, ROW), load_row(own, j + ROW, ROW)
                c2, c3 = load_row(own, j + 2 * ROW, ROW), load_row(own, j + 3 * ROW, ROW)
            for k in range(*entries):
                there, weight = address(moved, columns[k] * width + j), a[k]
                s0 += weight * (load_row(there, 0, ROW) - c0)
                s1 += weight * (load_row(there, ROW, ROW) - c1)
                s2 += weight * (load_row(there, 2 * ROW, ROW) - c2)
                s3 += weight * (load_row(there, 3 * ROW, ROW) - c3)
            for k, each in enumerate((s0, s1, s2, s3)):
                store_row(target, j + k * ROW, ROW, each)
            # The last group overlaps the one before, which is quicker than a ragged end.
            j = min(j + 4 * ROW, count - 4 * ROW) if j + 4 * ROW < count else count
        for first_value in range(j, count, ROW):
            left = count - first_value
            one, centre = zero, load_row(own, first_value, left) if centred else zero
            for k in range(*entries):
                one += a[k] * (load_row(moved, columns[k] * width + first_value, left) - centre)
            store_row(target, first_value, left, one)
        row, run = stop, run + 1


@compiled(INDICES, INDICES, INDICES, VECTOR, FLAG, BATCH, BATCH_OUT, allocates=False)
def product(
    bounds: Array, starts: Array, columns: Array, a: Array, centred: bool, v: Array, out: Array
) -> None:
    """Set out to a matrix of `Runs` times v."""
    width = v.shape[1]
    for run in range(len(bounds) - 1):
        if starts[run] == starts[run + 1]:
            out[bounds[run] : bounds[run + 1]] = 0.0
    source, target = address(v, 0), address(out, 0)
    product_of_rows(bounds, starts, columns, a, centred, source, width, 0, len(out), target)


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


@compiled(INT.input(2), INT, FLAG.input(2))
def stencil_rows(neighbours: Array, first: int, spread: Array) -> tuple[Array, Array]:
    """Return a pattern in CSR form, given each point's neighbours. A negative one is none.

    Points are numbered from `first` on. Their components all read each other, and those that are
    `spread` do so at the neighbours too.
    """
    (points, count), components = neighbours.shape, len(spread)
    starts = np.zeros(points * components + 1, np.int64)
    columns = np.empty(points * (count * spread.sum() + (~spread).sum()), np.int64)
    near, filled = np.empty(count, np.int64), 0
    for i in range(points):
        length = 0
        for j in range(count):
            point, place = neighbours[i, j], length
            while place and near[place - 1] > point:
                place -= 1
            if point >= 0 and not (place and near[place - 1] == point):
                for k in range(length, place, -1):
                    near[k] = near[k - 1]
                near[place], length = point, length + 1
        for row in range(components):
            for k in range(length):
                for column in range(components):
                    if spread[row, column] or near[k] == first + i:
                        columns[filled], filled = near[k] * components + column, filled + 1
            starts[i * components + row + 1] = filled
    return starts, columns[:filled]
