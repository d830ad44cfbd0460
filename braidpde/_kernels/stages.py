"""The arithmetic of Runge-Kutta stages, and of Newton's method on them."""

import numpy as np

from .._types import Array
from .compiler import (
    BATCH,
    BATCH_OUT,
    BATCHES,
    FLAGS_OUT,
    INT,
    REAL,
    VECTOR,
    VECTOR_OUT,
    compiled,
)

_BLOCK = 512  # values that stay in the nearest cache


@compiled(REAL[:], REAL[:], VECTOR)
def stage_times(t0: Array, t1: Array, c: Array) -> Array:
    """Return the stage times, just inside each step, so that a jump at its end stays out."""
    times = np.empty((len(c), len(t0)))
    for b in range(len(t0)):
        first, last = np.nextafter(t0[b], t1[b]), np.nextafter(t1[b], t0[b])
        for i in range(len(c)):
            times[i, b] = min(max(t0[b] + c[i] * (t1[b] - t0[b]), first), last)
    return times


@compiled(BATCHES, VECTOR, INT, VECTOR_OUT)
def _combine_block(terms: Array, weights: Array, first: int, out: Array) -> None:
    started = False
    for k in range(len(weights)):
        x, weight = terms[k].reshape(-1)[first:], weights[k]
        if weight != 0 and started:
            for j in range(len(out)):
                out[j] += weight * x[j]
        elif weight != 0:
            started = True
            for j in range(len(out)):
                out[j] = weight * x[j]
    if not started:
        out[:] = 0.0


@compiled(BATCHES, VECTOR, BATCH_OUT)
def combine(terms: Array, weights: Array, out: Array) -> None:
    """Set out = weights . terms, reading no term whose weight is zero."""
    flat = out.reshape(-1)
    for first in range(0, len(flat), _BLOCK):
        _combine_block(terms, weights, first, flat[first : first + _BLOCK])


@compiled(BATCH, BATCHES, VECTOR, VECTOR, BATCH_OUT, BATCH_OUT, BATCH_OUT)
def begin_stage(u: Array, terms: Array, a: Array, p: Array, z: Array, d: Array, y: Array) -> None:
    """Set z = u + a . terms, d = p . terms and y = z + d."""
    us, zs, ds, ys = u.reshape(-1), z.reshape(-1), d.reshape(-1), y.reshape(-1)
    for first in range(0, len(us), _BLOCK):
        part = slice(first, first + _BLOCK)
        ub, zb, db, yb = us[part], zs[part], ds[part], ys[part]
        _combine_block(terms, a, first, zb)
        _combine_block(terms, p, first, db)
        for j in range(len(ub)):
            zb[j] += ub[j]
            yb[j] = zb[j] + db[j]


@compiled(BATCH, BATCH, BATCH_OUT, BATCH_OUT)
def newton_update(correction: Array, z: Array, d: Array, y: Array) -> None:
    """Subtract a correction from d, and set y = z + d."""
    cs, zs, ds, ys = correction.reshape(-1), z.reshape(-1), d.reshape(-1), y.reshape(-1)
    for j in range(len(ds)):
        ds[j] -= cs[j]
        ys[j] = zs[j] + ds[j]


@compiled(VECTOR, VECTOR, VECTOR, VECTOR, VECTOR, REAL, FLAGS_OUT)
def judge(
    size: Array,
    previous: Array,
    tolerance: Array,
    noise: Array,
    rate: Array,
    least: float,
    done: Array,
) -> float:
    """Mark the members whose iteration is done, given the sizes of its last two corrections.

    After a first correction, `previous` is zero and a `rate` from elsewhere stands in. No rate
    below `least` is believed. Returns -1 if all are done, and else the worst rate of the others.
    """
    worst = -1.0
    for b in range(len(size)):
        s, first = size[b], previous[b] == 0
        ratio = max(rate[b] if first else s / previous[b], least)
        # The corrections to come form a geometric series.
        done[b] |= s <= noise[b] or s * ratio <= tolerance[b] * (1 - ratio)
        if not done[b]:
            worst = max(worst, np.inf if not s < np.inf else 0.0 if first else s / previous[b])
    return worst


@compiled(VECTOR, VECTOR, VECTOR_OUT)
def mismatch(new: Array, old: Array, out: Array) -> float:
    """Set out = |new / old - 1|, and return the largest."""
    for b in range(len(new)):
        out[b] = abs(new[b] / old[b] - 1)
    return out.max()
