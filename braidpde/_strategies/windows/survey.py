"""From a presolve to a fine grid: a few cheap cycles, then equidistribution."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Indices, Sizes, States, Times
from ..._mgrit.level import Level
from ..._mgrit.transfer import carry_over
from ..._parallel.partition import on_first
from ..._policy import tuning
from ..._policy.cost import intervals_for
from ..._policy.grids import anchors, evenly, every, lighter_at_ends, subdivide
from ..._policy.regridding import grid_from, steps_from_survey
from ..._policy.verdicts import Prospect, leading, prospect_of
from ..._run.record import Record
from ..._run.snapshot import Iterate
from ..tools import Tools, count_cycle, cycles_left, has_room, model_of
from .levels import hierarchy_on, stable_steps
from .presolve import Preview
from .sweeps import distance


class Start(NamedTuple):
    """A window's first iterate, and what is known of its convergence."""

    iterate: Iterate
    error: float = tuning.FAR_OFF  # of the iterate, in units of the tolerance
    rate: float = 0.1  # by which a cycle cuts it
    coarsest: int | None = None  # steps that a coarse level needs to follow the solution


def survey(tools: Tools, record: Record, preview: Preview, states: States) -> Start | None:
    """Plan the longest part of a presolve on which cycles converge, if there is one.

    The presolve's own estimates come from long steps on a solution that may be well off, so the
    density of the fine grid is measured again, on k steps in each of them.
    """
    steppers = tools.steppers
    layout = tools.layout
    settings = tools.settings
    layout.begin("step sizes")
    count = len(preview.wanted)
    k = int(np.clip(preview.wanted.mean() / tuning.LEAST_RATIO, *tuning.SURVEY_STEPS))
    stepper = steppers.twin if preview.stiff else steppers.coarse
    level = tools.level(subdivide(preview.t, k), k * np.arange(count + 1), stepper)
    u = layout.redistribute(states, on_first(count, layout.size), level.bounds)
    stable = stable_steps(tools, level, u)
    floor = tuning.SURVEY_NEWTON * preview.slack.min()
    hierarchy = hierarchy_on(tools, level, record.front.u, tuning.NESTED_FACTOR, count, stable, 2)
    loose = np.maximum.accumulate(preview.slack)
    error = np.full(count, np.inf)
    errors = np.zeros(0)

    def propagate(starts: States) -> States:
        nonlocal errors
        ends, errors, _ = level.sweep(starts, floor=floor)
        return ends

    usable = count
    fewest = min(count, tuning.FEWEST_INTERVALS)
    for cycle in range(tuning.SURVEY_CYCLES):
        u, relaxed, ends = hierarchy.loosened(floor).cycle(u, propagate)
        now = distance(level, relaxed, ends, u)
        count_cycle(tools, record, now.residual.max(), len(level.t) - 1)
        if cycle == 0:  # where the presolve is far off, its short steps are at the wrong times
            usable = leading(now.error < tuning.FAR_OFF * loose)
        prospect = prospect_of(now.error, error, loose, usable)
        error = now.error
        if cycles_left(tools, record) <= 0:
            prospect = Prospect(max(leading(error < np.inf), fewest), tuning.RATES[1], True)
            break
        if usable < fewest or (cycle and prospect.settled):
            break
    if (good := prospect.intervals) < fewest:
        return None

    short = tools.level(level.t[: k * good + 1], level.c[: good + 1], stepper)
    u = layout.redistribute(u, level.bounds, short.bounds)
    longest = np.minimum(np.repeat(stable[:good], k), settings.max_step)
    t = _fine_grid(tools, record, short, layout.join(errors)[: k * good], longest)
    if t is None:
        return None
    fine = tools.level(t, c_points(tools, t, good))
    u = carry_over(short, short.starts(u, record.front.u), u, fine, floor)
    remaining = max(prospect.rate * error[good - 1], loose[good - 1] / k**stepper.order)
    return Start(
        Iterate(t, fine.c, u, 0),
        float(remaining),
        prospect.rate,
        good if settings.cfactor else None,
    )


def _fine_grid(
    tools: Tools, record: Record, level: Level, errors: Sizes, longest: Sizes
) -> Times | None:
    settings, q = tools.settings, level.stepper.estimate_order
    fixed = anchors(level.t, settings.breakpoints)
    wanted = steps_from_survey(level.t, level.c, errors, q, longest, fixed)
    if not has_room(tools, record, wanted.sum()):
        return None  # such estimates may be far off, so true steps must tell
    record.ledger.refinements += 1
    return grid_from(level.t, wanted, settings.breakpoints, settings.max_step)


def c_points(tools: Tools, t: Times, least: int) -> Indices:
    """Cut a fine grid into at least so many equal intervals, or as the user has said."""
    fixed = anchors(t, tools.settings.breakpoints)
    if tools.settings.cfactor:
        return every(tools.settings.cfactor, fixed)
    ranks, fine = tools.layout.size, model_of(tools.steppers.fine)
    count = intervals_for(len(t), least, fine, ranks)
    if fine.implicit and ranks >= tuning.MANY_RANKS:  # explicit steps all cost the same
        return lighter_at_ends(count, fixed, ranks)
    return evenly(count, fixed)
