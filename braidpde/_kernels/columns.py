"""Arithmetic with one number for each column."""

import numpy as np

from .._base.types import Array
from .compiler import BATCH, BATCH_OUT, BATCHES, FLAG, INDICES, INT, REAL, VECTOR, compiled, shared
from .lanes import (
    LANES,
    ROW,
    load,
    load_row,
    raveled,
    spread_row,
    store,
    store_row,
    top,
    total,
    where,
)

_LEAST_TOLERANCE = 1e-300  # near the end of floating point, where numbers lose their digits
_TOLERANCE_OF_ZERO = 1e-100  # where a relative tolerance meets a zero: squares must stay finite


@compiled(VECTOR, INT)
def _tiled(factors: Array, rows: int) -> Array:
    """Repeat one number a column over enough rows that a loop along them is long."""
    width = len(factors)
    tile = np.empty(max(1, min(rows, 256 // width)) * width)
    for first in range(0, len(tile), width):
        for b in range(width):
            tile[first + b] = factors[b]
    return tile


@compiled(BATCH)
def sum_of_squares(v: Array) -> Array:
    """Sum the squares down each column."""
    columns, flat = np.zeros(v.shape[1]), raveled(v)
    if not len(flat):
        return columns
    if len(columns) == 1:
        squares = spread_row(0.0)
        for j in range(0, len(flat), ROW):
            row = load_row(flat, j, len(flat) - j)
            squares += row * row
        columns[0] = total(squares)
        return columns
    sums = _tiled(columns, len(v))
    for first in range(0, len(flat), len(sums)):
        part = flat[first : first + len(sums)]
        for j in range(len(part)):
            sums[j] += part[j] * part[j]
    for first in range(0, len(sums), len(columns)):
        for b in range(len(columns)):
            columns[b] += sums[first + b]
    return columns


@shared
def copy(source: Array, target: Array) -> None:
    """Copy a C array to the start of another. Numba's own way is slow, and may allocate."""
    for j in range(0, source.size, ROW):
        store_row(target, j, source.size - j, load_row(source, j, source.size - j))


@compiled(BATCH, VECTOR, BATCH_OUT)
def scale(v: Array, factors: Array, out: Array) -> None:
    """Set out = factors * v."""
    tile, source, target = _tiled(factors, len(v)), raveled(v), raveled(out)
    for first in range(0, len(source), len(tile)):
        x, y = source[first : first + len(tile)], target[first:]
        for j in range(len(x)):
            y[j] = tile[j] * x[j]


@compiled(BATCH, VECTOR, BATCH, BATCH_OUT)
def subtract_scaled(d: Array, factors: Array, f: Array, out: Array) -> None:
    """Set out = d - factors * f."""
    tile, left, right = _tiled(factors, len(d)), raveled(d), raveled(f)
    target = raveled(out)
    for first in range(0, len(left), len(tile)):
        x, y, z = left[first : first + len(tile)], right[first:], target[first:]
        for j in range(len(x)):
            z[j] = x[j] - tile[j] * y[j]


@compiled(INDICES, INT, INT, BATCH, BATCH)
def move_colours(colours: Array, first: int, count: int, u: Array, moves: Array) -> Array:
    """Return `count` copies of a batch. In copy k, unknowns of the colour first + k have moved."""
    n, members = u.shape
    out = np.empty((n, count * members))
    for b in range(members):
        for i in range(n):
            for k in range(count):
                out[i, np.uintp(k * members + b)] = u[i, b]
            if 0 <= colours[i] - first < count:
                out[i, np.uintp((colours[i] - first) * members + b)] += moves[i, b]
    return out


@compiled(INDICES, INDICES, INDICES, BATCHES, BATCH_OUT, allocates=False)
def from_colours(
    starts: Array, columns: Array, colours: Array, products: Array, entries: Array
) -> None:
    """Pick the entries of some matrices from their products with each colour of columns."""
    _, n, members = products.shape
    source, target = raveled(products), raveled(entries)
    for i in range(n):
        for e in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            place = np.uintp(colours[np.uintp(columns[e])] * n + i)
            if members == 1:
                target[e] = source[place]
            else:
                for b in range(np.uintp(members)):
                    target[e * np.uintp(members) + b] = source[place * np.uintp(members) + b]


@compiled(BATCH, INT, REAL)
def peaks(u: Array, groups: int, least: float) -> Array:
    """Return for each row the first value of largest size in its group, or `least` for a zero."""
    found = np.empty(len(u))
    for group in range(groups):
        peak = 0.0
        for i in range(group, len(u), groups):
            for b in range(u.shape[1]):
                peak = u[i, b] if abs(u[i, b]) > abs(peak) else peak
        found[group::groups] = peak or least
    return found


@compiled(BATCH, VECTOR, REAL, REAL)
def with_noise(u: Array, peaks: Array, share: float, step: float) -> Array:
    """Move each value towards half its row's peak, by a share from the multiples of `step`."""
    out = np.empty(u.shape)
    for i in range(len(u)):
        for b in range(u.shape[1]):
            turns = (i * u.shape[1] + b + 1) * step
            noise = share * (0.1 + (turns - np.floor(turns)) ** 2)
            out[i, b] = u[i, b] * (1 - 2 * noise) + noise * peaks[i]
    return out


@compiled(BATCH, BATCH, INT)
def largest_by_group(u: Array, tolerances: Array, groups: int) -> Array:
    """Return the largest |u| / tolerance in each of the groups among which the rows take turns."""
    most, each = np.zeros((groups, u.shape[1])), len(tolerances) > 1
    for b in range(u.shape[1]):
        for group in range(groups):
            top = 0.0
            for i in range(group, len(u), groups):
                size = abs(u[i, b]) / tolerances[i * each, min(b, tolerances.shape[1] - 1)]
                top = max(top, size if size < np.inf else np.inf)
            most[group, b] = top
    return most


@compiled(BATCH, BATCH, BATCH, REAL)
def exact_moves(u: Array, tolerances: Array, least: Array, share: float) -> Array:
    """Return a share of |u|, or of `least` tolerances for its group, that adds to u exactly."""
    moves, each = np.empty(u.shape), len(tolerances) > 1
    for b in range(u.shape[1]):
        for group in range(len(least)):
            for i in range(group, len(u), len(least)):
                floor = least[group, b] * tolerances[i * each, min(b, tolerances.shape[1] - 1)]
                moves[i, b] = (u[i, b] + share * max(abs(u[i, b]), floor)) - u[i, b]
    return moves


@compiled(BATCHES)
def swapped(x: Array) -> Array:
    """Return a copy with the first two axes exchanged. NumPy is slow on such short rows."""
    rows, columns, width = x.shape
    out = np.empty((columns, rows, width))
    source, target = raveled(x), raveled(out)
    for j in range(columns):
        for i in range(rows):
            here, there = width * (i * columns + j), width * (j * rows + i)
            for b in range(0, width - LANES + 1, LANES):
                store(target, there + b, load(source, here + b))
            for b in range(width - width % LANES, width):
                target[np.uintp(there + b)] = source[np.uintp(here + b)]
    return out


@compiled(INDICES, INDICES, INDICES, INDICES)
def first_fit(starts: Array, columns: Array, column_starts: Array, rows: Array) -> Array:
    """Give each column the first colour that no column with a row in common has."""
    n = len(column_starts) - 1
    colours, taken = np.full(n, n), np.full(n + 1, -1)
    for j in range(n):
        for i in rows[column_starts[j] : column_starts[j + 1]]:
            for k in range(starts[i], starts[i + 1]):
                taken[colours[columns[k]]] = j
        colours[j] = 0
        while taken[colours[j]] == j:
            colours[j] += 1
    return colours


@compiled(BATCH)
def largest(v: Array) -> Array:
    """Return the largest magnitude in each column. A NaN counts as infinite."""
    most = np.zeros(v.shape[1])
    for b in range(v.shape[1]):
        top = 0.0
        for i in range(len(v)):
            size = abs(v[i, b])
            top = max(top, size if size < np.inf else np.inf)
        most[b] = top
    return most


@compiled(BATCH, BATCH)
def weighted_squares(v: Array, weights: Array) -> Array:
    """Sum the squares of v times the weights down each column."""
    products = np.empty(v.shape)
    flat, values, factors = raveled(products), raveled(v), raveled(weights)
    for j in range(len(flat)):
        flat[j] = values[j] * factors[j]
    return sum_of_squares(products)


@compiled(BATCH, BATCH, REAL)
def lengths(v: Array, weights: Array, scale: float) -> Array:
    """Return `scale` times the Euclidean length of each column. `weights` may have no rows."""
    sizes = weighted_squares(v, weights) if len(weights) else sum_of_squares(v)
    for b in range(len(sizes)):
        sizes[b] = scale * np.sqrt(sizes[b])
    return sizes


@compiled(BATCH, BATCH, REAL, FLAG, allocates=False)
def size_of(v: Array, weights: Array, scale: float, by_largest: bool) -> float:
    """As `lengths` or `largest`, for one column."""
    squares = most = spread_row(0.0)
    for j in range(0, len(v), ROW):
        row = abs(load_row(v, j, len(v) - j))
        if len(weights):
            row *= load_row(weights, j, len(v) - j)
        squares += row * row
        most = where(row <= most, most, where(row < np.inf, row, np.inf))
    return scale * (top(most) if by_largest else np.sqrt(total(squares)))


@compiled(BATCH, BATCH, VECTOR, VECTOR, FLAG, BATCH_OUT, allocates=False)
def weigh(u: Array, other: Array, tol: Array, rtol: Array, paired: bool, out: Array) -> None:
    """Set out = 1 / (tol + rtol max(|u|, |other|)). `paired` rows are the parts of one number.

    A tolerance has one entry, or one for each row.
    """
    for i in range(len(u)):
        absolute, relative = tol[i if len(tol) > 1 else 0], rtol[i if len(rtol) > 1 else 0]
        for b in range(u.shape[1]):
            size = max(abs(u[i, b]), abs(other[i, b]))
            if paired:
                size = max(np.hypot(u[i, b], u[i ^ 1, b]), np.hypot(other[i, b], other[i ^ 1, b]))
            least = _LEAST_TOLERANCE if size or absolute else _TOLERANCE_OF_ZERO
            out[i, b] = 1 / max(absolute + relative * size, least)
