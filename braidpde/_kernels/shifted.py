"""Banded systems M - shift J, for `LANES` complex shifts at once.

A complex entry is `PAIR` numbers: its real parts for all shifts, and then its imaginary parts.
Bands have the shape (members, rows, diagonals, PAIR), with the main diagonal at `lower`.
"""

import math

import numpy as np

from .._base.types import Array
from .compiler import BATCH, BATCHES, BATCHES_OUT, INDICES, INT, REAL, compiled
from .lanes import LANES, load, minus, over, plus, spread, store, times

PAIR = 2 * LANES
_BANDS = REAL[:, :, :, ::1]


@compiled(BATCH, BATCH, BATCH, INDICES, INDICES, _BANDS)
def assemble(
    jacobian: Array, mass: Array, shifts: Array, places: Array, diagonal: Array, bands: Array
) -> None:
    """Set each band to M - shift J. `shifts` has a row of `PAIR` numbers for each member.

    Entry e goes to the place places[e]. A `mass` with no rows is the identity, whose ones go to
    the places `diagonal`.
    """
    zero, one = spread(0.0), spread(1.0)
    for b in range(len(bands)):
        band, j, m = bands[b], min(b, jacobian.shape[1] - 1), min(b, mass.shape[1] - 1)
        re, im = load(shifts, PAIR * b), load(shifts, PAIR * b + LANES)
        for k in range(band.size // LANES):
            store(band, LANES * k, zero)
        for e in range(len(places)):
            entry, rest = spread(jacobian[e, j]), spread(mass[e, m] if len(mass) else 0.0)
            store(band, PAIR * places[e], minus(rest, re, entry))
            store(band, PAIR * places[e] + LANES, minus(zero, im, entry))
        for place in diagonal[: len(diagonal) * (len(mass) == 0)]:
            store(band, PAIR * place, plus(load(band, PAIR * place), one, one))


@compiled(_BANDS, INT)
def factor(bands: Array, lower: int) -> float:
    """Overwrite the bands by LU factors, without pivoting.

    The diagonal gets the reciprocal pivots, and the rest of each row is scaled by them. Returns a
    bound on how far elimination has outweighed a diagonal entry, which no scaling of the unknowns
    or the equations alters. Where that is large, or NaN, the factors needed pivoting.
    """
    members, n, width, _ = bands.shape
    zero, one, growth = spread(0.0), spread(1.0), spread(0.0)
    for row in range(members * n):
        start = PAIR * width * row
        main = start + PAIR * lower
        re, im = load(bands, main), load(bands, main + LANES)
        first = plus(times(re, re), im, im)
        for r in range(min(lower, row % n), 0, -1):
            re, im = load(bands, main - PAIR * r), load(bands, main - PAIR * r + LANES)
            for k in range(1, width - lower):
                here, above = main + PAIR * (k - r), main + PAIR * (k - r * width)
                a, b = load(bands, above), load(bands, above + LANES)
                store(bands, here, plus(minus(load(bands, here), re, a), im, b))
                store(bands, here + LANES, minus(minus(load(bands, here + LANES), re, b), im, a))
        re, im = load(bands, main), load(bands, main + LANES)
        square = plus(times(re, re), im, im)
        scale, growth = over(one, square), plus(growth, one, over(square, first))
        re, im = times(re, scale), minus(zero, im, scale)
        for here in range(start, start + PAIR * width, PAIR):
            a, b = load(bands, here), load(bands, here + LANES)
            store(bands, here, minus(times(re, a), im, b))
            store(bands, here + LANES, plus(times(re, b), im, a))
        store(bands, main, re)
        store(bands, main + LANES, im)
    total = np.empty(LANES)
    store(total, 0, growth)
    return math.sqrt(total.sum())


@compiled(_BANDS, INT, INDICES, BATCHES, BATCH, BATCH, BATCHES_OUT, BATCHES_OUT)
def solve(
    bands: Array, lower: int, order: Array, residual: Array, apart: Array, together: Array,
    x: Array, out: Array,
) -> None:  # fmt: skip
    """Mix the stages `apart`, solve with the factors, and mix them `together` into `out`.

    Row i of the bands is the unknown order[i]. Both matrices have `PAIR` columns, and x is room
    of the shape (members, rows + 1, PAIR). The mixing fills the gaps of the recurrences.
    """
    (members, n, width, _), stages = bands.shape, residual.shape[2]
    source, target, spare = residual.reshape(-1), out.reshape(-1), PAIR * n
    for b in range(members):
        band, y, flat = bands[b], x[b], x[b].reshape(-1)
        for i in range(n):
            main, first = PAIR * (width * i + lower), stages * (order[i] * members + b)
            p = q = spread(0.0)
            for j in range(stages):
                value = spread(source[np.uintp(first + j)])
                p, q = (
                    plus(p, value, load(apart, PAIR * j)),
                    plus(q, value, load(apart, PAIR * j + LANES)),
                )
            u, v = load(band, main), load(band, main + LANES)
            re, im = minus(times(u, p), v, q), plus(times(u, q), v, p)
            for r in range(min(lower, i), 0, -1):
                u, v = load(band, main - PAIR * r), load(band, main - PAIR * r + LANES)
                p, q = load(y, PAIR * (i - r)), load(y, PAIR * (i - r) + LANES)
                re, im = plus(minus(re, u, p), v, q), minus(minus(im, u, q), v, p)
            store(y, PAIR * i, re)
            store(y, PAIR * i + LANES, im)
        for i in range(n - 1, -1, -1):
            main, first = PAIR * (width * i + lower), stages * (order[i] * members + b)
            re, im = load(y, PAIR * i), load(y, PAIR * i + LANES)
            for k in range(min(width - 1 - lower, n - 1 - i), 0, -1):
                u, v = load(band, main + PAIR * k), load(band, main + PAIR * k + LANES)
                p, q = load(y, PAIR * (i + k)), load(y, PAIR * (i + k) + LANES)
                re, im = plus(minus(re, u, p), v, q), minus(minus(im, u, q), v, p)
            store(y, PAIR * i, re)
            store(y, PAIR * i + LANES, im)
            for half in range(0, stages, LANES):
                p = q = spread(0.0)
                for j in range((stages + 1) // 2):
                    p = plus(
                        p, spread(flat[np.uintp(PAIR * i + j)]), load(together, PAIR * j + half)
                    )
                    j_im = j + LANES
                    q = plus(
                        q,
                        spread(flat[np.uintp(PAIR * i + j_im)]),
                        load(together, PAIR * j_im + half),
                    )
                p = plus(p, spread(1.0), q)
                if half + LANES <= stages:
                    store(target, first + half, p)
                    continue
                store(y, spare, p)
                for j in range(stages - half):
                    target[np.uintp(first + half + j)] = flat[np.uintp(spare + j)]
