"""The arithmetic of Runge-Kutta stages."""

import numpy as np

from .._base.types import Array
from .compiler import (
    BATCH,
    BATCH_OUT,
    BATCHES,
    INT,
    REAL,
    VECTOR,
    VECTOR_OUT,
    compiled,
    shared,
)
from .lanes import ROW, address, load_row, raveled, spread_row, store_row


@shared
def place_times(t0: float, t1: float, c: Array, times: Array) -> None:
    """Put the stage times just inside a step, so that a jump at its end stays out."""
    first, last = np.nextafter(t0, t1), np.nextafter(t1, t0)
    for i in range(len(c)):
        times[i] = min(max(t0 + c[i] * (t1 - t0), first), last)


@compiled(REAL[:], REAL[:], VECTOR)
def stage_times(t0: Array, t1: Array, c: Array) -> Array:
    """Return those of a batch, with a row for each stage."""
    times = np.empty((len(c), len(t0)))
    for b in range(len(t0)):
        place_times(t0[b], t1[b], c, times[:, b])
    return times


@compiled(BATCHES, VECTOR, VECTOR)
def _in_threes(terms: Array, a: Array, p: Array) -> tuple[Array, Array, Array]:
    """Return the indices and weights of the terms that count, in rows of three.

    Rows are filled up with weights of zero. Other terms may hold NaN, so they are never read.
    """
    used = [k for k in range(len(terms)) if a[k] != 0 or p[k] != 0]
    index = np.full(max(1, -(-len(used) // 3)) * 3, used[0] if used else 0)
    weights = np.zeros((2, len(index)))
    for i, k in enumerate(used):
        index[i], weights[0, i], weights[1, i] = k, a[k], p[k]
    return index.reshape(-1, 3), weights[0].reshape(-1, 3), weights[1].reshape(-1, 3)


@compiled(BATCHES, VECTOR, BATCH_OUT)
def combine(terms: Array, weights: Array, out: Array) -> None:
    """Set out = weights . terms, taking three terms in each pass over memory."""
    index, a, _ = _in_threes(terms[: len(weights)], weights, weights)
    flat, total = terms.reshape(len(terms), -1), raveled(out)
    for row in range(len(index)):
        x0, x1, x2 = flat[index[row, 0]], flat[index[row, 1]], flat[index[row, 2]]
        a0, a1, a2 = a[row]
        for j in range(len(total)):
            total[j] = (total[j] if row else 0.0) + a0 * x0[j] + a1 * x1[j] + a2 * x2[j]


@compiled(BATCH, BATCHES, VECTOR, VECTOR, BATCH_OUT, BATCH_OUT, BATCH_OUT)
def begin_stage(u: Array, terms: Array, a: Array, p: Array, z: Array, d: Array, y: Array) -> None:
    """Set z = u + a . terms, d = p . terms and y = z + d, as `combine` would."""
    index, aa, pp = _in_threes(terms, a, p)
    flat = terms.reshape(len(terms), -1)
    us, zs, ds, ys = raveled(u), raveled(z), raveled(d), raveled(y)
    for row in range(len(index)):
        x0, x1, x2 = flat[index[row, 0]], flat[index[row, 1]], flat[index[row, 2]]
        (a0, a1, a2), (p0, p1, p2), last = aa[row], pp[row], row == len(index) - 1
        for j in range(len(us)):
            known = (zs[j] if row else 0.0) + a0 * x0[j] + a1 * x1[j] + a2 * x2[j]
            guess = (ds[j] if row else 0.0) + p0 * x0[j] + p1 * x1[j] + p2 * x2[j]
            if last:  # u comes last, so that the sum is rounded to its size only once
                known += us[j]
                ys[j] = known + guess
            zs[j], ds[j] = known, guess


@compiled(VECTOR, VECTOR, VECTOR_OUT)
def mismatch(new: Array, old: Array, out: Array) -> float:
    """Set out = |new / old - 1|, and return the largest."""
    for b in range(len(new)):
        out[b] = abs(new[b] / old[b] - 1)
    return out.max()


@compiled(BATCH, REAL, VECTOR, BATCHES, BATCH_OUT, allocates=False)
def add_slopes(u: Array, h: float, weights: Array, k: Array, out: Array) -> None:
    """Set out = u + h (weights . k) in one pass. A u with no entries is zero.

    Slopes with no weight may hold anything, so they are never read.
    """
    size = out.size
    whole = size - size % (4 * ROW)
    for j in range(0, whole, 4 * ROW):
        a = b = c = d = spread_row(0.0)
        for i in range(len(weights)):
            weight, slope = weights[i], address(k, i * size + j)
            if weight:
                a, b = a + weight * load_row(slope, 0, ROW), b + weight * load_row(slope, ROW, ROW)
                c += weight * load_row(slope, 2 * ROW, ROW)
                d += weight * load_row(slope, 3 * ROW, ROW)
        for m, total in enumerate((a * h, b * h, c * h, d * h)):
            there = j + m * ROW
            store_row(out, there, ROW, total + load_row(u, there, ROW) if u.size else total)
    for j in range(whole, size, ROW):
        total = spread_row(0.0)
        for i in range(len(weights)):
            if weights[i]:
                total += weights[i] * load_row(k, i * size + j, size - j)
        total *= h
        store_row(out, j, size - j, total + load_row(u, j, size - j) if u.size else total)


@compiled(BATCH, VECTOR, VECTOR, BATCHES)
def stage_value(u: Array, h: Array, weights: Array, k: Array) -> Array:
    """Return u + h (weights . k), with a step size for each member."""
    y = np.empty(k.shape[1:])
    if len(h) == 1:
        add_slopes(u, h[0], weights, k, y)
        return y
    add_slopes(u[:0], 1.0, weights, k, y)
    for i in range(len(y)):
        for b in range(len(h)):
            y[i, b] = y[i, b] * h[b] + u[i, b] if len(u) else y[i, b] * h[b]
    return y


@compiled(VECTOR, VECTOR, BATCHES)
def weighted_sum(h: Array, weights: Array, k: Array) -> Array:
    """Return h (weights . k)."""
    return stage_value(k[0, :0], h, weights, k)


@compiled(VECTOR, BATCH, BATCHES, REAL[:, :], BATCH_OUT, BATCH_OUT, allocates=False)
def bend(h: Array, curvatures: Array, k: Array, before: Array, jump: Array, at_end: Array) -> None:
    """Find the jump of h^2 p'' at a step's start, and p'' at its end.

    `before` is p'' at the end of the step before. If it has no rows, the jump is zero.
    """
    add_slopes(k[0, :0], 1.0, curvatures[0], k, jump)
    add_slopes(k[0, :0], 1.0, curvatures[1], k, at_end)
    for i in range(len(jump)):
        for b in range(len(h)):
            jump[i, b] = h[b] * (jump[i, b] - h[b] * before[i, b]) if len(before) else 0.0
            at_end[i, b] /= h[b]


@compiled(INT, BATCH, VECTOR, BATCH, BATCHES, BATCH_OUT)
def place_stage(i: int, u: Array, h: Array, a: Array, k: Array, y: Array) -> None:
    """As `stage_value` with row i of a, for one member, into y[i]."""
    y[i] = 0.0
    for j in range(i):
        for m in range(len(u) if a[i, j] else 0):
            y[i, m] += a[i, j] * k[j, m, 0]
    for m in range(len(u)):
        y[i, m] = y[i, m] * h[0] + u[m, 0]


@compiled(BATCH, VECTOR, BATCHES, VECTOR, BATCH)
def dense_values(u: Array, h: Array, k: Array, shares: Array, polynomials: Array) -> Array:
    """Return one member's states, as rows, at some shares x of its step.

    The weights on k are x (P[0] + (1 - x) (P[1] + x (P[2] + (1 - x) (...)))), with P the rows of
    `polynomials`.
    """
    states, weights = np.empty((len(shares), len(u))), np.empty(len(k))
    for i, x in enumerate(shares):
        weights[:] = 0.0
        for power in range(len(polynomials) - 1, -1, -1):
            for j in range(len(k)):
                weights[j] = (weights[j] + polynomials[power, j]) * (1 - x if power % 2 else x)
        y = stage_value(u, h, weights, k)
        for j in range(len(u)):
            states[i, j] = y[j, 0]
    return states
