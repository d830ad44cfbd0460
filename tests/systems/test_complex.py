"""Complex states, on a real PETSc."""

import numpy as np
import pytest
from launch import again_on, world
from scipy import sparse

import braidpde
from braidpde import Dirichlet, Grid, Problem, solve_ivp

BOTH = pytest.mark.parametrize("always_cycle", [False, True])
test_on_two_ranks = again_on(2, __file__)


@BOTH
@pytest.mark.parametrize("method", ["RK23", "DOP853", "Radau", "esdirk4"])
@pytest.mark.parametrize("batched", [False, True])
def test_a_function_that_is_not_holomorphic(method, batched, always_cycle):
    options = {"rtol": 1e-8, "atol": 1e-8, "batched": batched, "always_cycle": always_cycle}
    result = solve_ivp(lambda t, y: 1j * abs(y) ** 2 * y, (0, 2), [1 + 0j, 0.5j], method, **options)
    exact = np.array([[1], [0.5j]]) * np.exp(1j * np.outer([1, 0.25], result.t))
    assert abs(result.y - exact).max() < 1e-6


@pytest.mark.parametrize("form", [np.array, sparse.csc_matrix])
def test_a_complex_jacobian_and_mass(form):
    matrix = np.diag([-1e4 + 1e4j, 2j])
    options = {"jac": form(matrix), "mass": form(np.diag([1, 2 + 0j])), "rtol": 1e-7}
    result = solve_ivp(lambda t, y: matrix @ y, (0, 1), [1j, 1], "Radau", **options)
    assert abs(result.y[:, -1] - [0, np.exp(1j)]).max() < 1e-6 and len(result.t) < 100
    assert not [note for note in result.stats["notes"] if "Jacobian" in note]


@BOTH
def test_a_complex_field_with_complex_boundary_values(always_cycle):
    def wave(t, x):
        return np.exp(1j * (3 * x - 2 * (1 - np.cos(3 / 32)) * 32**2 * t))

    grid = Grid(33, boundary=Dirichlet(wave))
    problem = Problem.on_grid(
        grid, lambda t, u, patch: 1j * patch.laplacian(u), lambda x: wave(0, x), (0, 0.3)
    )
    solution = braidpde.solve(problem, always_cycle=always_cycle, space_ranks=world().size)
    assert abs(solution.u - wave(solution.t[:, None], grid.x[0])).max() < 1e-6


def test_a_complex_stepper():
    problem = Problem.from_stepper(
        lambda comm: lambda a, b, u: u * np.exp(1j * (b - a)), [1j], (0, 1)
    )
    assert braidpde.solve(problem).u[-1, 0] == pytest.approx(1j * np.exp(1j))
