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
    with pytest.raises(ValueError, match="the 'bth' that"):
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
