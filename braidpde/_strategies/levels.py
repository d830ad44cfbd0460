"""Choose the coarse levels, and the method on each."""

import numpy as np

from .._base.types import Array
from .._mgrit.hierarchy import Cycle, Hierarchy
from .._mgrit.level import Level
from .._policy.grids import anchors, every
from .._stepping.batch import stiffness_of
from .._stepping.protocol import Stepper
from .run import Run


def stable_steps(run: Run, level: Level, u: Array) -> Array:
    """Return the longest step that is safely stable in each interval, from the stiffness."""
    stepper = run.steppers.fine
    if stepper.stability == np.inf:
        return np.full(level.intervals, np.inf)
    ends = run.layout.join(stiffness_of(stepper, run.norm, level.t[level.own_c[1:]], u))
    ends[~np.isfinite(ends)] = 0.0  # a lost iterate tells nothing
    return 0.8 * stepper.stability / np.maximum(ends, np.append(0, ends[:-1]))


def hierarchy_on(
    run: Run, fine: Level, factor: int, coarsest: int, stable: Array, count: int | None
) -> Hierarchy:
    """Coarsen down to about `coarsest` steps, or else to `count` levels.

    `stable` holds the `stable_steps` of the fine level. A level that exceeds them gets an
    implicit method, or is left out if there is none.
    """
    options, steppers = run.options, run.steppers
    grids = [fine.t[fine.c]]
    chosen: list[Stepper] = []
    while True:
        t = grids[-1]
        limit = np.minimum.reduceat(stable, fine.t[fine.c].searchsorted(t[:-1]))
        unstable = bool((np.diff(t) > limit / 0.8).any())
        if unstable and chosen and not steppers.twin and count is None:
            del grids[-1]
            break
        chosen.append(steppers.stable if unstable else steppers.coarse)
        coarser = t[every(factor, anchors(t, options.breakpoints))]
        enough = len(grids) + 1 >= count if count else len(coarser) - 1 < 0.75 * coarsest
        if enough or len(coarser) == len(t):
            break
        grids.append(coarser)
    levels = [
        Level(t, t.searchsorted(below), stepper, run.layout, run.norm)
        for t, below, stepper in zip(grids, [*grids[1:], grids[-1]], chosen, strict=True)
    ]
    return Hierarchy([fine, *levels], run.u, Cycle(options.cycle, options.relax, options.weight))
