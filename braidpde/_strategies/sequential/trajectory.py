"""The step-size control of one trajectory. It sees times and error estimates, and no state."""

import math

from ..._policy import tuning
from ..._policy.controller import CONTROLLERS, NO_PAST, leaps, next_time, trend, wanted_factor
from ..._policy.settings import Settings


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
        self._controller = CONTROLLERS[settings.controller]
        self._past = NO_PAST
        self._shortest = tuning.SHORTEST_SHARE * h
        stops = settings.breakpoints
        self._stops = [end, *stops[(stops > t) & (stops < end)][::-1].tolist()]
        self._ceiling = math.inf
        self._wanted = math.nan
        self._wary_until = t
        # The estimate and the length of the last attempt, and of the last step that was accepted.
        self._last_tried = self._last_taken = math.inf, h
        self._jump = 0.0  # the estimate for each unit of time, across a suspected jump

    def propose(self) -> float:
        return next_time(self.t, min(self.h, self.longest), self._stops[-1])

    def judge(self, t1: float, estimate: float, slack: float, q: int, foresee: bool) -> bool:
        """Take in an attempt to reach t1, and tell whether it is accepted."""
        h = t1 - self.t
        error = estimate / slack
        if self.t < self._wary_until and h > tuning.WARY_ULPS * math.ulp(self.t):
            error = self._near_a_jump(estimate, h, q) / slack
        accepted = error <= 1
        rho = wanted_factor(error, q)
        factor, self._past = self._controller.factor(rho, accepted, self._past)
        if accepted:
            if foresee and self._controller.b0 == 1 and rho < tuning.MOST_FACTOR:
                factor *= trend(h * rho, self._wanted) if self._wanted > 0 else 1.0
            factor = min(factor, tuning.MOST_FORESEEN) if foresee else factor
            self._wanted = h * rho if rho < tuning.MOST_FACTOR else math.nan
            self._ceiling *= tuning.CEILING_RISE
            self._accept(t1, estimate)
            self._last_taken = estimate, h
        elif estimate == math.inf:
            factor = factor if self.rejections else tuning.AFTER_FAILURE
            self._ceiling = tuning.CEILING * h
            self.failures = self.failures + 1
        elif leaps(estimate, h, *self._last_tried, q):
            self._jump = max(estimate / h, self._jump if self.t < self._wary_until else 0.0)
            self._wary_until = t1
        self.rejections = 0 if accepted else self.rejections + 1
        self.h = min(h * factor, self._ceiling)
        self._last_tried = (estimate, h)
        return accepted

    def passes_a_stop(self) -> bool:
        """Tell whether the last step has reached a breakpoint or the end, and go beyond it."""
        if self.t < self._stops[-1]:
            return False
        if len(self._stops) > 1:
            self._stops.pop()
        self._past = NO_PAST
        self._wanted = math.nan
        self._last_tried = self._last_taken = math.inf, self.h
        return True

    @property
    def underflows(self) -> bool:
        return self.h < max(tuning.SHORTEST_ULPS * math.ulp(self.t), self._shortest)

    def creeps(self, step_limit: int) -> bool:
        """Tell whether Newton's method keeps the steps so short that they could never arrive."""
        return self.failures > tuning.MOST_FAILURES and self.end - self.t > self.h * step_limit

    def _near_a_jump(self, estimate: float, h: float, q: int) -> float:
        """Return the error to reckon with, in a stretch where a longer step has met a jump.

        The terms of an estimate across the jump can cancel by chance. It still stands out from
        those before the jump, and the longer step has shown the error, which is proportional to h.
        """
        across = self._jump * h
        crosses = estimate > tuning.JUMP_NOISE * across and leaps(estimate, h, *self._last_taken, q)
        return max(tuning.WARY * estimate, across if crosses else 0.0)

    def _accept(self, t1: float, estimate: float) -> None:
        self.t = t1
        self.steps = self.steps + 1
        self.times.append(t1)
        self.errors.append(estimate)
