"""States go between a grid and a coarser one, and a problem is posed on that."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import on_ranks, world
from mpi4py import MPI

from braidpde import Dirichlet, Grid, Neumann, Periodic, Problem
from braidpde._parallel.startup import start
from braidpde._space.mesh import Mesh
from braidpde._space.norm import Norm
from braidpde._space.transfer import GridTransfer
from braidpde._systems.assumptions import Assumptions
from braidpde._systems.coarser import coarser
from braidpde._systems.discretisation import Discretisation
from braidpde._systems.lay_out import lay_out

start()
AXES = st.lists(
    st.tuples(st.integers(4, 9), st.integers(1, 14), st.booleans()), min_size=1, max_size=3
)


def values(grid, function):
    return function(*np.meshgrid(*grid.x, indexing="ij")).reshape(-1, 1)


@given(AXES)
def test_restriction_undoes_interpolation_and_sampling_keeps_the_range(axes):
    sides = [Periodic() if joined else Neumann() for _, _, joined in axes]
    grid = Grid([few + more for few, more, _ in axes], boundary=sides if axes[1:] else sides[0])
    coarse = tuple(few for few, _, _ in axes)
    transfer = GridTransfer(Mesh(grid, MPI.COMM_SELF), coarse)
    v = np.random.default_rng(0).random((2 * np.prod(coarse), 3))  # of two fields
    fine = transfer.interpolate(v)
    assert np.allclose(transfer.restrict(fine), v, atol=1e-10)
    assert fine.min() <= transfer.sample(fine).min() <= transfer.sample(fine).max() <= fine.max()


def test_cubics_are_interpolated_exactly_between_grids_that_do_not_nest():
    def cubic(x, y):
        return (1 + x - 2 * x**3) * (y**3 - y * y + 3)

    grid = Grid((24, 19), [(0, 2), (-1, 1)])
    transfer = GridTransfer(Mesh(grid, MPI.COMM_SELF), (7, 5))
    assert np.allclose(
        transfer.interpolate(values(grid._resampled((7, 5)), cubic)), values(grid, cubic)
    )


@pytest.mark.parametrize("periodic", [False, True])
def test_interpolation_on_a_stretched_axis_is_of_fourth_order(periodic):
    def error(count):
        s = np.linspace(0, 1, 1024 + (not periodic), endpoint=not periodic)
        side = Periodic() if periodic else Neumann()
        grid = Grid(points=[s + np.sin(2 * np.pi * s) / 9], bounds=[(0, 1)], boundary=side)
        shape = (count + (not periodic),)
        wave = [
            values(each, lambda x: np.sin(2 * np.pi * x)) for each in (grid._resampled(shape), grid)
        ]
        return abs(
            GridTransfer(Mesh(grid, MPI.COMM_SELF), shape).interpolate(wave[0]) - wave[1]
        ).max()

    assert 13 < error(64) / error(128) < 19


@on_ranks(3)
def test_space_ranks_transfer_as_one_rank_does():
    grid = Grid((13, 22), boundary=[Periodic(), Neumann()])
    mesh = Mesh(grid, world())
    split, whole = (GridTransfer(each, (5, 6)) for each in (mesh, Mesh(grid, MPI.COMM_SELF)))
    u = np.random.default_rng(0).random((13, 22))
    coarse = whole.restrict(u.reshape(-1, 1))
    assert np.allclose(split.restrict(u[mesh.slices].reshape(-1, 1)), coarse)
    mine = whole.interpolate(coarse).reshape(13, 22)[mesh.slices]
    assert np.allclose(split.interpolate(coarse).ravel(), mine.ravel())


def posed(rhs, shape, norm="rms", tol=1.0):
    grid = Grid((65, 33), boundary=Dirichlet())
    problem = Problem.on_grid(grid, rhs, lambda x, y: np.exp(x + y), (0, 1))
    system = lay_out(problem, MPI.COMM_SELF, (0.0, 1.0), Assumptions())
    fine = Discretisation(system, Norm(norm, tol, 0.0, system.size, MPI.COMM_SELF))
    return fine, coarser(fine, shape)


def test_the_coarse_problem_has_the_users_arrays_and_counts_by_its_share():
    source = np.add.outer(np.linspace(0, 1, 65), np.zeros(33))
    fine, found = posed(lambda t, u, patch: patch.laplacian(u) + patch.local(source), (17, 9))
    system, calls = found.system, fine.state.work.total("calls")
    slope = system.evaluate(np.zeros(1), system.initial[:, None]).reshape(17, 9)
    x, y = np.ix_(np.linspace(0, 1, 17), np.linspace(0, 1, 9))
    assert np.allclose(slope[1:-1, 1:-1], (2 * np.exp(x + y) + x)[1:-1, 1:-1], rtol=1e-3)
    assert fine.state.work.total("calls") - calls == pytest.approx(17 * 9 / (65 * 33))


@pytest.mark.parametrize("norm", ["rms", "l2", "max"])
def test_a_smooth_error_has_one_size_on_both_grids(norm):
    tol = np.repeat(np.linspace(1, 2, 65), 33)
    fine, found = posed(lambda t, u, patch: -u, (17, 9), norm, tol)
    sizes = [each.norm(*[each.state.initial[None]] * 2) for each in (fine, found.discretisation)]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.05)


def test_a_function_that_is_tied_to_its_grid_gives_the_reason():
    weights = np.ones((65, 33, 1))
    assert "broadcast" in str(posed(lambda t, u, patch: weights * u, (17, 9))[1])
