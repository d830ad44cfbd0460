"""Sequential step-size control. The controllers are one digital filter (Söderlind 2003)."""

import math
from typing import Any, NamedTuple

from .._kernels.compiler import shared, shared_methods
from . import tuning

_TINY = 1e-30  # an estimate of zero asks for the longest step, and not for infinity


@shared
def wanted_factor(error: Any, q: int) -> Any:
    """Return the factor on h that would bring an estimate, which goes as h^q, to its target."""
    return (1 - tuning.SAFETY_PER_ORDER * min(q, tuning.SAFEST_ORDER)) * (error + _TINY) ** (-1 / q)


class Past(NamedTuple):
    """The logarithms of rho[n-1], rho[n-2] and h[n] / h[n-1]. After a rejection they are zero."""

    rho: float = 0.0
    earlier_rho: float = 0.0
    change: float = 0.0


NO_PAST = Past()


@shared_methods
class Controller(NamedTuple):
    """h[n+1] / h[n] = rho[n]^b0 rho[n-1]^b1 rho[n-2]^b2 (h[n] / h[n-1])^-alpha.

    Each rho is a step's `wanted_factor`.
    """

    b0: float
    b1: float = 0.0
    b2: float = 0.0
    alpha: float = 0.0

    def factor(self, rho: float, accepted: bool, past: Past) -> tuple[float, Past]:
        """Return the factor for the next step, and what to remember."""
        rho = min(max(rho, tuning.LEAST_FACTOR), tuning.MOST_FACTOR)
        if self.b0 == 1 or not accepted:  # after a rejection the past misleads
            return rho, Past(0.0, 0.0, 0.0)
        control = math.log(rho)
        change = self.b0 * control + self.b1 * past.rho + self.b2 * past.earlier_rho
        change -= self.alpha * past.change
        return math.exp(change), Past(control, past.rho, change)


CONTROLLERS = {
    "i": Controller(1.0),
    "pi": Controller(3 / 5, -1 / 5),  # PI.4.2
    "pid": Controller(1 / 18, 1 / 9, 1 / 18),  # H312PID
    "h211b": Controller(1 / 4, 1 / 4, alpha=1 / 4),  # with b = 4
    "expforget": Controller(2 / 3),
}


@shared
def leaps(estimate: float, h: float, last_estimate: float, last_h: float, q: int) -> bool:
    """Tell whether an estimate of order q has grown by far more than a longer step explains."""
    return estimate > tuning.SURPRISE * last_estimate * max(h / last_h, 1.0) ** q


@shared
def trend(wanted: float, wanted_before: float) -> float:
    """Return a further factor that follows the drift of the wanted step (Gustafsson 1994)."""
    drift = wanted / wanted_before
    return max(drift, tuning.LEAST_TREND) if drift < 1 else min(math.sqrt(drift), tuning.MOST_TREND)


@shared
def ceiling_rise(h: float, failed_before: float) -> float:
    """Return how fast the steps may return to the length h, at which one has just failed."""
    is_same = h / tuning.SAME_LENGTH < failed_before < h * tuning.SAME_LENGTH
    return tuning.SLOW_CEILING_RISE if is_same else tuning.CEILING_RISE


@shared
def next_time(t: float, h: float, stop: float) -> float:
    """Return t + h, shortened over the last few steps so as to land evenly on `stop`."""
    remaining = stop - t
    if remaining > tuning.EVEN_LANDING * h:
        return t + h
    steps = math.ceil((remaining - math.ulp(stop)) / h)
    return stop if steps <= 1 else t + remaining / steps


def first_guess(size: float, speed: float, acceleration: float, q: int) -> float:
    """Guess a step from the norms of u, u' and u'', as if each derivative grew by one rate."""
    if not (0 < speed < math.inf and acceleration < math.inf):
        return math.nan
    rate = max(acceleration / speed, speed / max(size, 1.0) if not acceleration else 0.0)
    return (rate / speed) ** (1 / q) / rate if speed > rate else 1 / speed


def is_stiff(strain: float, strain_before: float, rate_over_pace: float) -> bool:
    """Tell whether an implicit method would take longer steps.

    A strain is h |lambda| over the limit of stability, now and at the look before.
    """
    return min(strain, strain_before) > tuning.NEARLY_STIFF and rate_over_pace > tuning.STIFF_PACE


@shared
def is_rough(attempts: int, steps: int) -> bool:
    """Tell whether steps keep being rejected, as where limiters defeat a high order."""
    return attempts - steps > max(tuning.ROUGH_REJECTIONS, tuning.ROUGH_SHARE * attempts)


def is_steady(change: float, window: float, change_before: float, window_before: float) -> bool:
    """Tell whether a solution has hardly changed over a window, and is not gathering pace."""
    return change <= tuning.STEADY_CHANGE and change * window_before <= change_before * window


@shared
def has_stalled(h: float, longest: float, ahead: float) -> bool:
    """Tell whether the steps have collapsed, to a length at which the end is far away."""
    return h * tuning.CHATTER_COLLAPSE < longest and h * tuning.CHATTER_STEPS < ahead
