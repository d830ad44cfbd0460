"""The default SNES: Newton's method with reused factors, judged member by member."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._base.types import Mask
from .._kernels.rounds import NOISE
from .._kernels.stages import mismatch
from . import safeguards
from .equations import StageEquations

_Reason = PETSc.SNES.ConvergedReason
_SLOW = 0.2  # a rate of convergence that calls for a new Jacobian
_STALLED = 0.5  # one that round-off in f may be to blame for
_ROUND_OFF = 16  # times the rounding of the state: corrections that stall below it are noise
_MOST_JACOBIANS = 10  # in one stage
# A first correction is mostly of parts that converge at once, so the next flatters the rate.
_LEAST_FIRST_RATE = 0.01
_LEAST_KEPT_RATE = 1e-4  # a rate from another stage may have been luck
_WORST_KEPT_RATE = 0.9
_RATE_LIFE = 12  # steps for which a measured rate of convergence is extrapolated
_RATE_REACH = 8  # times the age at which it was measured, likewise
_NEAR_STEP = 0.2  # a relative change of step size that factors bear: about the rate that it causes
_SAME_STEP = 1e-9  # one that is only the rounding of the grid
_CHEAP = 10  # solves: factors that cost less are renewed whenever the state jumps


class BatchNewton:
    """A SNES of type `python`.

    PETSc's Newton solvers judge one norm over all members, and evaluate the function once more
    after the last correction. This one does neither. Old factors only slow it down: a stage ends
    when an observed rate shows that the remaining error is small enough. A rate from an earlier
    stage counts only while the residual itself is harmless.
    """

    def __init__(self, stage: StageEquations, monitored: bool = False) -> None:
        self._stage, self._linear, self._monitored = stage, stage.linear, monitored
        self._factored_h, self._mismatch = np.ones((2, len(stage.failed)))
        self.stale, self.trusts_linearity, self._rate = True, True, self._mismatch
        self._bearable = _NEAR_STEP
        self._iterations = self._fewest = self._wasted = 0
        self._age = self._measured = 0  # steps since the factors were made; that age at `_rate`

    def begin_step(self, continued: bool) -> None:
        """Decide whether the factors still serve."""
        stage, linear = self._stage, self._linear
        # Refactor once the iterations lost to old factors would have paid for new ones.
        self._fewest = min(self._fewest, self._iterations)
        lost = self._iterations - self._fewest
        self._exact = stage.system.linear and linear.direct
        if self._exact and lost >= linear.cost:  # only the change of step size can be to blame
            self._bearable = self._mismatch.max() / 2
        self._iterations, self._wasted, self._age = 0, self._wasted + lost, self._age + 1
        worst = mismatch(stage.gamma_h, self._factored_h, self._mismatch)
        life = min(self._measured + _RATE_LIFE, _RATE_REACH * self._measured)
        if not continued or self._age > life:
            self._measured = 0
        jumped = linear.cost < _CHEAP and not continued
        if self._exact and worst <= _SAME_STEP:
            self._wasted = 0
        elif not worst <= self._bearable or self._wasted >= linear.cost or jumped:
            self.stale = True

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec, x: PETSc.Vec) -> None:
        iterations, converged = self.iterate(snes.max_it, snes.monitor if self._monitored else None)
        snes.setIterationNumber(iterations)
        failure = _Reason.DIVERGED_LINEAR_SOLVE if self._linear.failed else _Reason.DIVERGED_MAX_IT
        snes.setConvergedReason(_Reason.CONVERGED_SNORM_RELATIVE if converged else failure)

    def iterate(
        self, most: int, monitor: Callable[[int, float], None] | None = None
    ) -> tuple[int, bool]:
        """Return the iterations, and whether every member has been solved or given up."""
        stage, linear = self._stage, self._linear
        jacobians, iteration, converged = 0, 0, False
        self.refutes_linearity, self._from_prediction = False, True
        for iteration in range(1, most + 1):
            if self.stale:
                self._refresh()
                jacobians += 1
            stage.next_residual(screen=not linear.direct)
            if monitor is not None:
                monitor(iteration - 1, np.sqrt(stage.system.comm.allreduce((stage.r**2).sum())))
            if stage.system.complete:
                linear.solve(stage.r, stage.correction)
            else:
                found = safeguards.krylov_correction(stage, stage.r[..., None], stage.y[..., None])
                stage.correction[...] = found[0][..., 0]
            if linear.failed:
                self.stale = True
                break
            stage.update()
            if converged := self._converged(iteration, jacobians):
                break
        self._iterations += iteration
        if not converged:
            stage.fail(~stage.done)
        self.stale |= stage.any_failed
        if not linear.failed:
            stage.heed_kinks()
        return iteration, converged

    def _converged(self, iteration: int, jacobians: int) -> bool:
        if iteration == 1:
            return self._first_suffices()
        stage = self._stage
        worst = stage.judge(_LEAST_FIRST_RATE if iteration == 2 else 0.0)
        if iteration == 2 and self._exact:
            expected = np.maximum(2 * self._mismatch * stage.previous, NOISE)
            self.refutes_linearity = not (stage.size <= expected).all()
        if iteration == 2 and self._age:  # new factors fit too well to tell how they will serve
            # A correction below round-off may come out as zero, which is no rate to go by.
            rate = np.maximum(stage.size, stage.noise / 8) / stage.previous
            self._rate, self._measured = np.fmin(rate, _WORST_KEPT_RATE), self._age
        if worst > _SLOW:
            stage.fail_unless_finite()
            self._recover((stage.size > _SLOW * stage.previous) & ~stage.done, jacobians)
        if worst >= 0 and not stage.done.all():
            return False
        if (deceived := stage.deceived()) is None:
            return True
        if jacobians > 1 or stage.system.linear:
            stage.fail(deceived)
            return True
        stage.done &= ~deceived
        stage.forget_sizes()
        self.stale = True
        self._linear.strengthen()
        return False

    def _first_suffices(self) -> bool:
        stage = self._stage
        if self._exact and self.trusts_linearity:  # only the step size differs from the factors'
            worst = stage.judge(0.0, self._mismatch)
        elif self._measured and not self._exact:  # factors age in proportion to time
            worst = stage.judge(_LEAST_KEPT_RATE, self._rate * (2 * self._age / self._measured))
        else:
            worst = stage.judge(0.0)
        if worst == np.inf:
            stage.fail_unless_finite()
            return bool(stage.failed.all())
        if worst < 0 and not (self._exact and self.trusts_linearity) and not stage.is_harmless():
            stage.done[:] = stage.failed
            return False
        return worst < 0

    def _recover(self, slow: Mask, jacobians: int) -> None:
        """Deal with members that converge slowly or not at all."""
        stage = self._stage
        # With a new Jacobian and exact solves, what stalls this low is round-off in f.
        noise = np.maximum(
            _ROUND_OFF * stage.noise, NOISE * (jacobians > 0 and self._linear.direct)
        )
        stage.done |= slow & (stage.size < noise) & (stage.size > _STALLED * stage.previous)
        slow &= ~stage.done
        if jacobians >= _MOST_JACOBIANS:
            stage.fail(slow & (stage.size > stage.previous))
        elif slow.any():
            self.stale = True
            self._linear.strengthen()
            if self._from_prediction:
                self._from_prediction = False
                stage.drop_prediction(slow)
            else:
                stage.take_back(slow & (stage.size > stage.previous))

    def _refresh(self) -> None:
        self._stage.factor()
        self._factored_h = self._stage.gamma_h
        self._mismatch[:] = self._age = self._measured = self._wasted = 0
        self.stale, self._fewest = False, 10**6
