"""How far the solution is final, and the stretches that move that front."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Sizes, States, Times
from .._methods.compiled import Polynomials
from .._methods.known import Known
from .._methods.protocol import Stepper
from .._space.norm import Norm


class Front:
    """Everything up to the time `t`, where the state is `u`, is final.

    `ending` says why the run is complete before its end time, if it is. `resets` has the times
    at which events have reset the state. At such a time, `u` is the state after the reset.
    """

    def __init__(self, grid: Times, u: Array, ending: str | None = None) -> None:
        self._pieces = [grid]
        self.t = float(grid[-1])
        self.u = u
        self.ending = ending
        self.start = float(grid[0])
        self.resets: list[float] = []

    @property
    def grid(self) -> Times:
        """Every time point so far."""
        self._pieces = [np.concatenate(self._pieces)] if len(self._pieces) > 1 else self._pieces
        return self._pieces[0]

    @property
    def is_fresh(self) -> bool:
        """Whether no step has led to the state, so that those before say nothing of the next."""
        return self.t == (self.resets[-1] if self.resets else self.start)

    def is_at(self, end: float) -> bool:
        return self.t >= end or self.ending is not None

    def advance(self, points: Times, u: Array) -> None:
        if len(points):
            self._pieces.append(points)
            self.t = float(points[-1])
        self.u = u


class Stretch(NamedTuple):
    """A stretch of solution that starts at the front. Only `t` is the same on all ranks."""

    t: Times
    own_t: Times  # the part of t whose steps this rank took
    errors: Sizes  # their estimates
    known: Known  # the states before this rank's output times and events
    end: Array | None  # the last state, on the rank that has it
    # The polynomials of those steps from `known` states that have one, by their start.
    dense: Mapping[float, Callable[[Times], States]] = MappingProxyType({})
    stiff_steps: float = 0.0  # about how many of this rank's steps stability has kept short

    def states_at(self, times: Times, side: Callable[[], Stepper], norm: Norm) -> States:
        """Return the states at sorted times: from a step's polynomial, or else by a side step."""
        known = self.known
        before = known.t.searchsorted(times, side="right") - 1
        later = times > known.t[before]
        if isinstance(self.dense, Polynomials):
            states = self.dense.at(times)
            states[~later] = known.u[before[~later]]
            later &= np.isnan(self.dense.h[before])
        elif self.dense and later.any():
            states = np.empty((len(times), known.u.shape[1]))
            states[~later] = known.u[before[~later]]
            inside = np.flatnonzero(later)
            cuts = np.flatnonzero(np.diff(before[inside], prepend=-1, append=len(known.t)))
            for first, last in zip(cuts.tolist(), cuts[1:].tolist(), strict=False):
                step = slice(inside[first], inside[last - 1] + 1)
                if polynomial := self.dense.get(known.t[before[step.start]]):
                    states[step] = polynomial(times[step])
                    later[step] = False
            later |= ~norm.finite(states)  # a polynomial that is not to be trusted is NaN
        else:
            states = known.u[before]
        if later.any():
            states[later] = known.at(times[later], side())
        return states

    def until(self, t: float, u: Array) -> "Stretch":
        """Cut the stretch short at a time at which all ranks know the state."""
        grid = np.append(self.t[self.t < t], t)
        own = grid[(grid >= self.own_t[0]) & (grid <= self.own_t[-1])]
        own = own if len(own) else grid[-1:]
        return self._replace(t=grid, own_t=own, errors=self.errors[: len(own) - 1], end=u)
