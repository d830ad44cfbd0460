"""One SNES solve for one stage of a whole batch."""

import numpy as np
from petsc4py import PETSc

from .._base.types import Array, Batch, Times
from .._parallel.database import Database, asks_for_snes, refused_option
from .._space.norm import Norm
from .._systems.system import System
from . import safeguards
from .accuracy import Allowance
from .equations import StageEquations
from .linear import LinearSolver
from .newton import BatchNewton

_PETSC_TOLERANCES = {"snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test"}
_Reason = PETSc.SNES.ConvergedReason
_MOST_ITERATIONS = 30


class StageSolver:
    """A SNES on the block-diagonal system of a fixed number of members.

    Set `stage.z` and a guess in `increments[i]` and `stage.y`; `solve` leaves the solution there.
    `spoilt` says that PETSc gave up on the batch as a whole during this step.

    Where options choose one of PETSc's own nonlinear solvers, ours goes on from its result. So
    whatever stops that solver, a stage is as accurate as ever.
    """

    def __init__(
        self,
        system: System,
        norm: Norm,
        allowance: Allowance,
        stages: int,
        width: int,
        database: Database,
        prefix: str,
    ) -> None:
        self.increments = np.zeros((stages, len(system.initial), width))
        self.spoilt = self._linearised = self._viewed = False
        self._database, self._prefix, self._failures = database, prefix, 0
        self._unknowns = [
            PETSc.Vec().createWithArray(a, (a.size, system.size * width), comm=system.comm)
            for a in self.increments
        ]
        self._r, self._snes = self._unknowns[0].duplicate(), PETSc.SNES().create(system.comm)
        snes, self._theirs = self._snes, asks_for_snes(database, prefix)
        snes.setOptionsPrefix(prefix or None)
        self._linears = [LinearSolver(system, width, database, prefix, snes.getKSP())]
        snes.setFunction(self._function, self._r)
        snes.setJacobian(self._jacobian, self._linears[0].mat)
        options = {name for name in database.names(prefix) if name.startswith("snes_")}
        if self._theirs:
            self._linears.append(LinearSolver(system, width, database, prefix))
            if not database.has(prefix, "snes_type"):
                # A line search would weigh the members against each other.
                database.default(prefix + "snes_linesearch_type", "basic")
            if not options & _PETSC_TOLERANCES:
                snes.setConvergenceTest(self._converged)
        self.stage = StageEquations(system, norm, allowance, width, self._linears[-1])
        self._newton = BatchNewton(self.stage, "snes_monitor" in options)
        if not self._theirs:
            snes.setType("python")
            snes.setPythonContext(self._newton)
        snes.setTolerances(max_it=_MOST_ITERATIONS)
        try:
            snes.setFromOptions()
        except PETSc.Error as error:
            self.destroy()
            raise refused_option(error) from None

    def forget(self) -> None:
        """Discard the factors, and all that was learnt with them."""
        self._newton.stale = True

    def begin_step(
        self, t: Times, u: Batch, gamma_h: Array, order: int, continued: bool, floor: float
    ) -> None:
        """Start a step from u. `continued` says that the last step ended there."""
        self.spoilt = self._linearised = False
        self.stage.begin_step(t, u, gamma_h, order, continued, floor)
        self._newton.begin_step(continued)

    def solve(self, i: int, t: Times, doubt_linearity: bool = False) -> None:
        """Solve for the increments i, at the times t."""
        stage, x = self.stage, self._unknowns[i]
        stage.d, self._newton.trusts_linearity = self.increments[i], not doubt_linearity
        stage.begin_stage(t)
        x.stateIncrease()  # PETSc caches norms until told that the array has changed
        self._snes.solve(None, x)
        reason = self._snes.getConvergedReason()
        if self._theirs:
            if stage.system.floating is not None:  # PETSc's corrections keep the pin, not the mean
                stage.system.floating.centre(stage.d)
            np.add(stage.z, stage.d, out=stage.y)
            self.spoilt |= reason < 0 and reason != _Reason.DIVERGED_MAX_IT
            if not self.spoilt:
                self._newton.iterate(_MOST_ITERATIONS)
        if doubt_linearity and self._newton.refutes_linearity:
            stage.system.constant = None
            stage.fail(np.ones_like(stage.failed))  # the earlier stages have relied on it
        if self.spoilt or stage.linear.failed:
            self.spoilt = True
            stage.fail(np.ones_like(stage.failed))
        if not self._viewed:
            self._viewed = True
            self._database.view(self._snes, self._prefix)

    def filtered(self, estimate: Batch) -> Batch:
        """Return (M - gamma h J)^-1 M estimate: the algebraic unknowns follow the others."""
        stage, system = self.stage, self.stage.system
        assert stage.mass is not None
        differential = system.pattern.times(stage.mass, system.ghosts.gather(estimate))
        return stage.solve(differential[..., None])[..., 0]

    def audit(self, t: Times, u: Batch) -> None:
        """After a failed step from u, see whether the Jacobian is to blame."""
        stage, self._failures = self.stage, self._failures + 1
        # Most failures are of a step that is too long, so audits get ever rarer.
        if self._failures.bit_count() == 1 and stage.system.may_be_wrong:
            stage.t, stage.y, stage.d = t, u, np.zeros_like(u)
            if safeguards.jacobian_is_off(stage, t, u, stage.gamma_h, stage.factor(), stages=1):
                stage.system.distrust_jacobian()
                self._failures = 0

    def destroy(self) -> None:
        for thing in (*self._linears, self._snes, self._r, *self._unknowns):
            thing.destroy()

    # The callbacks below serve PETSc's own nonlinear solvers.

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        d = x.array_r.reshape(self.stage.d.shape)
        self.stage.residual(self.stage.z + d, d, f.array.reshape(d.shape), screen=True)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, a: PETSc.Mat, p: PETSc.Mat) -> None:
        stage, d = self.stage, x.array_r.reshape(self.stage.d.shape)
        self._linears[0].factor(stage.linearise(stage.z + d, d), stage.gamma_h)
        self._linearised = True
        if a != p:  # a matrix-free operator
            a.assemble()

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        """Measure Newton's next correction. The solver's own steps may be damped to nothing."""
        if norms[2] == 0:
            return _Reason.CONVERGED_FNORM_ABS
        linear, stage = self._linears[0], self.stage
        if iteration > 0:
            if not self._linearised:  # by a solver that needs no Jacobian
                self._jacobian(snes, snes.getSolution(), linear.mat, linear.mat)
            linear.solve(self._r.array_r.reshape(stage.d.shape), stage.correction)
            if not linear.failed and stage.is_negligible(stage.correction):
                return _Reason.CONVERGED_SNORM_RELATIVE
        exhausted = iteration >= snes.max_it
        return _Reason.DIVERGED_MAX_IT if exhausted else _Reason.CONVERGED_ITERATING
