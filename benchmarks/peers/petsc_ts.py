"""PETSc's own time stepping, on a DMDA that is split over all the ranks."""

from time import perf_counter

import numpy as np
from petsc4py import PETSc

from benchmarks.heat import Array, Heat
from benchmarks.peers import Outcome


class ImplicitForm:
    """F(t, u, u') = u' - f(t, u) and its Jacobian, with the stencil's work done inside PETSc."""

    def __init__(self, heat: Heat, grid: PETSc.DMDA) -> None:
        self.heat = heat
        self.work = grid.createGlobalVec()
        self.values = self.work.array
        ordering = grid.getAO()
        self.mine = ordering.petsc2app(np.arange(*self.work.owner_range, dtype=PETSc.IntType))

        rows = -heat.laplacian[self.mine]
        self.stiffness = grid.createMatrix()
        self.stiffness.setValuesCSR(rows.indptr, ordering.app2petsc(rows.indices), rows.data)
        self.stiffness.assemble()
        self.source = self.vector(heat.source)

    def vector(self, whole: Array) -> PETSc.Vec:
        vector = self.work.duplicate()
        vector.array = whole[self.mine]
        return vector

    def residual(self, ts: PETSc.TS, t: float, u: PETSc.Vec, du: PETSc.Vec, f: PETSc.Vec) -> None:
        self.values[:] = self.heat.potential(u.array_r)
        self.stiffness.multAdd(self.work, du, f)
        if self.heat.forcing:
            f.axpy(-self.heat.pulse(t), self.source)

    def jacobian(
        self, ts: PETSc.TS, t: float, u: PETSc.Vec, du: PETSc.Vec, shift: float, *mats: PETSc.Mat
    ) -> None:
        matrix = mats[0]
        self.values[:] = self.heat.slope(u.array_r)
        self.stiffness.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.diagonalScale(R=self.work)
        matrix.shift(shift)


def solve(heat: Heat, tol: float, options: str) -> Outcome | None:
    """Solve with the method and the stage solver that the PETSc `options` select."""
    PETSc.Options().insertString(options)
    grid = PETSc.DMDA().create(sizes=[heat.nx] * heat.dim, stencil_width=1, stencil_type="star")
    form = ImplicitForm(heat, grid)
    u = form.vector(heat.initial)
    comm = grid.comm.tompi4py()

    comm.Barrier()
    start = perf_counter()
    ts = PETSc.TS().create()
    ts.setDM(grid)
    ts.setEquationType(PETSc.TS.EquationType.ODE_EXPLICIT)
    ts.setIFunction(form.residual, u.duplicate())
    ts.setIJacobian(form.jacobian, form.stiffness.duplicate())
    ts.setTolerances(atol=tol, rtol=0)  # TS measures its estimate in the RMS norm too
    ts.setTimeStep(1e-6)
    ts.setMaxSteps(10**8)
    ts.setMaxSNESFailures(-1)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    ts.setFromOptions()
    saved = [u.array.copy()]
    for t in heat.times[1:]:
        ts.setMaxTime(t)
        ts.solve(u)
        saved.append(u.array.copy())
    seconds = perf_counter() - start

    whole = np.zeros((len(saved), u.size))
    whole[:, form.mine] = saved
    whole = comm.reduce(whole)
    return Outcome(whole, seconds, ts.getStepNumber()) if comm.rank == 0 else None
