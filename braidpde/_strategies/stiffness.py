"""Watch an explicit method for stiffness and roughness, and let `auto` act on them."""

import numpy as np

from .._policy import tuning
from .._policy.controller import is_rough, is_stiff
from .._systems.system import System
from .march import March, Track
from .tools import Tools


class Stiffness:
    """A switch to an implicit method is a trial, which is taken back if it costs more."""

    def __init__(self, tools: Tools) -> None:
        self._tools, self._strain, self._last_look = tools, 0.0, 0
        self._longest = np.inf  # explicit steps at which another switch is worth a try
        self._trial: tuple[str, float, float, int] | None = (
            None  # method, time a call, start, calls
        )

    def watch(self, march: March, track: Track, steps: int) -> int:
        """Look at a leg that ends after so many steps. Return how many were held back lately."""
        stepper, since = march.stepper, steps - self._last_look
        if self._trial is not None:
            self._judge_trial(march)
        if self._tools.steppers.can_lower and is_rough(march.attempts, march.all[0].steps):
            self._tools.steppers.lower_order()
            march.use(self._tools.steppers.fine)
        due = since >= max(tuning.STIFFNESS_REVIEW / 2, tuning.STIFFNESS_REVIEW_SHARE * steps)
        if not self._tools.steppers.can_switch:  # only a note and the kind of guide depend on it
            due = since >= max(tuning.PILOT_STEPS, steps / 2)
        if stepper.stability == np.inf or not due or not march.going:
            return 0
        tools, (each,), h = self._tools, march.all, np.diff(track.t).max()
        t, u = track.t[-1:], track.end[None]
        rate = stepper.stiffness(t, u).item()
        before, self._strain, self._last_look = self._strain, h * rate / stepper.stability, steps
        far = each.end - each.t > tuning.WORTH_SWITCHING * h and h < self._longest
        if tools.steppers.can_switch and far and min(before, self._strain) > tuning.NEARLY_STIFF:
            assert isinstance(tools.state, System)
            speed = tools.norm(tools.state.slope(t, u.T).T, u).item() + np.finfo(float).tiny
            if is_stiff(self._strain, before, rate * max(tools.size_of(track.end), 1.0) / speed):
                self._trial = (
                    tools.steppers.method,
                    h / stepper.calls,
                    each.t,
                    tools.state.work.requests,
                )
                self.switch(each.t)
                march.use(tools.steppers.fine)
        return since * (self._strain > tuning.STIFF)

    def switch(self, t: float) -> None:
        steppers, before = self._tools.steppers, self._tools.steppers.method
        steppers.switch_to_implicit()
        self._note = (
            f"The problem turned stiff at t = {t:.6g}, "
            f"where {steppers.method} took over from {before}."
        )
        self._tools.state.notes.append(self._note)

    def _judge_trial(self, march: March) -> None:
        assert self._trial is not None
        (method, time_a_call, start, before), steppers = self._trial, self._tools.steppers
        calls = self._tools.state.work.requests - before
        if calls < tuning.IMPLICIT_TRIAL * march.stepper.calls:
            return
        self._trial = None
        if march.going and march.all[0].t - start < tuning.IMPLICIT_COST * calls * time_a_call:
            steppers.method = method
            self._tools.state.notes.remove(self._note)
            self._longest = time_a_call * steppers.fine.calls / tuning.LEAST_RATIO
            march.use(steppers.fine)
