"""Follow the transient in leaps over many periods, which is pseudo-transient continuation.

Unlike Newton's method it passes local minima of the residual, and is repelled by unstable states.
"""

import numpy as np

from ..._base.errors import Stopped
from ..._policy import periodic as policy
from . import verdicts
from .averaged import Averaged
from .iterate import Iterate
from .period import Unfinished

_FIRST_LEAP = 2.0  # periods
_RECOVERY = 1.2  # of a leap that has shrunk to less than a period, for each that is then taken


class Transient:
    def __init__(self, iterate: Iterate) -> None:
        self._at = iterate
        self._leap = _FIRST_LEAP

    def follow(self, leaps: int) -> None:
        """Leap as far as the averaged equations hold, or else take one period at a time."""
        at = self._at
        for _ in range(leaps):
            at.require_no_net_source()
            scale = policy.scale_to_follow(at.measure(at.residual()), at.size)
            if policy.is_tighter(scale, policy.TIGHTER * at.orbit.scale) and at.has_drifted:
                at.tighten(scale)
            if self._leap >= 1 and at.averaged is not None:
                self._try_a_leap(at.averaged, scale)
                continue
            try:
                at.move_to(at.periods(at.orbit.end, scale, is_trial=False))
            except Unfinished as failure:
                raise Stopped(verdicts.BLOW_UP.format(failure), failure.status) from None
            self._leap = min(self._leap * _RECOVERY, _FIRST_LEAP)

    def _try_a_leap(self, averaged: Averaged, scale: float) -> None:
        at = self._at
        averaged.linearise(at.orbit)
        leap = min(self._leap, policy.longest_leap(averaged.fastest(at.invariants, at.metric)[0]))
        r, misfit = at.residual(), np.inf
        while leap >= 1:
            inverse = averaged.inverse(at.invariants, leap)
            if not at.changes_a_sign(d := inverse(r)):
                break
            leap /= 2
        else:
            self._leap = leap
            return
        # A leap over more than the time in which a mode grows would run against it.
        trial = at.trial(d, scale) if at.metric.dots(d[None], r)[0] > 0 else None
        if trial is not None:
            missed = inverse(at.residual(trial) - d / leap)
            misfit = at.metric.length(missed) / at.metric.length(d)
        is_good, self._leap = policy.next_leap(leap, misfit)
        if is_good and trial is not None:
            at.move_to(trial)
