"""From a presolve to a fine grid: a few cheap cycles, then equidistribution."""

from typing import NamedTuple

import numpy as np

from .._control.grids import anchors, equidistribute, evenly, every, steps_wanted, subdivide
from .._mgrit.level import Level
from .._mgrit.transfer import carry_over
from .._parallel.partition import on_first
from .._types import Array
from .convergence import distance, leading
from .levels import hierarchy_on, stable_steps
from .presolve import Preview
from .run import Run

_MOST_CYCLES = 6


class Start(NamedTuple):
    """A window's fine level and first iterate, and what is known of their convergence."""

    level: Level
    u: Array
    coarsest: int  # steps that a coarse level needs to follow the solution
    error: float  # of the iterate, in units of the tolerance
    rate: float  # by which a cycle cuts it


def survey(run: Run, preview: Preview, states: Array) -> Start | None:
    """Plan the longest part of a presolve on which cycles converge, if there is one.

    The presolve's own estimates come from long steps on a solution that may be well off, so the
    density of the fine grid is measured again, on k steps in each of them.
    """
    steppers, layout, count = run.steppers, run.layout, len(preview.wanted)
    k = int(np.clip(preview.wanted.mean() / 4, 4, 6))
    stepper = steppers.stable if preview.stiff else steppers.coarse
    level = Level(subdivide(preview.t, k), k * np.arange(count + 1), stepper, layout, run.norm)
    u = layout.redistribute(states, on_first(count, layout.size), level.bounds)
    stable = stable_steps(run, level, u)
    hierarchy = hierarchy_on(run, level, 4, count, stable, count=2)
    errors = np.zeros(0)

    def propagate(starts: Array) -> Array:
        nonlocal errors
        ends, errors, _ = level.sweep(starts)
        return ends

    loose, earlier = np.maximum.accumulate(preview.slack), np.full(count, np.inf)
    good, rate = count, 0.2
    for cycle in range(_MOST_CYCLES):
        with run.guessing(1e-6 * preview.slack.min()):
            u, relaxed, ends = hierarchy.cycle(u, propagate)
        now = distance(level, relaxed, ends, u)
        run.count_cycle(now.residual.max(), len(level.t) - 1)
        rates, earlier = now.error / earlier, now.error
        contracting = (rates < 0.5) | (now.error < 1e-3 * loose)
        if run.out_of_cycles:
            good = max(leading(now.error < np.inf), 1)
            break
        # Near the front a few cycles are exact, so the rates there mean little.
        good = int(np.flatnonzero(np.append(True, contracting & (now.error < loose)))[-1])
        rate = float(np.nan_to_num(rates[good - 1]))
        if cycle and (good == count or not contracting[good:].any()):
            break
    if good < min(count, 3) and not run.out_of_cycles:
        return None

    short = Level(level.t[: k * good + 1], level.c[: good + 1], stepper, layout, run.norm)
    u = layout.redistribute(u, level.bounds, short.bounds)
    fine = _fine_level(run, short, layout.join(errors)[: k * good], stable[:good])
    u = carry_over(short, short.starts(u, run.u), u, fine)
    error = max(rate * earlier[good - 1], loose[good - 1] / k**stepper.order)
    return Start(fine, u, good, float(error), rate)


def _fine_level(run: Run, level: Level, errors: Array, stable: Array) -> Level:
    options, t = run.options, level.t
    longest = np.minimum(np.repeat(stable, np.diff(level.c)), options.max_step)
    errors = np.where(np.isfinite(errors), errors, 1.0)  # the fine sweep will mend such steps
    wanted, h = steps_wanted(t, errors, level.stepper.estimate_order, longest), np.diff(t)
    fixed = anchors(t, options.breakpoints)
    # The first step from a C-point also measures the iterate's jump there.
    first = np.setdiff1d(level.c, fixed)
    beside = np.maximum(wanted[first - 1] * h[first] / h[first - 1], wanted[first + 1])
    wanted[first] = np.where(wanted[first] > 1.2 * beside, beside, wanted[first])
    run.allow(wanted.sum())
    t = equidistribute(t, np.maximum(wanted, 1 / level.c[1]), fixed, options.max_step)
    run.tally.refinements += 1
    fixed = anchors(t, options.breakpoints)
    if options.cfactor:
        return run.level(t, every(options.cfactor, fixed))
    # Equal intervals, in a number that gives every rank the same share, in whole batches.
    batch = run.layout.size * level.stepper.width
    unit = batch if level.intervals > batch else run.layout.size
    return run.level(t, evenly(-(-level.intervals // unit) * unit, fixed))
