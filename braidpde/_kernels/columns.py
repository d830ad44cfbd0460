"""Arithmetic with one number for each column."""

import numpy as np

from .._base.types import Array
from .compiler import BATCH, BATCH_OUT, BATCHES_OUT, INDICES, INT, VECTOR, compiled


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
    total, flat = np.zeros(v.shape[1]), v.reshape(-1)
    if len(flat) == 0:
        return total
    sums = _tiled(total, len(v))
    for first in range(0, len(flat), len(sums)):
        part = flat[first : first + len(sums)]
        for j in range(len(part)):
            sums[j] += part[j] * part[j]
    for first in range(0, len(sums), len(total)):
        for b in range(len(total)):
            total[b] += sums[first + b]
    return total


@compiled(BATCH, VECTOR, BATCH_OUT)
def scale(v: Array, factors: Array, out: Array) -> None:
    """Set out = factors * v."""
    tile, source, target = _tiled(factors, len(v)), v.reshape(-1), out.reshape(-1)
    for first in range(0, len(source), len(tile)):
        x, y = source[first : first + len(tile)], target[first:]
        for j in range(len(x)):
            y[j] = tile[j] * x[j]


@compiled(BATCH, VECTOR, BATCH, BATCH_OUT)
def subtract_scaled(d: Array, factors: Array, f: Array, out: Array) -> None:
    """Set out = d - factors * f."""
    tile, left, right = _tiled(factors, len(d)), d.reshape(-1), f.reshape(-1)
    target = out.reshape(-1)
    for first in range(0, len(left), len(tile)):
        x, y, z = left[first : first + len(tile)], right[first:], target[first:]
        for j in range(len(x)):
            z[j] = x[j] - tile[j] * y[j]


@compiled(INDICES, INT, BATCHES_OUT)
def seed_colours(colours: Array, first: int, out: Array) -> None:
    """Set out[i, k] to one where unknown i has the colour first + k, and else to zero."""
    out[:] = 0.0
    for i, colour in enumerate(colours):
        if 0 <= colour - first < out.shape[1]:
            out[i, colour - first] = 1.0
