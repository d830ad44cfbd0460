"""The default strategy: true steps first, and then whatever the cost model says will pay."""

import numpy as np

from .._base.types import Times
from .._methods.protocol import Stepper
from .._methods.steppers import compilable, radau_behind
from .._policy import cost, nesting, tuning
from .._policy.nesting import NoGuide, NotWorthIt, Probed, Report, Segmented, Solved
from .._run.record import Guided, Record
from .flights import Flights, coarse_share, would_fly
from .segments import solve_segments
from .sequential import Sequential
from .tools import Tools, before_next_reset, cycles_left, has_met_a_kink, model_of, require_cycles
from .windows import solve_window
from .windows.cycles import Cycles
from .windows.guide import guided_start
from .windows.parareal import Parareal
from .windows.presolve import Preview, presolve
from .windows.survey import Start, survey


class Nested:
    """Alternates between sequential stretches and windows, as its `nesting.Course` says."""

    def __init__(self, tools: Tools, record: Record) -> None:
        self._tools = tools
        self._record = record
        self._sequential = Sequential(tools, record)
        self._flights = Flights(tools, record)
        settings = tools.settings
        self._course = nesting.first_course(
            forced=settings.always_cycle,
            may_guide=not settings.tunes_cycles,
            may_probe=not settings.shapes_levels,
            room=tuning.PRESOLVE_BYTES * tools.layout.space.size // (8 * tools.state.size),
            ranks=tools.layout.size,
        )

    def solve(self, end: float) -> None:
        tools, record = self._tools, self._record
        if (saved := tools.pauses.iterate) is not None:
            guided = saved.guide is not None and tools.steppers.guide(saved.stiff) is not None
            coarse = (
                Parareal(tools, record, saved) if guided else Cycles(tools, record, Start(saved))
            )
            solve_window(tools, record, saved, coarse)
        while not record.front.is_at(end):
            require_cycles(tools, record)
            if self._may_fly(end):
                flown = self._flights.fly(end)
                insisted = tools.settings.space_coarsening == "on"
                self._course = nesting.after_flight(
                    self._course, flown, record.ledger.steps, insisted
                )
                self._sequential.look_for_steady_state()
                continue
            if not self._course.forced or record.ledger.steps < self._course.next_try:
                self._sequential.step_to(end, lambda: self._reason_to_step(end))
            if not (record.front.is_at(end) or self._may_fly(end)):
                self._speculate(end)
                self._sequential.look_for_steady_state()

    def _reason_to_step(self, end: float) -> str | None:
        """On the first rank, before each leg: return None if a window should be tried."""
        tools, steps = self._tools, self._record.ledger.steps
        if self._may_fly(end):
            return self._course.why if self._sequential.is_near_a_jump else None
        if steps < self._course.next_try:
            return self._course.why
        if self._course.forced:
            return None
        if self._sequential.may_soon_switch:
            return self._course.why
        if tools.steppers.findings.kinks:
            return cost.KINKED
        if not cost.can_gain(self._fine(), tools.layout.size):
            return cost.too_few(tools.layout.size)
        if (plan := self._plan(self._outlook(end))) in cost.WINDOWS:
            return None
        self._course = nesting.declined(self._course, plan, steps)
        return self._course.why

    def _may_fly(self, end: float) -> bool:
        """Tell, alike on all ranks, whether a flight is next. Segments would gain more."""
        tools, steps = self._tools, self._record.ledger.steps
        if steps < self._course.next_flight or radau_behind(tools.steppers.fine) is None:
            return False
        if not would_fly(tools, self._fine()):
            return False
        return not steps or self._plan(self._outlook(end)) != cost.PROBE

    def _fine(self) -> cost.Method:
        """Return the model of the fine method. Forced windows need not beat the compiled loop."""
        stepper = self._tools.steppers.fine
        is_rival = not (self._course.forced or self._record.events)
        return model_of(stepper)._replace(compiled=is_rival and compilable(stepper) is not None)

    def _outlook(self, end: float) -> cost.Outlook:
        course, ledger, front = self._course, self._record.ledger, self._record.front
        end = before_next_reset(self._record, end)
        has_a_trend = course.forced or ledger.steps >= tuning.PILOT_STEPS
        may_probe = course.may_probe and has_a_trend and ledger.steps >= course.next_probe
        return cost.Outlook(
            done=ledger.steps,
            ahead=cost.steps_ahead(front.grid, end),
            windows=course.windows,
            lost=course.lost,
            size=10 ** self._tools.norm.digits(front.u),
            long=may_probe and cost.is_long(front.grid, end),
            stiff=ledger.stiff_steps > ledger.steps / 4,
        )

    def _plan(self, outlook: cost.Outlook) -> str:
        steppers, course = self._tools.steppers, self._course
        fine = self._fine()
        if cost.is_short(outlook, fine, self._tools.layout.size) and not course.forced:
            return cost.TOO_SHORT  # without making a guide
        has_room = cycles_left(self._tools, self._record) >= tuning.GUIDED_ATTEMPTS
        stepper = steppers.guide(outlook.stiff) if course.may_guide and has_room else None
        guide = None if stepper is None else model_of(stepper)
        if course.forced:
            guided = cost.predicted_share(outlook, fine, guide) < tuning.GUIDE_SHARE
            return cost.GUIDED if guided else cost.PRESOLVE
        return cost.plan_for(outlook, fine, guide, self._tools.layout.size)

    def _speculate(self, end: float) -> None:
        """Try one window, and draw the consequences."""
        tools, record, front = self._tools, self._record, self._record.front
        plan = self._plan(self._outlook(end))
        if tools.settings.until_steady:
            span = tools.settings.t_end - front.start
            end = min(end, front.t + max(front.t - front.start, tuning.STEADY_HORIZON * span))
        tools.layout.anywhere(False)  # so that all ranks read the same clock
        calls = tools.layout.call_clock
        steps = record.ledger.steps
        report = (
            self._guided(end) if plan == cost.GUIDED else self._presolved(end, plan == cost.PROBE)
        )
        tools.layout.anywhere(False)
        work = (tools.layout.call_clock - calls) / tools.steppers.fine.calls
        excess = work - (record.ledger.steps - steps)
        self._course = nesting.advanced(self._course, report, record.ledger.steps, excess)

    def _guided(self, end: float) -> Report:
        tools, record = self._tools, self._record
        tools.say(f"t = {record.front.t:.6g}: a guide of high order")
        stiff = self._outlook(end).stiff
        iterate, t, calls, why_not = guided_start(tools, record, end, self._course.reach, stiff)
        if iterate is None:
            return NoGuide(why_not)
        steps = record.ledger.steps
        converged = solve_window(tools, record, iterate, Parareal(tools, record, iterate))
        crossed = int(t.searchsorted(record.front.t))
        method = "radau" if stiff or self._fine().implicit else "dop853"
        steps = record.ledger.steps - steps
        record.guided.append(Guided(method, steps, crossed, calls * crossed / (len(t) - 1)))
        return self._solved(t, converged, len(iterate.t) / len(t))

    def _presolved(self, end: float, probe: bool) -> Report:
        tools, record, course, front = self._tools, self._record, self._course, self._record.front

        fine = self._fine()
        outlook = self._outlook(end)
        cheap = self._on_coarse_grid() if probe else None
        price = 1.0 if cheap is None else cost.coarse_step_cost(coarse_share(tools), fine)

        def budget(ahead: float) -> float:
            done = record.ledger.steps
            ahead = max(ahead, outlook.ahead * probe)  # its own long steps still seem to grow
            return (
                np.inf
                if course.forced
                else cost.budget(done, ahead, course.lost, fine, tools.layout.size) / price
            )

        tools.say(f"t = {front.t:.6g}: presolve")
        looking = max(tuning.PROBE_REACH, int(tuning.PROBE_SHARE * outlook.ahead / fine.in_series))
        reach = min(course.reach, int(looking / price)) if probe else course.reach
        probes = probe or (course.forced and course.may_probe)
        stepper = cheap or tools.steppers.coarse
        preview, states = presolve(tools, record, end, reach, probes, budget, stepper)
        if self._has_met_a_kink():
            return NotWorthIt(cost.KINKED)
        if preview.failed or len(preview.t) == 1:
            failed = NotWorthIt("the presolve failed")
            beyond = min(end, front.t + tuning.PAST_FAILURE * (preview.t[-1] - front.t))
            self._sequential.step_to(beyond, lambda: failed.why)
            return failed
        if preview.memory < np.inf:
            return self._segments(preview, before_next_reset(record, end), cheap)
        if probe:
            return Probed(self._plan(outlook._replace(long=False)) in cost.WINDOWS)
        steps = preview.wanted.sum()
        coarse = len(preview.wanted)
        ranks = tools.layout.size
        cycles = cost.cycles_cost(steps, coarse, preview.stiff, fine, ranks)
        if cycles > tuning.WORTHWHILE and not course.forced:
            return NotWorthIt(cost.objection(steps, coarse, ranks))
        start = survey(tools, record, preview, states)
        del states
        if self._has_met_a_kink(failed=start is None):
            return NotWorthIt(cost.KINKED)
        converged = start is not None and solve_window(
            tools, record, start.iterate, Cycles(tools, record, start)
        )
        if self._has_met_a_kink(failed=not converged):
            return NotWorthIt(cost.KINKED)
        return self._solved(preview.t, converged, steps / coarse)

    def _on_coarse_grid(self) -> Stepper | None:
        """Return one for a probe. Only the fine grid tells where explicit steps are stable."""
        tools, steppers = self._tools, self._tools.steppers
        wanted = (
            tools.layout.size >= tuning.RANKS_FOR_COARSE_PROBE
            or tools.settings.space_coarsening == "on"
        )
        return (
            steppers.on_coarse_grid(steppers.method)
            if wanted and steppers.fine.stability == np.inf
            else None
        )

    def _has_met_a_kink(self, failed: bool = False) -> bool:
        """Chance finds add up, so after the first window they count only if one has `failed`."""
        return (failed or not self._course.windows) and has_met_a_kink(self._tools)

    def _segments(self, preview: Preview, end: float, cheap: Stepper | None) -> Report:
        tools, t, ranks = self._tools, self._record.front.t, self._tools.layout.size
        plan = cost.segments_for(end - t, preview.memory, self._fine(), ranks)
        if plan.cost >= tuning.WORTHWHILE and not self._course.forced:
            return Segmented(False, cost.too_few(ranks))
        edges = np.linspace(t, end if plan.length == end - t else t + plan.length, plan.number + 1)
        return Segmented(solve_segments(tools, self._record, preview, edges, cheap))

    def _solved(self, coarse: Times, converged: bool, ratio: float) -> Report:
        """Report how far a window on a coarse grid has got."""
        t = self._record.front.t
        covered = int(coarse.searchsorted(t, side="right")) - 1
        out_of_cycles = cycles_left(self._tools, self._record) <= 0
        was_cut = self._record.front.is_fresh and t > coarse[0]  # which is no fault of the cycles
        return Solved(covered, was_cut or (converged and t == coarse[-1]), ratio, out_of_cycles)
