"""From a presolve to a fine grid: a few cheap cycles, then equidistribution."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._mgrit.level import Level
from .._mgrit.transfer import carry_over
from .._parallel.partition import on_first
from .._policy.grids import anchors, equidistribute, evenly, every, steps_wanted, subdivide
from .convergence import distance, leading
from .levels import hierarchy_on, stable_steps
from .presolve import Preview
from .run import Run

_MOST_CYCLES = 6
_FAR_OFF = 1000  # an error of the presolve, in units of its own tolerance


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
    good, usable, rate = count, count, 0.2
    for cycle in range(_MOST_CYCLES):
        with run.guessing(1e-6 * preview.slack.min()):
            u, relaxed, ends = hierarchy.cycle(u, propagate)
        now = distance(level, relaxed, ends, u)
        run.count_cycle(now.residual.max(), len(level.t) - 1)
        rates, earlier = now.error / earlier, now.error
        if run.out_of_cycles:
            good = max(leading(now.error < np.inf), 1)
            break
        if cycle == 0:
            # Where the presolve is far off, it has put its short steps at the wrong times.
            usable = leading(now.error < _FAR_OFF * loose)
        contracting = ((rates < 0.5) | (now.error < 1e-3 * loose))[:usable]
        # The last good point counts: near the front a few cycles are exact, and rates mean little.
        good = int(np.flatnonzero(np.append(True, contracting & (now.error < loose)[:usable]))[-1])
        rate = float(np.nan_to_num(rates[good - 1]))
        if usable < min(count, 3) or (cycle and not contracting[good:].any()):
            break
    if good < min(count, 3) and not run.out_of_cycles:
        return None

    short = Level(level.t[: k * good + 1], level.c[: good + 1], stepper, layout, run.norm)
    u = layout.redistribute(u, level.bounds, short.bounds)
    t = _fine_grid(run, short, layout.join(errors)[: k * good], stable[:good])
    # More intervals mean fewer calls of the stepper in a sweep, but more in a coarse solve.
    share = stepper.overhead / (1 + stepper.overhead)
    balance = int(np.sqrt(share * len(t) / (3 * layout.size)))
    coarsest = max(good, min(balance, stepper.width * layout.size))
    fine = run.level(t, _c_points(run, t, coarsest))
    with run.guessing(1e-6 * preview.slack.min()):
        u = carry_over(short, short.starts(u, run.u), u, fine)
    error = max(rate * earlier[good - 1], loose[good - 1] / k**stepper.order)
    return Start(fine, u, coarsest, float(error), rate)


def _fine_grid(run: Run, level: Level, errors: Array, stable: Array) -> Array:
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
    run.tally.refinements += 1
    return equidistribute(t, np.maximum(wanted, 1 / level.c[1]), fixed, options.max_step)


def _c_points(run: Run, t: Array, least: int) -> Array:
    """Cut equal intervals, in a number that gives every rank the same share."""
    fixed, ranks = anchors(t, run.options.breakpoints), run.layout.size
    if run.options.cfactor:
        return every(run.options.cfactor, fixed)
    return evenly(-(-least // ranks) * ranks, fixed)
