"""Where the points of a window's fine grid go, and which of its intervals need new ones."""

import numpy as np

from .._base.types import Array, Indices, Mask, Sizes, Times
from . import tuning
from .grids import anchors, equidistribute, steps_wanted, subdivide


def steps_from_survey(
    t: Times, c: Indices, errors: Sizes, q: int, longest: Array, fixed: Indices
) -> Array:
    """Return the fine steps that each step of a cheap sweep across the C-points `c` asks for."""
    errors = np.where(np.isfinite(errors), errors, 1.0)  # the fine sweep will mend such steps
    wanted = steps_wanted(t, errors, q, longest)
    h = np.diff(t)
    # The first step from a C-point also measures the iterate's jump there.
    first = np.setdiff1d(c, fixed)
    beside = np.maximum(wanted[first - 1] * h[first] / h[first - 1], wanted[first + 1])
    wanted[first] = np.where(wanted[first] > tuning.JUMPY * beside, beside, wanted[first])
    return np.maximum(wanted, 1 / c[1])


def samples_for(ratio: float) -> int:
    """Return where to try the fine method in a step of the guide that spans so many fine steps."""
    return int(np.clip(ratio / tuning.STEPS_A_SAMPLE, *tuning.DENSITY_SAMPLES))


def steps_from_samples(t: Times, h: Array, breakpoints: Times) -> tuple[Times, Array]:
    """Return the halves of the cells of t, and the steps in each, from good steps h at t[:-1].

    The step at a breakpoint is that after it, and says nothing of the time before.
    """
    following = np.append(h[1:], h[-1] * min(max(h[-1] / h[-2], tuning.LEAST_TREND), 1.0))
    following = np.where(np.isin(t[1:], breakpoints), h, following)
    steps = (h[:, None] + np.array([0.25, 0.75]) * (following - h)[:, None]).ravel()
    edges = subdivide(t, 2)
    apart = np.diff(edges) > 0
    return edges[np.append(True, apart)], (np.diff(edges) / steps)[apart]


def grid_from(t: Times, wanted: Array, breakpoints: Times, max_step: float) -> Times:
    return equidistribute(t, wanted, anchors(t, breakpoints), max_step)


def misfits(t: Times, c: Indices, errors: Sizes, q: int, longest: Array, jumps: Sizes) -> Mask:
    """Mark the intervals whose steps are too long or too short.

    `jumps` are those of the iterate at their starts. Estimates just after a jump measure that
    jump, and can wait for it to go.
    """
    first = c[:-1]
    steps = np.diff(c)
    wanted = steps_wanted(t, errors, q, np.repeat(longest, steps))
    wasteful = np.add.reduceat(wanted, first) < tuning.WASTEFUL * steps - 1
    later = errors.copy()
    later[first] = later[np.minimum(first + 1, c[1:] - 1)] = 0.0
    plain = (jumps < tuning.SMALL_JUMP) | (np.maximum.reduceat(later, first) > 1 + jumps)
    return ((np.maximum.reduceat(errors, first) > 1) & plain) | (wasteful & np.isfinite(jumps))


def rungs_for(steps: float, order: int) -> list[int]:
    """Return the steps an interval of the cheap sweeps, which double up to a top.

    Extrapolating from k steps to m leaves an error of about m^p / k^(p + 1) tolerances.
    """
    top = int(min(tuning.TOP_RUNG * steps ** (order / (order + 1)), steps / tuning.RUNG_SHARE))
    halvings = range(top.bit_length(), -1, -1)
    return [top >> j for j in halvings if top >> j >= 2 * tuning.BASE_STEPS]


def extrapolation(counts: list[int], steps: Array, order: int) -> Array:
    """Return weights that take results with `counts` steps to those with `steps`, by Richardson.

    There is a row for each count, and a column for each entry of `steps`.
    """
    powers = np.array([0, *range(order, order + len(counts) - 1)])[:, None]
    target = counts[0] / np.maximum(steps, counts[0])
    return np.linalg.solve((counts[0] / np.array(counts)) ** powers, target**powers)


def guide_grid(c_points: Times, guide: Times) -> Times:
    """Return the C-points, with each interval cut into steps that the guide can take."""
    place = np.interp(c_points, guide, np.arange(len(guide)))
    parts = np.maximum(np.ceil(np.diff(place) / tuning.GUIDE_STRETCH), 1).astype(int)
    inside = [
        np.linspace(a, b, k + 1)[1:-1]
        for a, b, k in zip(place, place[1:], parts, strict=False)
        if k > 1
    ]
    return np.union1d(
        c_points, np.interp(np.concatenate([[], *inside]), np.arange(len(guide)), guide)
    )
