"""The decisions of the search for a periodic state.

Sizes and distances are in tolerances. A *scale* is the tolerance of a period over the user's. The
*gap* is the least distance of a multiplier of the period from 1, so that 1 / gap amplifies both a
residual and the error of the steps.
"""

import math

import numpy as np

from .._base.types import Array
from .._methods.choice import EXPLICIT, IMEX, Traits, implicit_method, is_radau

ARRIVED = 2.0  # the last correction, which is still made, and so leaves far less
HORIZON = (
    1e7  # periods: the long step that stands in for an endless one, and keeps matrices regular
)
MOST_PERIODS = 600  # a search that works takes tens, and one without a Jacobian a few hundred
TIGHTER = 0.1  # the error of the steps shows in the difference from a scale that is so much less
HIGH_ORDER = 4  # below it, a hundredth of the error takes far too many steps
FINAL_SCALE = 0.1  # for the answer by a lower order: an error of 10 then becomes 1
UNCLOSED = 10.0  # between the ends of the answer: more is worth a note
_ROUND_OFF = 2e-14  # of the state: the least tolerance at which steps still do as they are asked
_LOOSEST = 1e-5  # of the state: looser steps are hardly cheaper
_NOISE_SHARE = 3e-3  # of the distance: a good iteration leaves ten times as much
_MARGIN = 10.0  # of a gap over the error of the differences that have measured it
_NOISY = 30.0  # tolerances of a period, to which the errors of its steps may add up
_HOPELESS = 10.0  # the bound on the amplified error of the steps, which is seldom reached
_SAME_DERIVATIVE = 1e-3  # of the gap: a curvature of 100 then changes that by a tenth
_SPARE_RESOLUTION = 0.3  # of the scale that just resolves an estimated gap, which may be less
_MOST_HIDDEN = 1e-3  # of a measured gap: a prediction far below it is more likely wrong
_SHORTER = 0.85  # of the typical step: an eighth order shortens it more for a tenth of the error
_AIMED = 0.3  # of a state: a guess that is further off says little of which state is wanted
_WORST_MISFIT, _GOOD_MISFIT = 0.7, 0.25  # of a leap: it is taken; the next is far longer
_STEP_ERROR = 10.0  # tolerances of a step, by which its estimate may fall short, as at a jump
_SAME_DRIFT = 0.1  # of a drift: the errors of the steps change by far more with their tolerance
_SAME_GROWTH = 2.0  # between the two sides of a state: a smooth period has the same on both
_PLAIN_GROWTH = 0.01  # in a period: on both sides of a kink, it is no error of the probes
_LEAP_GROWTH = 0.5  # over a leap: at 1 backward Euler turns a growing mode round
_UNDERSHOOT = 1e-3  # of a field: its tail may dip below 0, and come back
_SPARE_STEPS = 30, 3000  # times those of the last period, and more: a wild trial must not crawl


def search_method(method: str, is_automatic: bool, traits: Traits) -> str:
    """Return the method for the search's tight periods, given that of the answer.

    Radau's steps take a tight tolerance best, and do not damp the modes that they hardly see.
    """
    if method in EXPLICIT:
        return "dop853" if is_automatic or method == "dop853" else "dopri5"
    return method if method == IMEX or is_radau(method) else implicit_method(traits)


def least_scale(size: float) -> float:
    """Return the tightest scale for a state of this size."""
    return min(_ROUND_OFF * size, 1.0)


def scale_for(distance: float, gap: float, size: float) -> float:
    """Return the scale at which the amplified error of the steps does not hide the distance.

    It is a power of ten, so that steppers serve for several periods.
    """
    wanted = min(max(_NOISE_SHARE * distance, 1.0) * min(gap, 1.0), max(_LOOSEST * size, 1.0))
    wanted = max(wanted, least_scale(size))
    return max(10.0 ** round(math.log10(wanted)), least_scale(size))


def resolution(scale: float, size: float) -> float:
    """Return the least gap that differences, over sqrt(scale size), tell from none."""
    return _MARGIN * math.sqrt(scale / size)


def scale_to_resolve(gap: float, scale: float, size: float) -> float:
    """Return a tighter scale, at which a gap that has been found is well above the resolution."""
    return max(min(TIGHTER * scale, TIGHTER * size * (gap / _MARGIN) ** 2), least_scale(size))


def scale_to_check(gap: float, scale: float, size: float) -> float:
    """Return that of the period which is to be the last, and from which the gap is measured."""
    resolving = _SPARE_RESOLUTION * size * (gap / _MARGIN) ** 2
    return max(min(scale_for(0.0, gap, size), TIGHTER * scale, resolving), least_scale(size))


def feared_gap(measured: float, predicted: float) -> float:
    """Return the gap by which to tighten. Steps that hardly see a fast mode also damp it."""
    return min(measured, max(predicted, _MOST_HIDDEN * measured))


def doubt_of_growth(scale: float, size: float, steps: int) -> float:
    """Return the error of a measured multiplier, to which each step of a period may add."""
    return max(_MARGIN, steps) * math.sqrt(scale / size)


