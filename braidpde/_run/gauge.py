"""The values of the event functions, on states that need not be true ones."""

import math
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Indices, States, Times
from .._space.norm import EPS, Norm
from .._systems.state import DiscreteProblem

_HUGE = 1e300  # stands for infinity, and can still be added and subtracted
_GOLDEN_ANGLE = 2.39996  # whose multiples have cosines that follow no pattern of a problem
_NUDGE = 1e-9  # a relative change of a state that stands far above round-off, and is still linear


class Hold(NamedTuple):
    """Stands in for an event that a reset has left at zero, until its sign is more than round-off.

    The value is NaN if the event does not leave zero, but sinks through it.
    """

    until: float
    value: float


class Gauge:
    """Where a function raises, its value is NaN.

    The state may be a guess, or lie beyond a terminal event, so that is no error yet.
    """

    def __init__(self, state: DiscreteProblem, norm: Norm) -> None:
        self._state = state
        self._norm = norm
        self.directions = np.array([event.direction for event in state.events or ()])
        self.holds: dict[int, Hold] = {}  # by event

    def values(self, t: Times, u: States, which: Indices | None = None) -> Array:
        """Return a row for each state, with the values of all events or of some."""
        events = range(len(self.directions)) if which is None else which.tolist()
        try:
            values = self._state.event_values(t, u.copy().T, events).T
        except Exception as error:
            self._forgive(error)
            return np.array([[self.value(i, x, u[b]) for i in events] for b, x in enumerate(t)])
        values = np.maximum(np.minimum(values, _HUGE), -_HUGE)
        for event, hold in self.holds.items():
            if event in events:
                values[t <= hold.until, events.index(event)] = hold.value
        return values

    def value(self, event: int, t: float, u: Array) -> float:
        if (hold := self.holds.get(event)) and t <= hold.until:
            return hold.value
        try:
            value = self._state.event_value(event, t, u)
        except Exception as error:
            self._forgive(error)
            return math.nan
        return math.copysign(_HUGE, value) if math.isinf(value) else value

    def noise(self, t: float, u: Array, which: Indices) -> Array:
        """Return by how much an error of one tolerance in the state can change some events."""
        return self._change(t, u, self._norm.tolerances(u[:, None].copy())[:, 0], which)

    def round_off(self, t: float, u: Array, which: Indices) -> Array:
        """Return by how much the rounding of the state can change some events."""
        return EPS / _NUDGE * self._change(t, u, _NUDGE * abs(u), which)

    def is_a_clock(self, event: int, t: float, u: Array) -> bool:
        """Tell whether an event ignores the state near u. Zero unknowns may have no tolerance."""
        which = np.array([event])
        return not (self.noise(t, u, which) + self._change(t, u, _NUDGE * (abs(u) + 1), which))[0]

    def _change(self, t: float, u: Array, error: Array, which: Indices) -> Array:
        uneven = np.cos(_GOLDEN_ANGLE * np.arange(len(u)))  # for a difference of unknowns
        states = np.array([u, u + error, u - error * uneven])
        values = self.values(np.full(len(states), t), states, which)
        return np.nan_to_num(abs(values[1:] - values[0])).max(axis=0)

    def _forgive(self, error: Exception) -> None:
        """Raise what is the fault of no state, or what the other space ranks may not have seen."""
        if isinstance(error, InputError) or self._state.comm.size > 1:
            raise error
