"""What samples of an event function over a piece of a step tell of its zeros there.

The samples lie at 5 or 9 Chebyshev points, ends included, in rows. Each column is one function.
The last Chebyshev coefficients, the tail, measure what the samples fail to resolve.
The points are uneven, so that no period hides between them.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from .._base.types import Array, Mask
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
