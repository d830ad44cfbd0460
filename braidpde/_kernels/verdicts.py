"""The verdict on an iteration of Newton's method, for each member of a batch."""

import numpy as np

from .._base.types import Array
from .collocation import ROUND_OFF
from .compiler import BATCH, BATCH_OUT, BATCHES, FLAG, INDICES_OUT, INT, REAL, VECTOR, compiled
from .lanes import load_row, total, where

GOING, DONE, SLOW, DIVERGED = range(4)

# A first correction is mostly of parts that converge at once, so the next flatters the rate.
_LEAST_FIRST_RATE = 0.01
_LEAST_SKEW_RATE = 0.15  # real shifts do no better for long
_SETTLING = 3  # iterations in which the corrections of real shifts may grow
_STALLED = 0.5  # a rate that round-off in f may be to blame for
STALLED_NOISE = 16  # times the rounding of the state: corrections that stall below it are noise
_STALLED_SHARE = 0.1  # of the tolerance, below which they do no harm
_FROZEN = 1e-6  # of one stage's residual: it hardly ever moves so little by chance
_NOTABLE = 1e-3  # of the residuals of all stages, for a frozen one to count


@compiled(VECTOR, VECTOR, VECTOR, allocates=False)
def suffices(sizes: Array, rates: Array, tolerance: Array) -> bool:
    """Tell whether first corrections will do for all members. One rate may stand for all."""
    for b, size in enumerate(sizes):
        rate = rates[min(b, len(rates) - 1)]
        if not (size == 0 or size * rate <= tolerance[b] * (1 - rate)):
            return False
    return True


@compiled(VECTOR, VECTOR, VECTOR, VECTOR, VECTOR, REAL, INT, INT, REAL, FLAG, INDICES_OUT)
def judge(
    sizes: Array, last: Array, before: Array, tolerance: Array, noise: Array, stall: float,
    iteration: int, most: int, slowest: float, skew: bool, verdicts: Array,
) -> int:  # fmt: skip
    """Judge a second or later correction by its size and those of the two before it.

    At the rate r, the error left is size r / (1 - r). A member is SLOW if that will not reach its
    tolerance within `most` iterations, or within two more at a rate above `slowest`.
    It is DONE if it stalls at its `noise`, or below `stall`. A verdict of DONE stays.
    Returns GOING while any member is, and else the worst verdict. With `slowest` below 1 a new
    matrix is on offer, so the first trouble ends the iteration for all.
    """
    for b, size in enumerate(sizes):
        if not size < np.inf:
            verdicts[b] = DIVERGED
        elif verdicts[b] != DONE:
            rate = size / last[b] if size else 0.0
            least = _LEAST_SKEW_RATE if skew else _LEAST_FIRST_RATE if iteration == 2 else 0.0
            believed = max(rate, least)
            # The corrections of real shifts alternate between faster and slower.
            trend = np.sqrt(size / before[b]) if skew and iteration > 2 else rate
            at_the_end = size * trend ** (most - iteration + 1)
            crawls = trend > slowest and size * trend**3 > tolerance[b] * (1 - trend)
            harmless = max(stall, STALLED_NOISE * noise[b], _STALLED_SHARE * tolerance[b])
            stalled = rate > _STALLED and size <= harmless
            if stalled or size * believed <= tolerance[b] * (1 - believed):
                verdicts[b] = DONE
            elif skew and iteration <= _SETTLING:
                verdicts[b] = GOING
            elif trend >= 1:
                verdicts[b] = DIVERGED
            elif at_the_end > tolerance[b] * (1 - trend) or iteration == most or crawls:
                verdicts[b] = SLOW
            else:
                verdicts[b] = GOING
    hurried = slowest < 1 and verdicts.max() > DONE
    return GOING if verdicts.min() == GOING and not hurried else verdicts.max()


@compiled(VECTOR, VECTOR, VECTOR, REAL, REAL)
def rates_of(first: Array, second: Array, noise: Array, least: float, most: float) -> Array:
    """Return the rates that two corrections show, within bounds."""
    rates = np.empty(len(first))
    for b in range(len(rates)):
        # A correction at round-off comes out as zero, which is no rate to go by.
        rate = max(second[b], noise[b] / 8) / first[b]
        rates[b] = max(rate, least) if rate < most else most
    return rates


@compiled(VECTOR, REAL)
def at_most(sizes: Array, bound: float) -> bool:
    """As (sizes <= bound).all(), which takes ten times as long on a few members."""
    return bool((sizes <= bound).all())


@compiled(BATCHES, BATCHES, BATCH, BATCHES, REAL, FLAG, BATCH_OUT, allocates=False)
def hidden_errors(
    residual: Array, earlier: Array, change: Array, y: Array, stuck: float, capped: bool, out: Array
) -> bool:
    """Bound the error of each unknown whose residual has moved by less than the share `stuck`.

    By the secant rule, that error is the last change times the residual over its movement. If
    `capped`, it is at most the residual too. It gets the residual's sign. Returns whether any
    unknown is stuck.
    """
    found = False
    _, members, s = residual.shape
    for i in range(out.shape[0]):
        for b in range(members):
            out[i, b] = 0.0
            if s > 1:  # nearly all unknowns pass this quick test
                row = load_row(residual, (i * members + b) * s, s)
                moves = abs(row - load_row(earlier, (i * members + b) * s, s))
                held = where(moves < _FROZEN * abs(row), np.inf, stuck * abs(row))
                if total(moves - held) >= 0:
                    continue
            size, moved, frozen, most = 0.0, 0.0, -1, 0.0
            for j in range(residual.shape[2]):
                own, movement = abs(residual[i, b, j]), abs(residual[i, b, j] - earlier[i, b, j])
                size, moved = size + own, moved + movement
                if movement < _FROZEN * own and own > most:
                    frozen, most = j, own
            if most > _NOTABLE * size:  # the noise of other stages would hide it
                size, moved = most, abs(residual[i, b, frozen] - earlier[i, b, frozen])
            if moved < stuck * size:
                step = abs(change[i, b]) + ROUND_OFF * abs(y[i, b, -1])
                error = step * size / moved if moved else np.inf
                out[i, b] = np.copysign(min(error, size) if capped else error, residual[i, b, -1])
                found = True
    return found
