"""The values of the event functions, on states that need not be true ones."""

import math

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Indices, States, Times
from .._space.norm import Norm
from .._systems.state import DiscreteProblem

_HUGE = 1e300  # stands for infinity, and can still be added and subtracted
_GOLDEN_ANGLE = 2.39996  # whose multiples have cosines that follow no pattern of a problem


class Gauge:
    """Where a function raises, its value is NaN.

    The state may be a guess, or lie beyond a terminal event, so that is no error yet.
    """

    def __init__(self, state: DiscreteProblem, norm: Norm) -> None:
        self._state = state
        self._norm = norm
        self.directions = np.array([event.direction for event in state.events or ()])

    def values(self, t: Times, u: States, which: Indices | None = None) -> Array:
        """Return a row for each state, with the values of all events or of some."""
        events = range(len(self.directions)) if which is None else which.tolist()
        try:
            values = self._state.event_values(t, u.copy().T, events).T
        except Exception as error:
            self._forgive(error)
            return np.array([[self.value(i, x, u[b]) for i in events] for b, x in enumerate(t)])
        return np.maximum(np.minimum(values, _HUGE), -_HUGE)

    def value(self, event: int, t: float, u: Array) -> float:
        try:
            value = self._state.event_value(event, t, u)
        except Exception as error:
            self._forgive(error)
            return math.nan
        return math.copysign(_HUGE, value) if math.isinf(value) else value

    def noise(self, t: float, u: Array, which: Indices) -> Array:
        """Return by how much an error of one tolerance in the state can change some events."""
        tolerance = self._norm.tolerances(u[:, None].copy())[:, 0]
        uneven = np.cos(_GOLDEN_ANGLE * np.arange(len(u)))  # for a difference of unknowns
        states = np.array([u, u + tolerance, u - tolerance * uneven])
        values = self.values(np.full(len(states), t), states, which)
        return np.nan_to_num(abs(values[1:] - values[0])).max(axis=0)

    def _forgive(self, error: Exception) -> None:
        """Raise what is the fault of no state, or what the other space ranks may not have seen."""
        if isinstance(error, InputError) or self._state.comm.size > 1:
            raise error
