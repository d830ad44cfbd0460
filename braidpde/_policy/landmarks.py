"""Where the periods of a search must end a step, so that none strides over a brief feature.

Near a periodic state the solution is quiet, and its steps grow longer than a pulse. A step that
ends within the pulse samples it. Such a time is a *landmark*, and is treated as a breakpoint.
"""

import numpy as np

from .._base.types import Array, Indices, States, Times

ORDER = 4  # of the differences, in which a smooth forcing all but vanishes
MOST_REMEMBERED = (
    16  # landmarks from earlier periods: the features have since moved away from older ones
)
_STANDS_OUT = 100.0  # times the median difference: those of a smooth signal stay within ten
_ROUND_OFF = 1e-11  # of a signal: the differences of its round-off, with that of a late time
_BUSY = 0.01, 0.25  # a difference, of the range; and the share of samples that may have such a one
_FAINT = 1e-3  # of the largest difference nearby: the flank of a feature that has its landmark
_NEARBY = 64  # shares into which the period is cut for that
_CORNER = 0.02  # of the change of slope at a corner: the misfit of the two lines that meet there
_MOST_CRESTS = 16  # of a signal: one that turns more often is followed by short steps
_SHORT, _DIP = 0.25, 0.03  # of the longest step: one near a feature, and one that has met it
_NEIGHBOURS = 3  # on each side of a turn: a polynomial through them places it to 1% of a step
_BETWEEN = 1001  # times at which that is compared, which are closer still
_APART = 1e-9  # of the period: a shorter step is all round-off


def sharp_places(signal: Array) -> Indices:
    """Return the samples at which a signal changes far more abruptly than it does elsewhere."""
    rough = abs(np.diff(signal, ORDER))
    least = max(_STANDS_OUT * np.median(rough), _ROUND_OFF * abs(signal).max())
    if not rough.max() > least:
        return np.zeros(0, int)
    reach = len(signal) // _NEARBY
    places = _peaks(np.pad(rough, 1)) - 1
    places = places[rough[places] > least]
    nearby = np.array([rough[max(k - reach, 0) : k + reach].max() for k in places])
    places = places[rough[places] >= _FAINT * nearby]
    return places[np.argsort(-rough[places], kind="stable")] + ORDER // 2


def to_the_corners(signal: Array, places: Indices) -> Array:
    """Move places, by parts of a sample, to where two straight pieces meet, as those of a table do.

    A step that ends just beside a corner has an error that its estimate hardly sees.
    """
    reach = ORDER // 2 + 1
    x = np.arange(-reach, reach + 1)
    y = signal[(places[:, None] + x).clip(0, len(signal) - 1)]
    before, after = y[:, 1:2] - y[:, :1], y[:, -1:] - y[:, -2:-1]
    left, right = y[:, :1] + before * (x + reach), y[:, -1:] + after * (x - reach)
    turn = after - before
    corner = (left - right)[:, [reach]] / np.where(turn == 0, np.inf, turn)
    fits = abs(y - np.where(x < corner, left, right)) < _CORNER * abs(turn)
    return places + np.where(fits.all(axis=1) & (abs(corner[:, 0]) < reach), corner[:, 0], 0.0)


def is_resolved(signal: Array) -> bool:
    """Tell whether the samples are dense enough for features to stand out, as fast pulses need."""
    size, share = _BUSY
    is_rough = abs(np.diff(signal, ORDER)) > size * np.ptp(signal)
    return not varies(signal) or bool(is_rough.mean() <= share)


def crests(signal: Array) -> Indices:
    """Return the samples at which a signal turns. A diode or a valve opens there, if at all."""
    if not varies(signal):
        return np.zeros(0, int)
    places = np.append(_peaks(signal, strict=True), _peaks(-signal, strict=True))
    return places[: len(places) * (len(places) <= _MOST_CRESTS)]


def varies(signal: Array) -> bool:
    return bool(np.ptp(signal) > _ROUND_OFF * abs(signal).max())


def features_met(grid: Times, known: Times) -> Times:
    """Return the middle of each brief stretch where the steps were short, unless it has a landmark.

    The short steps with which a period starts show no feature.
    """
    h = np.diff(grid) / np.diff(grid).max()
    edges = np.flatnonzero(np.diff(np.r_[False, h < _SHORT, False])).reshape(-1, 2)
    found = []
    for first, last in edges[edges[:, 0] > 0]:
        dips = first + np.flatnonzero(h[first:last] < _DIP)
        if len(dips) > 1:
            a, b = grid[dips[0]], grid[dips[-1] + 1]
            if not (abs(known - (a + b) / 2) <= (b - a) / 2).any():
                found.append((a + b) / 2)
    return np.array(found)


def turning_times(t: Times, u: States) -> Times:
    """Return when each unknown is largest and least, where it would graze a threshold."""
    found = []
    for values in filter(varies, u.T):
        for k, sign in ((values.argmax(), 1), (values.argmin(), -1)):
            if 0 < k < len(t) - 1:
                near = slice(max(k - _NEIGHBOURS, 0), k + _NEIGHBOURS + 1)
                x, between = t[near] - t[k], np.linspace(t[k - 1], t[k + 1], _BETWEEN)
                reach = abs(x).max()
                fit = np.linalg.lstsq(np.vander(x / reach), values[near] - values[k], rcond=None)[0]
                found.append(between[(sign * np.polyval(fit, (between - t[k]) / reach)).argmax()])
    return np.array(found)


def joined(kept: Times, more: Times, span: tuple[float, float]) -> Times:
    """Add the times that leave room for a step to the ends, to those kept, and to each other."""
    least = max(_APART * (span[1] - span[0]), 1e3 * np.spacing(np.abs(span).max()))
    for t in more:
        if span[0] + least < t < span[1] - least and not (abs(kept - t) <= least).any():
            kept = np.append(kept, t)
    return np.sort(kept)


def _peaks(values: Array, strict: bool = False) -> Indices:
    """A level top counts once. If `strict` it must be no wider than two samples."""
    places = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    if strict:
        return places[values[places] > values[np.minimum(places + 2, len(values) - 1)]]
    return places