def longest_explicit_step(steps: Array) -> float:
    """Return that of a tighter period, after these steps.

    At the edge of stability an estimate misses the modes that grow, so a tighter tolerance alone
    leaves the steps, and their errors, much as they were.
    """
    return float(_SHORTER * (steps @ steps) / steps.sum())


def is_tightest(scale: float, size: float) -> bool:
    """The size changes a little from one iterate to the next."""
    return scale <= 2 * least_scale(size)


def is_noise(change: float, scale: float) -> bool:
    """Tell whether the errors of the steps may explain a change over a period."""
    return change <= _NOISY * scale


def is_within_reach(gap: float, size: float) -> bool:
    """Tell whether round-off, once it is amplified, leaves the tolerance any meaning."""
    return least_scale(size) <= _HOPELESS * gap


def is_last_step(distance: float, contraction: float) -> bool:
    """Tell whether the next iterate should have arrived, so that its period can be the check."""
    return distance * min(contraction, 1.0) <= ARRIVED


def step_limit(steps: int, tightening: float, order: int, limit: int) -> int:
    """Return that of a trial, after a period of so many steps at a scale so much looser."""
    times, more = _SPARE_STEPS
    return int(min(times * steps * max(tightening, 1.0) ** (1 / order) + more, limit))


def is_progress(contraction: float, share: float) -> bool:
    """Deuflhard's restricted test of monotonicity, for this share of Newton's correction."""
    return contraction <= 1 - share / 4 or (share == 1 and contraction < 1)


def shorter(length: float, contraction: float) -> float:
    """Return the longest correction to try after one that has failed, or made things far worse."""
    return length / (2 if contraction < 2 else 4)


def is_tighter(scale: float, before: float) -> bool:
    """Tell whether the errors of the steps must have changed. Scales are not exact powers."""
    return scale <= 2 * TIGHTER * before


def is_same_derivative(moved: float, gap: float, is_affine: bool) -> bool:
    """Tell whether a measured gap still holds after a move by this share of the state."""
    return is_affine or moved < _SAME_DERIVATIVE * gap


def final_scale(scale: float, growth: float | None) -> float:
    """Return that of the answer's period, after a search that has ended at this scale.

    Its errors are no longer amplified, except by a mode that grows within the period.
    """
    return min(max(scale, TIGHTER * FINAL_SCALE / (growth or 1.0)), 1.0)


def most_unclosed(steps: int, scale: float, growth: float) -> float:
    """Return how far from its start the errors of its steps may leave the answer's period."""
    return max(UNCLOSED, _STEP_ERROR * steps * scale * growth)


def scale_to_see(drift: float, scale: float) -> float:
    """Return a tighter scale, at which a drift stands well above the errors of the steps."""
    return TIGHTER * min(drift / _NOISY, scale)


def is_source(drift: float, difference: float, scale: float) -> bool:
    """Tell whether a drift is the equations' own, from its difference at this tighter scale."""
    return difference <= _SAME_DRIFT * drift and not is_noise(drift, scale)


def scale_to_follow(change: float, size: float) -> float:
    """Return that of a period of the transient, whose change a leap multiplies with its errors."""
    quiet = 10.0 ** math.floor(math.log10(max(change / _NOISY, least_scale(size))))
    return max(min(scale_for(change, 1.0, size), quiet), least_scale(size))


def confirmed_growth(growth: float, mirrored: float | None) -> float | None:
    """Return a measured growth, unless probes to the other side show it to come from a kink."""
    if mirrored is None:
        return None
    low, high = sorted([growth - 1, mirrored - 1])
    return growth if high <= _SAME_GROWTH * low or low > _PLAIN_GROWTH else None


def skips_a_reset(start: Array, end: Array, moved: Array, directions: Array) -> bool:
    """Tell from the events' signs whether a move passes a zero that the orbit has not passed."""
    is_new = (moved != start) & (moved != end) & (moved != 0)
    return bool((is_new & (directions * moved >= 0)).any())


def changes_a_sign(below: Array, above: Array, down: Array, up: Array, are_fields: bool) -> bool:
    """Compare how far an orbit reaches below and above 0 with how far a moved state does."""
    margin = _UNDERSHOOT * are_fields * np.maximum(below, above)
    falls = (below <= margin) & (above > _ROUND_OFF) & (down > 2 * margin)
    rises = (above <= margin) & (below > _ROUND_OFF) & (up > 2 * margin)
    return bool((falls | rises).any())


def longest_leap(rate: float) -> float:
    """Return the most periods over which a leap follows a mode that gains this share in each."""
    return _LEAP_GROWTH / rate if rate > 0 else HORIZON


def is_at_the_state(way: float) -> bool:
    """Tell whether a guess is the state itself, which is then wanted even if it is unstable."""
    return way <= ARRIVED


def was_aimed_at(way: float, size: float) -> bool:
    """Tell whether a guess was so near an unstable state that it will do, if no other does."""
    return way <= max(_AIMED * size, UNCLOSED)


def next_leap(periods: float, misfit: float) -> tuple[bool, float]:
    """Judge a leap along the transient by the share of it that the linear model has missed.

    Returns whether it is accepted, and the periods of the next.
    """
    if not misfit <= _WORST_MISFIT:
        return False, periods / 4
    return True, min(periods * (4 if misfit < _GOOD_MISFIT else 1.5), HORIZON)
