"""The simplified Newton iteration of a Radau step: when to stop, and when to renew its matrix."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Mask, Sizes
from ..._kernels.rounds import DONE, GOING, SLOW, judge
from ..._systems.system import Linearisation, System
from ..kinks import KinkWatch
from ..safeguards import MOST_KRYLOV
from .collocation import Collocation

# Rounds that one Jacobian may take, by whether a round solves exactly. Real shifts gain a digit
# in two rounds at best.
_MOST_ROUNDS = {True: 8, False: 20}
_FEWEST_ROUNDS = 2  # that show a rate of convergence
# Jacobians within a step, by whether it has a prediction. With one, a shorter step is the cheaper
# cure for slowness.
_MOST_JACOBIANS = {True: 1, False: 4}
_OLDEST = 50  # steps that a Jacobian may serve, as in CVODE
# Differences are exact enough for the steps for which they were made, and no more: an unknown
# that was still near 0 moved too little. Their noise does not slow the rounds for long, but it
# breaks conserved sums, which no later step mends.
_OUTGROWN = 100.0  # times the step size
_SAME_STEP = 1e-9  # a relative change of step size that is only the rounding of the grid
_NEAR_STEP = 0.15  # one that dear factors bear: it is also about the rate that it causes
_DEAR = 2.0  # rounds: factors that cost more are worth keeping
_COARSENING = 8.0  # rounds that it takes to prepare an inexact solver for a new Jacobian
_EASY_KRYLOV = 6  # iterations: plain rounds would then have done


class Outcome(NamedTuple):
    """What the rounds with one matrix have come to."""

    rounds: int
    troubled: Mask | None = None  # who is not done, if anyone
    diverged: Mask | None = None  # who is worse off than at the start


class Newton:
    """Iterates on the equations of consecutive steps, keeping J and its factors while they serve.

    A member is done when an observed rate of convergence bounds its error, or its residual does.
    Where rounds are slow with a new Jacobian, a Krylov method makes each of them exact.
    """

    def __init__(self, equations: Collocation, system: System, stages: int) -> None:
        self._equations, self._system, self._stages = equations, system, stages
        self._linearisation: Linearisation | None = None
        self._factored_h, self._fits = np.zeros(0), False
        # In rounds: the cost of a Jacobian, those a step took with a new one, those lost since.
        self._price, self._usual, self._lost = 0.0, 0, 0.0
        self._age = self._failures = 0
        self._first_h = np.inf  # of the first member, when the Jacobian was made of differences
        self._kinks = KinkWatch(system, equations.norm, stages)
        self._krylov_steps, self._patience = 0, 1  # easy steps for which it stays on

    def solve(self, tolerance: Sizes, predicted: bool) -> None:
        """Solve the equations to within `tolerance`, and park the members that fail."""
        equations, linear = self._equations, self._system.linear
        self._age += 1
        worn = not predicted or self._lost >= self._price or self._age > _OLDEST
        worn = worn or equations.h[0] > _OUTGROWN * self._first_h
        fresh = self._linearisation is None or (worn and not linear)
        self._factor(fresh)
        if linear and equations.shifts.exact and self._fits:
            if not (finite := np.isfinite(equations.iterate(False))).all():
                equations.park(~finite)
            return
        outcome, renewals = self._converge(tolerance), _MOST_JACOBIANS[predicted] - fresh
        while outcome.troubled is not None:
            if not (fresh and self._strengthen(outcome)):
                if not renewals:
                    break
                renewals -= 1
            if outcome.diverged is not None:
                equations.restart(outcome.diverged)
            self._factor(fresh := True)
            outcome = self._converge(tolerance)
        if not predicted:
            self._kinks.forget()
        self._learn(self._heeding_kinks(outcome), fresh)

    def _heeding_kinks(self, outcome: Outcome) -> Outcome:
        """Solve again for the members at a kink, where these rounds may fail or be deceived."""
        equations, kinks = self._equations, self._kinks
        troubled = (
            np.zeros(len(equations.h), bool) if outcome.troubled is None else outcome.troubled
        )
        kinked = np.zeros_like(troubled)
        if outcome.troubled is not None:
            equations.restart(troubled)
            kinked = troubled & equations.members_at_kinks(kinks, failed=True)
        due = kinks.is_due(self._stages, equations.y[..., -1], equations.h, equations.residual_size)
        if due and not troubled.all():
            kinked |= ~troubled & equations.members_at_kinks(kinks, failed=False)
        if not kinked.any():
            return outcome
        troubled = (troubled & ~kinked) | equations.solve_at_kinks(kinked)
        return Outcome(outcome.rounds, troubled if troubled.any() else None)

    def _converge(self, tolerance: Sizes) -> Outcome:
        equations, krylov = self._equations, self._uses_krylov
        exact = equations.shifts.exact or krylov
        most, (history, verdicts) = _MOST_ROUNDS[exact], _blank(len(tolerance))
        first = tolerance
        for rounds in range(1, most + 1):
            sizes = equations.iterate(krylov)
            first = sizes if rounds == 1 else first
            small = rounds == 1 and sizes[0] <= tolerance[0] and not self._system.has_mass
            if small and (np.maximum(sizes, equations.residual_size()) <= tolerance).all():
                return Outcome(rounds)
            if (worst := judge(sizes, history, tolerance, rounds, most, exact, verdicts)) != GOING:
                break
        if worst == DONE:
            return Outcome(rounds, equations.deceived(tolerance))
        return Outcome(rounds, verdicts != DONE, (verdicts > SLOW) & ~(sizes < first))

    @property
    def _uses_krylov(self) -> bool:
        return self._krylov_steps > 0 or not self._system.complete

    def _strengthen(self, outcome: Outcome) -> bool:
        """After trouble with a new Jacobian, tell whether better linear solves may be the cure."""
        equations = self._equations
        if equations.shifts.exact:
            return False
        if self._uses_krylov:
            return equations.krylov_iterations == MOST_KRYLOV and equations.shifts.escalate()
        if not equations.shifts.refit():
            self._krylov_steps, self._patience = self._patience, 2 * self._patience
        return True

    def _learn(self, outcome: Outcome, fresh: bool) -> None:
        equations = self._equations
        if self._krylov_steps:
            self._krylov_steps -= equations.krylov_iterations <= _EASY_KRYLOV
            if equations.krylov_iterations == MOST_KRYLOV and equations.shifts.escalate():
                self._linearisation, self._krylov_steps = None, 0
        if outcome.troubled is not None:
            equations.park(outcome.troubled)
            self._linearisation, self._failures = None, self._failures + 1
            # Most failures are of a step that is too long, so audits get ever rarer.
            due = self._failures.bit_count() == 1 and self._system.may_be_wrong
            if due and equations.jacobian_is_off():
                self._system.distrust_jacobian()
                self._failures = 0
        elif fresh:
            self._usual = outcome.rounds
            # The next step would do worse with this matrix than this one has.
            cheap = equations.shifts.exact and self._price < _DEAR
            self._lost = outcome.rounds - _FEWEST_ROUNDS if cheap else 0
        else:
            self._lost += max(outcome.rounds - self._usual, 0)

    def _factor(self, fresh: bool) -> None:
        shifts, h, system = self._equations.shifts, self._equations.h, self._system
        self._fits = True
        if fresh:
            self._linearisation, self._age = None, 0  # frees the old one first
            self._kinks.note(None, h)
            self._linearisation = self._equations.linearise()
            self._kinks.note(self._linearisation, h)
            self._first_h = np.inf if system.has_users_jacobian else h[0]
            columns = 0 if system.has_users_jacobian else system.colouring.count
            self._price = (columns + 1) / self._stages + shifts.cost / 2
            self._price += 0 if shifts.exact else _COARSENING
        else:
            mismatch = max(abs(h / self._factored_h - 1).tolist())
            if mismatch <= (_NEAR_STEP if shifts.cost > _DEAR else _SAME_STEP):
                self._fits = mismatch <= _SAME_STEP
                return
        assert self._linearisation is not None
        shifts.factor(self._linearisation, h)
        self._factored_h = h


def _blank(members: int) -> tuple[Sizes, Sizes]:
    return np.zeros((2, members)), np.zeros(members, np.int64)
