"""A damped quasi-Newton method for the periodic state, at one period an iteration.

It ends when three things hold. The correction is within the tolerance. The period that shows this
is tighter than those which have led there, so the correction includes their amplified error. And
probes have measured the derivative there, so the correction is no underestimate.
"""

from typing import NamedTuple

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array
from ..._policy import periodic as policy
from . import verdicts
from .iterate import Iterate
from .period import Orbit, Unfinished
from .probes import Probes
from .samples import scattered
from .secants import Pair

_FIRST_RADIUS = 3.0  # times the state: a nonlinear model says little of what lies beyond
_LEAST_SHARE = 1e-3  # of a correction: if that is no progress, the residual has a local minimum
_SLOW = 0.5  # a contraction that a good model beats by far
_MOST_SLOW, _MOST_REJECTED = 4, 2  # iterations in a row, after which the model is measured
_MOST_ITERATIONS = 40  # of a nonlinear problem, before the transient is given its turn
_POWERS = 4  # of the preconditioner, which bring out its slowest modes
_SLOWEST_SHARE, _RESIDUAL_SHARE = 0.3, 0.1  # of the solutions that probes may leave in doubt
_SOUND_PAIR = 0.01  # the error of a secant that is kept when probing, if every step adds to it
_FAINT = 0.01  # of the bound on a probe's error, which is far too high: worth a second look
SUSPECT_GAP = 1e-5  # of a linear problem: it is measured before a step that long is taken


class Root(NamedTuple):
    start: Array
    growth: float | None  # of an unstable mode in a period, if one is seen
    is_suspect: bool  # whether the averaged equations have one, which the probes may have missed


class Singular(Exception):
    """A multiplier of the period cannot be told from 1."""


