"""The verdict on a round of a linearly convergent iteration, for each member of a batch."""

import numpy as np

from .._base.types import Array
from .collocation import ROUND_OFF
from .compiler import BATCH, BATCH_OUT, BATCHES, FLAG, INDICES_OUT, INT, REAL, VECTOR, compiled

DONE, GOING, SLOW, DIVERGED = range(4)

# A first correction is mostly of parts that converge at once, so the next flatters the rate.
_LEAST_RATE = 0.01
_LEAST_INEXACT_RATE = 0.15  # real shifts do no better for long
_SETTLING = 3  # rounds in which the corrections of real shifts may grow, as their matrix is skew
NOISE = 0.03  # tolerances: corrections that stall below this are round-off in f
_STALLED = 0.5
_FROZEN = 1e-6  # of one stage's residual: it hardly ever moves so little by chance
_NOTABLE = 1e-3  # of the residuals of all stages, for a frozen one to count


@compiled(VECTOR, BATCH_OUT, VECTOR, INT, INT, FLAG, INDICES_OUT)
def judge(
    sizes: Array, history: Array, tolerance: Array, rounds: int, most: int, exact: bool, out: Array
) -> int:
    """Judge corrections of these sizes, and push them onto the two rows of `history`.

    At the rate r, the error left is size r / (1 - r). A member is SLOW if that will not reach
    its tolerance within `most` rounds. A verdict of DONE stays. Returns GOING while any member
    is, and else the worst verdict.
    """
    worst, going = DONE, False
    for b, size in enumerate(sizes):
        if not size < np.inf:
            out[b] = DIVERGED
        elif rounds == 1:
            out[b] = GOING
        elif out[b] != DONE:
            rate = size / history[0, b] if size else 0.0
            least = _LEAST_INEXACT_RATE if not exact else _LEAST_RATE if rounds == 2 else 0.0
            trend = rate if exact or rounds == 2 else np.sqrt(size / history[1, b])
            stalled = rounds > 2 and rate > _STALLED and size <= (NOISE if exact else NOISE / 10)
            if stalled or size * max(rate, least) <= tolerance[b] * (1 - max(rate, least)):
                out[b] = DONE
            elif not exact and rounds <= _SETTLING:
                out[b] = GOING
            elif trend >= 1:
                out[b] = DIVERGED
            elif size * trend ** (most - rounds + 1) > tolerance[b] * (1 - trend) or rounds == most:
                out[b] = SLOW
            else:
                out[b] = GOING
        history[0, b], history[1, b] = size, history[0, b]
        worst, going = max(worst, out[b]), going or out[b] == GOING
    return GOING if going else worst


@compiled(BATCHES, BATCHES, BATCH, BATCHES, REAL, FLAG, BATCH_OUT)
def hidden_errors(
    residual: Array, earlier: Array, change: Array, y: Array, stuck: float, capped: bool, out: Array
) -> bool:
    """Bound the error of each unknown whose residual has moved by less than the share `stuck`.

    By the secant rule, that error is the last change times the residual over its movement. If
    `capped`, it is at most the residual too. It gets the residual's sign. Returns whether any
    unknown is stuck.
    """
    found = False
    for i in range(out.shape[0]):
        for b in range(out.shape[1]):
            size, moved, frozen, most = 0.0, 0.0, -1, 0.0
            for j in range(residual.shape[2]):
                own, movement = abs(residual[i, b, j]), abs(residual[i, b, j] - earlier[i, b, j])
                size, moved = size + own, moved + movement
                if movement < _FROZEN * own and own > most:
                    frozen, most = j, own
            if most > _NOTABLE * size:  # the noise of other stages would hide it
                size, moved = most, abs(residual[i, b, frozen] - earlier[i, b, frozen])
            out[i, b] = 0.0
            if moved < stuck * size:
                step = abs(change[i, b]) + ROUND_OFF * abs(y[i, b, -1])
                error = step * size / moved if moved else np.inf
                out[i, b] = np.copysign(min(error, size) if capped else error, residual[i, b, -1])
                found = True
    return found
