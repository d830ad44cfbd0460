"""The default SNES: Newton's method with reused factors, judged member by member."""

import numpy as np
from petsc4py import PETSc

from .._base.types import Array
from .._kernels.stages import mismatch
from .equations import StageEquations
from .linear import LinearSolver

_Reason = PETSc.SNES.ConvergedReason
_SLOW = 0.2  # a rate of convergence that calls for a new Jacobian
_MOST_JACOBIANS = 10  # in one stage
# A first correction is mostly of parts that converge at once, so the next flatters the rate.
_LEAST_FIRST_RATE = 0.01
_LEAST_KEPT_RATE = 1e-4  # a rate from another stage may have been luck
_RATE_LIFE = 12  # steps for which a measured rate of convergence is extrapolated


class BatchNewton:
    """A SNES of type `python`.

    PETSc's Newton solvers judge one norm over all members, and evaluate the function once more
    after the last correction. This one does neither. Old factors only slow it down: a stage
    ends when the measured rate shows that the remaining error is small enough.
    """

    def __init__(
        self,
        stage: StageEquations,
        linear: LinearSolver,
        residual: PETSc.Vec,
        correction: PETSc.Vec,
        monitored: bool,
    ) -> None:
        self._stage, self._linear, self._monitored = stage, linear, monitored
        self._r, self._correction = residual, correction
        self._factored_h, self._mismatch = np.ones((2, len(stage.failed)))
        self.stale, self._rate = True, self._mismatch
        self._bearable = 0.2  # the relative change of step size that the factors may be off by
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
        if not continued or self._age > min(self._measured + _RATE_LIFE, 8 * self._measured):
            self._measured = 0
        cheap = linear.cost < 10
        if self._exact and worst <= 1e-9:
            self._wasted = 0
        elif (
            not worst <= self._bearable or self._wasted >= linear.cost or (cheap and not continued)
        ):
            self.stale = True

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec, x: PETSc.Vec) -> None:
        stage, linear = self._stage, self._linear
        jacobians, iteration, converged = 0, 0, False
        for iteration in range(1, snes.max_it + 1):
            if self.stale:
                self._refresh()
                jacobians += 1
            stage.residual(stage.d, stage.r, screen=not linear.direct)
            self._r.stateIncrease()
            if self._monitored:
                snes.monitor(iteration - 1, self._r.norm())
            linear.solve(stage.r, stage.correction)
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
        snes.setIterationNumber(iteration)
        failure = _Reason.DIVERGED_LINEAR_SOLVE if linear.failed else _Reason.DIVERGED_MAX_IT
        snes.setConvergedReason(_Reason.CONVERGED_SNORM_RELATIVE if converged else failure)

    def _converged(self, iteration: int, jacobians: int) -> bool:
        stage = self._stage
        if iteration > 1:
            worst = stage.judge(_LEAST_FIRST_RATE if iteration == 2 else 0.0)
        elif self._exact:  # the rate is known: only the step size differs from the factors'
            worst = stage.judge(0.0, self._mismatch)
        elif self._measured:  # factors age in proportion to time
            worst = stage.judge(_LEAST_KEPT_RATE, self._rate * (2 * self._age / self._measured))
        else:
            worst = stage.judge(0.0)
        if iteration == 2 and self._age:  # new factors fit too well to tell how they will serve
            # A correction below round-off may come out as zero, which is no rate to go by.
            rate = np.maximum(stage.size, stage.noise / 8) / stage.previous
            self._rate, self._measured = np.fmin(rate, 0.9), self._age
        if worst <= _SLOW:
            return worst < 0
        if not np.isfinite(stage.size.sum()):
            stage.fail(~np.isfinite(stage.size))
        if iteration > 1:
            self._recover((stage.size > _SLOW * stage.previous) & ~stage.done, jacobians)
        return bool(stage.done.all())

    def _recover(self, slow: Array, jacobians: int) -> None:
        """Deal with members that converge slowly or not at all."""
        stage = self._stage
        # With a new Jacobian and exact solves, what stalls this low is round-off in f.
        noise = np.maximum(16 * stage.noise, 1e-3 if jacobians and self._linear.direct else 0)
        stage.done |= slow & (stage.size < noise) & (stage.size > stage.previous / 2)
        slow &= ~stage.done
        if jacobians >= _MOST_JACOBIANS:
            stage.fail(slow & (stage.size > stage.previous))
        elif slow.any():
            self.stale = True
            self._linear.strengthen()
            worse = slow & (stage.size > stage.previous)
            stage.correction *= -1.0 * worse  # take back corrections that led away
            stage.correction[:, ~worse] = 0.0
            stage.update()
            stage.size = np.where(worse, stage.previous, stage.size)

    def _refresh(self) -> None:
        stage = self._stage
        self._linear.factor(stage.linearise(stage.d), stage.gamma_h)
        self._factored_h = stage.gamma_h
        self._mismatch[:] = self._age = self._measured = self._wasted = 0
        self.stale, self._fewest = False, 10**6
