"""Converge one window by multigrid cycles, and certify it on the true fine grid."""

from ..._base.types import States
from ..._mgrit.level import Level
from ..._policy import tuning
from ..._policy.verdicts import cycles_needed, leading, setback
from ..._run.record import Record
from ..._run.snapshot import Iterate, Swept
from ..tools import Tools, count_cycle, cycles_left
from .ladder import Ladder
from .levels import hierarchy_on, stable_steps
from .survey import Start
from .sweeps import distance, fine_sweep, give_up, settle_intervals


class Window:
    """What is settled has passed a true fine sweep; everything before that is a guess."""

    def __init__(self, tools: Tools, record: Record, start: Start) -> None:
        self._tools, self._record, self._u, self._start = tools, record, start.u, start
        self._stable = stable_steps(tools, start.level, start.u)
        self._target = tools.target(start.level.t[-1])
        self._use(start.level)

    def solve(self, rung: int = 0, swept: Swept | None = None) -> bool:
        """Settle as much of the window as converges, and tell if that was all of it.

        `rung` and `swept` are what a checkpoint has done already.
        """
        self._tools.pauses.offer(self._iterate(rung, swept))
        if swept is None:
            rungs, error = self._ladder.rungs, self._start.error
            total = cycles_needed(error, self._target, self._start.rate)
            for done, k in enumerate(rungs[rung:], rung + 1):
                if cycles := self._affordable(max((total + done - 1) // len(rungs), 1)):
                    goal = self._goal(error, done / len(rungs))
                    self._u = self._ladder.climb(self._u, k, cycles, goal)
                    self._tools.pauses.offer(self._iterate(done))
            self._count_cycles()
        return self._certify(swept)

    def _certify(self, swept: Swept | None) -> bool:
        tools, record, earlier, setbacks = self._tools, self._record, None, 0
        for sweeps in range(1, tuning.MOST_SWEEPS + 1):
            starts = self._hierarchy.starts(self._u)
            iterate = self._iterate(len(self._ladder.rungs), swept if sweeps == 1 else None)
            trial = fine_sweep(tools, record, self._fine, iterate, starts, self._stable)
            if regridded := (fine := trial.level) is not self._fine:
                self._use(fine)
            hierarchy = self._hierarchy.loosened(self._goal() / fine.intervals)
            corrected = hierarchy.correct(self._u, starts, trial.ends)
            now = distance(fine, self._u, trial.ends, corrected)
            if cycles_left(tools, record) > 0:
                count_cycle(tools, record, now.residual.max(), len(fine.t) - 1)
            if trial.fits.all() and now.within(self._target, earlier)[-1]:
                settle_intervals(tools, record, trial, fine.intervals)
                return True
            if cycles_left(tools, record) <= 0:
                give_up(tools, record, trial, now.error[-1])
            setbacks += setback(now, earlier, regridded)
            if setbacks > tuning.MOST_SETBACKS or sweeps == tuning.MOST_SWEEPS:
                break
            self._improve(starts, trial.ends, corrected, now.error[-1])
            tools.pauses.offer(self._iterate(len(self._ladder.rungs)))
            earlier = now
        converged = now.within(tools.target(record.front.t), earlier)
        settle_intervals(tools, record, trial, count := leading(trial.fits & converged))
        return count == fine.intervals

    def _improve(self, starts: States, ends: States, corrected: States, error: float) -> None:
        """Get as much as possible from a fine sweep, before paying for the next."""
        if self._ladder.worthwhile:
            cycles = self._affordable(cycles_needed(error, self._target, self._start.rate))
            self._u = self._ladder.follow(self._u, starts, ends, cycles, self._goal())
            self._count_cycles()
        elif self._tools.settings.relax == "FCF":
            fine = self._fine
            self._u = self._hierarchy.cycle(self._u, lambda u: fine.sweep(u).ends, ends)[0]
        else:
            self._u = corrected

    def _use(self, level: Level) -> None:
        tools, self._fine = self._tools, level
        factor, coarsest = tools.settings.cfactor or tuning.NESTED_FACTOR, self._start.coarsest
        self._hierarchy = hierarchy_on(
            tools, level, self._record.front.u, factor, coarsest or level.intervals, self._stable,
            tools.settings.levels,
        )  # fmt: skip
        self._ladder = Ladder(tools, self._hierarchy, self._stable)

    def _iterate(self, rung: int, swept: Swept | None = None) -> Iterate:
        return Iterate(self._fine.t, self._fine.c, self._u, rung, swept)

    def _goal(self, error: float = 1.0, progress: float = 1.0) -> float:
        """Return what may be neglected, part of the way from an error down to the target."""
        algebraic, growth = self._tools.allowance
        target = min(self._target, algebraic / growth)
        return tuning.NEGLIGIBLE * error ** (1 - progress) * target**progress

    def _affordable(self, cycles: int) -> int:
        left = cycles_left(self._tools, self._record) - len(self._ladder.residuals)
        return int(max(min(cycles, tuning.MOST_INNER_CYCLES, left), 0))

    def _count_cycles(self) -> None:
        for residual in self._tools.layout.largest(self._ladder.residuals):
            count_cycle(self._tools, self._record, residual, len(self._fine.t) - 1)
        self._ladder.residuals = []
