"""Go on from the state that an event's reset returns.

A reset often leaves its event at zero, as a bounce leaves the height. The sign there is round-off,
and would either fire the event again or hide its next crossing. So short side steps find out to
which side the event leaves, and the gauge holds it at that value until it has truly left.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._methods.consistent import consistent_after_reset
from .._methods.known import Known
from .._methods.protocol import Stepper
from .._policy import tuning
from .._policy.crossings import leaves_from_rest, probe_lengths
from .._systems.discretisation import Discretisation
from .._systems.system import System
from .gauge import Gauge, Hold
from .scan import Crossing


class Reset(NamedTuple):
    """The jump of the solution at one time, by the events that have crossed there together."""

    t: float
    events: list[int]
    before: Array
    after: Array


def resets_in(crossings: Sequence[Crossing]) -> list[Reset]:
    """Return the resets that some crossings have caused, in order."""
    resets: list[Reset] = []
    for each in crossings:
        if each.after is None:
            continue
        last = resets[-1] if resets else None
        if last and last.t == each.t and each.turn:
            last.events.append(each.event)
        else:
            resets.append(Reset(each.t, [each.event], each.u, each.after))
    return resets


class Resetter:
    """Applies resets. Its methods are collective over a team."""

    def __init__(
        self, discretisation: Discretisation, gauge: Gauge, side: Callable[[], Stepper]
    ) -> None:
        self._discretisation = discretisation
        self._state = state = discretisation.state
        self._gauge = gauge
        self._side = side
        self._algebraic = isinstance(state, System) and state.algebraic

    def state_after(self, events: Sequence[int], t: float, u: Array) -> Array:
        """Return the state from which the run goes on, once these events have crossed at u."""
        u = self._state.reset(events, t, u)
        return consistent_after_reset(self._discretisation, t, u) if self._algebraic else u

    def holds_after(self, reset: Reset, crossed: Sequence[Crossing], h: float) -> dict[int, Hold]:
        """Return the gauge's next holds, after some events have `crossed` in a step of length h."""
        gauge, t = self._gauge, reset.t
        earlier, gauge.holds = gauge.holds, {}
        before, after = gauge.values(np.full(2, t), np.array([reset.before, reset.after]))
        holds = {i: hold for i, hold in earlier.items() if hold.until > t and before[i] == after[i]}
        events = np.array([each.event for each in crossed])
        blurs = np.maximum(abs(before[events]), gauge.round_off(t, reset.before, events))
        slight = tuning.RESET_SLIGHT * gauge.noise(t, reset.before, events)
        blurs += slight * self._algebraic
        # The reset's own arithmetic may leave an event a little further beyond its zero.
        beyond = -after[events] * [each.side for each in crossed]
        blurs = np.fmax(blurs, np.where(beyond <= slight, beyond, 0.0))
        for each, blur in zip(crossed, blurs.tolist(), strict=True):
            holds.pop(each.event, None)
            at_zero = abs(after[each.event]) <= tuning.RESET_AT_ZERO * blur
            if at_zero and (hold := self._departure(reset, each, blur, h)):
                holds[each.event] = hold
        for i in sorted(set(range(len(after))) - {*events.tolist(), *holds}):
            if hold := self._arming(reset, i, before[i], after[i], h):
                holds[i] = hold
        return holds

    def _arming(
        self, reset: Reset, event: int, before: float, after: float, h: float
    ) -> Hold | None:
        """Let another event cross, if it is at zero and the reset sets it going through that.

        So a ball that is struck passes the blow on to one that it touches.
        """
        gauge, t, which = self._gauge, reset.t, np.array([event])
        blur = tuning.RESET_SLIGHT * gauge.noise(t, reset.after, which)[0]
        was_at_zero = abs(before) <= blur
        side = -gauge.directions[event] or (0.0 if was_at_zero else np.sign(before))
        if not (side and 0 <= -side * after <= blur and (was_at_zero or side * before > 0)):
            return None
        lengths = list(probe_lengths(t, h, self._state.span[1]))
        for length in lengths:
            if abs(value := self._value(event, t, reset.after, length)) > 2 * blur:
                # One that would have gone on anyway has crossed already.
                is_past = was_at_zero and self._value(event, t, reset.before, length) * side < -blur
                crosses = value * side < 0 and not is_past
                return Hold(t + lengths[0], side * (blur or abs(value))) if crosses else None
        return None

    def _value(self, event: int, t: float, u: Array, length: float) -> float:
        """Return that of an event after a side step."""
        state = Known(np.array([t]), u[None]).at(np.array([t + length]), self._side())
        return self._gauge.value(event, t + length, state[0])

    def _departure(self, reset: Reset, crossing: Crossing, blur: float, h: float) -> Hold | None:
        """Follow an event until it is clear of its `blur`. None if it stays at zero for a step."""
        t = reset.t

        value = partial(self._value, crossing.event, t)
        has_lingered = False
        for length in probe_lengths(t, h, self._state.span[1]):
            if not abs(first := value(reset.after, length)) > tuning.RESET_CLEAR * blur:
                continue
            unreset = value(reset.before, length)
            is_back, would_be_back = first * crossing.side > 0, unreset * crossing.side > 0
            if is_back and would_be_back:
                # That is not the reset's doing: a stiff unknown is shedding its error.
                has_lingered = True
                continue
            # No reset can have been meant to stop an event that goes by the time alone.
            if is_back or has_lingered or self._gauge.is_a_clock(crossing.event, t, reset.after):
                return Hold(t + length, first)
            # A bounce below the tolerance may be found on its way up, and be turned downwards.
            sinks = would_be_back or leaves_from_rest(first, value(reset.after, 2 * length))
            return Hold(t, math.nan) if sinks else Hold(t + length, first)
        return None
