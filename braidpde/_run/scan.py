"""Find all the crossings within one step.

The step is halved until, on each piece, every function either keeps clear of zero or is monotone.
The ends of the pieces then show every crossing, and bracket it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Indices, Mask, States, Times
from .._policy import tuning
from .._policy.crossings import FEW, MANY, Shape, counts, is_clear, least_excursion
from .._space.norm import EPS
from .gauge import Gauge

Path = Callable[[Times], States]  # the solution within a step
_RESOLVABLE = 64  # ulps of time, on which the samples of a piece are still distinct


class Crossing(NamedTuple):
    t: float
    event: int  # -1 marks a state on which an event function may have raised
    u: Array
    side: float = 0.0  # the sign from which the event has come, if it was not at zero
    after: Array | None = None  # the state from which the run went on, if this has reset it
    turn: int = 0  # of its reset, among those of the events that have crossed together


class _Piece(NamedTuple):
    a: float
    b: float
    events: Indices  # that are still in doubt
    ends: Array  # their values at a and at b, in two rows


class _Bracket(NamedTuple):
    event: int
    t: Times
    values: Array


class Scan:
    """A search along the `path` of one step.

    `erratic` holds the events that no number of samples resolves, and gets any new ones. Of these,
    only the signs at the ends of the step count.
    """

    def __init__(self, gauge: Gauge, path: Path, erratic: set[int]) -> None:
        self._gauge = gauge
        self._path = path
        self._erratic = erratic
        self._trails: dict[int, list[float]] = {}  # by event, its values at the ends of its pieces

    def crossings(self, a: float, b: float, ends: Array, at_start: bool) -> list[Crossing]:
        """Search from a to b, given the values at both `ends`, and whether the run starts at a."""
        whole = _Piece(a, b, np.arange(ends.shape[1]), ends)
        start = a if at_start else math.nan
        while (brackets := self._brackets(whole, start)) is None:
            pass  # another event has proved erratic
        return [crossing for each in brackets if (crossing := self._locate(each, b - a))]

    def was_shallow(self, t: float, u: Array) -> bool:
        """Tell whether an event has crossed and come back by so little that the path may be wrong.

        The state u at the time t sets the scale.
        """
        heights = {i: least_excursion(np.array(trail)) for i, trail in self._trails.items()}
        events = [i for i, height in heights.items() if height < np.inf]
        if not events:
            return False
        noise = self._gauge.noise(t, u, np.array(events))
        return bool(([heights[i] for i in events] <= tuning.EVENT_SHALLOW * noise).any())

    def _brackets(self, whole: _Piece, start: float) -> list[_Bracket] | None:
        brackets: list[_Bracket] = []
        pieces = [whole]
        visits = np.zeros(len(whole.events), int)
        self._trails = {}
        while pieces:
            piece = pieces.pop()
            t, values, doubtful = self._examine(piece, whole, piece.a == start)
            before, after = piece.ends
            wanted = counts(before, after, self._gauge.directions[piece.events], piece.a == start)
            for j in np.flatnonzero(wanted & ~doubtful).tolist():
                brackets.append(_Bracket(int(piece.events[j]), t, values[:, j]))
            if piece is not whole:
                for i, value in zip(piece.events[~doubtful], values[-1, ~doubtful], strict=True):
                    self._trails.setdefault(int(i), [whole.ends[0, i]]).append(value)
            if doubtful.any():
                events = piece.events[doubtful]
                visits[events] += 2
                if (endless := visits[events] > tuning.EVENT_MOST_PIECES).any():
                    self._erratic.update(events[endless].tolist())
                    return None
                half = len(t) // 2
                pieces.append(_Piece(t[half], piece.b, events, values[half::half, doubtful]))
                pieces.append(_Piece(piece.a, t[half], events, values[: half + 1 : half, doubtful]))
        return brackets

    def _examine(self, piece: _Piece, whole: _Piece, first: bool) -> tuple[Times, Array, Array]:
        """Return times, a column of values for each event (NaN if not needed), and the doubts."""
        a, b, events, ends = piece
        t = a + (b - a) * MANY
        t[-1] = b
        values = np.full((len(t), len(events)), np.nan)
        values[:: len(t) - 1] = ends
        doubtful = np.full(len(events), b - a > _RESOLVABLE * math.ulp(max(abs(a), abs(b))))
        if self._erratic:
            doubtful &= ~np.isin(events, list(self._erratic))
        # A step has few samples first. Its parts have many, as a fast wave gives them many chances.
        stages = [(slice(2, -1, 2), FEW), (slice(1, -1, 2), MANY)]
        for new, nodes in stages if piece is whole else [(slice(1, -1), MANY)]:
            if not len(which := np.flatnonzero(doubtful)):
                break
            states = self._path(t[new])
            values[new, which] = self._gauge.values(t[new], states, events[which])
            samples = values[:: 2 if nodes is FEW else 1, which]
            # A step that stays within noise of zero has no pairs to trust. But a bounce may be low.
            faint = piece is whole and not first
            doubtful[which] = self._doubts(samples, events[which], t[new][0], states[0], faint)
        share = (b - a) / (whole.b - whole.a)
        if share < tuning.EVENT_NARROWEST:  # only the edge of a region of NaN is followed further
            doubtful &= np.isnan(ends).any(axis=0) & (share > EPS)
        return t, values, doubtful

    def _doubts(self, samples: Array, events: Indices, t: float, u: Array, faint: bool) -> Mask:
        """Tell which events the samples leave in doubt, with the noise at the state u.

        With `faint`, none does that is within its noise throughout.
        """
        unclear = ~is_clear(samples)
        if not unclear.any():
            return unclear
        shape = Shape.of(samples)
        unclear &= ~shape.is_simple()
        if (asks := unclear & (faint | shape.is_simple(np.inf))).any():
            noise = np.zeros(len(events))
            noise[asks] = self._gauge.noise(t, u, events[asks])
            unclear &= ~shape.is_simple(noise) & ~(faint & (abs(samples) <= noise).all(axis=0))
        return unclear

    def _locate(self, bracket: _Bracket, h: float) -> Crossing | None:
        """Return the zero between the samples at which the sign changes, unless NaN lies there."""
        from scipy.optimize import brentq

        event, t, values = bracket
        known = {x: g for x, g in zip(t.tolist(), values.tolist(), strict=True) if g == g}
        times = list(known)
        sign = math.copysign(1.0, values[0])
        k = next(k for k, x in enumerate(times) if known[x] * sign <= 0)
        states: dict[float, Array] = {}

        def value(x: float) -> float:
            if x not in known:
                states[x] = self._path(np.array((x,)))[0]
                known[x] = self._gauge.value(event, x, states[x])
            return known[x] if known[x] == known[x] else 0.0  # which ends the search

        x = times[k]
        if known[x]:
            x = brentq(value, times[k - 1], x, xtol=EPS * h, rtol=4 * EPS, maxiter=200, disp=False)
        if math.isnan(known[x]):
            return None
        u = states[x] if x in states else self._path(np.array((x,)))[0]
        return Crossing(x, event, u, sign if values[0] else 0.0)
