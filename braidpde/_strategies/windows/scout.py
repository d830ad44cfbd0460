"""A loose sequential solve on a coarser grid, which lays out and guesses the steps of a flight."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, States, Times
from ..._methods.coarse_grid import CoarseGrid
from ..._methods.radau.stepper import Radau
from ..._policy import tuning
from ..._policy.flights import flight_grid, steps_seen
from ..sequential.march import March, Rules
from ..tools import Tools

_COLLAPSE = 0.05  # of a step: passing with a margin of `WARY` shortens a smooth one by less


class Sighting(NamedTuple):
    t: Times
    states: Array  # on the coarse grid: (steps, unknowns, the start and the stages)
    meets_a_jump: bool  # whether one may lie just beyond


def nodes_of(t: Times, radau: Radau) -> Array:
    """Return the times of the start and the stages of each step, in rows."""
    nodes = t[:-1, None] + np.diff(t)[:, None] * np.append(0, radau.tableau.c)
    nodes[:, -1] = t[1:]
    return nodes


class Scout:
    """Goes on from flight to flight along its own solution.

    From a fine state it would have to step through a transient, in which that state adapts to the
    coarse grid. Its estimates would then say nothing of the fine steps.
    """

    def __init__(
        self, tools: Tools, grid: CoarseGrid, radau: Radau, t: float, u: Array, end: float,
        slack: float,
    ) -> None:  # fmt: skip
        """Start from the fine state u, with steps for `slack` times the tolerance. Collective."""
        self.start = t
        self.end = end
        self._tools = tools
        self._grid = grid
        self._radau = radau
        self._slack = slack
        self._march: March | None = None
        # Its points, and the estimate and the polynomial of each step between them:
        self._t = np.array([t])
        self._errors = np.zeros(0)
        self._polynomials: list[Callable[[Times], States]] = []
        self._smooth_until = t  # no estimate has leapt before, unless that has proved harmless
        self._leaping_step = 0.0  # the length of the last that has
        self._has_met_a_jump = False
        self._takes_part = tools.layout.rank == 0 and tools.layout.space.rank == 0
        if tools.layout.rank == 0:
            self._u = grid.coarser.restrict_state(u[:, None].copy()).T

    def look(self, t: float, first: float) -> Sighting | None:
        """Lay out one step for each time rank from t on, where `first` is a good one. Collective.

        Returns nothing if the problem raises on the coarse grid.
        """
        found = None
        if self._takes_part:
            with self._grid.forgiving(), self._grid.shared():
                found = self._look(t, first)
        return self._tools.layout.from_first(found)

    def run_ahead(self, t: float, first: float) -> None:
        """Take the steps for a `look` from t, as the first rank would only wait for the others."""
        if self._takes_part and t < self.end:
            with self._grid.forgiving(), self._grid.shared():
                self._march_on(t, first)

    def _look(self, t0: float, first: float) -> Sighting:
        past = int(self._t.searchsorted(t0, side="right")) - 1
        self._t, self._errors = self._t[past:], self._errors[past:]
        del self._polynomials[:past]
        t, wanted = self._march_on(t0, first)
        if not len(wanted):
            return Sighting(t, np.zeros(0), self._has_met_a_jump)
        fine = flight_grid(t, wanted, self._tools.layout.size, self._tools.settings.max_step)
        times = nodes_of(fine, self._radau).ravel()
        parts = np.split(times, times.searchsorted(t[1:-1]))
        pairs = zip(self._polynomials, parts, strict=False)
        states = np.vstack([at(part) for at, part in pairs if len(part)])
        states = states.reshape(len(fine) - 1, -1, states.shape[1]).swapaxes(1, 2).copy()
        return Sighting(fine, states, self._has_met_a_jump and fine[-1] == t[-1])

    def _march_on(self, t0: float, first: float) -> tuple[Times, Array]:
        """Step until a whole flight from t0 is in sight. Return as `steps_seen`."""
        q, ranks = self._radau.estimate_order, self._tools.layout.size
        march = self._march = self._march or self._new_march(first)
        last_attempt = march.attempts + tuning.SCOUT_ATTEMPTS + ranks
        while True:
            smooth = int(self._t.searchsorted(self._smooth_until, side="right")) - 1
            seen = self._t[: smooth + 1], self._errors[: max(smooth, 0)]
            t, wanted = steps_seen(*seen, q, t0, first, self._tools.settings.max_step)
            is_over = self._has_met_a_jump or not march.going or march.attempts == last_attempt
            if is_over or wanted.sum() >= ranks:
                return t, wanted
            self._step(march)

    def _new_march(self, first: float) -> March:
        stretch, radau = tuning.SCOUT_STRETCH, self._radau
        stepper = self._grid.radau(radau.tableau, self._slack * stretch**radau.estimate_order)
        tools = replace(self._tools, discretisation=stepper.discretisation)
        end, h = np.array([[self.end], [stretch * first]])
        return March(
            tools, stepper, Rules(), self._t, self._u, end, h, stretch * tools.settings.max_step
        )

    def _step(self, march: March) -> None:
        (each,), stepper = march.all, march.stepper
        was_wary = each.is_wary
        (track,) = march.advance(1)
        if len(track.errors):
            assert march.last_hint is not None and isinstance(stepper, Radau)
            hint = march.last_hint.copy()
            self._polynomials.append(stepper.polynomial(self._t[-1:], self._u, hint))
            self._t = np.append(self._t, track.t[-1])
            self._u = track.end[None]
            errors = track.errors * tuning.SCOUT_STRETCH**stepper.estimate_order
            self._errors = np.append(self._errors, errors * (tuning.WARY if was_wary else 1.0))
        if not each.is_wary:
            self._smooth_until = each.t
        elif not was_wary:  # true steps notice a jump only by comparison with a smooth one before
            self._smooth_until = float(self._t[max(len(self._t) - 2, 0)])
            self._leaping_step = each.tried_h
        # Estimates also leap where they have passed through zero, but steps do not then collapse.
        self._has_met_a_jump = each.is_wary and each.h < _COLLAPSE * self._leaping_step
