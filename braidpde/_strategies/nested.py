"""The default strategy: true steps first, and then whatever the cost model says will pay."""

import numpy as np

from .._base.types import Times
from .._policy import cost, tuning
from .._policy.verdicts import next_reach
from .._run.record import Record
from .segments import solve_segments
from .sequential import Sequential
from .tools import Tools, cycles_left, model_of, require_cycles
from .windows.cycles import Window
from .windows.guide import guided_start
from .windows.parareal import solve_guided
from .windows.presolve import Preview, presolve
from .windows.survey import Start, survey


class Nested:
    """Alternates between sequential stretches and windows that are solved in parallel.

    Where windows fail, they shrink, and the stretches between them grow. What they have lost is
    held against a budget.
    """

    def __init__(self, tools: Tools, record: Record) -> None:
        self._tools, self._record, settings = tools, record, tools.settings
        self._sequential, self._forced = Sequential(tools, record), settings.always_cycle
        room = tuning.PRESOLVE_BYTES * tools.layout.space.size // (8 * tools.state.size)
        self._most_reach = min(max(room, 2 * tuning.LEAST_REACH), tuning.MOST_REACH)
        self._reach = min(
            self._most_reach, tuning.MOST_REACH if self._forced else tuning.FIRST_REACH
        )
        self._may_probe, self._may_guide = not settings.shapes_levels, not settings.tunes_cycles
        self._lost, self._why = 0.0, cost.TOO_SHORT
        self._stretch = self._windows = self._next_probe = 0
        # No window is tried before the ledger has so many steps:
        self._next_try = 0 if self._forced else tuning.PILOT_STEPS

    def solve(self, end: float) -> None:
        tools, record, front = self._tools, self._record, self._record.front
        if (saved := tools.pauses.iterate) is not None:
            if saved.guide is not None and tools.steppers.guide(saved.stiff) is not None:
                solve_guided(tools, record, saved)
            else:
                start = Start(tools.level(saved.t, saved.c), saved.u)
                Window(tools, record, start).solve(saved.progress, saved.swept)
        while not front.is_at(end):
            require_cycles(tools, record)
            if not self._forced or record.ledger.steps < self._next_try:
                self._sequential.step_to(end, lambda: self._reason_to_step(end))
            if not front.is_at(end):
                self._speculate(end)
                self._sequential.look_for_steady_state()

    def _reason_to_step(self, end: float) -> str | None:
        """On the first rank, before each leg: return None if a window should be tried."""
        steps, ranks = self._record.ledger.steps, self._tools.layout.size
        if steps < self._next_try:
            return self._why
        if self._forced:
            return None
        if self._tools.state.work.kinks:
            return cost.KINKED
        if not cost.can_gain(model_of(self._tools.steppers.fine), ranks):
            return cost.too_few(ranks)
        if (plan := self._plan(end)) in cost.WINDOWS:
            return None
        # Near the end every job is too short, which says nothing of the steps before.
        self._why = self._why if plan == cost.TOO_SHORT else plan
        self._next_try = steps + steps // 4
        return self._why

    def _outlook(self, end: float) -> cost.Outlook:
        ledger, front = self._record.ledger, self._record.front
        return cost.Outlook(
            done=ledger.steps,
            ahead=cost.steps_ahead(front.grid, end),
            windows=self._windows,
            lost=self._lost,
            size=10 ** self._tools.norm.digits(front.u),
            long=self._may_probe
            and ledger.steps >= self._next_probe
            and cost.is_long(front.grid, end),
            stiff=ledger.stiff_steps > ledger.steps / 4,
        )

    def _plan(self, end: float) -> str:
        steppers, outlook = self._tools.steppers, self._outlook(end)
        if outlook.ahead < tuning.FEWEST_AHEAD and not self._forced:
            return cost.TOO_SHORT  # without making a guide
        has_room = cycles_left(self._tools, self._record) >= tuning.GUIDED_ATTEMPTS
        guide = steppers.guide(outlook.stiff) if self._may_guide and has_room else None
        fine, lead = model_of(steppers.fine), None if guide is None else model_of(guide)
        if self._forced:
            guided = cost.predicted_share(outlook, fine, lead) < tuning.GUIDE_SHARE
            return cost.GUIDED if guided else cost.PRESOLVE
        return cost.plan_for(outlook, fine, lead, self._tools.layout.size)

    def _speculate(self, end: float) -> None:
        """Try one window, and draw the consequences."""
        tools, record, front = self._tools, self._record, self._record.front
        plan, fine, layout = self._plan(end), model_of(tools.steppers.fine), tools.layout
        if tools.settings.until_steady:
            span = tools.settings.t_end - front.start
            end = min(end, front.t + max(front.t - front.start, tuning.STEADY_HORIZON * span))
        layout.anywhere(False)  # so that all ranks read the same clock
        calls, steps = layout.call_clock, record.ledger.steps
        hold = (
            self._guided(end) if plan == cost.GUIDED else self._presolved(end, plan == cost.PROBE)
        )
        self._windows += 1
        layout.anywhere(False)
        self._next_try = record.ledger.steps + hold
        if hold:
            self._lost += (layout.call_clock - calls) / fine.calls - (record.ledger.steps - steps)
            self._next_try += 0 if self._forced else record.ledger.steps // 2

    # Each of the following returns how many true steps must come before the next window.

    def _guided(self, end: float) -> int:
        tools, record, stiff = self._tools, self._record, self._outlook(end).stiff
        tools.say(f"t = {record.front.t:.6g}: a guide of high order")
        iterate, t = guided_start(tools, record, end, self._reach, stiff)
        if iterate is None:
            self._may_guide, self._why = not self._forced, cost.TOO_SHORT
            return 0 if self._forced else tuning.AFTER_PRESOLVE
        return self._adapt(t, solve_guided(tools, record, iterate), len(iterate.t) / len(t))

    def _presolved(self, end: float, probe: bool) -> int:
        tools, record, ranks = self._tools, self._record, self._tools.layout.size
        front, fine = record.front, model_of(tools.steppers.fine)

        def budget(ahead: float) -> float:
            return np.inf if self._forced else cost.budget(record.ledger.steps, ahead, self._lost)

        tools.say(f"t = {front.t:.6g}: presolve")
        looking = max(tuning.PROBE_REACH, int(tuning.PROBE_SHARE * self._outlook(end).ahead))
        reach = min(self._reach, looking) if probe else self._reach
        probes = probe or (self._forced and self._may_probe)
        preview, states = presolve(tools, record, end, reach, probes, budget)
        if preview.failed or len(preview.t) == 1:
            self._why = "the presolve failed"
            beyond = min(end, front.t + tuning.PAST_FAILURE * (preview.t[-1] - front.t))
            self._sequential.step_to(beyond, lambda: self._why)
            return tuning.AFTER_PRESOLVE
        if preview.memory < np.inf:
            return self._segments(preview, end)
        if probe:  # it may have been too early to tell
            self._next_probe, self._why = tuning.LONG_RUN * record.ledger.steps, cost.TOO_SHORT
            return 0 if self._plan(end) in cost.WINDOWS else tuning.PRESOLVE_LEG
        steps, coarse = preview.wanted.sum(), len(preview.wanted)
        price = cost.cycles_cost(steps, coarse, preview.stiff, fine, ranks)
        if price > tuning.WORTHWHILE and not self._forced:
            self._why = cost.objection(steps, coarse, ranks)
            return tuning.AFTER_PRESOLVE
        start = survey(tools, record, preview, states)
        del states
        converged = start is not None and Window(tools, record, start).solve()
        return self._adapt(preview.t, converged, steps / coarse)

    def _segments(self, preview: Preview, end: float) -> int:
        tools, t, ranks = self._tools, self._record.front.t, self._tools.layout.size
        plan = cost.segments_for(end - t, preview.memory, model_of(tools.steppers.fine), ranks)
        edges = np.linspace(t, end if plan.length == end - t else t + plan.length, plan.number + 1)
        worthwhile = plan.cost < tuning.WORTHWHILE or self._forced
        self._may_probe = worthwhile and solve_segments(tools, self._record, preview, edges)
        self._why = cost.STALLED if worthwhile else cost.too_few(ranks)
        return 0 if self._may_probe or self._forced else tuning.AFTER_PRESOLVE

    def _adapt(self, coarse: Times, converged: bool, ratio: float) -> int:
        """Fit the next window to how far this one got. A `coarse` step has `ratio` fine ones."""
        front = self._record.front
        covered = int(coarse.searchsorted(front.t, side="right")) - 1
        whole = converged and front.t == coarse[-1]
        self._reach = next_reach(self._reach, covered, whole, self._most_reach)
        if (
            whole
            or covered >= tuning.LEAST_REACH // 2
            or cycles_left(self._tools, self._record) <= 0
        ):
            self._stretch //= 2
            return 0 if whole or self._forced else 1
        self._why = cost.STALLED
        self._stretch = max(2 * self._stretch, int(tuning.LEAST_RATIO * ratio), tuning.LEAST_REACH)
        return self._stretch
