"""Adaptive stepping, for one trajectory or for a batch of them in lockstep."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Mask, Sizes, States, Times
from ..._methods.known import Known
from ..._methods.protocol import Step, Stepper
from ..._methods.steppers import compilable
from ..._mgrit.level import Marks
from ..._parallel.partition import batches
from ..._policy import tuning
from ..tools import Tools
from .compiled import take_leg
from .trajectory import Trajectory

Slack = Callable[[Times, States, Times], Array]  # (t, u, end) -> factors on the tolerance
Keep = Callable[[Trajectory, float], bool]  # before a step to a time: whether to keep its start
FAILING = "failing"
UNDERFLOW = "underflow"
GROWN = "grown"
_ONLY = np.zeros(1, int)  # the rows of a batch of one


class Track(NamedTuple):
    """The accepted steps of one trajectory."""

    t: Times
    errors: Sizes
    known: Known
    dense: Mapping[float, Callable[[Times], States]]
    end: Array  # the state at t[-1]
    h: float  # the step to try next
    failure: str | None


class Rules(NamedTuple):
    """How a march differs from a plain one."""

    keep: Keep = lambda trajectory, t1: False
    slack: Slack | float = 1.0
    marks: Marks | None = None  # the start of a marked step is kept too
    halts: bool = False  # whether such a step ends `advance`
    dense: bool = False  # whether to keep the polynomials of the steps from kept states


class March:
    """Trajectories from the states u at the times t to the times `end`."""

    def __init__(
        self, tools: Tools, stepper: Stepper, rules: Rules, t: Times, u: States, end: Times,
        h: Array, longest: Array | float,
    ) -> None:  # fmt: skip
        self._tools = tools
        self._rules = rules
        starts = np.empty((len(t), 4))
        starts[:, 0], starts[:, 1], starts[:, 2], starts[:, 3] = t, end, h, longest
        self.all = [Trajectory(tools.settings, *start) for start in starts.tolist()]
        self._ends = list(u)  # the states of those that are not going
        self.attempts = 0
        self.last_hint: Array | None = None  # that the last attempt has left
        self._kept: list[list[tuple[float, Array]]] = [[] for _ in t]
        self._dense: list[dict[float, Callable[[Times], States]]] = [{} for _ in t]
        self._members = [member for member, each in enumerate(self.all) if each.t < each.end]
        self._u = u[self._members]
        self._marker = rules.marks and rules.marks(t, u)
        self.use(stepper)

    @property
    def going(self) -> bool:
        """Whether any trajectory has neither arrived nor failed."""
        return bool(self._members)

    def use(self, stepper: Stepper) -> None:
        """Take the next steps with this stepper."""
        self.stepper = stepper
        self._hint: Array | None = None
        self._in_python_until = 0  # attempts
        self._patience = tuning.STEPS_AFTER_A_DOUBT
        self._foresee = stepper.order >= tuning.TREND_ORDER

    def advance(
        self, attempts: float, interrupted: Callable[[], bool] | None = None
    ) -> list[Track]:
        """Go on for some attempted steps, and return what is new on each trajectory."""
        last = self.attempts + attempts
        while self._members and self.attempts < last and not (interrupted and interrupted()):
            self.attempts += 1
            if self._attempt() and self._rules.halts:
                break
        for member, u in zip(self._members, self._u, strict=True):
            self._ends[member] = u
        return [self._track(member) for member in range(len(self.all))]

    @property
    def is_compiled(self) -> bool:
        """Whether `advance_compiled` can take the next steps, of a lone and unmarked trajectory."""
        if self._marker is not None or self.attempts < self._in_python_until:
            return False
        return not self._tools.steppers.findings.kinks and compilable(self.stepper) is not None

    @property
    def left_to_python(self) -> float:
        """The attempts after which the compiled loop may take over again, if it has had a doubt."""
        left = self._in_python_until - self.attempts
        return left if left > 0 else np.inf

    def advance_compiled(
        self, attempts: int, look: int, wanted: Times | None, dense: bool
    ) -> Track:
        """As `advance`, keeping what `take_leg` does. It may end early, even before any step."""
        (each,), stepper = self.all, compilable(self.stepper)
        assert stepper is not None
        start = stepper.compiled_form, each, self._u[0], self._hint
        leg = take_leg(self._tools, stepper, *start, attempts, look, wanted, dense)
        self.attempts += leg.attempts
        self._ends[0] = leg.u
        self._u = leg.u[None]
        self._hint = leg.hint
        if np.isnan(leg.last_error):  # trouble that comes again and again is left for ever longer
            self._in_python_until = self.attempts + self._patience
            self._patience += self._patience * (leg.attempts < tuning.COMPILED_WORTH_IT)
        each.passes_a_stop()
        self._review([each], np.isinf([leg.last_error]), each.t < each.end)
        return self._track(0)._replace(known=leg.known, dense=leg.dense if dense else {})

    def _attempt(self) -> bool:
        """Try one step on each trajectory, and tell whether any is marked."""
        if len(self._members) == 1 and not callable(self._rules.slack):
            return self._attempt_alone(self.all[self._members[0]], self._rules.slack)
        going = [self.all[m] for m in self._members]
        rules = self._rules
        q = self.stepper.estimate_order
        ends = [each.propose() for each in going]
        t0 = np.array([each.t for each in going])
        t1 = np.array(ends)
        floor = 0.0
        if callable(rules.slack):
            slack = rules.slack(t0, self._u, np.array([each.end for each in going])).tolist()
            floor = tuning.LOOSE_NEWTON * max(min(slack) - 1, 0)
        else:
            slack = [rules.slack] * len(going)
        step = self.stepper.step(t0, t1, self._u, self._hint, floor)
        accepted, kept = [], []
        for each, end, error, factor in zip(going, ends, step.error.tolist(), slack, strict=True):
            kept.append(rules.keep(each, end))
            accepted.append(each.attempted(end, error, factor, q, self._foresee))
        changed = self._mark(t1, step, accepted, kept) if rules.marks else False
        for b, wanted in enumerate(kept):
            if wanted and accepted[b]:
                self._keep(b, float(t0[b]), step)
        self._move(going, step, accepted)
        return changed

    def _attempt_alone(self, each: Trajectory, slack: float) -> bool:
        """As `_attempt`, without the lists, which would cost as much as a small system's step."""
        t0 = each.t
        t1 = each.propose()
        stepper = self.stepper
        step = stepper.step(np.array((t0,)), np.array((t1,)), self._u, self._hint)
        wanted = self._rules.keep(each, t1)
        error, q = step.error.item(), stepper.estimate_order
        accepted = each.attempted(t1, error, slack, q, self._foresee)
        marked = False
        if accepted and self._marker is not None:
            members = np.array(self._members)
            marked = self._marker.suspects(members, _ONLY, np.array((t1,)), step, stepper.degree)[0]
        if accepted and (wanted or marked):
            self._keep(0, t0, step)
        self._move([each], step, [accepted])
        return marked

    def _mark(self, t1: Times, step: Step, accepted: list[bool], kept: list[bool]) -> bool:
        assert self._marker is not None
        if not any(accepted):
            return False
        rows = np.flatnonzero(accepted)
        members = np.array(self._members)[rows]
        marked = rows[self._marker.suspects(members, rows, t1[rows], step, self.stepper.degree)]
        for b in marked:
            kept[b] = True
        return bool(len(marked))

    def _keep(self, b: int, t: float, step: Step) -> None:
        member = self._members[b]
        self._kept[member].append((t, self._u[b].copy()))
        if self._rules.dense and step.dense is not None:
            self._dense[member][t] = partial(step.dense, b)

    def _move(self, going: list[Trajectory], step: Step, accepted: list[bool]) -> None:
        self.last_hint = step.hint
        smooth = all(accepted)
        stopped = any([each.passes_a_stop() for each in going])
        if smooth:
            self._u = step.u
            self._hint = step.hint
        else:
            moved = np.array(accepted)[:, None]
            self._u = np.where(moved, step.u, self._u)
            lost = any(each.rejections >= tuning.FORGET_HINT for each in going)
            lost = lost and bool(step.failed.any())
            if self._hint is None or step.hint is None or lost:
                self._hint = None
            else:
                self._hint = np.where(moved, step.hint, self._hint)
        if stopped or not smooth or self.attempts % tuning.REVIEW == 0:
            self._review(going, step.failed, self.attempts % tuning.REVIEW == 0)

    def _review(self, going: list[Trajectory], failures: Mask, measure: bool) -> None:
        """Let go of the trajectories that have arrived, or that never will."""
        settings = self._tools.settings
        grown = [False] * len(going)
        if self._rules.slack == 1 and measure:
            grown = (self._tools.norm(self._u, self._u) > tuning.HOPELESS).tolist()
        for each, failed, too_large in zip(going, failures, grown, strict=True):
            too_short = each.is_too_short(settings.min_step)
            if each.t < each.end and (too_large or too_short or each.creeps(settings.step_limit)):
                each.failure = (
                    GROWN if too_large else FAILING if failed or not too_short else UNDERFLOW
                )
        stay = [each.t < each.end and not each.failure for each in going]
        if any(each.t in settings.breakpoints for each, on in zip(going, stay, strict=True) if on):
            self._hint = None  # none crosses a jump
            if self._marker is not None:
                self._marker.forget(np.array(self._members))
        if not all(stay):
            for member, u in zip(self._members, self._u, strict=True):
                self._ends[member] = u
            self._members = [member for member, on in zip(self._members, stay, strict=True) if on]
            self._u = self._u[stay]
            self._hint = None if self._hint is None else self._hint[stay]

    def _track(self, member: int) -> Track:
        each = self.all[member]
        kept = self._kept[member]
        dense = self._dense[member]
        end = self._ends[member]
        known = Known(*map(np.array, zip(*kept, strict=True))) if kept else Known.nothing(len(end))
        track = Track(
            np.array(each.times),
            np.array(each.errors),
            known,
            dense,
            end.copy(),
            each.h,
            each.failure,
        )
        each.times = [each.t]
        each.errors = []
        self._kept[member] = []
        self._dense[member] = {}
        return track


def march_all(
    tools: Tools, rules: Rules, t: Times, u: States, end: Times, h: Array, longest: Array | float,
    most_steps: float, stepper: Stepper | None = None,
) -> list[Track]:  # fmt: skip
    """March any number of trajectories a batch at a time, by default with the fine method."""
    tracks = []
    longest = np.full(len(t), longest)
    fine = stepper or tools.steppers.fine
    for b in batches(len(t), fine.width):
        tracks += March(tools, fine, rules, t[b], u[b], end[b], h[b], longest[b]).advance(
            most_steps
        )
    return tracks
