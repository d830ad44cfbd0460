"""Converge one window of the nested strategy, and certify it on the true fine grid."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._mgrit.level import Level
from .._mgrit.transfer import Known
from .._policy.grids import steps_wanted
from .convergence import Distance, distance, leading
from .ladder import Ladder
from .legs import sweep_in_legs
from .levels import hierarchy_on, stable_steps
from .march import march_all
from .run import Iterate, Run, Stretch, Swept, first_intervals
from .survey import Start

MARGIN = 0.95  # a marched step must still pass when its start has moved a little
_MOST_SWEEPS = 12
_MOST_INNER_CYCLES = 6


class _Trial(NamedTuple):
    """A sweep of the fine grid. Only `errors` covers all ranks."""

    ends: Array
    errors: Array
    known: Known


class Window:
    """What is settled has passed a true fine sweep; everything before that is a guess."""

    def __init__(self, run: Run, start: Start) -> None:
        self._run, self._u, self._start = run, start.u, start
        self._stable = stable_steps(run, start.level, start.u)
        self._use(start.level)
        self._rate = float(np.clip(start.rate, 0.005, 0.5))

    def solve(self, stage: int = 0, swept: Swept | None = None) -> bool:
        """Settle as much of the window as converges, and tell if that was all of it.

        `stage` and `swept` are what a checkpoint has done already.
        """
        run = self._run
        run.offer(Iterate(self._fine, self._u, stage, swept))
        if swept is not None:
            return self._certify(swept)
        rungs = self._ladder.rungs
        total = self._cycles_for(self._start.error)
        for done, k in enumerate(rungs[stage:], stage + 1):
            if not run.out_of_cycles:
                cycles = int(np.clip((total + done - 1) // len(rungs), 1, _MOST_INNER_CYCLES))
                self._ladder.goal = self._goal(self._start.error, done / len(rungs))
                self._u = self._ladder.climb(self._u, k, cycles)
                run.offer(Iterate(self._fine, self._u, done))
        self._ladder.report()
        return self._certify()

    def _use(self, level: Level) -> None:
        run, self._fine = self._run, level
        factor, coarsest = run.options.cfactor or 4, self._start.coarsest
        self._hierarchy = hierarchy_on(
            run, level, factor, coarsest, self._stable, run.options.levels
        )
        self._ladder = Ladder(run, self._hierarchy, self._stable)

    def _target(self, intervals: int) -> float:
        return self._run.target(self._fine.t[self._fine.c[intervals]])

    def _goal(self, error: float = 1.0, progress: float = 1.0) -> float:
        """Return what may be neglected, part of the way from an error down to the target."""
        allowance = self._run.allowance
        target = min(self._target(self._fine.intervals), allowance.algebraic / allowance.growth)
        return error ** (1 - progress) * target**progress / 8

    def _cycles_for(self, error: float) -> int:
        gain = np.clip(error / max(self._target(self._fine.intervals), 1e-9), 1, 1e20)
        return int(np.ceil(np.log(4 * gain) / -np.log(self._rate)))

    def _certify(self, swept: Swept | None = None) -> bool:
        run, earlier, setbacks = self._run, None, 0
        for sweeps in range(1, _MOST_SWEEPS + 1):
            starts = self._hierarchy.starts(self._u)
            old = self._fine
            trial = self._mend(starts, self._sweep(starts, swept if sweeps == 1 else None))
            with run.guessing(self._goal() / self._fine.intervals):
                corrected = self._hierarchy.correct(self._u, starts, trial.ends)
            now, fine = distance(self._fine, self._u, trial.ends, corrected), self._fine
            spent = run.out_of_cycles
            if not spent:
                run.count_cycle(now.residual.max(), len(fine.t) - 1)
            fits = np.maximum.reduceat(trial.errors, fine.c[:-1]) <= 1
            if fits.all() and now.within(self._target(fine.intervals), earlier)[-1]:
                return self._settle(fine.intervals, trial)
            if spent or run.out_of_cycles:
                run.give_up(self._stretch(fine.intervals, trial), now.error[-1])
            if earlier is not None and not now.error[-1] < 0.3 * earlier.error[-1]:
                setbacks += 1 if fine is not old or now.error[-1] < earlier.error[-1] else 2
            if setbacks > 2 or sweeps == _MOST_SWEEPS:
                break
            self._improve(starts, trial.ends, corrected, now)
            run.offer(Iterate(fine, self._u, len(self._ladder.rungs)))
            earlier = now
        return self._settle(leading(fits & now.within(self._target(0), earlier)), trial)

    def _sweep(self, starts: Array, begun: Swept | None) -> _Trial:
        iterate = Iterate(self._fine, self._u, len(self._ladder.rungs), begun)
        _, ends, errors, known = sweep_in_legs(self._run, iterate, starts)
        # Mending changes the ends, which a checkpoint still needs as they are.
        return _Trial(ends.copy(), self._run.layout.join(errors), known)

    def _improve(self, starts: Array, ends: Array, corrected: Array, now: Distance) -> None:
        """Get as much as possible from a fine sweep, before paying for the next."""
        if self._ladder.worthwhile:
            cycles = min(self._cycles_for(now.error[-1]), _MOST_INNER_CYCLES)
            self._ladder.goal = self._goal()
            self._u = self._ladder.follow(self._u, starts, ends, cycles)
            self._ladder.report()
        elif self._run.options.relax == "FCF":
            fine = self._fine
            self._u = self._hierarchy.cycle(self._u, lambda u: fine.sweep(u).ends, ends)[0]
        else:
            self._u = corrected

    def _mend(self, starts: Array, trial: _Trial) -> _Trial:
        """Step adaptively through the intervals whose steps are too long or too short."""
        run, old = self._run, self._fine
        longest = np.minimum(self._stable, run.options.max_step)
        misfit = self._misfits(trial, longest)
        mine = np.flatnonzero(misfit[old.mine] & run.norm.finite(starts))
        if not misfit.any():
            return trial
        first, last = old.own_c[mine], old.own_c[mine + 1]
        tracks = march_all(
            run, old.t[first], starts[mine], old.t[last], old.t[first + 1] - old.t[first],
            MARGIN, longest[old.mine][mine], 1000 + 30 * np.diff(old.c).max(),
        )  # fmt: skip
        pieces, known = {}, trial.known
        for i, end, track in zip(mine, old.t[last], tracks, strict=True):
            if track.t[-1] == end:
                pieces[old.mine.start + i], trial.ends[i] = (track.t[:-1], track.errors), track.end
                known = known.where((known.t < track.t[0]) | (known.t >= end)).merged(track.known)
        grids, errors = np.split(old.t, old.c[1:]), np.split(trial.errors, old.c[1:-1])
        for theirs in run.layout.gather(pieces):
            for i, piece in theirs.items():
                grids[i], errors[i] = piece
        c = np.cumsum([0, *map(len, errors)])
        run.allow(c[-1])
        self._use(run.level(np.concatenate(grids), c))
        run.tally.refinements += 1
        return _Trial(trial.ends, np.concatenate(errors), known)

    def _misfits(self, trial: _Trial, longest: Array) -> Array:
        fine, run = self._fine, self._run
        first, steps, q = fine.c[:-1], np.diff(fine.c), fine.stepper.estimate_order
        worst = np.maximum.reduceat(trial.errors, first)
        wanted = steps_wanted(fine.t, trial.errors, q, np.repeat(longest, steps))
        wasteful = np.add.reduceat(wanted, first) < 0.8 * steps - 1
        # Estimates just after a jump in the iterate measure that jump, and can wait for it to go.
        jumps = np.append(0, run.layout.join(run.norm(trial.ends - self._u, trial.ends))[:-1])
        later = trial.errors.copy()
        later[first] = later[np.minimum(first + 1, fine.c[1:] - 1)] = 0.0
        plain = np.maximum.reduceat(later, first) > 1 + jumps
        return ((worst > 1) & ((jumps < 0.1) | plain)) | (wasteful & np.isfinite(jumps))

    def _stretch(self, intervals: int, trial: _Trial) -> Stretch:
        own = trial.errors[self._fine.own_c[0] : self._fine.own_c[-1]]
        return first_intervals(self._fine, intervals, trial.ends, own, trial.known)

    def _settle(self, intervals: int, trial: _Trial) -> bool:
        self._run.iterate = None
        if intervals:
            self._run.settle(self._stretch(intervals, trial))
        return intervals == self._fine.intervals
