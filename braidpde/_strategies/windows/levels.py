"""Choose the coarse levels, and the method on each."""

import numpy as np

from ..._base.types import Array, States
from ..._methods.batch import stiffness_of
from ..._methods.protocol import Stepper
from ..._mgrit.hierarchy import Cycle, Hierarchy
from ..._mgrit.level import Level
from ..._policy import tuning
from ..._policy.grids import anchors, every
from ..tools import Tools


def stable_steps(tools: Tools, level: Level, u: States) -> Array:
    """Return the longest fine step that is safely stable in each interval, from the stiffness."""
    stepper = tools.steppers.fine
    if stepper.stability == np.inf:
        return np.full(level.intervals, np.inf)
    ends = tools.layout.join(stiffness_of(stepper, level.t[level.own_c[1:]], u))
    ends[~np.isfinite(ends)] = 0.0  # a lost iterate tells nothing
    return tuning.SAFELY_STABLE * stepper.stability / np.maximum(ends, np.append(0, ends[:-1]))


def hierarchy_on(
    tools: Tools, fine: Level, initial: Array, factor: int, coarsest: int, stable: Array,
    count: int | None,
) -> Hierarchy:  # fmt: skip
    """Coarsen down to about `coarsest` steps, or else to `count` levels.

    `stable` holds the `stable_steps` of the fine level. A level that exceeds them gets an
    implicit method, or is left out if there is none.
    """
    settings, steppers = tools.settings, tools.steppers
    grids = [fine.t[fine.c]]
    chosen: list[Stepper] = []
    while True:
        t = grids[-1]
        limit = np.minimum.reduceat(stable, fine.t[fine.c].searchsorted(t[:-1]))
        unstable = bool((np.diff(t) > limit / tuning.SAFELY_STABLE).any())
        if unstable and chosen and not steppers.has_twin and count is None:
            del grids[-1]
            break
        method = steppers.twin_method if unstable else steppers.method
        # Short steps damp none of the modes that such a grid lacks, so `auto` never uses it here.
        smaller = steppers.on_coarse_grid(method) if settings.space_coarsening == "on" else None
        chosen.append(smaller or steppers.get("coarse", method))
        coarser = t[every(factor, anchors(t, settings.breakpoints))]
        too_coarse = len(coarser) - 1 < tuning.COARSEST_SLACK * coarsest
        if (len(grids) + 1 >= count if count else too_coarse) or len(coarser) == len(t):
            break
        grids.append(coarser)
    levels = [
        tools.level(t, t.searchsorted(below), stepper)
        for t, below, stepper in zip(grids, [*grids[1:], grids[-1]], chosen, strict=True)
    ]
    return Hierarchy(
        [fine, *levels], initial, Cycle(settings.cycle, settings.relax, settings.weight)
    )
