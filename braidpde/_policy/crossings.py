"""What samples of an event function over a piece of a step tell of its zeros there.

The samples lie at 5 or 9 Chebyshev points, ends included, in rows. Each column is one function.
The last Chebyshev coefficients, the tail, measure what the samples fail to resolve.
The points are uneven, so that no period hides between them.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from .._base.types import Array, Mask, Times
from . import tuning

MANY = (1 - np.cos(np.pi * np.arange(9) / 8)) / 2  # as shares of the piece
FEW = MANY[::2]


def _measures(nodes: Array) -> tuple[Array, Array, Array]:
    """Return matrices that give the tail, the slopes, and the margin for being clear of zero."""
    same = np.eye(len(nodes))
    coefficients = np.linalg.inv(chebvander(2 * nodes - 1, len(nodes) - 1))
    tail = coefficients[3 * (len(nodes) - 1) // 4 :]
    slopes = np.diff(same, axis=0) / np.diff(nodes)[:, None]
    bends = same - np.outer(1 - nodes, same[0]) - np.outer(nodes, same[-1])  # off the chord
    mean_bend = bends[1:-1] / (len(nodes) - 2)
    return tail, slopes, np.vstack([tuning.EVENT_TAILS * tail, tuning.EVENT_BENDS * mean_bend])


_MEASURES = {len(nodes): _measures(nodes) for nodes in (FEW, MANY)}


class Shape(NamedTuple):
    """Of each function over a piece. Where some samples are NaN, so are these."""

    tail: Array
    spread: Array  # between the largest sample and the smallest
    slope: Array  # the least, for the whole piece; 0 unless the function rises or falls steadily
    turns: Array  # how often the samples stop rising or falling: at most once at a kink

    @classmethod
    def of(cls, values: Array) -> "Shape":
        tail, slopes = (matrix @ values for matrix in _MEASURES[len(values)][:2])
        least = np.maximum(slopes.min(axis=0), -slopes.max(axis=0))
        steady = least >= tuning.EVENT_STEADY * abs(slopes).max(axis=0)
        turns = (np.sign(slopes[1:]) * slopes[:-1] <= 0).sum(axis=0)
        return cls(abs(tail).sum(axis=0), np.ptp(values, axis=0), least * steady, turns)

    def is_simple(self, noise: Array | float = 0.0) -> Mask:
        """Tell where the ends show all the crossings that are more than `noise` in the function."""
        ripple = np.maximum(tuning.EVENT_RIPPLE * self.slope, noise)
        monotone = (self.tail <= ripple) & (tuning.EVENT_ROUGH * self.slope >= self.tail)
        jagged = (self.tail >= tuning.EVENT_ROUGH * self.spread) & (self.turns > 1)
        return monotone | (jagged & (self.spread <= noise))


def is_clear(values: Array) -> Mask:
    """Tell which functions surely keep their sign, or are zero or NaN throughout."""
    margin = abs(_MEASURES[len(values)][2] @ values).sum(axis=0)
    clear = (values * np.sign(values[0]) > margin).all(axis=0)
    return clear if clear.all() else clear | ~values.any(axis=0) | np.isnan(values).all(axis=0)


def differ(before: Array, after: Array) -> Mask:
    """Tell where values have other signs. Zero is a sign of its own, and so is NaN."""
    return np.fmin(np.sign(before), 2.0) != np.fmin(np.sign(after), 2.0)  # fmin turns NaN into 2


def counts(before: Array, after: Array, direction: Array, at_start: bool) -> Mask:
    """Tell which changes of value are crossings in the `direction` that is wanted.

    Reaching zero is one, so leaving it is none, except at the start of a run, as in SciPy.
    """
    rise = np.sign(after) - np.sign(before)
    return (abs(rise) > 0) & (direction * rise >= 0) & ((before != 0) | at_start)


def least_excursion(values: Array) -> float:
    """Return the least height of the runs of one sign that lie between two others, if any do."""
    starts = np.flatnonzero(differ(values[:-1], values[1:])) + 1
    if len(starts) < 2:
        return np.inf
    return float(np.fmin.reduce(np.maximum.reduceat(abs(values), starts)[:-1], initial=np.inf))


def at_once(t: float, h: float) -> float:
    """Return how near to t, in a step of length h, another time must be to count as the same."""
    return tuning.RESET_AT_ONCE * math.ulp(max(abs(t), h))


def snapped(t: float, h: float, times: Times) -> float:
    """Return the last of some sorted times that differs from t by round-off, or else t."""
    reach = at_once(t, h)
    i = int(times.searchsorted(t + reach, side="right")) - 1
    return float(times[i]) if i >= 0 and times[i] >= t - reach else t


def probe_lengths(t: float, h: float, end: float) -> Iterator[float]:
    """Yield ever longer side steps from t, of which twice the longest fits a step and the span."""
    length = tuning.RESET_FIRST_PROBE * math.ulp(max(abs(t), h))
    longest = min(max(h, tuning.RESET_CLOSEST * math.ulp(t)), end - t) / 2
    while length <= longest:
        yield length
        length *= tuning.RESET_PROBE_GROWTH


def leaves_from_rest(first: float, second: float) -> bool:
    """Tell from an event's values, at one and two lengths from its zero, if it had no speed."""
    return second / first > tuning.RESET_FROM_REST


def pile_up(times: Sequence[float], start: float) -> bool:
    """Tell whether an event's last two resets are too close for a third to be told from them."""
    if len(times) < 2:
        return False
    scale = max(abs(times[-1]), times[-1] - start)
    return times[-1] - times[-2] <= tuning.RESET_CLOSEST * math.ulp(scale)


def are_endless(times: Sequence[float], end: float, steps_left: float) -> bool:
    """Tell whether an event's resets, of which each takes a step, would use up those left."""
    if len(times) <= tuning.RESET_CROWD:
        return False
    gap = (times[-1] - times[-1 - tuning.RESET_CROWD]) / tuning.RESET_CROWD
    return end - times[-1] > gap * steps_left


def reset_horizon(resets: Sequence[float], start: float, t: float) -> float:
    """Return how far from the time t it is worth working ahead, as a reset discards the rest.

    That is a little beyond where the next is due. If it stays out, the reach doubles.
    """
    gap = np.diff([start, *resets[-1 - tuning.RESET_GAPS :]])[-tuning.RESET_GAPS :].max(initial=0)
    if not gap:
        return math.inf
    since = t - resets[-1]
    return float(t + max(tuning.RESET_OVERSHOOT * gap - since, since))


def is_beside_a_jump(times: Times, better: Times, worse: Times) -> bool:
    """Tell whether two solves leave it open on which side of a reset some output time lies.

    `better` and `worse` are their times of one event's resets. Both have reached all `times`.
    """
    count = min(len(better), len(worse))
    unmatched = np.append(better[count:], worse[count:])[:1]
    if (unmatched <= times.max(initial=-np.inf)).any():
        return True
    gaps = abs(better[:count] - worse[:count])
    jumps = np.append(better[:count], unmatched)  # which the other may have just after its end
    blurs = tuning.RESET_BLUR * np.append(gaps, gaps.max(initial=0.0))[: len(jumps)]
    return bool((times.searchsorted(jumps - blurs) < times.searchsorted(jumps + blurs)).any())
