"""The default SNES: Newton's method with reused factors, judged member by member."""

import numpy as np
from petsc4py import PETSc

from .equations import StageEquations
from .linear import LinearSolver

_Reason = PETSc.SNES.ConvergedReason
_SLOW = 0.2  # a rate of convergence that calls for a new Jacobian
_MOST_JACOBIANS = 10  # in one stage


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
        self._factored_h = np.full(len(stage.failed), np.nan)
        self._stale = True
        self._iterations = self._fewest = self._wasted = 0

    def begin_step(self, continued: bool) -> None:
        """Decide whether the factors still serve."""
        stage, linear = self._stage, self._linear
        # Refactor once the iterations lost to old factors would have paid for new ones.
        self._fewest = min(self._fewest, self._iterations)
        self._wasted += self._iterations - self._fewest
        self._iterations, self._refreshed = 0, False
        mismatch = np.abs(stage.gamma_h / self._factored_h - 1)
        self._exact = stage.system.linear and linear.direct
        # For a linear problem the rate is known; otherwise each step measures its own.
        self._rate = mismatch if self._exact else None
        cheap = linear.cost < 10
        if not mismatch.max() <= (1e-9 if self._exact and cheap else 0.2):
            self._stale = True
        elif self._exact and mismatch.max() <= 1e-9:
            self._wasted = 0
        elif self._wasted >= linear.cost or (cheap and not continued):
            self._stale = True

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec, x: PETSc.Vec) -> None:
        stage, linear = self._stage, self._linear
        jacobians, iteration, converged = 0, 0, False
        for iteration in range(1, snes.max_it + 1):
            if self._stale:
                self._refresh()
                jacobians += 1
            stage.residual(stage.d, stage.r, screen=not linear.direct)
            self._r.stateIncrease()
            if self._monitored:
                snes.monitor(iteration - 1, self._r.norm())
            linear.solve(self._r, self._correction)
            if linear.failed:
                self._stale = True
                break
            stage.update()
            if converged := self._converged(iteration, jacobians):
                break
        self._iterations += iteration
        if not converged:
            stage.fail(~stage.done)
        self._stale |= stage.any_failed
        snes.setIterationNumber(iteration)
        failure = _Reason.DIVERGED_LINEAR_SOLVE if linear.failed else _Reason.DIVERGED_MAX_IT
        snes.setConvergedReason(_Reason.CONVERGED_SNORM_RELATIVE if converged else failure)

    def _converged(self, iteration: int, jacobians: int) -> bool:
        stage = self._stage
        done = stage.judge()
        if iteration == 2 and not (self._refreshed or self._exact):
            # New factors fit their own stage too well to tell how they serve the next.
            self._rate = 2 * stage.size / stage.previous
        if done:
            return True
        if iteration == 1 and self._rate is not None:
            # A rate from another stage is trusted only with corrections near the tolerance.
            trusted = self._exact or stage.size < 2
            stage.done |= trusted & (stage.size * self._rate <= stage.tolerance)
        if not np.isfinite(stage.size.sum()):
            stage.fail(~np.isfinite(stage.size))
        if iteration > 1 and (slow := (stage.size > _SLOW * stage.previous) & ~stage.done).any():
            self._recover(slow, jacobians)
        return bool(stage.done.all())

    def _recover(self, slow: np.ndarray, jacobians: int) -> None:
        """Deal with members that converge slowly or not at all."""
        stage = self._stage
        # With a new Jacobian and exact solves, what stalls this low is round-off in f.
        noise = np.maximum(16 * stage.noise, 1e-3 if jacobians and self._linear.direct else 0)
        stage.done |= slow & (stage.size < noise) & (stage.size > stage.previous / 2)
        slow &= ~stage.done
        if jacobians >= _MOST_JACOBIANS:
            stage.fail(slow & (stage.size > stage.previous))
        elif slow.any():
            self._stale = True
            worse = slow & (stage.size > stage.previous)
            stage.correction *= -1.0 * worse  # take back corrections that led away
            stage.correction[:, ~worse] = 0.0
            stage.update()
            stage.size = np.where(worse, stage.previous, stage.size)

    def _refresh(self) -> None:
        stage = self._stage
        self._linear.assemble(stage.t, stage.y, stage.d, stage.gamma_h)
        self._factored_h = stage.gamma_h
        self._rate = np.zeros(len(stage.t)) if self._exact else None
        self._stale, self._refreshed = False, True
        self._wasted, self._fewest = 0, 10**6
