"""Flight after flight of Radau's steps, as a part of the default strategy."""

import math

import numpy as np

from .._methods.steppers import radau_behind
from .._policy import cost, tuning
from .._policy.nesting import Flown
from .._run.record import Record
from .tools import Tools
from .windows import solve_window
from .windows.flight import Flight, Origin


def coarse_share(tools: Tools) -> float:
    """Return the unknowns of the coarser grid in space, over those of one space rank."""
    points = tools.discretisation.system.mesh.total / tools.layout.space.size
    return math.prod(tools.steppers.coarse_shape or ()) / points


def would_fly(tools: Tools, method: cost.Method) -> bool:
    """Tell whether the steps of a Radau method with this model should be in flight."""
    ranks = tools.layout.size
    if tools.steppers.coarse_shape is None or ranks == 1 or not tools.settings.allows_flights:
        return False
    if tools.layout.stage.size > 1:  # which are there because the function may be all the work
        method = method._replace(overhead=0.0)
    price = cost.flight_cost(coarse_share(tools), method, ranks, tools.state.trace is not None)
    return price < tuning.WORTHWHILE or tools.settings.space_coarsening == "on"


class Flights:
    """Hands what one flight has learnt to the next, if that starts where it has ended."""

    def __init__(self, tools: Tools, record: Record) -> None:
        self._tools = tools
        self._record = record
        self._origin = Origin(np.nan, record.front.u)

    def fly(self, end: float) -> Flown:
        tools, record, front = self._tools, self._record, self._record.front
        radau, grid = radau_behind(tools.steppers.fine), tools.steppers.coarse_grid()
        if radau is None or grid is None:
            return Flown()
        calls, steps = tools.layout.call_clock, record.ledger.steps
        first = tools.settings.first_step if front.t == front.start else None
        origin = self._origin if self._origin.t == front.t else Origin(front.t, front.u, first)
        flight = Flight(tools, grid, radau, origin)
        if (iterate := flight.take_off(end)) is not None:
            solve_window(tools, record, iterate, flight)
        tools.layout.anywhere(False)  # so that all ranks read the same clock
        spent = (tools.layout.call_clock - calls) * tools.layout.stage.size / radau.calls
        covered = record.ledger.steps - steps
        if front.is_fresh:
            self._origin = Origin(np.nan, front.u)
        elif covered and not front.is_at(end):
            self._origin = flight.origin_after(covered, front.u)
        return Flown(flight.worth(covered), flight.steps, spent, flight.meets_a_jump)
