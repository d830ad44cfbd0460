"""The arithmetic of collocation steps, on arrays of the shape (unknowns, members, stages)."""

import numpy as np

from .._base.types import Array
from .compiler import BATCH, BATCH_OUT, BATCHES, BATCHES_OUT, INT, REAL, VECTOR, compiled
from .lanes import LANES, load, plus, spread, store, times

ROUND_OFF = 2 * float(np.finfo(float).eps)  # of a stage value, which is a rounded sum


@compiled(BATCHES, BATCH, BATCHES_OUT)
def mix(x: Array, matrix: Array, out: Array) -> None:
    """Set out = x @ matrix. BLAS is slow on such narrow matrices. `out` must not be x."""
    (inner, width), source, target = matrix.shape, x.reshape(-1), out.reshape(-1)
    rows = len(source) // inner
    if inner == width == 1:
        for i in range(rows):
            target[i] = matrix[0, 0] * source[i]
        return
    if inner == width == LANES:
        a, b, c, d = load(matrix, 0), load(matrix, 4), load(matrix, 8), load(matrix, 12)
        for i in range(rows):
            total = plus(times(spread(source[4 * i]), a), spread(source[4 * i + 1]), b)
            total = plus(plus(total, spread(source[4 * i + 2]), c), spread(source[4 * i + 3]), d)
            store(target, 4 * i, total)
        return
    # Two vectors overhang a row, and the next row overwrites the excess. The last rows have none.
    whole = max(rows - 2 * LANES, 0) if width <= 2 * LANES else 0
    padded = np.zeros((inner, 2 * LANES))
    for j in range(inner if whole else 0):
        for k in range(width):
            padded[j, k] = matrix[j, k]
    for i in range(whole):
        low = high = spread(0.0)
        for j in range(inner):
            factor = spread(source[np.uintp(inner * i + j)])
            low = plus(low, factor, load(padded, 2 * LANES * j))
            high = plus(high, factor, load(padded, 2 * LANES * j + LANES))
        store(target, width * i, low)
        store(target, width * i + LANES, high)
    for i in range(whole, rows):
        for k in range(width):
            value = 0.0
            for j in range(inner):
                value += source[inner * i + j] * matrix[j, k]
            target[width * i + k] = value


@compiled(BATCH, VECTOR, VECTOR)
def predict(hint: Array, h: Array, c: Array) -> Array:
    """Continue each member's last polynomial, given its increments and then its step in a row."""
    members, s = len(h), len(c)
    n = (hint.shape[1] - 1) // s
    guess, carry = np.empty((n, members, s)), np.empty((s, s))
    part = guess if members == 1 else np.empty((n, 1, s))
    for b in range(members):
        ratio = h[b] / hint[b, -1]
        for i in range(s):
            for j in range(s):
                carry[j, i] = ratio
                for k in range(s):
                    if k != j:
                        carry[j, i] *= (1 + ratio * c[i] - c[k]) / (c[j] - c[k])
        mix(hint[b, :-1].reshape(n, 1, s), carry, part)
        for i in range(n if members > 1 else 0):
            for j in range(s):
                guess[i, b, j] = part[i, 0, j]
    return guess


@compiled(BATCHES, VECTOR)
def hint_of(d: Array, h: Array) -> Array:
    """Return what `predict` takes."""
    n, members, s = d.shape
    hint = np.empty((members, n * s + 1))
    for b in range(members):
        hint[b, -1] = h[b]
        for i in range(n):
            for j in range(s):
                hint[b, np.uintp(i * s + j)] = d[i, b, j]
    return hint


@compiled(BATCHES, BATCH, VECTOR, VECTOR, BATCH, BATCH, REAL)
def kink(
    d: Array, hint: Array, h: Array, c: Array, ends: Array, means: Array, least: float
) -> Array:
    """Return the size of the jump of h p' from the end of the step before to the start of this one.

    On a stiff unknown, p interpolates the solution with an error C x w(x). The jump is then
    C (1 +- s / ratio^s), which cancels where steps grow, and hardly falls where they shrink. So C
    is read off from what p misses the start of the step before by, and the jump is held between
    `least` C and (s + 1) C. Only what the step before cannot explain counts beyond that.

    The rows of `ends` are the weights for h p' at a step's start and for its whole rise, and
    `means` is as in `RadauTableau`.
    """
    n, members, s = d.shape
    jump, back = np.empty((n, members)), np.empty(s)
    for b in range(members):
        ratio = h[b] / hint[b, -1]
        x = -1 / ratio
        scale, power, explained, back[:] = ratio, x, 2 * s / ratio**s, 0.0
        for k in range(s):
            for j in range(s):
                back[j] += power * means[k, j]
            scale, power = scale / (1 - x / c[k]), power * (2 * x - 1)
        for i in range(n):
            slopes, miss = -ratio * hint[b, np.uintp(i * s + s - 1)], 0.0
            for j in range(s):
                slopes += ends[0, j] * d[i, b, j]
                miss += back[j] * d[i, b, j] + ends[1, j] * hint[b, np.uintp(i * s + j)]
            size, constant = abs(slopes), abs(miss) * scale
            held = max(min(size, (s + 1) * constant), least * constant)
            jump[i, b] = max(held, size - explained * constant) + 0 * slopes  # a NaN stays one
    return jump


