"""Watch an explicit method for stiffness and roughness, and let `auto` act on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, States, Times
from ..._methods.choice import FAST_WAVE, is_of_the_flow
from ..._methods.protocol import Stepper
from ..._policy import tuning
from ..._policy.controller import is_rough, is_stiff
from ..._systems.system import System
from ..tools import Tools
from .march import March, Track
from .trajectory import Trajectory


class _Trial(NamedTuple):
    """What the explicit method did before a switch."""

    method: str
    speed: float  # the time that it covered for each unit of cost
    start: float
    calls: int  # until then


class Stiffness:
    """A switch to an implicit method is a trial, which is taken back if it costs more."""

    def __init__(self, tools: Tools) -> None:
        self._tools = tools
        self._strain = 0.0
        self.may_soon_switch = False  # whether one look has seen a strain, and the next will decide
        self._last_look = 0
        self._longest = np.inf  # explicit steps at which another switch is worth a try
        self._next_try = 0  # or after so many steps, as the problem may have changed
        self._trial: _Trial | None = None

    def watch(self, march: March, track: Track, steps: int) -> int:
        """Look at a leg that ends after so many steps. Return how many were held back lately."""
        stepper = march.stepper
        since = steps - self._last_look
        self.may_soon_switch &= self._tools.steppers.can_switch
        if self._trial is not None:
            self._judge_trial(march)
        if self._tools.steppers.can_lower and is_rough(march.attempts, march.all[0].steps):
            self._tools.steppers.lower_order()
            march.use(self._tools.steppers.fine)
        due = since >= max(tuning.STIFFNESS_REVIEW / 2, tuning.STIFFNESS_REVIEW_SHARE * steps)
        if not self._tools.steppers.can_switch:  # only a note and the kind of guide depend on it
            due = since >= max(tuning.PILOT_STEPS, steps / 2)
        # A compiled leg may be the whole run, whose user should still hear of its stiffness.
        was_long = len(track.t) > tuning.LONG_LAST_LEG and not track.failure
        if stepper.stability == np.inf or not due or not (march.going or was_long):
            return 0
        tools = self._tools
        (each,) = march.all
        h = np.diff(track.t[-1 - tuning.RECENT_STEPS :]).max()
        t = track.t[-1:]
        u = track.end[None]
        rate = self.look(march, t, u)
        before = self._strain
        self._strain = h * rate / stepper.stability
        self._strain *= not is_of_the_flow(rate, tools.state.flow_rate)
        self._last_look = steps
        far = each.end - each.t > tuning.WORTH_SWITCHING * h
        worth_a_try = far and (h < self._longest or steps >= self._next_try)
        strained = min(before, self._strain) > tuning.NEARLY_STIFF
        is_new = before <= tuning.NEARLY_STIFF < self._strain
        self.may_soon_switch = tools.steppers.can_switch and worth_a_try and is_new
        may_switch = tools.steppers.can_switch and worth_a_try and strained
        if may_switch and is_stiff(self._strain, before, self._over_pace(rate, t, u)):
            calls = tools.state.work.requests
            self._trial = _Trial(tools.steppers.method, h / _time_of(stepper), each.t, calls)
            self._next_try = tuning.RETRY * steps
            each.longest = tools.settings.max_step
            self.switch(each.t)
            march.use(tools.steppers.fine)
        return since * (self._strain > tuning.STIFF)

    def look(self, march: March, t: Times, u: States) -> float:
        """Return the stiffness at the march's state, as `look_at` does."""
        return float(look_at(self._tools, march.stepper, march.all, t, u)[0])

    def _over_pace(self, rate: float, t: Times, u: States) -> float:
        return float(over_pace(self._tools, np.array([rate]), t, u)[0])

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
        trial, steppers = self._trial, self._tools.steppers
        steps = (self._tools.state.work.requests - trial.calls) / march.stepper.calls
        if steps < tuning.IMPLICIT_TRIAL:
            return
        self._trial = None
        explicit_reach = trial.speed * steps * tuning.IMPLICIT_COST * _time_of(march.stepper)
        if march.going and march.all[0].t - trial.start < explicit_reach:
            steppers.method = trial.method
            self._tools.state.notes.remove(self._note)
            self._longest = trial.speed * _time_of(steppers.fine) / tuning.LEAST_RATIO
            march.use(steppers.fine)


def look_at(
    tools: Tools, stepper: Stepper, going: Sequence[Trajectory], t: Times, u: States
) -> Array:
    """Return the stiffness of some trajectories, and keep their steps stable for fast waves.

    The estimate hardly sees an undamped mode that grows, until it is 100 tolerances large.
    """
    rates, are_fast = stepper.stiffness(t, u)
    if are_fast.any():
        are_fast = are_fast & (over_pace(tools, rates, t, u) > FAST_WAVE)
    for each, rate, is_fast in zip(going, rates.tolist(), are_fast.tolist(), strict=True):
        each.longest = tools.settings.max_step
        if is_fast:
            each.longest = min(each.longest, tuning.SAFELY_STABLE * stepper.stability / rate)
    return rates


def over_pace(tools: Tools, rates: Array, t: Times, u: States) -> Array:
    """Return rates over those at which the solutions change."""
    assert isinstance(tools.state, System)
    slopes = tools.state.slope(t, np.ascontiguousarray(u.T)).T
    speeds = tools.norm(slopes, u) + np.finfo(float).tiny
    return rates * np.maximum(tools.norm(u, u), 1.0) / speeds


def _time_of(stepper: Stepper) -> float:
    """Return what the calls of one step cost. Radau's share their overhead, as they are a batch."""
    return stepper.calls * (1 + stepper.overhead)
