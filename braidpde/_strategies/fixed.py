"""Plain stepping along a given grid."""

import numpy as np

from .._base.errors import Stopped
from .._base.types import Times
from .._policy import tuning
from .._policy.grids import anchors, onward
from .._policy.verdicts import leading
from .._run.record import Record
from .tools import Tools
from .windows.sweeps import Trial, settle_intervals, sweep_for_output


def step_through(tools: Tools, record: Record, grid: Times, why: str) -> None:
    """Step along a grid that starts at the front, in legs that double until a reset."""
    tools.layout.begin("true steps")
    front, leg = record.front, tuning.SHORTEST_LEG
    resets = len(front.resets)
    while not front.is_at(grid[-1]):
        if len(front.resets) > resets:
            resets, leg = len(front.resets), tuning.SHORTEST_LEG
        t = onward(grid, front.t, leg)
        last = anchors(t, tools.settings.breakpoints)[1]  # no hint crosses a jump
        t = t[: last + 1]
        leg = min(2 * leg, tuning.LONGEST_FIXED_LEG)
        level = tools.level(t, np.array([0, last]))  # one interval, which the first rank gets
        starts = level.starts(np.empty((len(level.own_c) - 1, len(front.u))), front.u)
        sweep = sweep_for_output(record, level, starts)
        trial = Trial(level, sweep.ends, tools.layout.join(sweep.errors), sweep.kept)
        if (good := leading(trial.errors < tuning.HOPELESS)) == last:
            settle_intervals(tools, record, trial, 1, why)
            continue
        step_through(tools, record, t[: good + 1], why)
        if front.ending is None and len(front.resets) == resets:
            where = tools.explain_failure(front.t, front.u, (t[good + 1] - t[good]) / 8)
            cause = where or (
                "the solution blows up, or the method is unstable: "
                "use more steps, an implicit method, or --rtol for a solution that grows"
            )
            raise Stopped(f"at t = {t[good]:.10g} {cause}", "failed")