class Newton:
    """One attempt, which moves an iterate."""

    def __init__(self, iterate: Iterate) -> None:
        self._at = iterate
        self._gap = 1.0  # as far as it is known
        self._predicted_gap = 1.0  # by the averaged equations
        self._growth: float | None = None
        self._may_grow = False  # whether one is seen to, but within the error of the probes
        self._is_suspect = False
        self._radius = _FIRST_RADIUS * iterate.size
        self._contraction = 1.0  # of the last trial
        self._slow = self._rejected = 0  # iterations in a row
        self._is_checked = False  # whether the iterate comes from looser periods than its own
        self._is_probed = False  # whether the model has been measured for its residual
        self._gap_holds_at: Array | None = None  # where the gap has been measured
        self._iterations = 0

    def solve(self) -> Root | None:
        """Return None if it leads nowhere. It may raise `Singular`."""
        at = self._at
        while at.periods.count < policy.MOST_PERIODS:
            at.require_no_net_source()
            r = at.residual()
            d = at.secants.solve(r)[0]
            distance, change = at.measure(d), at.measure(r)
            if distance and not (self._knows_the_gap or policy.is_noise(change, at.orbit.scale)):
                self._gap = min(change / distance, self._gap if distance < at.size else 1.0)
            if not self._iterations and self._gap == 1:  # a guess so near that its residual is mute
                self._slowest()
            arrives = distance <= policy.ARRIVED and (self._is_checked or at.is_tightest)
            if not self._is_probed and (arrives or self._is_lost()):
                if not self._probe():
                    return None
            elif arrives and (at.orbit.scale <= self._scale_for(0.0) or at.is_tightest):
                if not policy.is_within_reach(self._gap, at.size):
                    raise Stopped(verdicts.ROUND_OFF.format(1 / self._gap))
                return Root(at.orbit.start + d, self._growth, self._is_suspect)
            elif not self._step(r, d, distance):
                return None
        return None

    def _scale_for(self, distance: float) -> float:
        return policy.scale_for(distance, self._feared_gap, self._at.size)

    @property
    def _feared_gap(self) -> float:
        return policy.feared_gap(self._gap, self._predicted_gap)

    def _is_lost(self) -> bool:
        """Tell whether the model should be measured before it is used again."""
        at = self._at
        if at.is_affine and self._gap < SUSPECT_GAP and not self._knows_the_gap:
            return True
        if at.probes_all and at.averaged is None and self._contraction > _SLOW:
            return True
        return self._slow >= _MOST_SLOW or self._rejected >= _MOST_REJECTED

    def _step(self, r: Array, d: Array, distance: float) -> bool:
        """Try a correction, and tell whether to go on."""
        at, orbit = self._at, self._at.orbit
        count = at.periods.count
        at.tools.say(f"periodic state: about {distance:.1e} tolerances away after {count} periods")
        self._iterations += 1
        share = 1.0 if at.is_affine or distance <= self._radius else self._radius / distance
        scale = min(self._scale_for(distance), orbit.scale)
        if policy.is_last_step(distance, self._contraction):
            scale = policy.scale_to_check(self._feared_gap, orbit.scale, at.size)
        trial = at.trial(share * d, scale)
        self._contraction = np.inf
        if trial is not None:
            after = at.residual(trial)
            self._contraction = at.measure(at.secants.solve(after)[0]) / (distance or 1.0)
            is_good = policy.is_progress(self._contraction, share)
            is_noise = policy.is_noise(at.measure(r), orbit.scale)
            is_taken = is_good or is_noise or at.is_affine
            if is_taken or not self._is_probed:
                error = orbit.scale / max(at.measure(r - after), orbit.scale)
                at.secants.learn(Pair(share * d, r - after, orbit.start + share * d / 2, error))
            if is_taken:
                self._take(trial, share, distance)
                if is_noise and not (is_good or self._is_checked):
                    self._lower_the_noise()
                return at.is_affine or self._iterations < _MOST_ITERATIONS
        at.is_affine = False  # or no period would have failed
        self._rejected += 1
        self._radius = policy.shorter(share * distance, self._contraction)
        is_stuck = self._is_probed and self._radius < _LEAST_SHARE * min(distance, at.size)
        return not is_stuck and self._iterations < _MOST_ITERATIONS

    def _take(self, trial: Orbit, share: float, distance: float) -> None:
        at = self._at
        self._is_checked = policy.is_tighter(trial.scale, at.orbit.scale)
        at.advance_to(trial)
        self._is_probed = at.probes_all and self._knows_the_gap
        self._radius = max(self._radius, _FIRST_RADIUS * share * distance)
        self._slow = (self._slow + 1) * (self._contraction > _SLOW and share == 1)
        self._rejected = 0

    def _lower_the_noise(self) -> None:
        """The errors of the steps keep the iteration from getting nearer."""
        at = self._at
        if at.is_tightest and self._slow >= _MOST_SLOW:
            raise Stopped(verdicts.ROUND_OFF.format(1 / self._gap))
        at.tighten(policy.TIGHTER * at.orbit.scale)

    @property
    def _knows_the_gap(self) -> bool:
        at = self._at
        if self._gap_holds_at is None:
            return False
        moved = at.share_of_state(at.orbit.start - self._gap_holds_at)
        return policy.is_same_derivative(moved, self._gap, at.is_affine)

    def _probe(self) -> bool:
        """Measure the model where the iterate stands, and tell whether that has succeeded."""
        at, has_retried = self._at, False
        while True:
            try:
                is_resolved = self._measure()
            except Unfinished:
                return False
            scale = at.orbit.scale
            if self._gap < policy.resolution(scale, at.size):
                if at.is_tightest:
                    raise Singular
                scale = policy.scale_to_resolve(self._gap, scale, at.size)
            elif self._growth is None and self._may_grow and not (at.is_tightest or has_retried):
                scale, has_retried = scale * _FAINT**2, True
            else:
                self._is_probed, self._gap_holds_at, self._slow = True, at.orbit.start, 0
                return is_resolved
            self._gap_holds_at = None
            at.secants.forget()
            at.tighten(scale)

    def _measure(self) -> bool:
        at, secants, metric = self._at, self._at.secants, self._at.metric
        resolution = policy.resolution(at.orbit.scale, at.size)
        doubt = policy.doubt_of_growth(at.orbit.scale, at.size, len(at.orbit.grid) - 1)
        move = np.sqrt(at.orbit.scale / at.size)
        probes = Probes(at.periods, at.orbit, metric, at.invariants.free, move)
        if at.probes_all:
            for direction in np.diag(metric.magnitudes):
                probes.add(direction)
            secants.forget()
            secants.renew(probes.inverse(), metric)
            self._gap = probes.gap()
            self._note_growth(probes, doubt)
            return True
        # Steps that have hardly seen a change may have damped it, and so hidden a slow mode.
        secants.forget(_SOUND_PAIR / len(at.orbit.grid))
        if self._knows_the_gap:
            return probes.solve(at.residual(), secants, _RESIDUAL_SHARE)[1]
        if not at.is_affine:
            secants.forget()
        slowest, self._gap, is_resolved = self._slowest(), 1.0, True
        if pair := probes.add(secants.precondition(slowest)):
            secants.learn(pair)
            response, is_resolved = probes.solve(slowest, secants, _SLOWEST_SHARE)
            self._gap = min(metric.length(slowest) / metric.length(response), 1.0)
        if self._gap >= resolution:
            is_resolved &= probes.solve(at.residual(), secants, _RESIDUAL_SHARE)[1]
            probes.pursue(self._growing(), doubt)
        self._note_growth(probes, doubt)
        return is_resolved

    def _growing(self) -> list[Array]:
        """Return the parts of a mode that is predicted to grow, if any is."""
        at = self._at
        if at.averaged is None:
            return []
        modes = at.averaged.growing()
        if not (modes or at.is_affine):  # whose state is the only one, whether stable or not
            modes = at.averaged.fastest(at.invariants, at.metric)[1]
            at.secants.renew(at.averaged.inverse(at.invariants), at.metric)
        self._is_suspect = bool(modes)
        return modes

    def _note_growth(self, probes: Probes, doubt: float) -> None:
        self._growth = probes.growth(doubt)
        self._may_grow = probes.growth(_FAINT * doubt) is not None
        if self._growth is not None and not self._at.is_affine:
            other = probes.mirrored().growth(_FAINT * doubt)
            self._growth = policy.confirmed_growth(self._growth, other)
            self._may_grow = False

    def _slowest(self) -> Array:
        """Return a direction in which every mode has a part, and the model's slowest the most.

        It also notes the gap that the model predicts.
        """
        at = self._at
        v = at.invariants.free(scattered(at.tools.state, 1)[:, 0] * at.metric.magnitudes)
        for _ in range(_POWERS):
            v = at.secants.precondition(v)
            gain = at.metric.length(v) or 1.0
            v = v / gain
        self._predicted_gap = 1 / gain
        return v
