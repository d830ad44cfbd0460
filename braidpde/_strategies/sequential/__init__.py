"""Plain adaptive stepping on the first time rank: the baseline, the pilot and the last resort.

A `March` takes the steps, and each of its `Trajectory` objects controls the step size of one
member. Windows use marches too, for their guides and to mend intervals. `stiffness` lets `auto`
change its method, and `steady` ends a run that has come to rest.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.errors import Stopped
from ..._policy import tuning
from ..._policy.cost import compiled_leg, compiled_work
from ..._run.front import Stretch
from ..._run.record import Record
from ..._systems.diagnosis import is_sliding
from ..._systems.system import System
from ..tools import Tools, model_of, report, require_room, require_time_between_resets
from .first_step import first_step
from .march import FAILING, GROWN, March, Rules, Track
from .steady import Steady
from .stiffness import Stiffness
from .trajectory import Trajectory

# Says why the next leg is stepped sequentially. None ends the stepping instead.
Reason = Callable[[], str | None]


class _Outcome(NamedTuple):
    """What the first rank tells the others."""

    done: bool
    method: str
    stop: tuple[str, str] | None = None  # the message and the status of a `Stopped`


class Sequential:
    """Steps in legs, whose lengths depend on counts alone, and settles each by itself.

    The other ranks hear of them only at the end, or when a checkpoint may be due. Neither that
    nor a failed try of cycles in between alters a step.
    """

    def __init__(self, tools: Tools, record: Record, first: float | None = None) -> None:
        """`first` is the step with which to leave the start, if that is known already."""
        self._tools = tools
        self._first = first
        self._record = record
        self._march: March | None = None
        self._resets = 0  # before that march
        self._steady = Steady(tools, record) if tools.settings.until_steady else None
        self._longest_leg = min(max(tuning.LEG_VALUES // tools.state.size, 1), tuning.LONGEST_LEG)
        self._stiffness = Stiffness(tools)
        self._next_chatter = tuning.CHATTER_REVIEW

    @property
    def may_soon_switch(self) -> bool:
        """Whether the next leg may well end with a change to an implicit method."""
        return self._stiffness.may_soon_switch

    @property
    def is_near_a_jump(self) -> bool:
        """Whether the steps are closing in on what may be a jump in the equation."""
        going = [] if self._march is None else self._march.all
        return any(each.t == self._record.front.t and each.is_wary for each in going)

    def step_to(self, end: float, reason: Reason) -> None:
        tools, record, steppers = self._tools, self._record, self._tools.steppers
        while not record.front.is_at(end):
            shared = record.ledger.steps
            tools.layout.begin("true steps")
            with tools.layout.uninterrupted():
                outcome = steppers.on_first_rank(lambda: self._alone(end, reason))
                ((done, steppers.method, stop),) = record.share(shared, outcome)
            tools.pauses.offer(None)
            if stop is not None:
                raise Stopped(*stop)
            if done:
                return

    def look_for_steady_state(self) -> None:
        """End the run if the front, which other means have moved, is steady."""
        if self._steady is not None:
            if self._tools.layout.rank == 0:
                self._steady.look()
            self._record.share(self._record.ledger.steps)

    def _alone(self, end: float, reason: Reason) -> _Outcome:
        tools, front, layout = self._tools, self._record.front, self._tools.layout
        watched = tools.pauses.write is not None
        due = time.monotonic() + tuning.SHARE_SECONDS
        interrupted = (lambda: layout.in_team(bool(layout.signal))) if watched else None
        try:
            while not front.is_at(end) and (why := reason()) is not None:
                method = tools.steppers.method
                self._leg(end, why, interrupted)
                if tools.steppers.method != method:
                    self._record.ledger.switches.append((front.t, method))
                if watched and layout.in_team(bool(layout.signal) or time.monotonic() > due):
                    return _Outcome(False, tools.steppers.method)
        except Stopped as stop:
            return _Outcome(True, tools.steppers.method, (f"{stop}", stop.status))
        return _Outcome(True, tools.steppers.method)

    def _leg(self, end: float, why: str, interrupted: Callable[[], bool] | None) -> None:
        tools = self._tools
        record = self._record
        march = self._march_to(end)
        require_room(tools, record, 1)
        steps = record.ledger.steps
        left = tools.settings.step_limit - steps
        most = min(left, 2) if self._steady else left
        if march.is_compiled:
            leg = compiled_leg(steps, self._work_of_a_step(), tools.steppers.can_switch)
            track = march.advance_compiled(
                min(leg, most), self._next_chatter, *record.output.wanted()
            )
        else:
            leg = min(max(steps // 4, tuning.STIFFNESS_REVIEW), self._longest_leg, most)
            (track,) = march.advance(int(min(leg, march.left_to_python)), interrupted)
        if len(track.t) > 1:
            stiff = self._stiffness.watch(march, track, steps + len(track.errors))
            stretch = Stretch(
                track.t, track.t, track.errors, track.known, track.end, track.dense, stiff
            )
            record.settle_alone(stretch, why)
            report(tools, record)
            if self._steady is not None:
                self._steady.look()
        require_time_between_resets(tools, record)
        # What the march has met beyond a reset is no part of the solution.
        if record.front.is_at(end) or len(record.front.resets) > self._resets:
            return
        if track.failure and track.failure != GROWN and tools.steppers.can_switch:
            self._stiffness.switch(record.front.t)
            self._march = None
        elif track.failure or self._chatters(march.all[0]):
            raise Stopped(self._explain(track), "failed")

    def _work_of_a_step(self) -> float:
        state, stepper = self._tools.state, self._tools.steppers.fine
        assert state.trace is not None
        return compiled_work(*state.trace.tape.cost, state.size, model_of(stepper))

    def _march_to(self, end: float) -> March:
        """Return the march that has led to the front, or else a new one."""
        tools, front, march = self._tools, self._record.front, self._march
        was_reset, self._resets = len(front.resets) > self._resets, len(front.resets)
        if march is None or was_reset or (march.all[0].t, march.all[0].end) != (front.t, end):
            output, events, fine = self._record.output, self._record.events, tools.steppers.fine

            audited = bool(tools.state.audit_cost)

            def keep(each: Trajectory, t1: float) -> bool:
                if audited and each.steps % tuning.AUDIT_STRIDE == 0:
                    return True
                return output.next_after(each.t) < t1 or bool(events and each.t == front.t)

            halts = bool(events and events.may_cut)
            rules = Rules(keep, marks=self._record.marks, halts=halts, dense=True)
            start = np.array([front.t]), front.u[None], np.array([end])
            known = self._first if front.t == front.start else None
            h = np.array([known or first_step(tools, front, end, fine)])
            march = self._march = March(tools, fine, rules, *start, h, tools.settings.max_step)
            if fine.stability < np.inf and tools.state.size >= tuning.FEWEST_FOR_WAVES:
                self._stiffness.look(march, *start[:2])
        return march

    def _chatters(self, each: Trajectory) -> bool:
        """Now and then, see if a jump in the equation holds the solution on itself."""
        if each.steps < self._next_chatter:
            return False
        self._next_chatter = each.steps + max(tuning.CHATTER_REVIEW, each.steps // 4)
        # Steps are also short for a moment wherever the solution passes a jump or a kink.
        recent = self._record.front.grid[-tuning.CHATTER_STRETCH :]
        endless = each.end - each.t > tuning.CHATTER_STEPS * np.diff(recent).mean()
        return endless and self._is_sliding(each.h)

    def _is_sliding(self, h: float) -> bool:
        tools, front = self._tools, self._record.front
        tolerances = tools.norm.tolerances(front.u[:, None].copy())[:, 0]
        return is_sliding(tools.state, front.t, front.u, h, tolerances)

    def _explain(self, track: Track) -> str:
        front, settings = self._record.front, self._tools.settings
        where = self._tools.explain_failure(front.t, front.u, track.h) if track.failure else None
        algebraic = isinstance(self._tools.state, System) and self._tools.state.algebraic
        if track.failure == GROWN:
            cause = (
                "the solution has grown until the tolerance is below its round-off: it blows up, "
                "as it does where diffusion runs backwards, or it needs a relative "
                "tolerance (--rtol)"
            )
        elif where:
            cause = f"steps fail however short they are: {where}"
        elif not track.failure or self._is_sliding(track.h):
            cause = (
                "the solution chatters on a discontinuity of the equation, which pushes it back "
                "from both sides: smooth the jump, or stop there with a terminal event"
            )
        elif track.h < settings.min_step:
            cause = "the required step size is less than --min-step: lower that, or raise --tol"
        elif track.failure == FAILING:
            cause = (
                "steps fail however short they are: the solution blows up, or Newton's method "
                "cannot solve the equation there. Check that --tol is below every unknown that "
                "must keep its sign, and any PETSc options that you gave"
            )
        else:
            cause = (
                "the step size underflows: the solution blows up, or is not smooth there, "
                "or --tol is too loose to keep a small unknown from changing its sign"
            )
        if algebraic and not where and track.failure != GROWN:
            cause += ". A constraint may also have lost its root there, as at a fold"
        return f"at t = {front.t:.10g} {cause}"
