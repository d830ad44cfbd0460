"""End a run whose solution has stopped changing."""

import numpy as np

from .._policy import tuning
from .._policy.controller import is_steady
from .._policy.grids import with_points
from .._run.front import Front
from .._stepping.batch import forced_step
from .tools import Tools

STEADY = "the solution has stopped changing"


class Steady:
    """A lull is no steady state, so the rest of the span must leave the state as it is too."""

    def __init__(self, tools: Tools, front: Front) -> None:
        self._tools, self._front = tools, front
        self._t, self._u = front.t, front.u
        self._before = 0.0, 0.0  # the change over the last window, and its length

    def look(self) -> None:
        """Set the front's `ending` if it is steady."""
        front, window = self._front, self._front.t - self._t
        if front.is_at(self._tools.settings.t_end):
            return
        if window < tuning.STEADY_WINDOW * (front.t - front.start):
            return
        change = self._tools.norm((front.u - self._u)[None], front.u[None]).item()
        if (
            self._before[1]
            and is_steady(change, window, *self._before)
            and self._stays(change / window)
        ):
            front.ending = STEADY
        self._t, self._u, self._before = front.t, front.u, (change, window)

    def _stays(self, rate: float) -> bool:
        tools, front, steppers = self._tools, self._front, self._tools.steppers
        end, stepper = tools.settings.t_end, steppers.twin
        if stepper.stability < np.inf:  # it cannot take long steps, so the rate must do
            return rate * (end - front.t) <= tuning.STEADY_CHANGE
        ahead = np.linspace(front.t, end, tuning.STEADY_LOOK_AHEAD + 1)
        t, u = with_points(ahead, tools.settings.breakpoints), front.u[None]
        for i in range(len(t) - 1):
            u = forced_step(stepper, t[i : i + 1], t[i + 1 : i + 2], u).u
            if not tools.norm(u - front.u, u).item() <= tuning.STEADY_CHANGE:
                return False
        return True
