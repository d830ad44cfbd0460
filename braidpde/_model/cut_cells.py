"""Measure the part of each cell that lies where a function is positive.

A cell is split into equal parts along each axis, in which the function counts as linear. The wall
in a part then follows from its open faces, by the divergence theorem.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array

Level = Callable[..., Array]
_PARTS = 4  # along each axis. A corner of the wall is cut off within one of them


class Cuts(NamedTuple):
    """Each array has a last axis for the cells, and some a first one for the grid's axes."""

    fraction: Array  # of the volume
    lower: Array  # the open share of each lower face: its aperture
    upper: Array
    area: Array  # of the wall
    normal: Array  # the mean of its outward unit normal, which is short where it bends
    centre: Array  # of the wall
    is_cut: Array
    off_centre: Array  # for each upper face, the middle of its open part from that of the cell


def cuts_of(level: Level, lower: Array, upper: Array, weight: Callable[[Array], Array]) -> Cuts:
    """Measure cells with these corners. `weight` is the geometry's, from the first coordinate."""
    axes = len(lower)
    within = tuple(range(axes))
    shares = np.ix_(*[np.linspace(0, 1, _PARTS + 1)] * axes)
    x = [
        a * (1 - s[..., None]) + b * s[..., None]
        for a, b, s in zip(lower, upper, shares, strict=True)
    ]
    values = level(*x)
    widths = (upper - lower) / _PARTS
    middles = [_mean(each, i) for i, each in enumerate(x)]
    weights = weight(middles[0]) * np.ones(_mean(values, *within).shape)

    others = [[k for k in within if k != i] for i in within]
    open_ = [_positive_share(values, each) for each in others]
    rises = [_mean(np.diff(values, axis=i), *each) for i, each in enumerate(others)]
    steepness = sum(rise**2 for rise in rises) + 1e-300
    # From the middle of a part to its wall, in its widths:
    offsets = [(-_mean(values, *within) * rise / steepness).clip(-0.5, 0.5) for rise in rises]
    closing = [-np.diff(each, axis=i) for i, each in enumerate(open_)]
    fraction = sum(_mean(open_[i], i) + closing[i] * offsets[i] for i in within) / axes

    def mean_of(shares: Array, weights: Array) -> Array:
        return (shares * weights).sum(axis=within) / weights.sum(axis=within)

    def aperture(i: int, end: int) -> Array:
        return mean_of(open_[i].take([end], i), weights.take([end], i))

    def centre_of_face(i: int, j: int) -> Array:
        """A part that is only partly open is so on the side to which the function rises."""
        share = open_[i].take([-1], i)
        if i == j:
            return upper[i]
        slopes = {
            k: _mean(np.diff(values, axis=k), *set(others[i]) - {k}).take([-1], i)
            for k in others[i]
        }
        towards = slopes[j] / np.sqrt(sum(each**2 for each in slopes.values()) + 1e-300)
        return mean_of(middles[j] + (1 - share) / 2 * towards * widths[j], share + 1e-300)

    places = [middles[i] + offsets[i] * widths[i] for i in within]
    vectors = [closing[i] * widths.prod(axis=0) / widths[i] * weight(places[0]) for i in within]
    areas = np.sqrt(sum(vector**2 for vector in vectors))
    area = areas.sum(axis=within)
    return Cuts(
        fraction=mean_of(np.clip(fraction, 0, 1), weights),
        lower=np.array([aperture(i, 0) for i in within]),
        upper=np.array([aperture(i, -1) for i in within]),
        area=area,
        normal=np.array([vector.sum(axis=within) for vector in vectors]) / (area + 1e-300),
        centre=np.array([mean_of(place, areas + 1e-300) for place in places]),
        is_cut=(values > 0).any(axis=within) & (values <= 0).any(axis=within),
        off_centre=np.array([[centre_of_face(i, j) for j in within] for i in within])
        - (lower + upper) / 2,
    )


def _mean(values: Array, *axes: int) -> Array:
    """Average each two neighbours along some axes."""
    for axis in axes:
        values = (_ends(values, axis)[0] + _ends(values, axis)[1]) / 2
    return values


def _ends(values: Array, axis: int) -> tuple[Array, Array]:
    before = (slice(None),) * axis
    return values[(*before, slice(-1))], values[(*before, slice(1, None))]


def _positive_share(values: Array, axes: Sequence[int]) -> Array:
    """Return that of each point, segment or rectangle between the samples along these axes."""
    if not axes:
        return 1.0 * (values > 0)
    if len(axes) == 1:
        a, b = _ends(values, axes[0])
        return (a.clip(0) + b.clip(0)) / (abs(a) + abs(b) + 1e-300)
    (a, b), (d, c) = (_ends(each, axes[1]) for each in _ends(values, axes[0]))
    middle = (a + b + c + d) / 4
    return np.mean(
        [_of_triangle(p, q, middle) for p, q in ((a, b), (b, c), (c, d), (d, a))], axis=0
    )


def _of_triangle(*corners: Array) -> Array:
    low, middle, high = np.sort(corners, axis=0)
    with np.errstate(all="ignore"):
        one = high / (high - middle) * high / (high - low)
        two = 1 - low / (middle - low) * low / (high - low)
    return np.select([high <= 0, middle <= 0, low <= 0], [0.0, one, two], 1.0)
