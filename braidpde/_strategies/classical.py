"""Textbook MGRIT: on a fixed grid, or refining as in the paper (doi:10.3390/a18080484)."""

import numpy as np

from .._base.types import Array
from .._mgrit.hierarchy import Hierarchy
from .._mgrit.level import Level
from .._mgrit.transfer import carry_over
from .._policy.grids import anchors, every, refinement_factors, subdivide
from .convergence import HOPELESS, Distance, distance, leading
from .levels import hierarchy_on, stable_steps
from .run import Iterate, Run, first_intervals
from .sequential import STALLED, step_adaptively, step_through

_COARSEST = 64
_FIRST_REFINEMENT, _REFINE_EVERY = 5, 3
# Unless the user sets a limit, a window gets this many cycles, and this many without progress.
_MOST_CYCLES, _MOST_LOST = 100, 12


class Classical:
    """FAS cycles on one window, from a uniform grid."""

    def __init__(self, run: Run, t: Array) -> None:
        self._run, self._factor = run, run.options.cfactor or 2
        self._refining = run.options.strategy == "paper"
        self._coarsest = _COARSEST
        if run.iterate is not None:
            self._fine, self._u, self._cycles, _ = run.iterate
        else:
            self._fine, self._cycles = self._level(t), 0
            self._u = np.tile(run.u, (len(self._fine.own_c) - 1, 1))
            if run.options.guess == "coarse":
                self._guess()
        self._coarsen()

    def solve(self) -> None:
        run, earlier, lost, best = self._run, None, 0, HOPELESS
        while True:
            now = self._cycle()
            converged = bool(now.within(run.target(self._fine.t[-1]), earlier)[-1])
            since = self._cycles - _FIRST_REFINEMENT
            due = converged or (since >= 0 and since % _REFINE_EVERY == 0)
            if self._refining and due and self._refine(now):
                converged, earlier = False, None
            else:
                self._drop_level_if_stalled(now, earlier)
                earlier = now
            run.offer(Iterate(self._fine, self._u, self._cycles))
            if converged or run.out_of_cycles:
                return self._finish(converged, now)
            best = HOPELESS if earlier is None else best  # a new grid starts a new count
            lost, best = (0, now.error[-1]) if now.error[-1] < 0.7 * best else (lost + 1, best)
            if run.options.max_iter is None and (lost > _MOST_LOST or self._cycles >= _MOST_CYCLES):
                return self._fall_back(STALLED)

    def _fall_back(self, why: str) -> None:
        """Step sequentially, which gives either the answer or the time at which it ends."""
        if self._refining:
            step_adaptively(self._run, self._fine.t[-1], why)
        else:
            step_through(self._run, self._fine.t, why)

    def _level(self, t: Array) -> Level:
        single = self._run.options.levels == 1  # the coarse grid is then the grid itself
        fixed = anchors(t, self._run.options.breakpoints)
        return self._run.level(t, every(1 if single else self._factor, fixed))

    def _coarsen(self) -> Hierarchy:
        run, fine = self._run, self._fine
        stable = stable_steps(run, fine, self._u)
        self._hierarchy = hierarchy_on(
            run, fine, self._factor, self._coarsest, stable, run.options.levels
        )
        return self._hierarchy

    def _guess(self) -> None:
        """Start from the coarsest level that gets through the window."""
        while True:
            guess = self._coarsen().coarse_guess()
            finite = self._run.norm.finite(guess)
            self._u = np.where(finite[:, None], guess, self._u)
            if not self._run.layout.anywhere(not finite.all()) or not self._drop_level():
                return

    def _cycle(self) -> Distance:
        fine = self._fine
        self._u, relaxed, ends = self._hierarchy.cycle(self._u, lambda u: fine.sweep(u).ends)
        now = distance(fine, relaxed, ends, self._u)
        self._cycles += 1
        self._run.count_cycle(now.residual.max(), len(fine.t) - 1)
        return now

    def _refine(self, now: Distance) -> bool:
        """Split the steps whose estimates are too large, and tell if there were any."""
        run, old = self._run, self._fine
        starts = self._hierarchy.starts(self._u)
        errors = run.layout.join(old.sweep(starts).errors)
        sweep_failed = ~np.isfinite(errors)
        # Points are never removed, so an iterate that is still far off must not add any.
        errors[old.c[leading(now.residual <= np.maximum(1e-2 * now.size, 1))] :] = 0.0
        errors[sweep_failed] = np.inf
        options, q = run.options, old.stepper.estimate_order
        parts = refinement_factors(errors, q, options.refine, options.c)
        if parts.max() == 1:
            return False
        run.allow(parts.sum())
        self._fine = self._level(np.unique(subdivide(old.t, parts)))
        self._u = carry_over(old, starts, self._u, self._fine)
        self._coarsen()
        run.tally.refinements += 1
        return True

    def _drop_level_if_stalled(self, now: Distance, earlier: Distance | None) -> None:
        rounded = (now.residual <= now.noise).all()
        if (
            earlier is not None
            and not now.error[-1] < 0.7 * earlier.error[-1]
            and not rounded
            and self._drop_level()
        ):
            self._coarsen()

    def _drop_level(self) -> bool:
        """Do without the coarsest level from now on, and tell if that is possible."""
        levels = self._hierarchy.levels
        if possible := len(levels) > 2 and self._run.options.levels is None:
            self._coarsest = 2 * levels[-1].intervals
        return possible

    def _finish(self, converged: bool, now: Distance) -> None:
        run, fine = self._run, self._fine
        sweep, known = run.sweep(fine, self._hierarchy.starts(self._u))
        # A step with no correct digit can amplify round-off beyond any tolerance.
        meaningful = (sweep.errors < np.clip(now.size.max(), 1e3, HOPELESS)).all()
        if converged and run.layout.anywhere(not meaningful):
            return self._fall_back("an error estimate is larger than the solution itself")
        stretch = first_intervals(fine, fine.intervals, self._u, sweep.errors, known)
        if converged:
            return run.settle(stretch, "--levels 1 was chosen" if run.options.levels == 1 else None)
        run.give_up(stretch, now.error[-1])