@compiled(BATCH, BATCHES_OUT)
def repeat(u: Array, out: Array) -> None:
    """Copy u into every stage."""
    values, copies = u.reshape(-1), out.reshape(u.size, -1)
    for j in range(copies.shape[1]):
        for i in range(len(values)):
            copies[i, j] = values[i]


@compiled(BATCHES, BATCHES, BATCH, BATCHES_OUT)
def place(base: Array, d: Array, to_rises: Array, y: Array) -> None:
    """Set y = base + d @ to_rises."""
    mix(d, to_rises, y)
    values, start = y.reshape(-1), base.reshape(-1)
    for i in range(len(values)):
        values[i] += start[i]


@compiled(BATCHES_OUT, BATCH, BATCHES, BATCHES_OUT, BATCHES_OUT, BATCH_OUT)
def correct(
    correction: Array, to_rises: Array, base: Array, d: Array, y: Array, change: Array
) -> None:
    """Subtract a correction from d, and move y with it. The correction is overwritten.

    `change` is set to the most that a stage has moved beyond round-off; a NaN makes it infinite.
    """
    increments, new = d.reshape(-1), correction.reshape(-1)
    old, start = y.reshape(-1), base.reshape(-1)
    most = change.reshape(-1)
    if len(to_rises) == 1:  # A is then 1, and one pass over memory does it all
        for i in range(len(old)):
            increments[i] -= new[i]
            value = start[i] + increments[i]
            excess = abs(value - old[i]) - ROUND_OFF * abs(value)
            old[i], most[i] = value, max(excess, 0.0) if excess < np.inf else np.inf
        return
    for i in range(len(new)):
        increments[i] -= new[i]
    mix(d, to_rises, correction)
    for i in range(len(old)):
        value = start[i] + new[i]
        excess = abs(value - old[i]) - ROUND_OFF * abs(value)
        old[i], new[i] = value, excess if excess < np.inf else np.inf
    moved = correction.reshape(change.size, -1)
    for i in range(len(most)):
        top = 0.0
        for j in range(moved.shape[1]):
            top = max(top, moved[i, j])
        most[i] = top


@compiled(BATCHES)
def sum_sizes(x: Array) -> Array:
    """Return the sum of |x| over the stages."""
    total = np.zeros(x.shape[:2])
    sums, values = total.reshape(-1), x.reshape(total.size, -1)
    for i in range(len(sums)):
        for j in range(values.shape[1]):
            sums[i] += abs(values[i, j])
    return total


@compiled(REAL[:], BATCHES, INT, BATCH)
def interpolate(u: Array, d: Array, member: int, weights: Array) -> Array:
    """Return u plus a member's increments under each row of weights."""
    states = np.empty((len(weights), len(u)))
    for k in range(len(weights)):
        for i in range(len(u)):
            rise = 0.0
            for j in range(d.shape[2]):
                rise += weights[k, j] * d[i, member, j]
            states[k, i] = u[i] + rise
    return states


@compiled(BATCHES_OUT, BATCHES_OUT, BATCHES_OUT, VECTOR, VECTOR, VECTOR)
def add_last_miss(
    guess: Array, plain: Array, miss: Array, shares: Array, ratios: Array, c: Array
) -> None:
    """Copy a guess into `plain`, and add a share of the miss of the guess before it.

    `ratios` has each member's step over the one before, and then the same for the last step. The
    miss is rescaled to the new ratio, as the error of an extrapolation would be.
    """
    n, members, s = guess.shape
    scales = np.empty((members, s))
    for b in range(members):
        now, before = ratios[b], ratios[members + b]
        for i in range(s):
            scales[b, i] = now / before
            for k in range(s):
                scales[b, i] *= (1 + now * c[i] - c[k]) / (1 + before * c[i] - c[k])
    width, factors = members * s, scales.reshape(-1)
    values, copies, misses = (
        guess.reshape(n, width),
        plain.reshape(n, width),
        miss.reshape(n, width),
    )
    for i in range(n):
        for j in range(width):
            copies[i, j], misses[i, j] = values[i, j], factors[j] * misses[i, j]
    for b in range(members):
        for i in range(n if shares[b] else 0):
            for j in range(s):
                guess[i, b, j] += shares[b] * miss[i, b, j]


@compiled(BATCHES, BATCHES_OUT, BATCHES, BATCH)
def compare_misses(d: Array, plain: Array, miss: Array, weights: Array) -> Array:
    """Turn a plain guess into its miss. Return its product with the last, and the last's square.

    Only the last stage counts. `weights` may have no rows.
    """
    values, found = plain.reshape(-1), d.reshape(-1)
    for i in range(len(values)):
        values[i] = found[i] - values[i]
    sums = np.zeros((2, d.shape[1]))
    for b in range(d.shape[1]):
        both = square = 0.0
        for i in range(len(d)):
            weight = weights[i, b] if len(weights) else 1.0
            old = weight * miss[i, b, -1]
            both += old * (weight * plain[i, b, -1])
            square += old * old
        sums[0, b], sums[1, b] = both, square
    return sums
