"""What one step in flight does, and what it tells the next. Each time rank has one such step."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._methods.protocol import Step
from ..._methods.radau.flight import InFlight
from ..._mgrit.level import Level
from ..._policy import tuning
from ..._policy.flights import Round, may_land, misfit_of, wants_jacobian


class Landing(NamedTuple):
    """A step that has been solved, and then moved to the end of the one before."""

    step: Step
    moved: float  # by so many tolerances
    misfit: float  # the share of that which it may have carried wrongly


def take_rounds(level: Level, step: InFlight, allowed: float) -> Round | None:
    """Iterate until the step may land. Return the last round, unless it or one before is lost."""
    layout = level.layout
    size = level.norm(step.end[None], step.end[None]).item()
    message = np.empty(len(step.start) + 1)  # an end, and whether it is the last to come
    start_is_final = layout.rank == 0
    rounds: list[Round] = []
    linearised = 0  # after so many rounds
    is_last = is_lost = False
    while not is_last:
        layout.count(0)
        if wants_jacobian(rounds, linearised, size, step.price_of_jacobian):
            step.linearise()
            linearised = len(rounds)
        corrected = step.iterate()
        moved = 0.0
        if not start_is_final:
            message = level.take_over(message)
            start_is_final = bool(message[-1])
            moved = step.move(message[:-1])
        rounds.append(Round(corrected, moved))
        is_lost = not rounds[-1].size < tuning.HOPELESS
        is_ready = start_is_final and may_land(rounds, level.intervals, allowed)
        is_last = is_lost or is_ready or len(rounds) == tuning.MOST_ROUNDS
        level.pass_on(np.append(step.end * (np.nan if is_lost else 1.0), is_last))
    while not start_is_final:
        start_is_final = bool(level.take_over(message)[-1])
    return None if is_lost else rounds[-1]


def land(level: Level, step: InFlight, last: Round | None, hint: Array | None) -> Landing | None:
    """Solve the step after its `last` round, unless it or one before fails.

    `hint` is that of the step before the flight, which only the first rank needs.
    """
    level.layout.count(1)
    corrected = np.inf if last is None else step.solve()
    n = len(step.start)
    failure = np.full(n + step.hint.size, np.nan)  # in place of an end and its hint
    moved = 0.0
    if level.layout.rank > 0:
        before = level.take_over(failure)
        hint = before[None, n:]
        moved = np.inf if corrected == np.inf else step.move(before[:n])
    if last is None or np.inf in (corrected, moved):
        level.pass_on(failure)
        return None
    level.pass_on(np.append(step.end, step.hint))
    return Landing(step.result(hint), moved, misfit_of(corrected, last))
