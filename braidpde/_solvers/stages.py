"""Solve the stage equations of step after step, and keep Newton's matrix while it serves."""

import numpy as np

from .._base.types import Array, Batch, Mask, Sizes, Times
from .._kernels.stages import mismatch
from .._kernels.verdicts import at_most, rates_of
from .._systems.system import Linearisation
from . import newton, safeguards
from .equations import StageEquations
from .kinks import KinkWatch
from .matrix import SLOWEST_FOR_ONE_STAGE, NewtonMatrix
from .newton import NOISE, Accuracy, Effort, Outcome, Start
from .renewal import EXPENSIVE, Account, Forecast, usual_iterations
from .semismooth import Stages, solve_at_kink

# For one stage, each new Jacobian is a step of the full Newton's method, which is worth many. One
# Jacobian cannot suit several stages, so there a shorter step is the cheaper cure, if the guess was
# a prediction. A linear system can only need factors for the right step size.
_ONE_STAGE = Effort(matrices=10, halvings=4, slowest=SLOWEST_FOR_ONE_STAGE)
_PREDICTED = Effort(matrices=1, halvings=0)
_UNPREDICTED = Effort(matrices=4, halvings=4)
_LINEAR = Effort(matrices=1, halvings=0)

_SAME_STEP = 1e-9  # a relative change of step size that is only the rounding of the grid
_NEAR_STEP = 0.2  # one that expensive factors bear: it is also about the rate that it causes
_KEPT_RATES = 5e-5, 0.9  # between which such a rate is believed: a lower one may have been luck


