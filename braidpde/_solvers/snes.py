"""One SNES solve for one stage of a whole batch."""

import itertools

import numpy as np
from petsc4py import PETSc

from .._base.errors import InputError
from .._base.types import Array
from .._parallel.database import asks_for_snes, refused_option
from .choose import preconditioner_for, shape_of
from .matrix import NewtonMatrix
from .petsc import PetscSolver
from .shifted import ONE_STAGE, Context
from .stages import StageSolver

_PETSC_TOLERANCES = {"snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test"}
_Reason = PETSc.SNES.ConvergedReason


class _Ours:
    """Our Newton's method, as the context of a SNES of type `python`."""

    def __init__(self, stages: StageSolver, monitored: bool) -> None:
        self._stages = stages
        self._monitored = monitored
        self.doubt = False

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec, x: PETSc.Vec) -> None:
        equations = self._stages.equations
        if self._monitored:
            total = equations.system.comm.allreduce
            counter = itertools.count()
            equations.monitor = lambda r: snes.monitor(next(counter), np.sqrt(total((r**2).sum())))
        outcome = self._stages.solve(most=snes.max_it, doubt=self.doubt)
        equations.monitor = None
        snes.setIterationNumber(outcome.iterations)
        solved = outcome.failed is None
        snes.setConvergedReason(
            _Reason.CONVERGED_SNORM_RELATIVE if solved else _Reason.DIVERGED_MAX_IT
        )

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        solver = self._stages.equations.matrix.solver
        viewer.printfASCII(f"  linear solver: {type(solver).__name__}\n")


class Snes:
    """A SNES on the block-diagonal system of a fixed number of members.

    By default its type is `python`, and it runs our Newton's method. PETSc's own judge one norm
    over all members, and evaluate the function once more after the last correction. Where options
    choose one of them, ours goes on from its result. So whatever stops that solver, a stage is as
    accurate as ever.
    """

    def __init__(self, context: Context, members: int, solves_a_step: int) -> None:
        self._context = context
        system, database, prefix = context.system, context.database, context.prefix
        if system.scalars and asks_for_snes(database, prefix):
            raise InputError(
                "PETSc's nonlinear solvers would get a Jacobian without the couplings of the "
                "scalars, and so hardly converge: drop the -snes options"
            )
        snes = self._snes = PETSc.SNES().create(system.comm)
        snes.setOptionsPrefix(prefix or None)
        self._theirs: PetscSolver | None = None  # the linear solver of PETSc's nonlinear one
        if asks_for_snes(database, prefix):
            default = preconditioner_for(shape_of(context))
            self._theirs = PetscSolver(context, ONE_STAGE, members, default, snes.getKSP())
        matrix = NewtonMatrix(context, ONE_STAGE, members, None if self._theirs else snes.getKSP())
        self.stages = StageSolver(matrix, solves_a_step)
        self._equations = self.stages.equations
        self._ours = _Ours(self.stages, monitored=database.has(prefix, "snes_monitor"))

        sizes = len(system.initial) * members, system.size * members
        linear = self._theirs or matrix.solver
        if isinstance(linear, PetscSolver):
            self._mat = linear.blocks[0].mat
        else:  # a SNES wants a matrix, though nobody reads it
            self._mat = PETSc.Mat().createAIJ([sizes] * 2, nnz=0, comm=system.comm)
            self._mat.assemble()
            snes.getKSP().setType("preonly")
            snes.getKSP().getPC().setType("none")
        self._x, self._r = self._mat.createVecs()
        snes.setFunction(self._function, self._r)
        snes.setJacobian(self._jacobian, self._mat)
        self._set_type()
        try:
            snes.setFromOptions()
        except PETSc.Error as error:
            self.destroy()
            raise refused_option(error) from None

    def run(self, doubt_linearity: bool = False) -> None:
        """Solve the equations of `stages`, as `StageSolver.solve` does."""
        equations = self._equations
        if equations.parked is not None and equations.parked.all():
            return
        self._ours.doubt = doubt_linearity
        if self._theirs is None:
            self._snes.solve(None, self._x)
        else:
            self._by_petsc()
        self._context.database.view(self._snes, self._context.prefix)

    def destroy(self) -> None:
        if self._theirs is None:
            # A forgiven exception may keep this SNES alive until Python has gone.
            self._snes.setType("ksponly")
        for thing in (self.stages, self._theirs, self._snes, self._mat, self._x, self._r):
            if thing is not None:
                thing.destroy()

    def _set_type(self) -> None:
        database, prefix = self._context.database, self._context.prefix
        if self._theirs is None:
            self._snes.setType("python")
            self._snes.setPythonContext(self._ours)
            return
        if not database.has(prefix, "snes_type"):
            # A line search would weigh the members against each other.
            database.default(prefix + "snes_linesearch_type", "basic")
        if not database.names(prefix) & _PETSC_TOLERANCES:
            self._snes.setConvergenceTest(self._converged)

    # The rest serves PETSc's own nonlinear solvers.

    def _by_petsc(self) -> None:
        equations = self._equations
        self._x.array[:] = equations.d.ravel()
        self._linearised = False
        self._snes.solve(None, self._x)
        reason = self._snes.getConvergedReason()
        if reason < 0 and reason != _Reason.DIVERGED_MAX_IT:
            self.stages.spoilt = len(equations.h) > 1
            equations.park(np.ones(len(equations.h), bool))
            return
        d = self._increments(self._x).copy()
        if (floating := self._context.system.floating) is not None:
            floating.centre(d)  # PETSc's corrections keep the pin, not the mean
        equations.move_to(d)
        self.stages.solve(doubt=self._ours.doubt)

    def _increments(self, x: PETSc.Vec) -> Array:
        return x.array_r.reshape(self._equations.d.shape)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        equations = self._equations
        d = self._increments(x)
        residual = equations.residual(equations.base + d, d, f.array.reshape(d.shape))
        # One member's NaN would end the solve for all. Our own iteration finds it again.
        residual[:, ~equations.norm.finite(residual[..., 0].T)] = 0.0

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, a: PETSc.Mat, p: PETSc.Mat) -> None:
        assert self._theirs is not None
        equations = self._equations
        d = self._increments(x)[..., 0]
        found = equations.jacobian_at(equations.times[0], equations.base[..., 0] + d, d)
        self._context.system.work.factorisations += len(equations.h)
        self._theirs.setup(found, equations.h)
        self._linearised = True
        if a != p:  # a matrix-free operator
            a.assemble()

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        """Measure Newton's next correction. The solver's own steps may be damped to nothing."""
        assert self._theirs is not None
        if norms[2] == 0:
            return _Reason.CONVERGED_FNORM_ABS
        if iteration > 0:
            if not self._linearised:  # by a solver that needs no Jacobian
                self._jacobian(snes, snes.getSolution(), self._mat, self._mat)
            equations = self._equations
            residual = self._increments(self._r)
            self._theirs.solve(residual, correction := np.empty_like(residual))
            size = equations.norm.columns(correction[..., 0], equations.weights)
            if (size <= self.stages.accuracy.attainable).all():
                return _Reason.CONVERGED_SNORM_RELATIVE
        exhausted = iteration >= snes.max_it
        return _Reason.DIVERGED_MAX_IT if exhausted else _Reason.CONVERGED_ITERATING
