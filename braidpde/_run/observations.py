"""The values of the user's observers, computed on the ranks that hold the states."""

from collections.abc import Callable, Sequence

import numpy as np

from .._base.types import Array, States, Times
from .._methods.known import Known, between
from .._parallel.layout import Layout
from .._parallel.partition import batches
from .._systems.state import DiscreteProblem

_VALUES_AT_ONCE = 2**21  # of states that are made only to be observed


class Observations:
    """Those at `times` of their own, whose states are not kept. `pieces` holds this rank's."""

    def __init__(self, state: DiscreteProblem, times: Times) -> None:
        self._state = state
        self.times = times
        self.pieces: list[Known] = []

    def between(
        self, start: float, stop: float, states_at: Callable[[Times], States]
    ) -> list[Known]:
        """Return the values from `start` up to, but without, `stop`."""
        times = between(self.times, start, stop)
        parts = batches(len(times), max(_VALUES_AT_ONCE // self._state.size, 1))
        return [observe(self._state, Known(times[part], states_at(times[part]))) for part in parts]


def observe(state: DiscreteProblem, known: Known) -> Known:
    """Return the observed values in place of the states. Collective over a space group."""
    return Known(known.t, state.observe(*known))


def joined(pieces: Sequence[Known], state: DiscreteProblem, layout: Layout) -> Known:
    """Return the values of all time ranks, in the order of their times. Collective."""
    nothing: Array = np.zeros((0, len(state.observed)))
    everyones = layout.gather(list(pieces))
    return Known(np.zeros(0), nothing).merged(*(piece for theirs in everyones for piece in theirs))
