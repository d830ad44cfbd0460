"""What one step in flight does, and what it tells the next. Each time rank has one such step.

A step that is lost stays in the rounds, so that every message finds a receiver.
"""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._methods.protocol import Step
from ..._methods.radau.flight import Change, InFlight
from ..._mgrit.level import Level
from ..._policy import tuning
from ..._policy.flights import Round, may_land, misfit_of, wants_jacobian

_NO_CHANGE, _FINE, _COARSE, _LOST = range(4)  # what follows such a message


class Landing(NamedTuple):
    """A step that has been solved, and then moved to the end of the one before."""

    step: Step
    moved: float  # by so many tolerances
    misfit: float  # the share of that which it may have carried wrongly


def take_rounds(level: Level, step: InFlight, allowed: float) -> Round | None:
    """Iterate until the step may land. Return the last round, unless it or one before is lost."""
    size = level.norm(step.end[None], step.end[None]).item()
    start_is_final = level.layout.rank == 0
    rounds: list[Round] = []
    linearised = 0  # after so many rounds
    is_last = is_lost = False
    while not is_last:
        level.layout.count(0)
        if not is_lost and wants_jacobian(rounds, linearised, size, step.price_of_jacobian):
            step.linearise()
            linearised = len(rounds)
        corrected = np.inf if is_lost else step.iterate()
        moved = _move(level, step, not start_is_final, not corrected < tuning.HOPELESS)
        rounds.append(Round(corrected, moved))
        is_lost = not rounds[-1].size < tuning.HOPELESS
        start_is_final = start_is_final or bool(level.take_over(np.zeros(1))[0])
        is_ready = is_lost or may_land(rounds, level.intervals, allowed)
        is_last = start_is_final and (is_ready or len(rounds) == tuning.MOST_ROUNDS)
        level.pass_on(np.array([float(is_last)]))
    return None if is_lost else rounds[-1]


def land(level: Level, step: InFlight, last: Round | None, hint: Array | None) -> Landing | None:
    """Solve the step after its `last` round, unless it or one before fails.

    `hint` is that of the step before the flight, which only the first rank needs.
    """
    level.layout.count(1)
    corrected = np.inf if last is None else step.solve()
    moved = _move(level, step, level.layout.rank > 0, corrected == np.inf)
    level.pass_on(step.hint)
    if level.layout.rank > 0:
        level.layout.receive(hint := np.empty_like(step.hint), level.layout.rank - 1)
    if last is None or moved == np.inf:
        return None
    return Landing(step.result(hint), moved, misfit_of(corrected, last))


def _move(level: Level, step: InFlight, follows: bool, is_lost: bool) -> float:
    """Tell the next step of this one's end, and return how far this one's start has moved.

    It moves only if it `follows` a step that is still changing. All ends go ahead side by side, so
    that only their further changes pass from rank to rank, and those mostly on the coarse grid.
    """
    level.pass_on(step.end)
    if not follows:
        level.pass_on(np.array([_LOST if is_lost else _NO_CHANGE]))
        return np.inf if is_lost else 0.0
    move = step.move(level.take_over(step.start))
    kind = level.take_over(np.zeros(1))[0]
    further = None
    if kind in (_FINE, _COARSE):
        unknowns = step.coarser.system.size if kind == _COARSE else len(step.start)
        further = Change(level.take_over(np.empty((unknowns, 1))), kind == _COARSE)
    if is_lost or kind == _LOST:
        level.pass_on(np.array([_LOST]))
        return np.inf
    change = move.carry(further)
    level.pass_on(np.array([_COARSE if change.is_coarse else _FINE]))
    level.pass_on(change.values)
    return move.finish()
