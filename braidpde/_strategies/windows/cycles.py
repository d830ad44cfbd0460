"""Multigrid cycles as the coarse part of a window (MGRIT: Falgout and others, 2014)."""

from ..._base.types import Mask
from ..._mgrit.level import Level
from ..._policy import tuning
from ..._policy.verdicts import Distance, cycles_needed, setback
from ..._run.record import Record
from ..._run.snapshot import Iterate
from ..tools import Tools, count_cycle, cycles_left, has_met_a_kink
from .ladder import Ladder
from .levels import hierarchy_on, stable_steps
from .survey import Start
from .sweeps import Trial, distance, fine_sweep


class Cycles:
    """Converges on cheap sweeps first, and gets as much as it can from each fine one.

    An iterate's `progress` is the number of the ladder's rungs that it has climbed.
    """

    def __init__(self, tools: Tools, record: Record, start: Start) -> None:
        self._tools = tools
        self._record = record
        self._start = start
        fine = tools.level(start.iterate.t, start.iterate.c)
        self._stable = stable_steps(tools, fine, start.iterate.u)
        self._target = tools.target(fine.t[-1])
        self._earlier: Distance | None = None  # after the sweep before the last
        self._sweeps = self._setbacks = 0
        self._found = tools.steppers.findings.kinks, tools.steppers.findings.failures
        self._use(fine)

    def guess(self, iterate: Iterate) -> Iterate:
        if iterate.swept is not None:
            return iterate
        rungs, error = self._ladder.rungs, self._start.error
        total = cycles_needed(error, self._target, self._start.rate)
        for done, k in enumerate(rungs[iterate.progress :], iterate.progress + 1):
            self._tools.pauses.offer(iterate)
            u = iterate.u
            if cycles := self._affordable(max((total + done - 1) // len(rungs), 1)):
                u = self._ladder.climb(u, k, cycles, self._goal(error, done / len(rungs)))
            iterate = iterate._replace(u=u, progress=done)
        self._count_cycles()
        return iterate

    def sweep(self, iterate: Iterate) -> Trial:
        starts, trial = fine_sweep(self._tools, self._record, iterate, self._stable)
        fine = trial.level
        if regridded := fine.t is not iterate.t:
            self._use(fine)
        hierarchy = self._hierarchy.loosened(self._goal() / fine.intervals)
        corrected = hierarchy.correct(iterate.u, starts, trial.ends)
        self._last = iterate.u, starts, trial.ends, corrected
        self._now = distance(fine, iterate.u, trial.ends, corrected)
        self.residual = self._now.residual.max()
        self.error = self._now.error[-1]
        self._sweeps += 1
        self._setbacks += setback(self._now, self._earlier, regridded)
        return trial

    def converged(self, target: float) -> Mask:
        within = self._now.within(target, self._earlier)
        return within | within[-1]  # the last point's error covers all before it

    def next_iterate(self) -> Iterate | None:
        if self._setbacks > tuning.MOST_SETBACKS or self._sweeps == tuning.MOST_SWEEPS:
            return None
        if has_met_a_kink(self._tools, since=self._found):
            return None
        fine = self._hierarchy.fine
        u, starts, ends, corrected = self._last
        if self._ladder.worthwhile:
            cycles = self._affordable(cycles_needed(self.error, self._target, self._start.rate))
            u = self._ladder.follow(u, starts, ends, cycles, self._goal())
            self._count_cycles()
        elif self._tools.settings.relax == "FCF":
            u = self._hierarchy.cycle(u, lambda v: fine.sweep(v).ends, ends)[0]
        else:
            u = corrected
        self._earlier = self._now
        return Iterate(fine.t, fine.c, u, len(self._ladder.rungs))

    def result(self, trial: Trial, count: int) -> Trial:
        return trial

    def _use(self, fine: Level) -> None:
        tools = self._tools
        factor = tools.settings.cfactor or tuning.NESTED_FACTOR
        coarsest = self._start.coarsest or fine.intervals
        self._hierarchy = hierarchy_on(
            tools, fine, self._record.front.u, factor, coarsest, self._stable, tools.settings.levels
        )
        self._ladder = Ladder(tools, self._hierarchy, self._stable)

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
            count_cycle(self._tools, self._record, residual, len(self._hierarchy.fine.t) - 1)
        self._ladder.residuals = []
