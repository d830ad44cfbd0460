"""Shapes, scalars, resets and the newer operators in one problem, against exact solutions."""

import numpy as np
import pytest
from launch import on_ranks, world
from numpy import hypot, pi
from scipy.special import jn_zeros

from braidpde import Dirichlet, Flux, Grid, Problem, Scalar, solve

BOX = [(-1, 1), (-1, 1)]


def disc(wall):
    return Grid((25, 25), BOX, inside=lambda x, y: 0.8 - hypot(x, y), wall=wall)


def diffuse(t, u, patch):
    return patch.laplacian(u)


@on_ranks(1, 2)
def test_a_disc_drains_a_bath_through_its_wall():
    def rate(t, u, patch, bath):
        return -patch.integral(4 * (bath - u), side="wall")

    problem = Problem.on_grid(
        disc(Flux(lambda t, u, x, y, bath: 4 * (bath - u))), diffuse, 0.0, (0, 3),
        scalars={"bath": Scalar(1.0, rate)},
        observe={"held": lambda t, u, patch: patch.integral(u)},
    )  # fmt: skip
    for options in {"space_ranks": world().size}, {"method": "esdirk4", "compile": "off"}:
        solution = solve(problem, tol=1e-6, **options)
        bath = solution.scalars["bath"]
        assert np.ptp(bath + solution.observed["held"]) < 1e-5 and solution.stats["steps"] < 80
        assert bath[-1] == pytest.approx(1 / (1 + 0.64 * pi), abs=1e-4)
        assert np.isnan(solution.u[-1, 0, 0]) and abs(solution.u[-1, 12, 12] - bath[-1]) < 1e-5


@on_ranks(1, 2)
def test_the_value_on_a_wall_follows_from_the_current_through_it():
    """A total current of 1 into a disc ends in a parabola that rises at 1 over its area."""

    def current(t, u, patch):
        return patch.inflow(u, 1.0, "wall") - 1

    problem = Problem.on_grid(
        disc(Dirichlet(lambda t, x, y, level: level + 0 * x)), diffuse, 0.0, (0, 1),
        scalars={"level": Scalar(0.0, current, mass=0)},
    )  # fmt: skip
    level = solve(problem, tol=1e-6, space_ranks=world().size).scalars["level"]
    assert level[-1] == pytest.approx((1 + 0.64 / 8) / (0.64 * pi), rel=0.02)


@on_ranks(1, 2)
def test_a_reset_refills_a_disc_and_counts_in_a_scalar():
    def low(t, u, patch):
        return patch.at(u, 0.0, 0.0) - 0.1

    low.direction = -1
    low.reset = lambda t, u, patch, doses: {"u": 2 * u, "doses": doses + 1}
    scalars = {"doses": Scalar(0.0, lambda t, u, patch: 0.0)}
    problem = Problem.on_grid(
        disc(Dirichlet(0.0)), diffuse, 1.0, (0, 0.6), events=low, scalars=scalars
    )
    solution = solve(problem, tol=1e-6, space_ranks=world().size)
    (times,) = solution.t_events
    assert np.allclose(np.diff(times), np.log(2) * (0.8 / jn_zeros(0, 1)) ** 2, rtol=0.01)
    assert len(times) == 4 and np.allclose(
        solution.scalars["doses"], times.searchsorted(solution.t)
    )


def test_a_reset_that_names_no_scalar_is_refused():
    def late(t, u, patch):
        return t - 0.5

    late.reset = lambda t, u, patch: {"bth": 1.0}
    scalars = {"bath": Scalar(0.0, lambda t, u, patch: 0.0)}
    with pytest.raises(ValueError, match="returns 'bth': use the names 'u', 'bath'"):
        solve(Problem.on_grid(Grid(5), diffuse, 1.0, (0, 1), events=late, scalars=scalars))


def test_a_scalar_drives_a_drift_a_tensor_and_a_conservation_law():
    """Each term only moves a Gaussian, whose mean is then the integral of the speed."""
    terms = [
        lambda u, patch, v: patch.drift(u, 0.01, -100 * v * patch.x[0]),
        lambda u, patch, v: (
            patch.transport(u, lambda u: v * u) + patch.diffusion(u, tensor=[[v / 100]])
        ),
    ]
    for term in terms:
        problem = Problem.on_grid(
            Grid(101, boundary=Flux()), lambda t, u, patch, v, term=term: term(u, patch, v),
            lambda x: np.exp(-400 * (x - 0.35) ** 2) * 20 / pi**0.5, (0, 0.3),
            scalars={"v": Scalar(1.0, lambda t, u, patch, v: -v)},
            observe={"mean": lambda t, u, patch: patch.integral(patch.x[0] * u)},
        )  # fmt: skip
        solution = solve(problem, tol=1e-5, method="radau")
        assert np.allclose(solution.observed["mean"], 1.35 - np.exp(-solution.t), atol=1e-3)


def test_a_reset_names_a_field_and_leaves_the_default_sides_alone():
    def late(t, u, patch):
        return t - 0.5

    late.reset = lambda t, u, patch: {"c": u[0] + 1}
    grid = Grid(9, fields=("c", "T"))
    u = solve(Problem.on_grid(grid, diffuse, 1.0, (0, 5), events=late), save_at=[0.5, 5]).u
    assert np.allclose(u[0, :, [0, 4]], [[1, 1], [2, 1]]) and np.allclose(u[1], 1)


@pytest.mark.parametrize(("steepness", "exchange"), [(19.5, 1e-3), (40, 1e-6)])
def test_a_voltage_is_found_from_a_guess_whose_current_is_huge(steepness, exchange):
    def current(t, u, x, voltage):
        return exchange * np.sinh(steepness * (voltage - u))

    def excess(t, u, patch, voltage):
        return patch.integral(current(t, u, 1, voltage), side="x+") - 1

    grid, scalars = Grid(21, boundary=(Flux(), Flux(current))), {"voltage": Scalar(0.0, excess, 0)}
    solution = solve(Problem.on_grid(grid, diffuse, 3.0, (0, 0.1), scalars=scalars))
    exact = solution.u[:, -1] + np.arcsinh(1 / exchange) / steepness
    assert np.allclose(solution.scalars["voltage"], exact, rtol=0, atol=1e-5)


def test_a_huge_scalar_is_found_from_zero():
    scalars = {"a": Scalar(0.0, lambda t, u, patch, a: a - 1e18 * (2 - patch.integral(u)), mass=0)}
    problem = Problem.on_grid(
        Grid(5, boundary=Flux()), lambda t, u, patch, a: a / 1e18 - u, 0.0, (0, 1), scalars=scalars
    )
    assert np.allclose(solve(problem, rtol=1e-7).u[-1], 1 - np.exp(-2))