class StageSolver:
    """Newton's method on `equations`, with the safeguards that look beyond one solve."""

    def __init__(self, matrix: NewtonMatrix, solves_a_step: int) -> None:
        self.equations = StageEquations(matrix)
        self._matrix = matrix
        self._system = self.equations.system
        self._jacobians = self.equations.jacobians
        self._stages = self.equations.coupling.stages
        self._solves_a_step = solves_a_step
        self._kinks = KinkWatch(self.equations, solves_a_step * self._stages)
        self._mismatch = np.zeros(matrix.solver.members)  # |h / that of the factors - 1|
        self._bearable = _NEAR_STEP  # the mismatch that calls for new factors
        self._failures = 0
        self.forget()

    @property
    def calls_for_jacobian(self) -> float:
        """In iterations' worth."""
        return (
            self._system.colouring.count + 1 if self._jacobians.by_differences else 1
        ) / self._stages

    def forget(self) -> None:
        """Have the next solve make a new Jacobian."""
        self._stale = True

    def begin_step(
        self, t: Times, u: Batch, h: Array, accuracy: Accuracy, continued: bool, is_guess: bool
    ) -> None:
        """Start a step from u at t. It is `continued` if the last one ended or started there."""
        self.equations.begin_step(u, h, is_guess)
        self._t = t
        self.accuracy = accuracy
        self._continued = continued
        self.equations.may_shorten = continued and self._matrix.context.adaptive
        self.spoilt = False  # whether all members have failed, though one may be to blame
        if not continued:
            self._kinks.forget()
        if not self._stale:
            self._review_matrix(h)

    def refresh(self) -> bool:
        """Make a new Jacobian at the guess if one is due, and tell if it was."""
        if due := self._stale:
            self.equations.linearise()
            self._adopt()
        return due

    def solve(
        self,
        safe: bool = False,
        most: float = np.inf,
        doubt: bool = False,
        begun: Sizes | None = None,
    ) -> Outcome:
        """Solve from the guess in `equations`, and park the members that fail.

        A `safe` guess is the step's start. At `most` so many iterations are made. With `doubt`,
        a system that is taken to be linear must prove it, or else is so no longer. The caller may
        have `begun` with an iteration of this size.
        """
        equations = self.equations
        self.at_kinks: dict[int, Linearisation] = {}  # by member, with a column for each stage
        fresh = self.refresh()
        if self._jacobians.linear:
            certain = self._matrix.solver.exact and not doubt
            fits = fresh or at_most(self._mismatch, _SAME_STEP)
            start = Start(fits, True, self._mismatch if certain else None, certain)
        else:
            start = Start(fresh, safe, self._forecast.rate)
        effort = self._effort()
        if most < np.inf:
            effort = effort._replace(iterations=most)
        outcome = newton.solve(equations, self.accuracy, effort, start._replace(begun=begun))
        self._learn(outcome)
        failed = outcome.failed
        if self._matrix.solver.spoilt:
            self.spoilt = True
            failed = np.ones(len(equations.h), bool)
        elif doubt and self._jacobians.linear and self._refutes_linearity(outcome):
            self._jacobians.drop_linearity()
            failed = np.ones(len(equations.h), bool)  # the earlier stages have relied on it
        elif not self._jacobians.linear:
            failed = self._heed_kinks(failed, outcome.sizes[0])
        if failed is not None:
            self._give_up(failed)
        return outcome

    def destroy(self) -> None:
        self._matrix.solver.destroy()

    def _effort(self) -> Effort:
        if self._jacobians.linear:
            return _LINEAR
        return _ONE_STAGE if self._stages == 1 else _PREDICTED if self._continued else _UNPREDICTED

    def _review_matrix(self, h: Array) -> None:
        """Before a step, decide between a new Jacobian, new factors, and neither."""
        account, solver, linear = self._account, self._matrix.solver, self._jacobians.linear
        loss = account.close_step()
        self._forecast.advance(account.age, self._continued)
        if linear and loss >= solver.setup_cost:  # only the change of step size is to blame
            self._bearable = self._mismatch.max() / 2
        worst = mismatch(h, self._matrix.h, self._mismatch)
        kept = solver.setup_cost > EXPENSIVE and not (linear and account.lost >= solver.setup_cost)
        outdated = not worst <= (self._bearable if kept else _SAME_STEP)
        # A diagonal method keeps expensive factors for many steps, so they get the latest Jacobian.
        if not linear and (account.is_worn(h[0]) or (outdated and kept and self._stages == 1)):
            self._stale = True
        elif outdated:
            assert self._matrix.found is not None
            self._matrix.setup(self._matrix.found, h)
            self._mismatch[:] = 0.0
            if linear:
                account.lost = 0.0

    def _adopt(self) -> None:
        """Open the account of a new Jacobian."""
        jacobians, solver = self._jacobians, self._matrix.solver
        self._kinks.note()
        self._stale = False
        self._mismatch[:] = 0.0
        price = self.calls_for_jacobian + solver.jacobian_cost + solver.setup_cost / 2
        self._forecast = Forecast()
        self._account = Account(
            price,
            enough=usual_iterations(price, self._solves_a_step) if solver.exact else np.inf,
            made_for=np.inf if jacobians.from_user else self._matrix.h[0],
        )

    def _learn(self, outcome: Outcome) -> None:
        self._matrix.review(outcome.failed is not None)
        if outcome.iterations > len(outcome.sizes):  # it has made a new matrix
            self._adopt()
        self._account.spent += len(outcome.sizes)
        # A new Jacobian fits too well to tell how it will serve. With several stages the tolerance
        # is too loose to bear a rate that flatters.
        if self._stages == 1 and self._account.age and len(outcome.sizes) > 1:
            rates = rates_of(*outcome.sizes[:2], self.accuracy.noise, *_KEPT_RATES)
            self._forecast.measure(rates, self._account.age)

    def _refutes_linearity(self, outcome: Outcome) -> bool:
        """Tell whether a second correction is larger than old factors can explain."""
        if outcome.iterations > len(outcome.sizes) or not self._matrix.solver.exact:
            return self._matrix.solver.exact
        expected = np.maximum(2 * self._mismatch * outcome.sizes[0], NOISE)
        return not all((second <= expected).all() for second in outcome.sizes[1:2])

    def _heed_kinks(self, failed: Mask | None, sizes: Sizes) -> Mask | None:
        """Solve again for the members at a kink, where the iteration may fail or be deceived."""
        equations = self.equations
        if failed is not None:
            equations.restart(failed)
        if (kinked := self._kinks.members(self._t, failed, sizes)) is None:
            return failed
        failed = kinked.copy() if failed is None else failed | kinked
        d = equations.d.copy()
        for b in np.flatnonzero(kinked).tolist():
            times = equations.times[:, b].copy()
            to_rises = equations.coupling.to_rises
            stages = Stages(times, equations.h[b], equations.base[:, b], to_rises)
            if root := solve_at_kink(self._matrix.context, stages, d[:, b].copy()):
                d[:, b], self.at_kinks[b] = root
                failed[b] = False
        equations.move_to(d)
        return failed if failed.any() else None

    def _give_up(self, members: Mask) -> None:
        self.equations.park(members)
        self._stale = True
        self._matrix.context.findings.failures += 1
        self._failures += 1
        # Most failures are of a step that is too long, so audits get ever rarer.
        due = self._failures.bit_count() == 1 and self._jacobians.may_be_wrong
        if due and safeguards.jacobian_is_off(self.equations, self._t):
            self._system.notes.append(self._jacobians.distrust())
            self._failures = 0
