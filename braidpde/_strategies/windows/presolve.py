"""A loose sequential solve, which shows what lies ahead of the front."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, States, Times
from ..._methods.batch import stiffness_of
from ..._methods.protocol import Stepper
from ..._methods.walk import Walk
from ..._policy import cost, tuning
from ..._policy.grids import steps_wanted
from ..._policy.verdicts import memory_is_of_use, memory_of
from ..._run.record import Record
from ..sequential.first_step import first_step
from ..sequential.march import March, Rules
from ..tools import Tools, model_of

# (the fine steps that have come into sight) -> the steps' worth of work that may be spent
Budget = Callable[[float], float]


class Preview(NamedTuple):
    """The presolve's grid, and what it says of the fine one."""

    t: Times
    wanted: Array  # fine steps in each of its steps
    slack: Array  # its tolerance in each, over the true one
    stiff: bool  # whether an explicit method had to give way to its implicit twin
    memory: float  # the time in which a perturbation falls tenfold; infinite if unknown
    failed: bool


def presolve(
    tools: Tools, record: Record, end: float, reach: int, probe: bool, budget: Budget,
    stepper: Stepper,
) -> tuple[Preview, States]:  # fmt: skip
    """Take up to `reach` loose steps. The states after them stay on the first time rank.

    With `probe`, stop early on finding that the run is long and forgets its past.
    """
    tools.layout.begin("presolve")
    preview = None
    states = record.front.u[None][:0]
    if tools.layout.rank == 0:
        preview, states = _presolve(tools, record, end, reach, probe, budget, stepper)
    return tools.layout.broadcast(preview), states


def _slack(tools: Tools, u: States) -> Array:
    stepper = tools.steppers.fine
    loose = tuning.LOOSE_IMPLICIT if stepper.stability == np.inf else tuning.LOOSE_EXPLICIT
    return np.maximum(loose * tools.norm(u, u), tuning.LEAST_RATIO**stepper.estimate_order)


def _presolve(
    tools: Tools, record: Record, end: float, reach: int, probe: bool, budget: Budget,
    stepper: Stepper,
) -> tuple[Preview, States]:  # fmt: skip
    front, events = record.front, record.events
    steppers = tools.steppers
    fine = model_of(tools.steppers.fine)
    rules = Rules(lambda each, t1: True, lambda t, u, end: _slack(tools, u))
    t = np.array([front.t])
    u = front.u[None]
    h = first_step(tools, front, end, stepper)
    march = March(tools, stepper, rules, t, u, np.array([end]), np.array([h]), np.inf)
    errors = np.zeros(0)
    memory = np.inf
    spent = 0.0
    echo = _Echo(tools)
    while True:
        leg = min(max(len(errors) // 2, tuning.PRESOLVE_LEG), reach - len(errors))
        (track,) = march.advance(leg)
        spent += leg * cost.loose_step_cost(fine, march.stepper is not stepper)
        t = np.append(t, track.t[1:])
        errors = np.append(errors, track.errors)
        u = np.vstack([u[:-1], track.known.u, track.end])
        count = len(t) if events is None else events.points_until_the_end(t, u)
        ended = count < len(t)
        t = t[:count]
        u = u[:count]
        errors = errors[: count - 1]
        wanted = steps_wanted(t, errors, fine.q, tools.settings.max_step)
        if probe and march.going and not ended and (echo.gaps or cost.is_long(t, end)):
            memory, steps = echo.follow(march.stepper, t, u)
            spent += steps * cost.loose_step_cost(fine)
            if memory_is_of_use(memory, t, end):
                break
            memory, probe = np.inf, memory == np.inf
        if (
            ended
            or not march.going
            or len(errors) >= reach
            or wanted.sum() > tuning.MOST_FINE_STEPS
        ):
            break
        if march.stepper.stability < np.inf and steppers.has_twin and len(track.errors):
            strain = np.diff(track.t).max() * march.stepper.stiffness(t[-1:], u[-1:]).radius[0]
            if strain > tuning.SAFELY_STABLE * march.stepper.stability:
                march.use(steppers.twin)
        allowed = budget(wanted.sum() * (1 + cost.steps_ahead(t, end) / len(t)))
        if spent > allowed * (tuning.FADING_CREDIT if echo.is_fading else 1):
            break
    stiff = march.stepper is not stepper
    if stiff:
        stiffness = np.nan_to_num(stiffness_of(steppers.fine, t[1:], u[1:]), posinf=0.0)
        wanted = np.maximum(wanted, np.diff(t) * stiffness / steppers.fine.stability)
    return Preview(
        t, wanted, _slack(tools, u[1:]), stiff, memory, bool(track.failure) and not ended
    ), u[1:]


class _Echo:
    """Restarts from the front's state further along the presolve, and times how that error dies."""

    def __init__(self, tools: Tools) -> None:
        self._norm = tools.norm
        self.gaps = list[float]()

    @property
    def is_fading(self) -> bool:
        return bool(self.gaps) and self.gaps[-1] < tuning.FADING * self.gaps[0]

    def follow(self, stepper: Stepper, t: Times, u: States) -> tuple[float, int]:
        """Catch up with the presolve. Return the memory if it shows, and the steps taken."""
        if not self.gaps:
            self._first = len(t) // 2
            self._u = u[:1]
            self.gaps = [self._norm(self._u - u[self._first], u[[self._first]]).item()]
        gaps = self.gaps
        first = self._first + len(gaps) - 1
        last = len(t) - 1
        if not gaps[-1] < np.inf or gaps[0] <= 1:
            self.gaps = []  # it tells nothing, so start again later
            return np.inf, last - first
        walk = Walk(stepper, t, first, last, self._u, floor=tuning.LOOSE_NEWTON * min(gaps))
        for i, step in enumerate(walk, first + 1):
            self._u = step.u
            gaps.append(self._norm(step.u - u[i], u[[i]]).item())
            walk.floor = tuning.LOOSE_NEWTON * min(gaps)
            if (memory := memory_of(t[self._first : i + 1], np.array(gaps))) < np.inf:
                return memory, last - first
        return np.inf, last - first
