"""The parts of a V-cycle for `LANES` systems M - shift J, which share one J and a diagonal M.

Vectors have a row of `LANES` values for each unknown. A sparse matrix is three CSR arrays.
"""

import numpy as np

from .._base.types import Array
from .compiler import BATCH, BATCH_OUT, FLAG, INDICES, VECTOR, Type, compiled
from .lanes import LANES, load, spread, store

NUMBERS = Type("uint32").input(1)  # half the traffic of indices, and never negative


@compiled(INDICES, INDICES, VECTOR)
def split(starts: Array, columns: Array, values: Array) -> tuple[Array, ...]:
    """Take the diagonal and the zeros out of a matrix, and put each row's lower entries first.

    Returns the starts of the rows, those of their upper parts, columns, values and the diagonal.
    """
    n = len(starts) - 1
    lower, upper, diagonal = np.zeros(n + 1, np.uint32), np.empty(n, np.uint32), np.zeros(n)
    kept, entries, count = np.empty(len(columns), np.uint32), np.empty(len(columns)), 0
    for i in range(n):
        for above in range(2):
            upper[i] = count
            for k in range(starts[i], starts[i + 1]):
                if columns[k] == i:
                    diagonal[i] = values[k]
                elif values[k] != 0 and (columns[k] > i) == above:
                    kept[count], entries[count], count = columns[k], values[k], count + 1
        lower[i + 1] = count
    return lower, upper, kept[:count].copy(), entries[:count].copy(), diagonal


@compiled(VECTOR, VECTOR, VECTOR, BATCH_OUT)
def invert_diagonals(mass: Array, diagonal: Array, shifts: Array, out: Array) -> None:
    for i in range(len(mass)):
        for lane in range(LANES):
            out[i, lane] = 1 / (mass[i] - shifts[lane] * diagonal[i])


@compiled(NUMBERS, NUMBERS, NUMBERS, VECTOR, VECTOR, BATCH, BATCH, BATCH_OUT)
def sweep_down(
    starts: Array, upper: Array, columns: Array, a: Array, shifts: Array, inverse: Array, b: Array,
    x: Array,
) -> None:  # fmt: skip
    """Make a Gauss-Seidel sweep from x = 0, which reads the lower triangle alone."""
    shift = load(shifts, 0)
    for i in range(len(upper)):
        total, pivot = spread(0.0), load(inverse, LANES * i)
        for k in range(starts[i], upper[i]):
            total += a[k] * load(x, LANES * columns[k])
        store(x, LANES * i, pivot * load(b, LANES * i) + pivot * shift * total)


@compiled(NUMBERS, NUMBERS, NUMBERS, VECTOR, VECTOR, BATCH, BATCH_OUT)
def residual_after_sweep(
    starts: Array, upper: Array, columns: Array, a: Array, shifts: Array, x: Array, r: Array
) -> None:
    """Set r to the residual that `sweep_down` leaves, which is that of the upper triangle."""
    shift = load(shifts, 0)
    for i in range(len(upper)):
        total = spread(0.0)
        for k in range(upper[i], starts[i + 1]):
            total += a[k] * load(x, LANES * columns[k])
        store(r, LANES * i, shift * total)


@compiled(NUMBERS, NUMBERS, NUMBERS, VECTOR, VECTOR, BATCH, BATCH, BATCH_OUT)
def sweep_up(
    starts: Array, upper: Array, columns: Array, a: Array, shifts: Array, inverse: Array, b: Array,
    x: Array,
) -> None:  # fmt: skip
    """Make a backward sweep. The neighbour that was just computed is added last."""
    shift = load(shifts, 0)
    for i in range(len(upper) - 1, -1, -1):
        total, pivot = spread(0.0), load(inverse, LANES * i)
        for k in range(starts[i], upper[i]):
            total += a[k] * load(x, LANES * columns[k])
        for back in range(upper[i], starts[i + 1]):
            e = np.uint32(upper[i] + starts[i + 1] - back - 1)
            total += a[e] * load(x, LANES * columns[e])
        store(x, LANES * i, pivot * load(b, LANES * i) + pivot * shift * total)


@compiled(NUMBERS, NUMBERS, VECTOR, BATCH, BATCH_OUT, FLAG)
def transfer(starts: Array, columns: Array, a: Array, x: Array, out: Array, add: bool) -> None:
    """Set out to a matrix times x, or add that to it."""
    for i in range(len(starts) - 1):
        total = load(out, LANES * i) if add else spread(0.0)
        for k in range(starts[i], starts[i + 1]):
            total += a[k] * load(x, LANES * columns[k])
        store(out, LANES * i, total)
