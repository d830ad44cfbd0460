"""The arithmetic of collocation steps, on arrays of the shape (unknowns, members, stages).

The stages of one unknown and member are a *row*, which is one vector. Small matrices and weights
that multiply rows are filled up with zeros to `ROW` columns, as `padded` does.
"""

import numpy as np

from .._base.types import Array
from .compiler import (
    BATCH,
    BATCH_OUT,
    BATCHES,
    BATCHES_OUT,
    INDICES,
    INT,
    REAL,
    VECTOR,
    compiled,
    shared,
)
from .lanes import (
    LANES,
    ROW,
    address,
    lane,
    load_row,
    raveled,
    scratch,
    spread_row,
    store_row,
    top,
    total,
    where,
)

ROUND_OFF = 2 * float(np.finfo(float).eps)  # of a stage value, which is a rounded sum


def padded(matrix: Array) -> Array:
    """Return a matrix in the corner of a square one with `ROW` rows."""
    square = np.zeros((ROW, ROW))
    square[: matrix.shape[0], : matrix.shape[1]] = matrix
    return square


@shared
def _pad(matrix: Array, square: Array) -> None:
    """As `padded`, into some `scratch`."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            square[i * ROW + j] = matrix[i, j]


@shared
def mixed(row: Array, matrix: Array, stages: int) -> Array:
    """Return a row times a padded matrix."""
    even = lane(row, 0) * load_row(matrix, 0, ROW) + lane(row, 2) * load_row(matrix, 2 * ROW, ROW)
    odd = lane(row, 1) * load_row(matrix, ROW, ROW) + lane(row, 3) * load_row(matrix, 3 * ROW, ROW)
    if stages > LANES:
        for k in range(LANES, ROW, 2):
            even += lane(row, k) * load_row(matrix, k * ROW, ROW)
            odd += lane(row, k + 1) * load_row(matrix, (k + 1) * ROW, ROW)
    return even + odd


@shared
def _base_row(base: Array, i: int, stages: int, is_common: bool) -> Array:
    """A base that `is_common` to all stages has one value in place of each row."""
    return spread_row(base[i]) if is_common else load_row(base, i * stages, stages)


@compiled(BATCHES, BATCH, BATCHES_OUT, allocates=False)
def mix(x: Array, matrix: Array, out: Array) -> None:
    """Set out = x @ matrix. BLAS is slow on such narrow matrices."""
    inner, width = matrix.shape
    if inner == width == 1:
        source, target = raveled(x), raveled(out)
        for i in range(len(source)):
            target[i] = matrix[0, 0] * source[i]
        return
    square = scratch(0.0)
    _pad(matrix, square)
    for i in range(x.size // inner):
        row = mixed(load_row(x, i * inner, inner), square, inner)
        store_row(out, i * width, width, row)


@compiled(BATCHES, BATCHES, BATCH, BATCHES_OUT, allocates=False)
def place(base: Array, d: Array, to_rises: Array, y: Array) -> None:
    """Set y = base + d @ to_rises."""
    s, square = len(to_rises), scratch(0.0)
    _pad(to_rises, square)
    for i in range(d.size // s):
        start = _base_row(address(base, 0), i, s, base.shape[2] == 1)
        store_row(y, i * s, s, start + mixed(load_row(d, i * s, s), square, s))


@compiled(BATCHES, BATCH, BATCHES, BATCHES_OUT, BATCHES_OUT, BATCH_OUT, allocates=False)
def correct(
    correction: Array, to_rises: Array, base: Array, d: Array, y: Array, change: Array
) -> None:
    """Subtract a correction from d, and move y with it.

    `change` is set to the most that a stage has moved beyond round-off; a NaN makes it infinite.
    """
    s, most = len(to_rises), raveled(change)
    if s == 1:  # A is then 1, and the members fill the vectors
        increments, new = raveled(d), raveled(correction)
        old, start = raveled(y), raveled(base)
        for i in range(len(old)):
            increments[i] -= new[i]
            value = start[i] + increments[i]
            excess = abs(value - old[i]) - ROUND_OFF * abs(value)
            old[i], most[i] = value, max(excess, 0.0) if excess < np.inf else np.inf
        return
    square, ones = scratch(0.0), scratch(0.0)
    _pad(to_rises, square)
    store_row(ones, 0, s, spread_row(1.0))
    used = load_row(ones, 0, ROW)
    for i in range(len(most)):
        row = load_row(d, i * s, s) - load_row(correction, i * s, s)
        values = _base_row(address(base, 0), i, s, base.shape[2] == 1) + mixed(row, square, s)
        moves = used * (abs(values - load_row(y, i * s, s)) - ROUND_OFF * abs(values))
        store_row(d, i * s, s, row)
        store_row(y, i * s, s, values)
        most[i] = max(top(where(moves < np.inf, moves, np.inf)), 0.0)


@compiled(BATCHES, BATCH_OUT, allocates=False)
def sum_sizes(x: Array, out: Array) -> None:
    """Set out to the sum of |x| over the stages."""
    s, sums = x.shape[2], raveled(out)
    for i in range(len(sums)):
        sums[i] = total(abs(load_row(x, i * s, s)))


@compiled(VECTOR, BATCHES, INT, BATCH, BATCH_OUT, allocates=False)
def interpolate(u: Array, d: Array, member: int, weights: Array, states: Array) -> None:
    """Set each of the states to u plus a member's increments under a row of weights."""
    n, members, s = d.shape
    for first in range(0, len(weights), ROW):  # a row of results takes no longer than one
        count = min(len(weights) - first, ROW)
        square = scratch(0.0)
        _pad(weights[first : first + count].T, square)
        for i in range(n):
            rises = mixed(load_row(d, (i * members + member) * s, s), square, s)
            for k in range(count):
                states[first + k, i] = u[i] + lane(rises, k)


