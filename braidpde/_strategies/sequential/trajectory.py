"""The step-size control of one trajectory. It sees times and error estimates, and no state."""

import math
from operator import attrgetter

import numpy as np

from ..._base.types import Array, Sizes, Times
from ..._kernels.compiler import shared
from ..._policy import tuning
from ..._policy.controller import (
    CONTROLLERS,
    NO_PAST,
    Controller,
    Past,
    ceiling_rise,
    leaps,
    next_time,
    trend,
    wanted_factor,
)
from ..._policy.settings import Settings

_COUNTS = "steps failures rejections".split()
_NUMBERS = (
    "t h longest stop shortest ceiling rise failed_h wanted wary_until jump tried tried_h taken "
    "taken_h widest b0 b1 b2 alpha rho earlier_rho change"
).split()
# What the compiled loop has in place of a `Trajectory`, to which it applies the same methods.
RECORD = np.dtype([*((name, int) for name in _COUNTS), *((name, float) for name in _NUMBERS)])
_fields_of = attrgetter(*_COUNTS, *_NUMBERS)


class Trajectory:
    """From the time `t` to `end`, with `h` as the step to try next.

    `times` and `errors` are those of the accepted steps that nobody has taken yet.
    """

    def __init__(self, settings: Settings, t: float, end: float, h: float, longest: float) -> None:
        self.t = t
        self.end = end
        self.h = h
        self.longest = longest
        self.times = [t]
        self.errors = list[float]()
        self.failure: str | None = None
        self.steps = self.failures = self.rejections = 0  # the last counts those in a row
        self.b0, self.b1, self.b2, self.alpha = CONTROLLERS[settings.controller]
        self.shortest = tuning.SHORTEST_SHARE * h
        stops = settings.breakpoints
        inside = stops[(stops > t) & (stops < end)][::-1].tolist() if len(stops) else []
        self._stops = [end, *inside]
        self.stop = self._stops[-1]  # the next
        self._last_count = t, 0  # the time and the steps since which `failures` counts
        self.ceiling = math.inf  # on the step size, since one of the length `failed_h` has failed
        self.rise = tuning.CEILING_RISE
        self.failed_h = self.widest = 0.0  # the latter of all steps
        self.wary_until = t
        self.jump = 0.0  # the estimate for each unit of time, across a suspected jump
        self._forget()

    def _forget(self) -> None:
        self.rho, self.earlier_rho, self.change = NO_PAST
        self.wanted = math.nan
        # The estimate and the length of the last attempt, and of the last step that was accepted.
        self.tried = self.taken = math.inf
        self.tried_h = self.taken_h = self.h

    @shared
    def propose(self) -> float:
        return next_time(self.t, min(self.h, self.longest), self.stop)

    @shared
    def judge(self, t1: float, estimate: float, slack: float, q: int, foresee: bool) -> bool:
        """Take in an attempt to reach t1, and tell whether it is accepted."""
        h = t1 - self.t
        error = estimate / slack
        if self.t < self.wary_until and h > tuning.WARY_ULPS * math.ulp(self.t):
            error = _near_a_jump(self, estimate, h, q) / slack
        accepted = error <= 1
        rho = wanted_factor(error, q)
        controller = Controller(self.b0, self.b1, self.b2, self.alpha)
        factor, past = controller.factor(
            rho, accepted, Past(self.rho, self.earlier_rho, self.change)
        )
        self.rho, self.earlier_rho, self.change = past
        if accepted:
            if foresee and self.b0 == 1 and rho < tuning.MOST_FACTOR:
                factor *= trend(h * rho, self.wanted) if self.wanted > 0 else 1.0
            factor = min(factor, tuning.MOST_FORESEEN) if foresee else factor
            self.wanted = h * rho if rho < tuning.MOST_FACTOR else math.nan
            self.ceiling *= self.rise if h < self.failed_h else tuning.CEILING_RISE
            self.t = t1
            self.steps += 1
            self.widest = max(self.widest, h)
            self.taken, self.taken_h = estimate, h
        elif estimate == math.inf:
            factor = factor if self.rejections else tuning.AFTER_FAILURE
            self.ceiling = tuning.CEILING * h
            self.rise = ceiling_rise(h, 0.0 if self.rejections else self.failed_h)
            self.failed_h = h
            self.failures += 1
        elif leaps(estimate, h, self.tried, self.tried_h, q):
            self.jump = max(estimate / h, self.jump if self.t < self.wary_until else 0.0)
            self.wary_until = t1
        self.rejections = 0 if accepted else self.rejections + 1
        self.h = min(h * factor, self.ceiling)
        self.tried, self.tried_h = estimate, h
        return accepted

    def attempted(self, t1: float, estimate: float, slack: float, q: int, foresee: bool) -> bool:
        """As `judge`, and note the step if it is accepted."""
        if accepted := self.judge(t1, estimate, slack, q, foresee):
            self.times.append(t1)
            self.errors.append(estimate)
        return accepted

    @property
    def is_wary(self) -> bool:
        """Whether an estimate has leapt, in a stretch that the steps have not yet passed."""
        return self.t < self.wary_until

    def passes_a_stop(self) -> bool:
        """Tell whether the last step has reached a breakpoint or the end, and go beyond it."""
        if self.t < self.stop:
            return False
        if len(self._stops) > 1:
            self._stops.pop()
            self.stop = self._stops[-1]
        self._forget()
        return True

    @shared
    def is_too_short(self, min_step: float) -> bool:
        """Tell whether the next step underflows, or has had to fall below the user's limit."""
        least = max(tuning.SHORTEST_ULPS * math.ulp(self.t), self.shortest)
        return self.h < least or (self.rejections > 0 and self.h < min_step)

    def creeps(self, step_limit: int) -> bool:
        """Tell whether Newton's method keeps the steps so short that they could never arrive."""
        if self.failures <= tuning.MOST_FAILURES:
            return False
        (t, steps), self._last_count = self._last_count, (self.t, self.steps)
        self.failures = 0
        return (self.end - self.t) * (self.steps - steps) > (self.t - t) * step_limit or t == self.t

    def as_records(self) -> Array:
        """Return an array of one `RECORD`."""
        return np.array([_fields_of(self)], RECORD)

    def take_over(self, records: Array, times: Times, errors: Sizes) -> None:
        """Go on from where those records have got, by some steps."""
        vars(self).update(zip(_COUNTS + _NUMBERS, records.item(), strict=True))
        self.times += times.tolist()
        self.errors += errors.tolist()


@shared
def _near_a_jump(each: Trajectory, estimate: float, h: float, q: int) -> float:
    """Return the error to reckon with, in a stretch where a longer step has met a jump.

    The terms of an estimate across the jump can cancel by chance. It still stands out from
    those before the jump, and the longer step has shown the error, which is proportional to h.
    """
    across = each.jump * h
    stands_out = leaps(estimate, h, each.taken, each.taken_h, q)
    crosses = estimate > tuning.JUMP_NOISE * across and stands_out
    return max(tuning.WARY * estimate, across if crosses else 0.0)
