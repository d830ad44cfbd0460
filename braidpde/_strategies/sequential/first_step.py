"""The step with which a march leaves the front."""

import math

import numpy as np

from ..._base.types import Array, States
from ..._methods.protocol import Stepper
from ..._policy import tuning
from ..._policy.controller import first_guess, wanted_factor
from ..._run.front import Front
from ..._systems.system import System
from ..tools import Tools


def first_step(tools: Tools, front: Front, end: float, stepper: Stepper) -> float:
    """Return the last step, or else one that suits the start, or the state after a reset.

    A method of low order finds it by trial, so that its grid starts with no ramp. For one of high
    order, a trial would cost as much as the ramp.
    """
    settings, t = tools.settings, front.t
    if not front.is_fresh:
        return float(t - front.grid[-2])
    if t > front.start:
        # The span may be endless, or be all but over, and then sets no scale.
        h = min(fresh_step(tools, t, front.u, end, stepper), t - front.start)
        return max(h, 4 * tuning.SHORTEST_ULPS * math.ulp(t), settings.min_step)
    if settings.first_step is not None:
        return settings.first_step
    return fresh_step(tools, t, front.u, end, stepper)


def fresh_step(tools: Tools, t: float, u: Array, end: float, stepper: Stepper) -> float:
    """Return a step that suits the state u, with no regard to any step before."""
    return fresh_steps(tools, t, u[None], end, stepper)[0]


def fresh_steps(tools: Tools, t: float, u: States, end: float, stepper: Stepper) -> list[float]:
    """As `fresh_step`, for each member of a batch."""
    settings, q = tools.settings, stepper.estimate_order
    room = np.min(settings.breakpoints[settings.breakpoints > t], initial=end) - t
    longest = float(min(room, settings.max_step, tuning.FIRST_SHARE * (end - t)))
    longest = max(longest, min(settings.min_step, room))
    shortest = min(max(4 * tuning.SHORTEST_ULPS * math.ulp(t), settings.min_step), longest)
    h = [
        min(max(guess if guess > 0 else tuning.FIRST_GUESS * longest, shortest), longest)
        for guess in _guesses(tools, t, u, longest, q)
    ]
    unsettled = set(range(len(u)))
    least, most = tuning.FIRST_FACTORS
    for _ in range(tuning.FIRST_TRIALS if stepper.order < tuning.TREND_ORDER else 0):
        errors = stepper.step(np.full(len(u), t), t + np.array(h), u).error.tolist()
        for b in sorted(unsettled):
            factor = min(max(wanted_factor(errors[b], q), least), most)
            h[b], tried = min(max(h[b] * factor, shortest), longest), h[b]
            if tuning.FIRST_SETTLED[0] < h[b] / tried < tuning.FIRST_SETTLED[1]:
                unsettled.remove(b)
        if not unsettled:
            break
    return h


def _guesses(tools: Tools, start: float, states: States, longest: float, q: int) -> list[float]:
    """Measure u' and u'' by a short Euler step."""
    system = tools.state
    norm = tools.norm
    u = np.ascontiguousarray(states.T)
    if not isinstance(system, System):
        return [math.nan] * len(states)
    t = np.full(len(states), math.nextafter(start, math.inf))
    slope = system.slope(t, u).copy()
    weights = norm.weights(u)
    size, speed = norm.columns(u, weights), norm.columns(slope, weights)
    moves = (speed > 0) & (speed < math.inf)
    if not moves.any():
        return [math.nan] * len(states)
    h = np.minimum(tuning.FIRST_PROBE * np.maximum(size, 1.0) / np.where(moves, speed, 1), longest)
    change = system.slope(t + h, u + h * np.where(moves, slope, 0.0)) - slope
    acceleration = norm.columns(change, weights) / h
    rows = zip(size.tolist(), speed.tolist(), acceleration.tolist(), strict=True)
    return [first_guess(*row, q) for row in rows]
