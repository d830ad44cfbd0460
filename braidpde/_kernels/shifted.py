"""Banded systems M - shift J with complex shifts: one for each member and shift."""

import numpy as np

from .._base.types import Array
from .compiler import BATCH, COMPLEX, INDICES, INT, compiled

_SHIFTS, _BANDS = COMPLEX[:, ::1], COMPLEX[:, :, ::1]


@compiled(BATCH, BATCH, _SHIFTS, INDICES, INDICES, _BANDS)
def assemble(
    jacobian: Array, mass: Array, shifts: Array, places: Array, diagonal: Array, bands: Array
) -> None:
    """Set each band to M - shift J. `shifts` has a row for each member.

    Entry e goes to the flat index places[e]. A `mass` with no rows is the identity, whose ones
    go to the indices `diagonal`.
    """
    members, each = shifts.shape
    for b in range(members):
        j, m = min(b, jacobian.shape[1] - 1), min(b, mass.shape[1] - 1)
        for s in range(each):
            band, shift = bands[b * each + s].reshape(-1), shifts[b, s]
            band[:] = 0.0
            for e in range(len(places)):
                band[places[e]] = complex(
                    -shift.real * jacobian[e, j], -shift.imag * jacobian[e, j]
                )
            for e in range(len(mass)):
                band[places[e]] += mass[e, m]
            if len(mass) == 0:
                for place in diagonal:
                    band[place] += 1.0


@compiled(_BANDS, INT)
def factor(bands: Array, lower: int) -> float:
    """Overwrite bands[:, i, lower + j - i] by LU factors, without pivoting.

    The diagonal gets the reciprocal pivots, and the rest of each row is scaled by them. Returns
    the most by which elimination has outweighed a diagonal entry, which no scaling of the
    unknowns or the equations alters. Where it is large, the factors needed pivoting.
    """
    n, width = bands.shape[1:]
    upper, growth = width - 1 - lower, 0.0
    for i in range(n):
        for lane in range(len(bands)):  # innermost, so that the divisions of the lanes overlap
            band = bands[lane]
            first = abs(band[i, lower].real) + abs(band[i, lower].imag)
            for r in range(min(lower, i), 0, -1):
                entry = band[i, lower - r]
                for k in range(1, upper + 1):
                    band[i, lower - r + k] -= entry * band[i - r, lower + k]
            pivot = band[i, lower]
            size = abs(pivot.real) + abs(pivot.imag)
            if not size < growth * first:
                growth = max(growth, size / first) if 0 < size < np.inf else np.inf
            re, im = pivot.real / size, pivot.imag / size  # so that no square can overflow
            scale = 1.0 / (size * (re * re + im * im))
            inverse = complex(re * scale, -im * scale)
            for k in range(width):
                band[i, k] *= inverse
            band[i, lower] = inverse
    return growth


@compiled(_BANDS, INT, _SHIFTS)
def solve(bands: Array, lower: int, x: Array) -> None:
    """Solve in place with the factors from `factor`. x has a column for each band."""
    lanes, n, width = bands.shape
    upper = width - 1 - lower
    for i in range(n):
        for lane in range(lanes):
            value = bands[lane, i, lower] * x[i, lane]
            for r in range(min(lower, i), 0, -1):
                value -= bands[lane, i, lower - r] * x[i - r, lane]
            x[i, lane] = value
    for i in range(n - 2, -1, -1):
        for lane in range(lanes):
            value = x[i, lane]
            for k in range(min(upper, n - 1 - i), 0, -1):
                value -= bands[lane, i, lower + k] * x[i + k, lane]
            x[i, lane] = value


@compiled(_BANDS, _SHIFTS)
def tridiagonal_solve(bands: Array, x: Array) -> None:
    """As `solve`, for three diagonals. Two lanes at a time hide each other's latency."""
    lanes, n, _ = bands.shape
    for p in range(0, lanes, 2):
        q = min(p + 1, lanes - 1)
        one, other, a, b = bands[p], bands[q], 0j, 0j
        for i in range(n):
            a, b = one[i, 1] * x[i, p] - one[i, 0] * a, other[i, 1] * x[i, q] - other[i, 0] * b
            x[i, p], x[i, q] = a, b
        for i in range(n - 2, -1, -1):
            a, b = x[i, p] - one[i, 2] * a, x[i, q] - other[i, 2] * b
            x[i, p], x[i, q] = a, b
