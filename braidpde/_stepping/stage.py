"""One SNES solve for one stage of a whole batch."""

import numpy as np
from petsc4py import PETSc

from .._base.types import Array
from .._parallel.database import Database, asks_for_snes, refused_option
from .._space.norm import Norm
from .._systems.system import System
from .accuracy import Allowance
from .equations import StageEquations
from .linear import LinearSolver
from .newton import BatchNewton

_PETSC_TOLERANCES = {"snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test"}
_Reason = PETSc.SNES.ConvergedReason


class StageSolver:
    """A SNES on the block-diagonal system of a fixed number of members.

    Set `stage.z` and a guess in `increments[i]` and `stage.y`; `solve` leaves the solution there.
    `spoilt` says that PETSc gave up on the batch as a whole during this step.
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
        self.stage = stage = StageEquations(system, norm, allowance, width)
        self.increments = np.zeros((stages, *stage.z.shape))
        self.spoilt = self._linearised = False
        self._system, self._database, self._prefix = system, database, prefix
        self._r, self._correction, *self._unknowns = (
            PETSc.Vec().createWithArray(a, (a.size, system.size * width), comm=system.comm)
            for a in (stage.r, stage.correction, *self.increments)
        )
        self._snes = snes = PETSc.SNES().create(system.comm)
        snes.setOptionsPrefix(prefix or None)
        self._linear = LinearSolver(system, width, database, prefix, snes.getKSP())
        snes.setFunction(self._function, self._r)
        snes.setJacobian(self._jacobian, self._linear.mat)
        options = {name for name in database.names(prefix) if name.startswith("snes_")}
        self._newton = None
        if not asks_for_snes(database, prefix):
            vectors = self._r, self._correction
            self._newton = BatchNewton(stage, self._linear, *vectors, "snes_monitor" in options)
            snes.setType("python")
            snes.setPythonContext(self._newton)
        else:
            if not database.has(prefix, "snes_type"):
                # A line search would weigh the members against each other.
                database.default(prefix + "snes_linesearch_type", "basic")
            if not options & _PETSC_TOLERANCES:
                snes.setConvergenceTest(self._converged)
        snes.setTolerances(max_it=30)
        try:
            snes.setFromOptions()
        except PETSc.Error as error:
            self.destroy()
            raise refused_option(error) from None
        self._linear.inspect()
        self._viewed = False

    def forget(self) -> None:
        """Discard the factors, and all that was learnt with them."""
        if self._newton is not None:
            self._newton.stale = True

    def begin_step(
        self, u: Array, gamma_h: Array, order: int, continued: bool, floor: float
    ) -> None:
        """Start a step from u. `continued` says that the last step ended there."""
        self.spoilt = self._linearised = False
        self.stage.begin_step(u, gamma_h, order, continued, floor)
        if self._newton is not None:
            self._newton.begin_step(continued)

    def solve(self, i: int, t: Array) -> None:
        """Solve for the increments i, at the times t."""
        stage, x = self.stage, self._unknowns[i]
        stage.d = self.increments[i]
        stage.begin_stage(t)
        x.stateIncrease()  # PETSc caches norms until told that the array has changed
        self._snes.solve(None, x)
        if self._newton is None:
            np.add(stage.z, stage.d, out=stage.y)
        if self._snes.getConvergedReason() < 0:
            self.spoilt = self.spoilt or self._newton is None or self._linear.failed
            stage.fail(stage.failed | self.spoilt)
        if not self._viewed:
            self._viewed = True
            self._database.view(self._snes, self._prefix)

    def destroy(self) -> None:
        self._linear.destroy()
        for thing in (self._snes, self._r, self._correction, *self._unknowns):
            thing.destroy()

    # The callbacks below serve PETSc's own nonlinear solvers.

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        d = x.array_r.reshape(self.stage.d.shape)
        np.add(self.stage.z, d, out=self.stage.y)
        self.stage.residual(d, f.array.reshape(d.shape), screen=True)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, a: PETSc.Mat, p: PETSc.Mat) -> None:
        stage, d = self.stage, x.array_r.reshape(self.stage.d.shape)
        np.add(stage.z, d, out=stage.y)
        self._linear.factor(stage.linearise(d), stage.gamma_h)
        self._linearised = True
        if a != p:  # a matrix-free operator
            a.assemble()

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        """Measure Newton's next correction. The solver's own steps may be damped to nothing."""
        if norms[2] == 0:
            return _Reason.CONVERGED_FNORM_ABS
        if iteration > 0:
            if not self._linearised:  # by a solver that needs no Jacobian
                self._jacobian(snes, snes.getSolution(), self._linear.mat, self._linear.mat)
            self._linear.solve(self.stage.r, self.stage.correction)
            if not self._linear.failed and self.stage.is_negligible():
                return _Reason.CONVERGED_SNORM_RELATIVE
        exhausted = iteration >= snes.max_it
        return _Reason.DIVERGED_MAX_IT if exhausted else _Reason.CONVERGED_ITERATING
