"""Adaptive stepping, for one trajectory or for a batch with a controller each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._mgrit.transfer import Known
from .._parallel.partition import batches
from .._policy.controller import CONTROLLERS, next_time, wanted_factor
from .._space.norm import EPS
from .._stepping.protocol import Step, Stepper
from .run import Run

Slack = Callable[[Array, Array, Array], Array]  # (t, u, end) -> a factor on the tolerance
Keep = Callable[[Array, Array], Array]  # (t0, t1) -> whether to keep the state at t0
_REVIEW = 32  # attempts between checks for a hopeless trajectory
_MOST_FAILURES = 2000
_NEWTON_SHARE = 1e-3
# An estimate that leaps from one step to the next has met a jump in the equation. Across a jump
# it can be a hundred times too small, so steps there must pass by that much.
_SURPRISE, _WARY = 1000, 100


class Track(NamedTuple):
    """The accepted steps of one trajectory."""

    t: Array
    errors: Array
    known: Known
    end: Array  # the state at t[-1]
    h: float  # the step to try next
    failure: str | None


class March:
    """Trajectories from the states u at the times t to the times `end`, in lockstep."""

    def __init__(
        self,
        run: Run,
        t: Array,
        u: Array,
        end: Array,
        h: Array,
        *,
        stepper: Stepper | None = None,
        slack: Slack | float = 1.0,
        keep: Keep | None = None,
        longest: Array | float | None = None,
    ) -> None:
        self._run, self._slack = run, slack
        self.stepper = stepper or run.steppers.fine
        self._keep = keep or run.output.needs
        self._controller = CONTROLLERS[run.options.controller]
        self._stops = np.append(run.options.breakpoints, np.inf)
        self.t, self.u, self.h, self._end = t.copy(), u.copy(), h.copy(), end
        self._longest = np.full(len(t), run.options.max_step if longest is None else longest)
        self._failures: list[str | None] = [None] * len(t)
        self._attempts = self._failed_attempts = 0
        self._forget()

    @property
    def going(self) -> Array:
        """The members that have neither arrived nor failed."""
        return np.flatnonzero((self.t < self._end) & [not why for why in self._failures])

    def advance(self, attempts: float = np.inf) -> list[Track]:
        """Go on for some attempted steps, and return what is new on each trajectory."""
        last = self._attempts + attempts
        while self._attempts < last and len(members := self.going):
            self._lockstep(members, last)
        tracks = [self._track(member) for member in range(len(self.t))]
        self._forget()
        return tracks

    def _lockstep(self, members: Array, last: float) -> None:
        """Step until a member reaches a breakpoint or its end, or fails."""
        t, u, h = self.t[members], self.u[members], self.h[members]
        end, longest = self._end[members], self._longest[members]
        stop = np.minimum(self._stops[self._stops.searchsorted(t, side="right")], end)
        hint, memory, pause = None, np.zeros((3, len(t))), False
        before, wary = np.full(len(t), np.inf), None
        while not pause and self._attempts < last:
            self._attempts += 1
            t1 = next_time(t, np.minimum(h, longest), stop)
            step, error = self._attempt(t, t1, u, hint, end)
            if wary is not None:
                error = np.where((t < wary) & (h > 1e4 * np.spacing(abs(t))), _WARY * error, error)
            accepted, rho = error <= 1, wanted_factor(error, self.stepper.estimate_order)
            h = (t1 - t) * self._controller.factor(rho, accepted, memory)
            self._steps.append((members, accepted, t1, step.error))
            if (kept := self._keep(t, t1) & accepted).any():
                self._states.append((members[kept], t[kept], u[kept]))
            if smooth := accepted.all():
                t, u, hint = t1, step.u, step.hint
            else:
                if (jump := ~accepted & ~step.failed & (step.error > _SURPRISE * before)).any():
                    wary = np.where(jump, t1, t if wary is None else wary)
                t, u = np.where(accepted, t1, t), np.where(accepted[:, None], step.u, u)
                self._failed_attempts += int(step.failed.any())
                if hint is None or step.hint is None or step.failed.any():
                    hint = None
                else:
                    hint = np.where(accepted[:, None], step.hint, hint)
            before, pause = step.error, bool((t == stop).any())
            wary = wary if wary is not None and (t < wary).any() else None
            if not smooth or self._attempts % _REVIEW == 0:
                pause |= self._review(members, t, u, h, step.failed)
        self.t[members], self.u[members], self.h[members] = t, u, h

    def _attempt(
        self, t0: Array, t1: Array, u: Array, hint: Array | None, end: Array
    ) -> tuple[Step, Array]:
        """Take a step, and return it with its estimate over the slack."""
        if not callable(self._slack):
            step = self.stepper.step(t0, t1, u, hint)
            return step, step.error / self._slack
        slack = self._slack(t0, u, end)
        # Stages need no more accuracy than a loose step has.
        with self._run.guessing(_NEWTON_SHARE * max(slack.min() - 1, 0)):
            step = self.stepper.step(t0, t1, u, hint)
        return step, step.error / slack

    def _review(self, members: Array, t: Array, u: Array, h: Array, failed: Array) -> bool:
        """Give up on hopeless members, and tell if there were any."""
        end = self._end[members]
        # Below this, a shortened step could round to the one that was rejected.
        underflow = h < np.maximum(16 * np.spacing(np.abs(t)), 1e-40 * (end - t))
        too_many = end - t > 100 * h * self._run.options.step_limit
        creeping = too_many & failed & (self._failed_attempts > _MOST_FAILURES)
        grown = np.zeros(len(t), bool)
        if self._slack == 1 and self._attempts % _REVIEW == 0:
            grown = EPS * self._run.norm(u, u) > 1
        hopeless = np.flatnonzero((underflow | creeping | grown) & (t < end))
        for b in hopeless:
            if grown[b]:
                cause = (
                    "the solution has grown until the tolerance is below its round-off: "
                    "it blows up, or it needs a relative tolerance (--rtol)"
                )
            elif failed[b]:
                cause = (
                    "steps fail however short they are: the equation gives NaN or infinity "
                    "there, or Newton's method cannot solve it"
                )
            else:
                cause = "the step size underflows: the solution blows up, or is not smooth there"
            self._failures[members[b]] = f"at t = {t[b]:.10g} {cause}"
        return bool(len(hopeless))

    def _forget(self) -> None:
        none, self._first = np.zeros(0, int), self.t.copy()
        self._steps = [(none, none > 0, self.t[:0], self.t[:0])]
        self._states = [(none, self.t[:0], self.u[:0])]

    def _track(self, member: int) -> Track:
        self._steps, self._states = _joined(self._steps), _joined(self._states)
        (whose, accepted, t, errors), (owner, times, states) = self._steps[0], self._states[0]
        mine = accepted & (whose == member) & (t > self._first[member])
        known = Known(times, states).where(owner == member)
        grid, end = np.append(self._first[member], t[mine]), self.u[member].copy()
        return Track(grid, errors[mine], known, end, self.h[member], self._failures[member])


def _joined(log: list) -> list:
    return log if len(log) == 1 else [tuple(map(np.concatenate, zip(*log, strict=True)))]


def march_all(
    run: Run,
    t: Array,
    u: Array,
    end: Array,
    h: Array,
    slack: Slack | float,
    longest: Array | float,
    most_steps: float,
    keep: Callable[[], Keep | None] = lambda: None,
) -> list[Track]:
    """March any number of trajectories, a batch at a time. `keep` makes each batch's rule."""
    tracks, longest = [], np.broadcast_to(longest, len(t))
    for b in batches(len(t), run.steppers.fine.width):
        march = March(run, t[b], u[b], end[b], h[b], slack=slack, keep=keep(), longest=longest[b])
        tracks += march.advance(most_steps)
    return tracks


def first_step(run: Run, end: float) -> Array:
    """Return a step that suits the front, found by trial so that no grid starts with a ramp."""
    if run.tally.steps:
        return np.diff(np.concatenate(run.grids[-2:])[-2:])
    if run.options.first_step is not None:
        return np.array([run.options.first_step])
    stepper, t = run.steppers.fine, np.array([run.t])
    room = np.min(run.options.breakpoints[run.options.breakpoints > run.t], initial=end) - run.t
    longest = min(room, run.options.max_step, (end - run.t) / 100)
    shortest = min(64 * np.spacing(abs(run.t)), longest)
    h = np.array([max(1e-4 * longest, shortest)])
    for _ in range(10):
        error = stepper.step(t, t + h, run.u[None]).error
        factor = np.clip(wanted_factor(error, stepper.estimate_order), 0.01, 30)
        h, tried = np.clip(h * factor, shortest, longest), h
        if 0.9 < h[0] / tried[0] < 1.2:
            break
    return h
