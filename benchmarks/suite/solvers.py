"""Each contestant as a function of a problem and a tolerance, which returns the output."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.heat import Array
from benchmarks.suite.problems import Ode, Pde

# BDF's predictor is good enough for one Newton iteration, and the multigrid levels last for some.
_TS = (
    "-ts_type bdf -ts_bdf_order 5 -snes_type ksponly -ksp_type gmres -ksp_rtol 1e-3 -pc_type mg "
    "-pc_mg_levels 4 -pc_mg_galerkin pmat -mg_levels_pc_type sor -mg_levels_ksp_type richardson "
    "-mg_levels_ksp_max_it 1 -snes_lag_preconditioner 10 -snes_lag_preconditioner_persists"
)


def ours(problem: Pde | Ode, tol: float, **options: Any) -> Array:
    import braidpde

    if isinstance(problem, Ode):
        return _ivp(partial(braidpde.solve_ivp, **options), problem, tol)
    return braidpde.solve(problem.posed(), tol=tol, **options).u


def scipy(problem: Ode, tol: float) -> Array:
    from scipy.integrate import solve_ivp

    return _ivp(solve_ivp, problem, tol)


def _ivp(solve_ivp: Callable[..., Any], problem: Ode, tol: float) -> Array:
    tolerances = {"rtol": tol, "atol": tol * problem.atol_share}
    span = 0, problem.t_end
    return solve_ivp(
        problem.rhs, span, problem.initial, problem.method, problem.times, **tolerances
    ).y.T


def lsoda(problem: Pde | Ode, tol: float) -> Array:
    """Unlike `solve_ivp`, `odeint` does not return to Python after every step."""
    from scipy.integrate import odeint

    if isinstance(problem, Ode):
        settings = {"rtol": tol, "atol": tol * problem.atol_share}
    else:
        settings = {"rtol": 0, "atol": tol, "ml": problem.band, "mu": problem.band}
    return odeint(
        problem.rhs, problem.initial, problem.times, mxstep=10**8, tfirst=True, **settings
    )


def cvode(problem: Pde, tol: float) -> Array:
    """Banded in one dimension, where its difference Jacobian is as quick as any; else GMRES."""
    from sksundae.cvode import CVODE

    def rhs(t: float, u: Array, f: Array) -> None:
        f[:] = problem.rhs(t, u)

    linear = {"linsolver": "band", "lband": problem.band, "uband": problem.band}
    linear = linear if len(problem.shape) == 1 else {"linsolver": "gmres", "krylov_dim": 20}
    solver = CVODE(rhs, atol=tol, rtol=0, max_num_steps=10**8, **linear)
    return solver.solve(problem.times, problem.initial).y


@cache
def _layout(problem: Pde) -> tuple[sparse.csr_matrix, Array]:
    """Return the diffusion matrix with room for the reactions, and where each point's block is."""
    points, fields = len(problem.order), problem.fields
    blocks = sparse.kron(sparse.eye(points), np.ones((fields, fields)), "csr")
    both = (problem.diffusion + 1j * blocks).tocsr()
    both.sort_indices()
    return both.real, np.flatnonzero(both.data.imag).reshape(points, fields, fields)


def ts(problem: Pde, tol: float) -> Array:
    """PETSc's BDF with geometric multigrid, and an assembled Jacobian."""
    from petsc4py import PETSc

    PETSc.Options().insertString(_TS)
    (diffusion, blocks), fields = _layout(problem), problem.fields
    da = PETSc.DMDA().create(dof=fields, sizes=problem.shape, stencil_width=1, comm=PETSc.COMM_SELF)
    u, values = da.createGlobalVec(), diffusion.data.copy()
    csr = diffusion.indptr.astype(PETSc.IntType), diffusion.indices.astype(PETSc.IntType), values
    matrix = PETSc.Mat().createAIJWithArrays(diffusion.shape, csr, comm=PETSc.COMM_SELF)
    moving = problem.moving[::fields]

    def residual(ts: Any, t: float, u: Any, rate: Any, f: Any) -> None:
        np.subtract(rate.array_r, problem.rhs(t, u.array_r), out=f.array_w)

    def jacobian(ts: Any, t: float, u: Any, rate: Any, shift: float, *matrices: Any) -> None:
        state = u.array_r
        values[:] = diffusion.data * (
            -2 * np.abs(state)[diffusion.indices] if problem.porous else -1
        )
        for j in range(fields):
            values[blocks[:, j, j]] += shift
            if problem.reaction is not None:  # a complex step gives the exact derivative
                moved = [f + 1e-30j * (i == j) for i, f in enumerate(state.reshape(-1, fields).T)]
                for i, rates in enumerate(problem.reaction(*moved)):
                    values[blocks[:, i, j]] -= 1e30 * moving * rates.imag
        matrix.assemble()

    stepper = PETSc.TS().create(PETSc.COMM_SELF)
    stepper.setDM(da)
    stepper.setIFunction(residual, u.duplicate())
    stepper.setIJacobian(jacobian, matrix)
    stepper.setTolerances(atol=tol, rtol=0)
    stepper.setTimeStep(1e-5)
    stepper.setMaxSteps(10**8)
    stepper.setMaxSNESFailures(-1)
    stepper.setMaxTime(problem.t_end)
    stepper.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    saved, between = [problem.initial], u.duplicate()

    def keep(ts: Any) -> None:
        """Interpolate, as stopping at every output time would restart the method."""
        while len(saved) < len(problem.times) and problem.times[len(saved)] <= ts.getTime() + 1e-12:
            ts.interpolate(min(problem.times[len(saved)], ts.getTime()), between)
            saved.append(between.array.copy())

    stepper.setPostStep(keep)
    stepper.setFromOptions()
    u.array[:] = problem.initial
    stepper.solve(u)
    return np.array(saved)


SOLVERS: dict[str, Callable[[Any, float], Array]] = {
    "braidpde": ours,
    "braidpde, untraced": partial(ours, compile="off"),
    "SciPy": scipy,
    "LSODA": lsoda,
    "CVODE": cvode,
    "TS bdf": ts,
}