@compiled(BATCH, BATCHES, INDICES, BATCH)
def interpolate_steps(u: Array, terms: Array, steps: Array, weights: Array) -> Array:
    """As `interpolate`, with a row of u and an array of terms for each of some steps.

    Each row of weights names its step.
    """
    n, s = terms.shape[1:]
    states = np.empty((len(steps), n))
    first = 0
    for last in range(1, len(steps) + 1):
        if last == len(steps) or steps[last] != steps[first]:
            d = terms[steps[first]].reshape(n, 1, s)
            interpolate(u[steps[first]], d, 0, weights[first:last], states[first:last])
            first = last
    return states


@shared
def _continuation(ratio: float, c: Array, carry: Array) -> None:
    """Find the matrix that takes increments to those of a next step, `ratio` times as long."""
    for i in range(len(c)):
        for j in range(len(c)):
            above = below = 1.0
            for k in range(len(c)):
                if k != j:
                    above *= 1 + ratio * c[i] - c[k]
                    below *= c[j] - c[k]
            carry[j * ROW + i] = ratio * above / below


@compiled(BATCH, VECTOR, VECTOR, BATCHES_OUT, VECTOR, VECTOR, BATCHES_OUT, allocates=False)
def predict(
    hint: Array, h: Array, c: Array, miss: Array, shares: Array, earlier: Array, guess: Array
) -> None:
    """Continue each member's last polynomial, and add a share of the miss of the guess before.

    A hint has a member's increments and then its step in a row. The miss was made at the `earlier`
    ratio of steps. It is rescaled to the new one, as the error of an extrapolation would be.
    """
    n, members, s = guess.shape
    scales, carry = scratch(0.0), scratch(0.0)
    for b in range(members):
        now, before = h[b] / hint[b, -1], earlier[b]
        _continuation(now, c, carry)
        for i in range(s):
            above, below = now, before
            for k in range(s):
                above *= 1 + now * c[i] - c[k]
                below *= 1 + before * c[i] - c[k]
            scales[i] = above / below
        scale, share, last = load_row(scales, 0, ROW), shares[b], hint[b]
        for i in range(n):
            j = (i * members + b) * s
            missed = scale * load_row(miss, j, s)
            plain = mixed(load_row(last, i * s, s), carry, s)
            store_row(miss, j, s, missed)
            store_row(guess, j, s, plain + share * missed if share else plain)


@compiled(BATCHES, BATCH, VECTOR, VECTOR, BATCHES_OUT, BATCH, BATCH_OUT, allocates=False)
def renew_miss(
    d: Array, hint: Array, h: Array, c: Array, miss: Array, weights: Array, sums: Array
) -> None:
    """Replace a miss by that of the continued polynomial.

    The two rows of `sums` get the product of the two misses, and the old one's square. Only the
    last stage counts in these. `weights` may have no rows.
    """
    n, members, s = d.shape
    for b in range(members):
        carry, last = scratch(0.0), hint[b]
        _continuation(h[b] / hint[b, -1], c, carry)
        both = square = spread_row(0.0)
        for i in range(n):
            j = (i * members + b) * s
            weight = weights[i, b] if len(weights) else 1.0
            old = weight * load_row(miss, j, s)
            new = load_row(d, j, s) - mixed(load_row(last, i * s, s), carry, s)
            store_row(miss, j, s, new)
            both += old * (weight * new)
            square += old * old
        sums[0, b], sums[1, b] = lane(both, s - 1), lane(square, s - 1)


@compiled(BATCHES, VECTOR, BATCH_OUT, allocates=False)
def make_hint(d: Array, h: Array, hint: Array) -> None:
    """Fill in what `predict` takes."""
    n, members, s = d.shape
    for b in range(members):
        hint[b, -1], own = h[b], hint[b]
        for i in range(n):
            store_row(own, i * s, s, load_row(d, (i * members + b) * s, s))


@compiled(BATCHES, BATCH, VECTOR, VECTOR, BATCH, BATCH, REAL, BATCH_OUT, allocates=False)
def kink(
    d: Array, hint: Array, h: Array, c: Array, ends: Array, means: Array, least: float, jump: Array
) -> None:
    """Find the size of the jump of h p' from the end of the step before to the start of this one.

    On a stiff unknown, p interpolates the solution with an error C x w(x). The jump is then
    C (1 +- s / ratio^s), which cancels where steps grow, and hardly falls where they shrink. So C
    is read off from what p misses the start of the step before by, and the jump is held between
    `least` C and (s + 1) C. Only what the step before cannot explain counts beyond that.

    The rows of `ends` are the weights for h p' at a step's start and for its whole rise, and
    `means` is as in `RadauTableau`.
    """
    n, members, s = d.shape
    first_slope, rise = load_row(ends, 0, s), load_row(ends, s, s)
    for b in range(members):
        ratio, last = h[b] / hint[b, -1], hint[b]
        x = -1 / ratio
        scale, power, explained, back = ratio, x, 2 * s / ratio**s, spread_row(0.0)
        for k in range(s):
            back += power * load_row(means, k * s, s)
            scale, power = scale / (1 - x / c[k]), power * (2 * x - 1)
        for i in range(n):
            row = load_row(d, (i * members + b) * s, s)
            slopes = total(first_slope * row) - ratio * last[np.uintp(i * s + s - 1)]
            miss = total(back * row + rise * load_row(last, i * s, s))
            size, constant = abs(slopes), abs(miss) * scale
            held = max(min(size, (s + 1) * constant), least * constant)
            jump[i, b] = max(held, size - explained * constant) + 0 * slopes  # a NaN stays one
