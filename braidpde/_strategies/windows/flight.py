"""Radau's steps in flight, one on each time rank.

A solve on a coarser grid guesses them all. In a *round* every step takes one iteration of Newton's
method, side by side. Then each moves its start to the end of the one before, and carries that
change to its own end by a linear solve, which is on the coarser grid wherever that will do. This is
two-level MGRIT with inexact steps, a relative of PFASST (Emmett and Minion 2012).

A step *lands* when it and all before it have nearly converged: it is solved as any other step is,
and moved once more. Messages only go forward in time, so no round waits for all ranks.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Batch, Mask, States, Times
from ..._methods.coarse_grid import CoarseGrid
from ..._methods.known import Known
from ..._methods.radau.flight import Carrier, InFlight
from ..._methods.radau.stepper import Radau
from ..._mgrit.level import Level
from ..._policy import tuning
from ..._policy.controller import wanted_factor
from ..._policy.flights import (
    before_a_jump,
    flight_grid,
    steps_replaced,
)
from ..._policy.grids import steps_wanted
from ..._policy.verdicts import error_after_correction, leading, round_off
from ..._run.snapshot import Iterate
from ..sequential.first_step import fresh_step
from ..tools import Tools
from .rounds import Landing, land, take_rounds
from .scout import Scout, nodes_of
from .sweeps import Trial


class Origin(NamedTuple):
    """Where a flight starts."""

    t: float
    u: Array
    h: float | None = None  # a good step from there, if one is known
    hint: Array | None = None  # of the step before, on the first rank
    scout: Scout | None = None  # that has passed here


class Flight:
    """Meets the protocol `CoarsePart`. Its steps are for `slack` times the tolerance."""

    def __init__(
        self, tools: Tools, grid: CoarseGrid, radau: Radau, origin: Origin, slack: float = 1.0,
        allowed: float | None = None,
    ) -> None:  # fmt: skip
        self._tools = tools
        self._grid = grid
        self._radau = radau
        self._origin = origin
        self._slack = slack
        self._allowed = tools.allowance.algebraic if allowed is None else allowed
        self._step: InFlight | None = None  # this rank's
        self._sweeps = 0
        self.steps = 0  # that are in flight
        self.meets_a_jump = False  # whether the equation may have one just after the good steps

    def take_off(self, end: float) -> Iterate | None:
        """Return the first iterate, unless the coarse grid shows nothing. It ends by any jump."""
        tools, (t0, u, h, _, scout) = self._tools, self._origin
        settings = tools.settings
        end = float(np.min(settings.breakpoints[settings.breakpoints > t0], initial=end))
        tools.layout.begin("coarse grid")
        if h is None and tools.layout.rank == 0:
            h = fresh_step(tools, t0, u, end, self._radau)
        if scout is None or scout.end != end:
            scout = Scout(tools, self._grid, self._radau, t0, u, end, self._slack)
        self._scout = scout
        sighting = scout.look(t0, h or 0.0)
        self.meets_a_jump = sighting is not None and sighting.meets_a_jump
        if sighting is None or len(sighting.t) < 2 or np.diff(sighting.t).min() < settings.min_step:
            return None
        tools.layout.begin("rounds")
        self._lay_out(sighting.t)
        if (j := tools.layout.rank) < self._level.intervals:
            coarser, nodes = self._grid.coarser, nodes_of(sighting.t, self._radau)[j]
            carrier = self._carrier(sighting.states[j])
            # What the coarse grid cannot hold of the origin lasts until it has decayed.
            rest = u[:, None] - coarser.interpolate_state(np.array([t0]), sighting.states[0, :, :1])
            guess = coarser.interpolate_state(nodes, sighting.states[j])
            if carrier is not None and scout.start == t0:
                rest = rest * np.exp(-carrier.decay * (nodes - t0))
            guess += rest
            self._begin(guess, carrier)
        return self._iterate()

    def guess(self, iterate: Iterate) -> Iterate:
        return iterate

    def sweep(self, iterate: Iterate) -> Trial:
        layout, level, step = self._tools.layout, self._level, self._step
        self._sweeps += 1
        landing = None
        if step is not None:
            layout.begin("rounds")
            last = take_rounds(level, step, self._allowed)
            layout.begin("landing")
            landing = land(level, step, last, self._origin.hint)
        if self._sweeps == 1:
            layout.begin("coarse grid")
            self._scout.run_ahead(float(level.t[-1]), float(level.t[-1] - level.t[-2]))
        self._judge(landing)
        if step is None or landing is None:
            return Trial(level, iterate.u, self._errors, Known.nothing(len(self._origin.u)))
        start = Known(level.own_t[:1], step.start[None].copy())
        dense = landing.step.dense
        polynomials = {} if dense is None else {start.t.item(): partial(dense, 0)}
        return Trial(level, landing.step.u, self._errors, start, polynomials)

    def converged(self, target: float) -> Mask:
        """Each step of sequential stepping leaves the whole allowance, so a flight may too."""
        return self._left <= max(self._allowed, self._noise)

    @property
    def good(self) -> int:
        """The steps from the first on that have converged, and meet the tolerance."""
        return leading((self._errors <= 1) & self.converged(0.0))

    def worth(self, count: int) -> float:
        """Return how many sequential steps the first `count` steps stand for."""
        if not count:
            return 0.0
        q, max_step = self._radau.estimate_order, self._tools.settings.max_step
        return steps_replaced(
            self._level.t[: count + 1], self._errors[:count] / self._slack, q, max_step
        )

    def next_iterate(self) -> Iterate | None:
        """Go on with the steps that have been solved. If any is too long, lay them out anew."""
        usable = leading(self._errors < np.inf)
        if usable == self.good or self._sweeps == tuning.MOST_LANDINGS:
            return None
        another_follows = self._level.t[-1] < self._scout.end
        if another_follows and self.good >= tuning.MOSTLY_GOOD * self.steps:
            return None
        if self._errors.max() > 1:
            self._regrid(usable)
        return self._iterate()

    def result(self, trial: Trial, count: int) -> Trial:
        return trial

    def origin_after(self, count: int, u: Array) -> Origin:
        """Return where the next flight starts, with the state u after so many steps. Collective."""
        layout, t, last = self._tools.layout, self._level.t, count - 1
        if t[count] in self._tools.settings.breakpoints:
            return Origin(float(t[count]), u)
        hint = None
        if layout.rank == last:
            assert self._step is not None
            hint = self._step.hint.copy()
            if last:
                layout.send(hint, 0)
        elif layout.rank == 0:
            layout.receive(hint := np.empty((1, len(u) * self._radau.degree + 1)), last)
        factor = wanted_factor(self._errors[last] / self._target, self._radau.estimate_order)
        h = (t[count] - t[last]) * min(factor, tuning.MOST_FORESEEN)
        return Origin(float(t[count]), u, float(h), hint, self._scout)

    def states_at(self, times: Times, bounds: Array) -> States:
        """Return, for the ranks that `bounds` names, the states at sorted times. Collective."""
        layout, t = self._tools.layout, self._level.t
        have = np.append(0, times.searchsorted(t[1:], side="right"))
        have = np.pad(have, (0, layout.size + 1 - len(have)), "edge")
        mine = times[have[layout.rank] : have[layout.rank + 1]]
        rows = np.empty((0, len(self._origin.u)))
        if len(mine):
            assert self._step is not None
            rows = self._step.states_at(mine)
        return layout.redistribute(rows, have, bounds)

    @property
    def _target(self) -> float:
        return self._slack * tuning.FLIGHT_MARGIN

    def _judge(self, landing: Landing | None) -> None:
        """Learn how all steps have landed. None from a suspected jump on can be settled."""
        mine = np.full((self._level.mine.stop - self._level.mine.start, 4), [np.inf, np.inf, 1, 0])
        if landing is not None:
            step, moved, misfit = landing
            mine[0] = step.error.item(), moved, misfit, self._tools.size_of(step.u[0])
        self._errors, moves, misfits, sizes = self._tools.layout.join(mine).T
        safe = before_a_jump(self._level.t, self._errors, moves, self._radau.estimate_order)
        if safe is not None:
            self.meets_a_jump = True
            self._errors[safe:] = np.inf
        self._left = error_after_correction(moves, misfits)
        self._noise = float(round_off(sizes.max(), tuning.ROUNDING_OF_FLIGHTS))
        self.residual = float(moves.max())
        self.error = float(self._left[-1])

    def _lay_out(self, t: Times) -> None:
        self._level = Level(t, np.arange(len(t)), self._radau, self._tools.layout)
        self._step = None
        self.steps = self._level.intervals

    def _iterate(self) -> Iterate:
        ends = [] if self._step is None else [self._step.end]
        return Iterate(self._level.t, self._level.c, np.reshape(ends, (-1, len(self._origin.u))), 0)

    def _carrier(self, coarse: Batch) -> Carrier | None:
        """Linearise this rank's step on the coarse grid, on all ranks of its team or on none."""
        t0, t1 = self._level.own_t.tolist()
        carrier = self._grid.carrier(self._radau.tableau, t0, t1, coarse)
        return None if self._tools.layout.in_team(carrier is None) else carrier

    def _begin(self, guess: Batch, carrier: Carrier | None) -> None:
        if self._tools.layout.rank == 0:
            guess[:, 0] = self._origin.u
        t0, t1 = self._level.own_t.tolist()
        is_line = self._tools.discretisation.system.dimension == 1  # whose own solve is the quicker
        self._step = InFlight(
            self._radau, t0, t1, guess, self._grid.coarser, None if is_line else carrier
        )

    def _regrid(self, usable: int) -> None:
        tools, radau, t = self._tools, self._radau, self._level.t[: usable + 1]
        max_step = tools.settings.max_step
        errors = self._errors[:usable] / self._target
        wanted = steps_wanted(t, errors, radau.estimate_order, max_step)
        new = flight_grid(t, wanted.clip(*tuning.SPLITS), tools.layout.size, max_step)
        nodes = nodes_of(new, radau)
        bounds = nodes.shape[1] * np.minimum(np.arange(tools.layout.size + 1), len(nodes))
        guess = self.states_at(nodes.ravel(), bounds).T.copy()
        self._lay_out(new)
        if guess.size:
            self._begin(guess, self._carrier(self._grid.coarser.restrict_state(guess)))
