"""Banded systems M - shift J, for `LANES` complex shifts at once.

A complex entry is `PAIR` numbers: its real parts for all shifts, and then its imaginary parts.
Bands have the shape (members, rows, diagonals, PAIR), with the main diagonal at `lower`.
"""

import math

from .._base.types import Array
from .collocation import mixed
from .compiler import BATCH, BATCHES, BATCHES_OUT, INDICES, INT, REAL, VECTOR, compiled
from .lanes import (
    LANES,
    joined,
    load,
    load_row,
    lower_half,
    spread,
    store,
    store_row,
    total,
    upper_half,
)

PAIR = 2 * LANES
_BANDS = REAL[:, :, :, ::1]


@compiled(BATCH, BATCH, VECTOR, VECTOR, INDICES, INDICES, _BANDS, allocates=False)
def assemble(
    jacobian: Array, mass: Array, h: Array, shifts: Array, places: Array, diagonal: Array,
    bands: Array,
) -> None:  # fmt: skip
    """Set each band to M - h shift J, with a step size for each member.

    Entry e goes to the place places[e]. A `mass` with no rows is the identity, whose ones go to
    the places `diagonal`.
    """
    for b in range(len(bands)):
        band, j, m = bands[b], min(b, jacobian.shape[1] - 1), min(b, mass.shape[1] - 1)
        re, im = h[b] * load(shifts, 0), h[b] * load(shifts, LANES)
        for k in range(band.size // LANES if len(places) < band.size // PAIR else 0):
            store(band, LANES * k, spread(0.0))
        for e in range(len(places)):
            entry, rest = jacobian[e, j], mass[e, m] if len(mass) else 0.0
            store(band, PAIR * places[e], rest - re * entry)
            store(band, PAIR * places[e] + LANES, -entry * im)
        for place in diagonal[: len(diagonal) * (len(mass) == 0)]:
            store(band, PAIR * place, load(band, PAIR * place) + 1.0)


@compiled(_BANDS, INT, allocates=False)
def factor(bands: Array, lower: int) -> float:
    """Overwrite the bands by LU factors, without pivoting.

    The diagonal gets the reciprocal pivots, and the rest of each row is scaled by them. Returns a
    bound on how far elimination has outweighed a diagonal entry, which no scaling of the unknowns
    or the equations alters. Where that is large, or NaN, the factors needed pivoting.
    """
    members, n, width, _ = bands.shape
    growth = spread(0.0)
    for b in range(members):
        for i in range(n):
            start = PAIR * width * (b * n + i)
            main = start + PAIR * lower
            re, im = load(bands, main), load(bands, main + LANES)
            first = re * re + im * im
            for r in range(min(lower, i), 0, -1):
                re, im = load(bands, main - PAIR * r), load(bands, main - PAIR * r + LANES)
                for k in range(1, width - lower):
                    here, above = main + PAIR * (k - r), main + PAIR * (k - r * width)
                    p, q = load(bands, above), load(bands, above + LANES)
                    store(bands, here, load(bands, here) - re * p + im * q)
                    store(bands, here + LANES, load(bands, here + LANES) - re * q - im * p)
            re, im = load(bands, main), load(bands, main + LANES)
            square = re * re + im * im
            growth += square / first
            scale = 1.0 / square
            re, im = re * scale, (0.0 - im) * scale
            for here in range(start, start + PAIR * width, PAIR):
                p, q = load(bands, here), load(bands, here + LANES)
                store(bands, here, re * p - im * q)
                store(bands, here + LANES, re * q + im * p)
            store(bands, main, re)
            store(bands, main + LANES, im)
    return math.sqrt(total(growth))


@compiled(_BANDS, INT, INDICES, BATCHES, BATCH, BATCH, BATCHES_OUT, BATCHES_OUT, allocates=False)
def solve(
    bands: Array, lower: int, order: Array, residual: Array, apart: Array, together: Array,
    x: Array, out: Array,
) -> None:  # fmt: skip
    """Mix the stages `apart`, solve with the factors, and mix them `together` into `out`.

    Row i of the bands is the unknown order[i]. Both matrices are padded, and x is room of the
    shape (members, rows, PAIR). The mixing fills the gaps of the recurrences, whose last value
    stays in registers. One band may serve all members.
    """
    (n, members, stages), width = residual.shape, bands.shape[2]
    upper = width - 1 - lower
    for b in range(members):
        band, y = bands[min(b, len(bands) - 1)], x[min(b, len(x) - 1)]
        last_re = last_im = spread(0.0)
        for i in range(n):
            main = PAIR * (width * i + lower)
            parts = mixed(
                load_row(residual, stages * (order[i] * members + b), stages), apart, stages
            )
            p, q = lower_half(parts), upper_half(parts)
            u, v = load(band, main), load(band, main + LANES)
            re, im = u * p - v * q, u * q + v * p
            for r in range(min(lower, i), 1, -1):
                u, v = load(band, main - PAIR * r), load(band, main - PAIR * r + LANES)
                p, q = load(y, PAIR * (i - r)), load(y, PAIR * (i - r) + LANES)
                re, im = re - u * p + v * q, im - u * q - v * p
            if lower:
                u, v = load(band, main - PAIR), load(band, main - LANES)
                re, im = re - u * last_re + v * last_im, im - u * last_im - v * last_re
            store(y, PAIR * i, re)
            store(y, PAIR * i + LANES, im)
            last_re, last_im = re, im
        last_re = last_im = spread(0.0)
        for i in range(n - 1, -1, -1):
            main = PAIR * (width * i + lower)
            re, im = load(y, PAIR * i), load(y, PAIR * i + LANES)
            for k in range(min(upper, n - 1 - i), 1, -1):
                u, v = load(band, main + PAIR * k), load(band, main + PAIR * k + LANES)
                p, q = load(y, PAIR * (i + k)), load(y, PAIR * (i + k) + LANES)
                re, im = re - u * p + v * q, im - u * q - v * p
            if upper:
                u, v = load(band, main + PAIR), load(band, main + PAIR + LANES)
                re, im = re - u * last_re + v * last_im, im - u * last_im - v * last_re
            store(y, PAIR * i, re)
            store(y, PAIR * i + LANES, im)
            last_re, last_im = re, im
            row = mixed(joined(re, im), together, PAIR)
            store_row(out, stages * (order[i] * members + b), stages, row)
