"""End a run whose solution has stopped changing."""

import numpy as np

from ..._methods.walk import Walk
from ..._policy import tuning
from ..._policy.controller import is_steady
from ..._policy.grids import look_ahead_grid
from ..._run.record import Record
from ..tools import Tools

STEADY = "the solution has stopped changing"


class Steady:
    """A lull is no steady state, so the rest of the span must leave the state as it is too."""

    def __init__(self, tools: Tools, record: Record) -> None:
        self._tools = tools
        self._events = record.events
        self._front = front = record.front
        self._resets = len(front.resets)
        self._t = front.t
        self._u = front.u
        self._before = 0.0, 0.0  # the change over the last window, and its length
        self._quiet_until = front.t  # something is known to happen after this time

    def look(self) -> None:
        """Set the front's `ending` if it is steady."""
        front = self._front
        if len(front.resets) > self._resets:  # which may well have restored an earlier state
            self._resets = len(front.resets)
            self._t, self._u, self._before = front.t, front.u, (0.0, 0.0)
        window = self._front.t - self._t
        if front.is_at(self._tools.settings.t_end):
            return
        if window < tuning.STEADY_WINDOW * (front.t - front.start):
            return
        change = self._tools.norm((front.u - self._u)[None], front.u[None]).item()
        if (
            self._before[1]
            and front.t > self._quiet_until
            and is_steady(change, window, *self._before)
            and self._stays(change / window)
            and not self._awaits_a_reset()
        ):
            front.ending = STEADY
        self._t = front.t
        self._u = front.u
        self._before = (change, window)

    def _awaits_a_reset(self) -> bool:
        """Tell whether an event that depends on the time will yet reset the state."""
        if self._events is None or not self._events.resetting:
            return False
        front, settings = self._front, self._tools.settings
        grid, _ = look_ahead_grid(front.t, settings.t_end, np.inf, settings.breakpoints)
        if (due := self._events.next_reset(grid, front.u)) < np.inf:
            self._quiet_until = due
        return due < np.inf

    def _stays(self, rate: float) -> bool:
        """Step through the rest of the span, and tell whether the state remains."""
        tools, front, settings = self._tools, self._front, self._tools.settings
        stepper, end = tools.steppers.twin, settings.t_end
        limited = settings.max_step < np.inf
        if stepper.stability < np.inf:  # it cannot take long steps, so the rate must do
            if rate * (end - front.t) > tuning.STEADY_CHANGE:
                return False
            if not limited and not (settings.breakpoints > front.t).any():
                return True
        t, horizon = look_ahead_grid(front.t, end, settings.max_step, settings.breakpoints)
        for i, step in enumerate(walk := Walk(stepper, t, 0, len(t) - 1, front.u[None])):
            walk.move_to(u := step.u)  # no hint may cross a breakpoint
            moved = not tools.norm(u - front.u, u).item() <= tuning.STEADY_CHANGE
            # A stiff problem may have forgotten a pulse by the end of the step that met it.
            if moved or (limited and t[i] < horizon and step.error[0] > tuning.STEADY_ESTIMATE):
                self._quiet_until = t[i] if limited else front.t  # short steps are costly to repeat
                return False
        if horizon < end:
            tools.state.notes.append(
                f"Beyond t = {horizon:.6g}, the steady state was tested with steps longer than "
                "--max-step, which may miss a pulse. Name any later one in --breakpoints."
            )
        return True
