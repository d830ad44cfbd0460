"""Finite elements in 3D, brought as sparse matrices, against their discrete eigenfunctions."""

import numpy as np
import pytest
from launch import on_ranks
from scipy import sparse

from braidpde import Problem, solve
from braidpde._solvers.choose import Shape, preconditioner_for, solver_for
from braidpde._solvers.petsc import PetscSolver
from braidpde._solvers.pivoted import PivotedLU


def bricks(n):
    """Trilinear elements on a cube with n inner nodes an edge, a mode, and its eigenvalue."""
    h = 1 / (n + 1)
    m = sparse.diags([1.0, 4, 1], [-1, 0, 1], (n, n)) * h / 6
    k = sparse.diags([1.0, -2, 1], [-1, 0, 1], (n, n)) / h
    mass = sparse.kron(sparse.kron(m, m), m)
    stiffness = sum(
        sparse.kron(sparse.kron(a, b), c) for a, b, c in [(k, m, m), (m, k, m), (m, m, k)]
    )
    line = np.sin(np.pi * h * np.arange(1, n + 1))
    rate = 18 * (np.cos(np.pi * h) - 1) / (2 + np.cos(np.pi * h)) / h**2
    return mass.tocsr(), stiffness.tocsr(), np.kron(np.kron(line, line), line), rate


@on_ranks(1, 2)
def test_heat_decays_at_its_rate():
    mass, stiffness, mode, rate = bricks(17)
    problem = Problem(lambda t, u: stiffness @ u, mode, (0, 0.1), jac=stiffness, mass=mass)
    solution = solve(problem, tol=1e-6)
    assert abs(solution.u - np.outer(np.exp(rate * solution.t), mode)).max() < 1e-5


@pytest.mark.parametrize("method", ["radau", "esdirk4"])
def test_a_wave_takes_long_steps_though_incomplete_factors_suit_it_badly(method):
    mass, stiffness, mode, rate = bricks(9)
    matrix = sparse.bmat([[None, mass], [stiffness, None]], "csr")
    start = np.append(mode, 0 * mode)
    problem = Problem(
        lambda t, u: matrix @ u, start, (0, 1), jac=matrix, mass=sparse.block_diag([mass] * 2)
    )
    solution = solve(problem, tol=1e-4, method=method)
    exact = np.outer(np.cos(np.sqrt(-rate) * solution.t), mode)
    assert abs(solution.u[:, : len(mode)] - exact).max() < 3e-3 and solution.stats["steps"] < 40


def test_the_fill_decides_between_factors_and_iterations():
    solid, sheet = Shape(6859, 1, 381, entries=166_375), Shape(10_000, 1, 101, entries=88_804)
    assert (solver_for(solid, True), preconditioner_for(solid)) == (PetscSolver, "ilu")
    assert (solver_for(sheet, True), preconditioner_for(sheet)) == (PivotedLU, "lu")
    assert solver_for(solid._replace(algebraic=True), True) is PivotedLU
    assert solver_for(Shape(2000, 1, 1999, entries=4e6), True) is PivotedLU
