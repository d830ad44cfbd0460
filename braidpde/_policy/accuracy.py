"""Which further solves tell the total error, and when they have told it.

A `scale` multiplies the tolerances of the solve that is judged. A `level` counts how often the
spacing of its grid is halved, so the coarser grids have negative ones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array

# --- The error in time

# A reference's error is up to about its tolerance, so this scale shows the usual errors. That of
# Radau is often a twentieth of its tolerance, and a tighter one costs it little.
TIGHTER, _TIGHTER_FOR_RADAU = 1 / 20, 1 / 100
# Tolerances of a reference, by Radau and otherwise: a smaller difference may be its own error.
_RESOLVED_BY_RADAU, _RESOLVED = 2.0, 10.0
_MOST_TIGHTENING = 1e-3  # from one reference to the next
_SLACK = 0.05  # of the tolerance: steps whose estimates all stay below it were set by other means
_AMPLIFIED = 1e3  # tolerances: a larger error may have grown, and the reference's with it
_LARGE = 0.05  # of the solution, likewise
_AGREE = 0.5  # of the error: two references within it leave the later one far within it
MOST_REFERENCES = 3
# Of the solution: the least tolerance, below which the round-off of a stiff step can stall it.
ROUND_OFF = 200 * float(np.finfo(float).eps)
# Of a field: the largest tolerance that follows it. Below a looser one it may grow unseen.
_FOLLOWS = 1e-3

# --- The error in space

_FEWEST_GAPS = 4  # along an axis of a coarser grid, which still shows a half wave at second order
_QUIET = 20.0  # times their noise: differences between grids that are this large show their order
_LOOSEST = 30.0  # scale, beyond which a solve gets no cheaper, and may fail
_EXPECTED = 100.0  # tolerances of the other grids, in the error that is usual for so many points
TRUSTED = 0.3  # of an estimate: the largest bound on what it misses
# Steps times unknowns, a blink's worth. Up to it a finer grid may settle what coarser ones do not.
_SMALL_JOB = 1e6
_HOPEFUL_ORDER = 0.8  # from which that may help. A shock shows a half
# Of what lies between the points of the next coarser grid: its error. A wave with four points to
# its length decays a fifth too slowly.
UNSEEN = 0.25
_SMOOTHING = (
    1.5  # with half the spacing: a jump stays, a corner halves, and smooth data fall 16-fold
)
_FEWEST_TO_COMPARE = 16  # points: fewer have hardly a fourth difference away from the walls
_LEAST_JUMP = 1e-3  # which the round-off of an operator does not reach
MOST_FINER = 2  # levels that an estimate goes above the user's grid

# --- An accuracy that is asked for

_FIRST_TOLERANCE = 1 / 20  # of the accuracy
_LEAST_FIRST_TOLERANCE = 1e-11  # as the size of the solution, and so its round-off, is not known
# Of the accuracy, for the error in time. Extrapolation between grids may double it.
TIME_SHARE, TIME_SHARE_ON_GRIDS = 1 / 2, 1 / 8
_AIM = 0.4  # of that share, when the tolerance is tightened
MOST_TOLERANCES = 8
MOST_GRIDS = 6  # that are extrapolated together
SPACE_SAFETY = 2.0  # as the least of several bounds is taken, and that may be small by chance
# Calls times unknowns, about a second's worth. Up to it grids are refined whatever they show, as a
# thin layer shows nothing until it is resolved.
_LITTLE_WORK = 3e7
_MOST_LEVELS_AHEAD = 4  # that a costlier job may still be expected to need


class Comparison(NamedTuple):
    """A solve beside a reference. Sizes are in tolerances of the solve."""

    scale: float  # of the reference
    error: float  # their difference
    change: float | None  # from the reference before, if there is one
    solution: float
    by_radau: bool = True  # the reference


def first_reference(largest_estimate: float | None, smallest_field: float, is_radau: bool) -> float:
    """Return the scale of the first reference. Both sizes are in tolerances."""
    scale = _TIGHTER_FOR_RADAU if is_radau else TIGHTER
    scale *= 1.0 if is_binding(largest_estimate) else largest_estimate or 1.0
    return max(min(scale, following(smallest_field)), TIGHTER * _MOST_TIGHTENING**2)


def is_binding(largest_estimate: float | None) -> bool:
    """Tell whether the tolerance may have set the steps."""
    return largest_estimate is not None and largest_estimate >= _SLACK


def following(smallest_field: float) -> float:
    """Return the largest scale that follows a field of this size, unless that is zero."""
    return _FOLLOWS * smallest_field or np.inf


def is_measured(found: Comparison, is_adaptive: bool) -> bool:
    """Tell whether a reference is far more accurate than the solve."""
    if found.change is not None and found.change <= _AGREE * found.error:
        return True
    resolved = _RESOLVED_BY_RADAU if found.by_radau else _RESOLVED
    usual = resolved * found.scale <= found.error and not has_grown(found)
    return usual and (is_adaptive or found.change is not None)


def has_grown(found: Comparison) -> bool:
    """Tell whether an error is so large that the reference may share it."""
    return found.error > min(_AMPLIFIED, _LARGE * found.solution) and found.error > found.scale


def next_reference(found: Comparison) -> float:
    """Return the scale of a reference that should settle what this one has not."""
    return max(TIGHTER * min(found.scale, found.error), _MOST_TIGHTENING * found.scale)


def shape_at(level: int, shape: Sequence[int], periodic: Sequence[bool]) -> tuple[int, ...] | None:
    """Return the points of a level, or None if that would be too coarse."""
    gaps = [int((n - (not p)) * 2.0**level + 0.5) for n, p in zip(shape, periodic, strict=True)]
    if level < 0 and min(gaps) < _FEWEST_GAPS:
        return None
    return tuple(g + (not p) for g, p in zip(gaps, periodic, strict=True))


def spacing_of(shape: Sequence[int], periodic: Sequence[bool]) -> float:
    """Return the geometric mean over the axes of the spacing, on the unit box."""
    gaps = math.prod(n - (not p) for n, p in zip(shape, periodic, strict=True))
    return float(gaps ** (-1 / len(shape)))


def first_levels(shape: Sequence[int], periodic: Sequence[bool]) -> range:
    """Return the three cheapest levels that include the grid's own."""
    lowest = next(level for level in (-2, -1, 0) if shape_at(level, shape, periodic))
    return range(lowest, lowest + 3)


