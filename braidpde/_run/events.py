"""Find where event functions cross zero.

The sign of an event at a grid point is that for the state from which the next step starts. So no
crossing is lost or doubled where two ranks, or two windows, meet.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, States, Times
from .._space.norm import EPS, Norm
from .._stepping.known import Known
from .._stepping.protocol import Stepper
from .._systems.state import State
from .front import Stretch


class Crossing(NamedTuple):
    t: float
    event: int  # -1 marks a state on which an event function raised
    u: Array


class Events:
    """The events of a problem, and their `crossings` so far, in order and alike on all ranks."""

    def __init__(self, state: State, norm: Norm, side: Callable[[], Stepper]) -> None:
        assert state.events is not None
        self._state, self._events, self._norm, self._side = state, state.events, norm, side
        self.crossings: list[Crossing] = []
        self.any_terminal = any(event.terminal for event in self._events)

    def signs(self, t: Times, u: States) -> Array:
        """Return a row of signs for each state. Where a function raises they are NaN.

        The state may be a guess, or lie beyond a terminal event, so that is no error yet.
        """
        try:
            return np.sign(np.nan_to_num(self._values(t, u)))
        except Exception as error:
            if isinstance(error, InputError) or self._state.comm.size > 1:
                raise
        if len(t) == 1:
            return np.full((1, len(self._events)), np.nan)
        return np.vstack([self.signs(t[[b]], u[[b]]) for b in range(len(t))])

    def points_until_the_end(self, t: Times, u: States) -> int:
        """Count the points of a trial solution up to the first beyond a terminal event."""
        return self.points_by_signs(self.signs(t, u)) if self.any_terminal else len(t)

    def points_by_signs(self, signs: Array) -> int:
        """As `points_until_the_end`, given the signs at the points."""
        rises, ends = np.diff(signs, axis=0), [len(signs)]
        for i, (event, count) in enumerate(zip(self._events, self._counts(), strict=True)):
            left = event.terminal - count
            steps = np.flatnonzero((rises[:, i] != 0) & (event.direction * rises[:, i] >= 0))
            ends += [int(steps[left - 1]) + 2] if 0 < left <= len(steps) else []
        return min(ends)

    def search(
        self, stretch: Stretch, signs: Array, following: Known, at_start: bool
    ) -> list[Crossing]:
        """Return the crossings in this rank's steps, given the `signs` at its known states.

        `following` has the time at which its steps end, and the state from which the next starts.
        """
        known, found = stretch.known, list[Crossing]()
        times, signs = np.append(known.t, following.t), np.vstack([signs, self.signs(*following)])
        for k in np.flatnonzero((signs[1:] != signs[:-1]).any(axis=1)):
            if np.isnan(signs[k : k + 2]).any():
                b = k + int(not np.isnan(signs[k]).any())
                return [*found, Crossing(times[b], -1, np.vstack([known.u, following.u])[b])]
            for i in np.flatnonzero(signs[k] != signs[k + 1]).tolist():
                before, after = signs[k : k + 2, i]
                leaves_zero = at_start and times[k] == stretch.t[0]  # which counts, as in SciPy
                wanted = self._events[i].direction * (after - before) >= 0
                if wanted and (before or leaves_zero):
                    found.append(self._locate(i, stretch, k, times[k + 1], before))
        return found

    def up_to_the_end(self, found: list[Crossing]) -> tuple[list[Crossing], Crossing | None]:
        """Return new crossings in order, up to the first that ends the run; and that one."""
        counts = self._counts()
        kept = []
        for crossing in sorted(found, key=lambda each: each[:2]):
            if crossing.event < 0:
                self._values(np.array([crossing.t]), crossing.u[None])  # raises, on a true state
                continue
            kept.append(crossing)
            counts[crossing.event] += 1
            if counts[crossing.event] == self._events[crossing.event].terminal:
                return kept, crossing
        return kept, None

    def by_event(self) -> list[Known]:
        found: list[list[Known]] = [[] for _ in self._events]
        for each in self.crossings:
            found[each.event].append(Known(np.array([each.t]), each.u[None]))
        nothing = Known.nothing(len(self._state.initial))
        return [nothing.merged(*singles) for singles in found]

    def _counts(self) -> Array:
        """Return how often each event has crossed so far."""
        return np.bincount([each.event for each in self.crossings], minlength=len(self._events))

    def _values(self, t: Times, u: States) -> Array:
        return self._state.event_values(t, np.ascontiguousarray(u.T)).T

    def _locate(self, i: int, stretch: Stretch, k: int, last: float, sign: float) -> Crossing:
        """Step from the known state k towards the time `last` until the sign changes."""
        from scipy.optimize import brentq

        here = stretch._replace(known=stretch.known.where(slice(k, k + 1)))

        def state(t: float) -> States:
            return here.states_at(np.array([t]), self._side, self._norm)

        def value(t: float) -> float:
            return float(np.nan_to_num(self._state.event_value(i, t, state(t)[0])))

        a = float(here.known.t[0])
        for b in stretch.t[(stretch.t > a) & (stretch.t <= last)].tolist() if sign else ():
            if value(b) * sign <= 0:
                a = brentq(value, a, b, xtol=EPS * (b - a), rtol=4 * EPS, maxiter=200, disp=False)
                break
            a, here = b, here._replace(known=Known(np.array([b]), state(b)), dense={})
        return Crossing(a, i, state(a)[0])
