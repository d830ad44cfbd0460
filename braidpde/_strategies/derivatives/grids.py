"""The steps that a sweep tries first."""

import math

import numpy as np

from ..._base.types import Array, Times
from ..._policy import derivatives as policy
from ..._policy.grids import limit_steps
from ..._systems.reduced import instant
from .flow import Flow

_SHORTEST = 256  # ulps: no step fits between knots that are closer
_EARLIEST = 1e-6  # of the span: nearer to 0 than this, times count as no finer


def first_grid(flow: Flow, knots: Times) -> Times:
    """Return the knots, with no step that is far too short or too long to be judged."""
    stops = _stops(flow)
    is_apart = np.diff(knots, prepend=-np.inf) > _SHORTEST * np.spacing(abs(knots))
    grid = knots[is_apart | np.isin(knots, stops) | (knots == knots[-1])]
    early = stops + policy.FRESH_STEP * flow.span
    following = grid[np.minimum(grid.searchsorted(stops, side="right"), len(grid) - 1)]
    is_wanted = np.isin(stops, grid[:-1]) & (following - early > early - stops)
    return limit_steps(np.union1d(grid, early[is_wanted]), policy.LONGEST_STEP * flow.span)


def for_decay(flow: Flow, grid: Times, times: Times) -> Times:
    """Split steps until every mode that decays without oscillating is right at the output times.

    A mode that is too fast for a step has died by then, if no step is longer than a share of the
    time since the start, or of that from the start to the first output. A breakpoint is a start.
    """
    stops = _stops(flow)
    origins = stops[stops.searchsorted(grid[:-1], side="right") - 1]
    waits = np.append(times, np.inf)[times.searchsorted(origins, side="right")] - origins
    share = policy.share_of_age(flow.longest_for(1.0), flow.tableau.stages)
    pieces: list[Array] = [grid]
    for a, b, origin, wait in zip(grid, grid[1:], origins, waits, strict=False):
        if wait < np.inf:
            ages = (a - origin) / wait, (b - origin) / wait
            pieces.append(origin + wait * policy.ages_between(*ages, share, flow.size))
    return np.unique(np.concatenate(pieces))


def is_instant(flow: Flow, a: float, b: float) -> bool:
    """Tell whether a step is too short to be split."""
    if flow.system.algebraic and a > flow.start:
        return bool(b - a <= instant(a, flow.system.span))
    return b - a <= policy.MOST_PARTS * _SHORTEST * math.ulp(max(abs(a), _EARLIEST * flow.span))


def _stops(flow: Flow) -> Times:
    return np.union1d(flow.tools.settings.breakpoints, [flow.start])
