"""The decisions of Radau's steps in flight. Sizes are in units of the tolerance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Sizes, Times
from . import tuning
from .controller import leaps
from .grids import equidistribute, steps_wanted


def coarse_shape(
    shape: Sequence[int], periodic: Sequence[bool], space_ranks: int, forced: bool
) -> tuple[int, ...] | None:
    """Return the points of a coarser grid that is worth posing, if there is one.

    It is never split, so it is made that much smaller where the fine grid is.
    """
    gaps = [n - (not joined) for n, joined in zip(shape, periodic, strict=True)]
    factor = tuning.COARSENING[len(shape)] * space_ranks ** (1 / len(shape))
    factor *= max(max(gaps) / (factor * tuning.AMPLE_GAPS), 1.0) ** 0.5

    def points(gaps: int, joined: bool) -> int:
        fewest = min(tuning.FEWEST_GAPS, max(gaps // 2, tuning.FEWEST_GAPS // 2), gaps)
        return max(round(gaps / factor), fewest) + (not joined)

    coarse = tuple(map(points, gaps, periodic))
    share = math.prod(coarse) / math.prod(shape)
    return coarse if (share < 1 if forced else share * space_ranks < tuning.COARSE_SHARE) else None


def steps_seen(
    t: Times, errors: Sizes, q: int, start: float, first: float, max_step: float
) -> tuple[Times, Array]:
    """Return a coarse grid's points from `start` on, and the fine steps wanted between them.

    A layer that is too thin for that grid needs a `first` step that is shorter than it shows. The
    steps then grow with the layer, until it can be seen there too.
    """
    past = int(t.searchsorted(start, side="right")) - 1
    t, errors = t[past:], errors[past:]
    if not len(errors):
        return t, errors
    h = np.diff(t) / steps_wanted(t, errors / tuning.FLIGHT_MARGIN, q, max_step)
    longest = np.diff(t)  # at rest too, steps grow no faster than a controller would let them
    t = np.append(start, t[1:])
    ages = (t[:-1] + t[1:]) / 2 - start
    seen = min(int(ages.searchsorted(tuning.LAYER_STEPS * h[0])), len(h) - 1)
    growth = max((h[seen] - first) / ages[seen], tuning.LEAST_LAYER_GROWTH)
    in_layer = np.diff(np.log(first + growth * (t - start))) / growth
    return t, np.maximum(
        np.diff(t) / np.minimum(h, longest), in_layer * (np.arange(len(h)) <= seen)
    )


def flight_grid(t: Times, wanted: Array, ranks: int, max_step: float) -> Times:
    """Return up to one step for each rank. Spare ranks shorten the steps, which converge sooner."""
    ends = np.array([0, len(t) - 1])
    grid = equidistribute(t, wanted, ends, max_step)
    if (steps := len(grid) - 1) >= ranks:
        return grid[: ranks + 1]
    places = np.linspace(0, steps, min(int(tuning.MOST_SPARE * steps), ranks) + 1)
    return np.interp(places, np.arange(steps + 1), grid)


def steps_replaced(t: Times, errors: Sizes, q: int, max_step: float) -> float:
    """Return how many steps a controller would take in place of some with these estimates.

    It would be slowed down too while their lengths grow. But a coarse problem that goes astray can
    lay out any number of needless ones.
    """
    h = np.diff(t)
    growing = math.log(h[-1] / h[0]) / math.log(tuning.MOST_FORESEEN)
    return min(float(steps_wanted(t, errors, q, max_step).sum()) + max(growing, 0.0), len(h))


def before_a_jump(t: Times, errors: Sizes, moves: Sizes, q: int) -> int | None:
    """Count the steps that are safely before one whose estimate fails by a leap, if one does.

    A shorter step across that jump might pass by chance. The `moves` of the steps' starts show in
    their estimates too, and are no sign of one.
    """
    h = np.diff(t).tolist()
    usual = np.maximum(np.append(tuning.FLIGHT_MARGIN / 2, errors[:-1]), moves)
    for j in np.flatnonzero((errors > 1) & (errors < np.inf)).tolist():
        if leaps(errors[j], h[j], usual[j], h[max(j - 1, 0)], q):
            return max(j - 1, 0)
    return None


class Round(NamedTuple):
    """What one round has changed of a step."""

    corrected: float  # by Newton's iteration
    moved: float  # at its start, by the steps before

    @property
    def size(self) -> float:
        return self.corrected + self.moved


def rate_of(corrected: float, before: Round) -> float:
    """Return the share of a round's change that the next iteration has had to put right."""
    return corrected / before.size if before.size else 0.0


def wants_jacobian(rounds: Sequence[Round], made_after: int, size: float, price: float) -> bool:
    """Tell whether a new Jacobian would save more than its `price` in rounds.

    The last was made after so many rounds, on a solution of this size. Once the rounds have become
    small, a new one would hardly differ.
    """
    since = rounds[made_after:]
    if not since or since[0].size < tuning.SAME_JACOBIAN * size:
        return False
    if len(since) == 1:
        return since[0].size > tuning.POOR_GUESS * max(price, 1.0) ** 2 * size
    rate = min(rate_of(since[-1].corrected, since[-2]), tuning.SLOW_ROUNDS)
    if rate <= tuning.USUAL_RATE:
        return False
    left = math.log(1 + since[-1].size)
    return left / math.log(tuning.USUAL_RATE) - left / math.log(rate) > price


def may_land(rounds: Sequence[Round], steps: int, allowed: float) -> bool:
    """Tell whether a step, whose start is final, has more to gain from a true solve than rounds.

    Its last move is then so small that all steps of the flight, were they like it, would leave no
    more than is `allowed`.
    """
    last = rounds[-1]
    if len(rounds) < 2:
        return last.size <= allowed
    rate = rate_of(last.corrected, rounds[-2])
    if len(rounds) >= tuning.ROUNDS_TO_JUDGE and not rate < tuning.SLOW_ROUNDS:
        return True
    move = max(rate, tuning.USUAL_RATE) * last.size
    wrong = move * misfit_of(last.corrected, rounds[-2])
    return wrong * max(tuning.RESIDUAL_SUM * steps, tuning.LANDING) <= allowed


def misfit_of(corrected: float, before: Round) -> float:
    """Return the share of a move of its start that a step must be taken to carry wrongly."""
    rate = tuning.MISFIT_MARGIN * rate_of(corrected, before)
    return max(rate, tuning.LEAST_MISFIT) if rate < 1 else 1.0
