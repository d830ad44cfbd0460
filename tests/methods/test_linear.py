"""The default linear solvers, against LAPACK and PETSc's LU."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from launch import on_ranks
from scipy.linalg import solve_banded

import braidpde
from braidpde import Dirichlet, Grid, Neumann, Periodic
from braidpde._kernels import matrices


@given(n=st.integers(1, 12), width=st.integers(1, 19), seed=st.integers(0, 9))
def test_tridiagonal_solves_of_any_shape(n, width, seed):
    dice = np.random.default_rng(seed)
    band, rhs = dice.uniform(-1, 1, (3, n, width)), dice.uniform(-1, 1, (n, width))
    band[1] += 4
    band[0, 0] = band[2, -1] = 0
    factors, guarded = band.copy(), np.full((n + 8, width), 7.0)
    matrices.tridiagonal_factor(factors)
    matrices.tridiagonal_solve(factors, rhs, guarded[4:-4])
    assert (guarded[:4] == 7).all() and (guarded[-4:] == 7).all()
    for b in range(width):
        lower, main, upper = band[..., b]
        exact = solve_banded((1, 1), [np.roll(upper, 1), main, np.roll(lower, -1)], rhs[:, b])
        np.testing.assert_allclose(guarded[4:-4, b], exact, rtol=1e-13, atol=1e-14)


def diffusion(grid, speed=0.0):
    def rhs(t, u, patch):
        return patch.laplacian(u) - speed * patch.derivative(u, 0) - u**3

    def initial(*x):
        wave = np.cos(2 * np.pi * sum(x)) + x[0]
        return [wave, 1 - wave] if grid.fields > 1 else wave

    return braidpde.Problem.on_grid(grid, rhs, initial, (0, 0.1), method="sdirk2")


@on_ranks(1, 3)
def test_multigrid_on_any_grid_needs_few_cycles():
    from mpi4py import MPI

    problems = [
        diffusion(Grid((80, 71), boundary=[(Dirichlet(), Neumann()), Periodic()])),
        diffusion(Grid((400, 14), boundary=Neumann())),
        diffusion(Grid((11, 12, 10), boundary=Periodic(), fields=2)),
        diffusion(Grid((75, 75), boundary=Dirichlet()), speed=100),
    ]
    options = {"steps": 4, "strategy": "sequential", "space_ranks": MPI.COMM_WORLD.size}
    for problem in problems:
        ours, direct = (
            braidpde.solve(problem, save_at=[0.1], petsc_options=given, **options)
            for given in (None, "-pc_type redundant")
        )
        assert np.abs(ours.u - direct.u).max() < 1e-8
        assert ours.stats["function_calls"] < 3 * direct.stats["function_calls"]


def test_multigrid_serves_batches_and_obeys_options():
    problem = braidpde.load_problem("heat", p=2, dim=2, nx=40)
    answers = [
        braidpde.solve(problem, steps=8, t_end=0.1, petsc_options=options)
        for options in (None, "-pc_type mg", "-pc_type mg -pc_mg_levels 2 -mg_levels_ksp_max_it 2")
    ]
    for answer in answers[1:]:
        assert not answer.stats["unused_petsc_options"]
        assert np.abs(answer.u - answers[0].u).max() < 1e-8
