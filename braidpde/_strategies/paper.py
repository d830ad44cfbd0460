"""Textbook MGRIT: on a fixed grid, or refining as in the paper (doi:10.3390/a18080484)."""

import numpy as np

from .._base.types import Times
from .._mgrit.hierarchy import Hierarchy
from .._mgrit.level import Level
from .._mgrit.transfer import carry_over
from .._policy import tuning
from .._policy.cost import STALLED
from .._policy.grids import anchors, every, refinement_factors, subdivide
from .._policy.verdicts import Distance, leading
from .._run.record import Record
from .._run.snapshot import Iterate
from .fixed import step_through
from .sequential import Sequential
from .tools import Tools, count_cycle, cycles_left, require_room
from .windows.levels import hierarchy_on, stable_steps
from .windows.sweeps import Trial, distance, give_up, settle_intervals, sweep_for_output


class Classical:
    """FAS cycles on one window, from a uniform grid."""

    def __init__(self, tools: Tools, record: Record, t: Times) -> None:
        self._tools = tools
        self._record = record
        self._factor = tools.settings.cfactor or 2
        self._refining = tools.settings.strategy == "paper"
        self._coarsest = tuning.COARSEST
        if (saved := tools.pauses.iterate) is not None:
            self._fine = tools.level(saved.t, saved.c)
            self._u = saved.u
            self._cycles = saved.progress
        else:
            self._fine = self._level(t)
            self._cycles = 0
            self._u = np.tile(record.front.u, (len(self._fine.own_c) - 1, 1))
            if tools.settings.guess == "coarse":
                self._guess()
        self._coarsen()

    def solve(self) -> None:
        tools = self._tools
        earlier = None
        lost = 0
        best = tuning.HOPELESS
        while True:
            now = self._cycle()
            converged = bool(now.within(tools.target(self._fine.t[-1]), earlier)[-1])
            since = self._cycles - tuning.FIRST_REFINEMENT
            due = converged or (since >= 0 and since % tuning.REFINE_EVERY == 0)
            if self._refining and due and self._refine(now):
                converged = False
                earlier = None
                best = tuning.HOPELESS  # a new grid, a new count
            else:
                if earlier is not None and now.stalls_after(earlier) and self._drop_level():
                    self._coarsen()
                earlier = now
            tools.pauses.offer(Iterate(self._fine.t, self._fine.c, self._u, self._cycles))
            if converged or cycles_left(tools, self._record) <= 0:
                return self._finish(converged, now)
            progress = now.error[-1] < tuning.STALLING * best
            lost, best = (0, now.error[-1]) if progress else (lost + 1, best)
            hopeless = lost > tuning.MOST_LOST or self._cycles >= tuning.MOST_CYCLES
            if hopeless and tools.settings.max_iter is None:
                return self._fall_back(STALLED)

    def _fall_back(self, why: str) -> None:
        """Step sequentially, which gives either the answer or the time at which it ends."""
        if self._refining:
            Sequential(self._tools, self._record).step_to(self._fine.t[-1], lambda: why)
        else:
            step_through(self._tools, self._record, self._fine.t, why)

    def _level(self, t: Times) -> Level:
        settings = self._tools.settings
        factor = 1 if settings.levels == 1 else self._factor  # the coarse grid is then t itself
        return self._tools.level(t, every(factor, anchors(t, settings.breakpoints)))

    def _coarsen(self) -> Hierarchy:
        tools, fine = self._tools, self._fine
        self._hierarchy = hierarchy_on(
            tools, fine, self._record.front.u, self._factor, self._coarsest,
            stable_steps(tools, fine, self._u), tools.settings.levels,
        )  # fmt: skip
        return self._hierarchy

    def _guess(self) -> None:
        """Start from the coarsest level that gets through the window."""
        while True:
            guess = self._coarsen().coarse_guess()
            finite = self._tools.norm.finite(guess)
            self._u = np.where(finite[:, None], guess, self._u)
            if not self._tools.layout.anywhere(not finite.all()) or not self._drop_level():
                return

    def _cycle(self) -> Distance:
        fine = self._fine
        self._record.auditor.preview(fine.own_t, self._u)
        self._u, relaxed, ends = self._hierarchy.cycle(self._u, lambda u: fine.sweep(u).ends)
        now = distance(fine, relaxed, ends, self._u)
        self._cycles += 1
        count_cycle(self._tools, self._record, now.residual.max(), len(fine.t) - 1)
        return now

    def _refine(self, now: Distance) -> bool:
        """Split the steps whose estimates are too large, and tell if there were any."""
        tools, old = self._tools, self._fine
        starts = self._hierarchy.starts(self._u)
        errors = tools.layout.join(old.sweep(starts).errors)
        sweep_failed = ~np.isfinite(errors)
        # Points are never removed, so an iterate that is still far off must not add any.
        errors[old.c[leading(now.residual <= np.maximum(tuning.NEAR_ENOUGH * now.size, 1))] :] = 0.0
        errors[sweep_failed] = np.inf
        if (events := self._record.events) is not None and events.may_cut:
            mine = events.signs(old.t[old.own_c[:-1]], starts)
            if (count := events.points_by_signs(tools.layout.join(mine))) < old.intervals:
                errors[old.c[count - 1] :] = 0.0  # what lies beyond the end may well blow up
        settings, q = tools.settings, old.stepper.estimate_order
        parts = refinement_factors(errors, q, settings.refine, settings.c)
        if parts.max() == 1:
            return False
        require_room(tools, self._record, parts.sum())
        self._fine = self._level(np.unique(subdivide(old.t, parts)))
        self._u = carry_over(old, starts, self._u, self._fine)
        self._coarsen()
        self._record.ledger.refinements += 1
        return True

    def _drop_level(self) -> bool:
        """Do without the coarsest level from now on, and tell if that is possible."""
        levels = self._hierarchy.levels
        if possible := len(levels) > 2 and self._tools.settings.levels is None:
            self._coarsest = 2 * levels[-1].intervals
        return possible

    def _finish(self, converged: bool, now: Distance) -> None:
        tools, record, fine = self._tools, self._record, self._fine
        sweep = sweep_for_output(record, fine, self._hierarchy.starts(self._u))
        trial = Trial(fine, self._u, tools.layout.join(sweep.errors), sweep.kept)
        if not converged:
            give_up(tools, record, trial, now.error[-1])
        # A step with no correct digit can amplify round-off beyond any tolerance.
        if not (trial.errors < np.clip(now.size.max(), tuning.MEANINGFUL, tuning.HOPELESS)).all():
            return self._fall_back("an error estimate is larger than the solution itself")
        why = "--levels 1 was chosen" if tools.settings.levels == 1 else None
        settle_intervals(tools, record, trial, fine.intervals, why)