def first_scale_in_space(solution: float, spacing: float, reference: float) -> float:
    """Return the scale for the other grids, from the error that is usual at this spacing."""
    return max(min(solution * spacing**2 / _EXPECTED, _LOOSEST), reference)


def quiet_scale(scale: float, noise: float, difference: float) -> float:
    """Return the scale at which a difference stands out of the noise that it has at this one."""
    if difference >= _QUIET * noise:
        return scale
    return scale * max(difference / (2 * _QUIET * noise), _MOST_TIGHTENING)


def has_jumps(coarse: Array, fine: Array, points: int) -> bool:
    """Judge the data by their fourth differences on two grids, each over their own size.

    The coarser grid has so many `points` along its shortest axis.
    """
    smooth = np.minimum(coarse / _SMOOTHING, 1.0) if points >= _FEWEST_TO_COMPARE else 1.0
    return bool((fine > np.maximum(smooth, _LEAST_JUMP)).any())


def may_try_finer(work: float, order: float | None) -> bool:
    """Tell whether a finer grid, with so much work, is worth that to a doubtful estimate."""
    return work <= _SMALL_JOB and (order is None or order >= _HOPEFUL_ORDER)


def is_small_job(work: float) -> bool:
    """The work is in calls times unknowns."""
    return work <= _LITTLE_WORK


def first_tolerance(accuracy: float) -> float:
    return max(_FIRST_TOLERANCE * accuracy, _LEAST_FIRST_TOLERANCE)


def tightening(error: float, allowed: float) -> float:
    """Return the scale that should bring an error in time within what is allowed."""
    return max(_AIM * allowed / error, _MOST_TIGHTENING)


def levels_ahead(bounds: Sequence[float], order: float | None, allowed: float) -> float:
    """Return how many more levels the bounds so far should need to fall within what is allowed."""
    gain = 2.0 ** (order or 0.0)
    if len(bounds) > 1 and np.isfinite(bounds[-2]) and bounds[-1] > 0:
        gain = bounds[-2] / bounds[-1]
    if gain <= 1 or not np.isfinite(bounds[-1]):
        return np.inf
    return max(math.ceil(math.log(bounds[-1] / allowed) / math.log(gain)), 1)


def may_refine(work: float, ahead: Sequence[float]) -> bool:
    """Tell whether to go on after a solve of this work, given what each level has seen ahead.

    A first look may be wrong, and so may one by itself. Each level takes 2 to 16 times as long.
    """
    return is_small_job(work) or len(ahead) < 3 or min(ahead[-2:]) <= _MOST_LEVELS_AHEAD
