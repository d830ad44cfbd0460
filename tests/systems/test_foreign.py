"""Problems from PETSc TS programs and from users' own steppers."""

import numpy as np
import pytest
import truth
from launch import on_ranks

import braidpde
from braidpde import Problem

N = 20  # interior nodes of the finite-element mesh
H = 1 / (N + 1)


def decay_ts(form):
    def make_ts(comm):
        from petsc4py import PETSc

        def residual(ts, t, u, udot, f):
            f.array[:] = 2 * udot.array_r + u.array_r

        def jacobian(ts, t, u, udot, shift, a, p):
            p[0, 0] = 2 * shift + 1
            p.assemble()

        def slope(ts, t, u, f):
            f.array[:] = -u.array_r / 2

        def slope_jacobian(ts, t, u, a, p):
            p[0, 0] = -0.5
            p.assemble()

        ts, matrix = PETSc.TS().create(comm), PETSc.Mat().createAIJ((1, 1), nnz=1, comm=comm)
        u = matrix.createVecRight()
        u.set(1)
        if "implicit" in form:
            ts.setIFunction(residual, u.duplicate())
        else:
            ts.setRHSFunction(slope, u.duplicate())
        if form == "implicit with Jacobian":
            ts.setIJacobian(jacobian, matrix)
        elif form == "rhs with Jacobian":
            ts.setRHSJacobian(slope_jacobian, matrix)
        return ts, u

    return make_ts


@pytest.mark.parametrize("always_cycle", [False, True])
@pytest.mark.parametrize("method", ["sdirk2", "esdirk4", "dopri5"])
@pytest.mark.parametrize("form", ["implicit", "implicit with Jacobian", "rhs", "rhs with Jacobian"])
def test_ts_in_each_form(form, method, always_cycle):
    problem = Problem.from_ts(decay_ts(form), (0, 2))
    solution = braidpde.solve(problem, tol=1e-6, method=method, always_cycle=always_cycle)
    assert abs(solution.u[:, 0] - np.exp(-solution.t / 2)).max() < 1e-6


def finite_elements(comm):
    from petsc4py import PETSc

    def tridiagonal(side, middle):
        matrix = PETSc.Mat().createAIJ((N, N), nnz=3, comm=comm)
        for i in range(*matrix.getOwnershipRange()):
            for j in range(max(i - 1, 0), min(i + 2, N)):
                matrix[i, j] = middle if i == j else side
        matrix.assemble()
        return matrix

    mass, stiffness = tridiagonal(H / 6, 2 * H / 3), tridiagonal(-1 / H, 2 / H)

    def residual(ts, t, u, udot, f):
        mass.mult(udot, f)
        stiffness.multAdd(u, f, f)

    def jacobian(ts, t, u, udot, shift, a, p):
        stiffness.copy(p)
        p.axpy(shift, mass)

    u, ts = mass.createVecRight(), PETSc.TS().create(comm)
    u.array[:] = np.sin(np.pi * H * (1 + np.arange(*u.getOwnershipRange())))
    ts.setIFunction(residual, u.duplicate())
    ts.setIJacobian(jacobian, mass.duplicate(copy=True))
    return ts, u


@on_ranks(4)
def test_a_mass_matrix_on_two_by_two_ranks():
    cosine = np.cos(np.pi * H)
    rate = 6 * (1 - cosine) / (H**2 * (2 + cosine))
    for always_cycle in (False, True):
        problem = Problem.from_ts(finite_elements, (0, 0.3))
        solution = braidpde.solve(problem, space_ranks=2, always_cycle=always_cycle)
        exact = np.outer(np.exp(-rate * solution.t), np.sin(np.pi * H * np.arange(1, N + 1)))
        assert truth.rms(solution.u - exact) < 1e-7


def crank_nicolson(comm):
    matrix = (np.eye(N, k=1) - 2 * np.eye(N) + np.eye(N, k=-1)) / H**2

    def step(t0, t1, u):
        half = (t1 - t0) / 2 * matrix
        return np.linalg.solve(np.eye(N) - half, u + half @ u)

    return step


@on_ranks(1, 3)
def test_a_crank_nicolson_stepper():
    u0, rate = np.sin(np.pi * H * np.arange(1, N + 1)), 2 * (1 - np.cos(np.pi * H)) / H**2
    problem = Problem.from_stepper(crank_nicolson, u0, (0, 0.3), order=2)
    for options in ({}, {"always_cycle": True}, {"strategy": "paper"}):
        solution = braidpde.solve(problem, **options)
        assert abs(solution.u - np.outer(np.exp(-rate * solution.t), u0)).max() < 1e-7


@on_ranks(4)
def test_a_stepper_on_space_ranks_that_asks_for_shorter_steps():
    def make_step(comm):
        def step(t0, t1, u):
            if t1 - t0 > 0.3:
                raise braidpde.StepFailed
            return u * np.exp((t0 - t1) * (1 + comm.rank))

        return step

    problem = Problem.from_stepper(make_step, lambda comm: np.ones((2, 3)), (0, 4))
    for always_cycle in (False, True):
        solution = braidpde.solve(problem, space_ranks=2, always_cycle=always_cycle)
        exact = np.exp(-np.outer(solution.t, [1, 1, 2, 2]))[..., None]
        assert solution.u.shape == (51, 4, 3) and abs(solution.u - exact).max() < 1e-7


def test_faulty_makers_are_named():
    def make_nothing(comm):
        return None

    with pytest.raises(ValueError, match=r"make_nothing.*TS"):
        braidpde.solve(Problem.from_ts(make_nothing, (0, 1)))
    with pytest.raises(ValueError, match=r"make_nothing.*step"):
        braidpde.solve(Problem.from_stepper(make_nothing, [1], (0, 1)))
