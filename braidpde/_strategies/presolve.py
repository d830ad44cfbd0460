"""A loose sequential solve, which shows what lies ahead of the front."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array, States, Times
from .._policy import cost, tuning
from .._policy.grids import steps_wanted
from .._policy.verdicts import memory_of
from .._run.record import Record
from .._stepping.batch import forced_step, stiffness_of
from .._stepping.protocol import Stepper
from .first_step import first_step
from .march import March, Rules
from .tools import Tools, model_of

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
    tools: Tools, record: Record, end: float, reach: int, probe: bool, budget: Budget
) -> tuple[Preview, States]:
    """Take up to `reach` loose steps. The states after them stay on the first time rank.

    With `probe`, stop early on finding that the run is long and forgets its past.
    """
    preview, states = None, record.front.u[None][:0]
    if tools.layout.rank == 0:
        preview, states = _presolve(tools, record, end, reach, probe, budget)
    return tools.layout.broadcast(preview), states


def _slack(tools: Tools, u: States) -> Array:
    stepper = tools.steppers.fine
    loose = tuning.LOOSE_IMPLICIT if stepper.stability == np.inf else tuning.LOOSE_EXPLICIT
    return np.maximum(loose * tools.norm(u, u), tuning.LEAST_RATIO**stepper.estimate_order)


def _presolve(
    tools: Tools, record: Record, end: float, reach: int, probe: bool, budget: Budget
) -> tuple[Preview, States]:
    front, events = record.front, record.events
    steppers, fine = tools.steppers, model_of(tools.steppers.fine)
    rules = Rules(lambda each, t1: True, lambda t, u, end: _slack(tools, u))
    t, u, h = np.array([front.t]), front.u[None], first_step(tools, front, end, steppers.coarse)
    march = March(tools, steppers.coarse, rules, t, u, np.array([end]), np.array([h]), np.inf)
    errors, memory, spent = np.zeros(0), np.inf, 0.0
    while True:
        leg = min(max(len(errors) // 2, tuning.PRESOLVE_LEG), reach - len(errors))
        (track,) = march.advance(leg)
        spent += leg * cost.loose_step_cost(fine, march.stepper is not steppers.coarse)
        t, errors = np.append(t, track.t[1:]), np.append(errors, track.errors)
        u = np.vstack([u[:-1], track.known.u, track.end])
        count = len(t) if events is None else events.points_until_the_end(t, u)
        ended, t, u, errors = count < len(t), t[:count], u[:count], errors[: count - 1]
        wanted = steps_wanted(t, errors, fine.q, tools.settings.max_step)
        if (
            ended
            or not march.going
            or len(errors) >= reach
            or wanted.sum() > tuning.MOST_FINE_STEPS
        ):
            break
        if march.stepper.stability < np.inf and steppers.has_twin and len(track.errors):
            strain = np.diff(track.t).max() * march.stepper.stiffness(t[-1:], u[-1:])[0]
            if strain > tuning.SAFELY_STABLE * march.stepper.stability:
                march.use(steppers.twin)
        if probe and cost.is_long(t, end):
            memory, steps = _memory(tools, march.stepper, t, u)
            spent += steps * cost.loose_step_cost(fine)
            if end - front.t > tuning.MEMORIES_AHEAD * memory:
                break
            memory, probe = np.inf, memory == np.inf
        if spent > budget(wanted.sum() * (1 + cost.steps_ahead(t, end) / len(t))):
            break
    stiff = march.stepper is not steppers.coarse
    if stiff:
        stiffness = np.nan_to_num(stiffness_of(steppers.fine, tools.norm, t[1:], u[1:]), posinf=0.0)
        wanted = np.maximum(wanted, np.diff(t) * stiffness / steppers.fine.stability)
    return Preview(
        t, wanted, _slack(tools, u[1:]), stiff, memory, bool(track.failure) and not ended
    ), u[1:]


def _memory(tools: Tools, stepper: Stepper, t: Times, u: States) -> tuple[float, int]:
    """Restart from the front's state further along, and time how fast that error dies.

    Returns the memory, and the steps that it took.
    """
    first, v, hint = len(t) // 4, u[:1], None
    gaps = [tools.norm(v - u[first], u[first : first + 1]).item()]
    for i in range(first, len(t) - 1):
        floor = tuning.LOOSE_NEWTON * min(gaps)
        v, _, hint, _ = forced_step(stepper, t[i : i + 1], t[i + 1 : i + 2], v, hint, floor)
        gaps.append(tools.norm(v - u[i + 1], u[i + 1 : i + 2]).item())
        if not gaps[-1] < np.inf or gaps[0] <= 1:
            break
        if (memory := memory_of(t[first : i + 2], np.array(gaps))) < np.inf:
            return memory, len(gaps)
    return np.inf, len(gaps)
