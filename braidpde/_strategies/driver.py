"""Take a run from its front to the end time, window by window, by the chosen strategy."""

import numpy as np

from .._methods.steppers import Lending
from .._policy.grids import limit_steps, onward, with_points
from .._run.record import Record
from .._space.norm import EPS
from .fixed import step_through
from .nested import Nested
from .paper import Classical
from .sequential import Sequential
from .tools import (
    Tools,
    before_next_reset,
    require_cycles,
    require_room,
    require_time_between_resets,
)

CHOSEN = "the sequential strategy was chosen"
_STEADY_WINDOWS = 32  # of a given grid, at whose ends a steady state is looked for


def integrate(tools: Tools, record: Record) -> None:
    """Settle the whole solution, or raise `Stopped`."""
    settings, front = tools.settings, record.front
    steps = settings.initial_steps if settings.strategy == "paper" else settings.steps
    if front.t == front.start:
        fewest = (settings.t_end - front.start) / settings.max_step * (1 - EPS)
        may_end_early = settings.until_steady or (record.events and record.events.any_terminal)
        require_room(tools, record, max(steps or 1, 0 if may_end_early else fewest))
    require_time_between_resets(tools, record)  # a checkpoint may end where they pile up
    if steps is None:
        _adaptively(tools, record)
    else:
        _from_a_uniform_grid(tools, record, steps)


def _adaptively(tools: Tools, record: Record) -> None:
    settings = tools.settings
    has_free_ranks = tools.steppers.lending is not Lending.ALWAYS
    nested = Nested(tools, record) if settings.strategy == "nested" and has_free_ranks else None
    sequential = Sequential(tools, record)
    for end in np.linspace(record.front.start, settings.t_end, settings.windows + 1)[1:].tolist():
        if nested is None:
            sequential.step_to(end, lambda: CHOSEN)
        elif not record.front.is_at(end):
            nested.solve(end)


def _from_a_uniform_grid(tools: Tools, record: Record, steps: int) -> None:
    settings = tools.settings
    front = record.front
    watcher = Sequential(tools, record)
    uniform = np.linspace(front.start, settings.t_end, steps + 1)
    grid = limit_steps(with_points(uniform, settings.breakpoints), settings.max_step)
    windows = max(settings.windows, _STEADY_WINDOWS * settings.until_steady)
    for last in np.linspace(0, len(grid) - 1, windows + 1)[1:].round().astype(int):
        while not front.is_at(grid[last]):  # more than once, if resets cut the window
            require_cycles(tools, record)
            if settings.strategy == "sequential":
                step_through(tools, record, onward(grid[: last + 1], front.t, last), CHOSEN)
            else:
                reach = grid.searchsorted(before_next_reset(record, grid[last]), side="right")
                t = onward(grid[: min(reach, last) + 1], front.t, last)
                Classical(tools, record, t).solve()
            watcher.look_for_steady_state()
