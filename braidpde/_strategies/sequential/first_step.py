"""The step with which a march leaves the front."""

import math

import numpy as np

from ..._base.types import Array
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
    settings = tools.settings
    room = np.min(settings.breakpoints[settings.breakpoints > t], initial=end) - t
    longest = float(min(room, settings.max_step, tuning.FIRST_SHARE * (end - t)))
    longest = max(longest, min(settings.min_step, room))
    shortest = min(max(4 * tuning.SHORTEST_ULPS * math.ulp(t), settings.min_step), longest)
    guess = _guess(tools, t, u, longest, stepper.estimate_order)
    h = min(max(guess if guess > 0 else tuning.FIRST_GUESS * longest, shortest), longest)
    for _ in range(tuning.FIRST_TRIALS if stepper.order < tuning.TREND_ORDER else 0):
        error = stepper.step(np.array([t]), np.array([t + h]), u[None]).error.item()
        least, most = tuning.FIRST_FACTORS
        factor = min(max(wanted_factor(error, stepper.estimate_order), least), most)
        h, tried = min(max(h * factor, shortest), longest), h
        if tuning.FIRST_SETTLED[0] < h / tried < tuning.FIRST_SETTLED[1]:
            break
    return h


def _guess(tools: Tools, start: float, u: Array, longest: float, q: int) -> float:
    """Measure u' and u'' by a short Euler step."""
    system = tools.state
    norm = tools.norm
    u = u[:, None]
    if not isinstance(system, System):
        return math.nan
    t = np.array([math.nextafter(start, math.inf)])
    slope = system.slope(t, u).copy()
    weights = norm.weights(u)
    size, speed = norm.columns(u, weights).item(), norm.columns(slope, weights).item()
    if not 0 < speed < math.inf:
        return math.nan
    h = min(tuning.FIRST_PROBE * max(size, 1.0) / speed, longest)
    change = system.slope(t + h, u + h * slope) - slope
    return first_guess(size, speed, norm.columns(change, weights).item() / h, q)
