"""Steps of an algebraic system, whose unknowns may jump and whose states may be inconsistent."""

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Batch, States, Times
from .._solvers.constraints import consistent, consistent_start, projected
from .._systems.balance import Balance
from .._systems.branches import Branches
from .._systems.discretisation import Discretisation
from .._systems.findings import Findings
from .._systems.reduced import Reduced, instant, surveyed
from .protocol import Step, Stepper, Wrapper

_STILL = 0.1  # tolerances that the differential unknowns may move in a step across a jump
_LOOK_AHEAD = 100.0  # such steps: a flow that leads back to the jump has reached it by then
_CHATTER = (
    "an algebraic unknown chatters on a discontinuity of its equation, which pushes the solution "
    "back from both sides: smooth the jump, or stop there with a terminal event"
)


def made_consistent(discretisation: Discretisation) -> Discretisation:
    """Return one whose initial value meets the constraints, or refuse the problem."""
    known = surveyed(discretisation)
    t = np.array(known.system.span[:1])
    reduced = Reduced(known)
    u = consistent_start(reduced, t, known.system.initial[:, None].copy())
    reduced.destroy()
    floating = known.system.floating
    if floating is not None and (balance := Balance(reduced, floating)).is_lost(t, u):
        raise InputError(balance.complaint(t, u))
    return known.with_facts(initial=u[:, 0])


def consistent_after_reset(discretisation: Discretisation, t: float, u: Array) -> Array:
    """Return the state with its algebraic unknowns moved until they meet the constraints."""
    reduced = Reduced(discretisation)
    found = consistent(reduced, np.array([np.nextafter(t, np.inf)]), u[:, None])
    reduced.destroy()
    if found is None:
        raise InputError(
            "Newton's method finds no algebraic unknowns that meet the constraints after a reset "
            f"at t = {t:.10g}: check that the new state has some, and let the reset return values "
            "nearer to them"
        )
    if discretisation.system.floating is not None:
        discretisation.system.floating.restore(found)
    return found[:, 0].copy()


class Consistent(Wrapper):
    """Projects the start of every step that follows no other, and crosses jumps.

    A breakpoint makes algebraic unknowns jump, and an iterate of the cycles has them slightly off.
    No step is short enough to make either look smooth. Nor is any at a jump that nobody has
    announced. There the rejections close in on it, until Euler's method can take the step.
    """

    def __init__(self, stepper: Stepper, findings: Findings) -> None:
        super().__init__(stepper)
        self._system = system = self.discretisation.system
        self._findings = findings
        self._jacobians = findings.jacobians(system)
        self._reduced = Reduced(self.discretisation, self._jacobians)
        self._branches = Branches(self._reduced)
        self._balance = None if system.floating is None else Balance(self._reduced, system.floating)

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        start = u
        if hint is None:
            start = projected(self._reduced, np.nextafter(t0, t1), np.ascontiguousarray(u.T)).T
        step = self.inner.step(t0, t1, start, hint, floor)
        if not (floor or self._jacobians.linear):
            step = self._on_the_same_root(step, t0, t1, start, hint is not None and len(t0) == 1)
        for b in np.flatnonzero(step.error > 1):
            if t1[b] - t0[b] <= instant(t0[b], self._system.span):
                step = self._across_a_jump(step, b, t0[[b]], t1[[b]], start[b][:, None].copy())
        if self._system.floating is not None:
            self._system.floating.restore(step.u.T)
        if not floor and self._balance is not None:
            self._keep_balance(self._balance, step, t0, t1, u)
        return step

    def destroy(self) -> None:
        super().destroy()
        self._reduced.destroy()

    def _on_the_same_root(self, step: Step, t0: Times, t1: Times, u: States, known: bool) -> Step:
        """Take the steps that change roots in halves. Only at a switch do those get to an instant.

        Their estimates are raised, so that an adaptive grid resolves the turn.
        """
        long = np.flatnonzero(~step.failed & (t1 - t0 > instant(t0, self._system.span)))
        if not len(long):
            return step
        ends = t0[long], t1[long], u[long].T.copy(), step.u[long].T.copy()
        changed = long[self._branches.changed(*ends, known)]
        for b in changed:
            middle = (t0[[b]] + t1[[b]]) / 2
            half = self.step(t0[[b]], middle, u[[b]])
            half = half if half.failed[0] else self.step(middle, t1[[b]], half.u)
            step.u[b] = half.u[0]
            step.error[b] = np.inf if half.failed[0] else max(step.error[b], 2**self.estimate_order)
        return Step(step.u, step.error, None) if len(changed) else step

    def _keep_balance(self, balance: Balance, step: Step, t0: Times, t1: Times, u: States) -> None:
        """Fail the steps in which the equation of a floating field ceases to have a solution."""
        if not len(good := np.flatnonzero(~step.failed)):
            return
        ends = t0[good], t1[good], u[good].T.copy(), step.u[good].T.copy()
        lost = good[balance.lost_in(*ends, step.error[good])]
        step.error[lost] = np.inf
        for b in lost[:1]:
            complaint = balance.complaint(np.nextafter(t1, t0)[[b]], step.u[[b]].T.copy())
            self._findings.obstacle = float(t1[b]), complaint

    def _across_a_jump(self, step: Step, b: int, t0: Times, t1: Times, u: Batch) -> Step:
        """Put Euler's step in the place of a member's, if the slopes on both sides allow it."""
        system = self._system
        weights = self.norm.weights(u)

        def size(v: Batch) -> float:
            return float(self.norm.columns(v, weights)[0])

        before = (t1 - t0) * system.slope(np.nextafter(t0, t1), u)
        last = np.nextafter(t1, t0)  # as the last stage, which must not pass a breakpoint
        if (end := consistent(self._reduced, last, u + before, guesses=1)) is None:
            return step
        after = (t1 - t0) * system.slope(last, end)
        if not all(size(self._reduced.differential(move)) <= _STILL for move in (before, after)):
            return step
        if size(end - u) > 1:
            ahead = consistent(self._reduced, last, end + _LOOK_AHEAD * after, guesses=1)
            if ahead is not None and size(ahead - u) < size(end - u) / 2:
                self._findings.obstacle = float(t1[0]), _CHATTER
                return step
        step.u[b] = end[:, 0]
        step.error[b] = 0.0  # any estimate would be taken for that of a smooth step

        def dense(member: int, times: Times) -> States:
            return np.tile(end.T, (len(times), 1))

        return Step(step.u, step.error, None, dense if len(step.u) == 1 else None)
