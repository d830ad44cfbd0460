"""Finite differences, against manufactured solutions."""

import itertools
from math import prod

import numpy as np
import pytest
import truth
from launch import on_ranks
from scipy.integrate import solve_ivp

import braidpde
from braidpde import Dirichlet, Grid, Neumann, Periodic, Problem

K = 2 * np.pi


def wave(t, *x):
    return np.exp(-t) * prod(np.sin(K * xi + 0.7) for xi in x)


def slope_of_wave(axis, sign):
    def value(t, *x):
        return sign * K * wave(t, *(xi + 0.25 * (i == axis) for i, xi in enumerate(x)))

    return value


def manufactured(kind, dim, n):
    """Advection, diffusion and reaction, with `wave` as the solution."""

    def sides(axis):
        lower, upper = (Neumann(slope_of_wave(axis, sign)) for sign in (-1, 1))
        fixed = Dirichlet(wave)
        pairs = {"dirichlet": (fixed, fixed), "neumann": (lower, upper), "mixed": (lower, fixed)}
        return pairs.get(kind, (Periodic(), Periodic()))

    def rhs(t, u, patch):
        w = wave(t, *patch.x)
        source = (0.1 * dim * K**2 - 1) * w + w**2 + 0.3 * slope_of_wave(0, 1)(t, *patch.x)
        return 0.1 * patch.laplacian(u) - 0.3 * patch.derivative(u, 0) - u**2 + source

    grid = Grid((n + (kind != "periodic"),) * dim, boundary=[sides(axis) for axis in range(dim)])
    return Problem.on_grid(grid, rhs, lambda *x: wave(0, *x), (0, 0.2)), grid


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "mixed", "periodic"])
def test_second_order_in_space(kind, dim):
    errors = []
    for n in (8, 16) if dim == 3 else (16, 32):
        problem, grid = manufactured(kind, dim, n)
        u = braidpde.solve(problem, tol=1e-6, always_cycle=n < 32 // dim, save_at=[0.2]).u
        errors.append(abs(u[0] - wave(0.2, *np.ix_(*grid.x))).max())
    assert truth.orders(errors) == pytest.approx(2, abs=0.25)


def porous(n, p=2.5):
    def exact(t, x):
        return (2 + np.sin(3 * t) * np.cos(x)) ** (1 / p)

    def rhs(t, u, patch):
        (x,) = patch.x
        rate = 3 * np.cos(3 * t) * np.cos(x) * exact(t, x) ** (1 - p) / p
        return 0.1 * patch.laplacian(abs(u) ** (p - 1) * u) + rate + 0.1 * np.sin(3 * t) * np.cos(x)

    grid = Grid((n + 1,), [(0, 2)], Dirichlet(exact))
    return Problem.on_grid(grid, rhs, lambda x: exact(0, x), (0, 1)), exact(1, grid.x[0])


@pytest.mark.parametrize("sizes", [[(8, 800), (16, 800)], [(1024, 32), (1024, 64)]], ids=["x", "t"])
def test_second_order_for_the_porous_medium(sizes):
    errors = []
    for n, steps in sizes:
        problem, exact = porous(n)
        u = braidpde.solve(problem, steps=steps, method="sdirk2", tol=1e-10).u
        errors.append(truth.rms(u[-1:] - exact))
    assert truth.orders(errors) == pytest.approx(2, abs=0.15)


@on_ranks(6)
def test_results_do_not_depend_on_the_layout():
    from mpi4py import MPI

    cases = [
        (braidpde.load_problem("heat", p=2, dim=2, nx=9), 2, {"tol": 1e-3, "t_end": 0.5}),
        (braidpde.load_problem("brusselator", nx=7), 3, {"tol": 1e-3, "t_end": 0.2}),
        (manufactured("periodic", 2, 7)[0], 2, {"tol": 1e-4}),
        (manufactured("mixed", 3, 4)[0], 6, {"tol": 1e-3}),
    ]
    for (problem, space_ranks, options), cycle in itertools.product(cases, (True, False)):
        options = options | {"save_at": [0.1, 0.2]}
        alone = braidpde.solve(problem, comm=MPI.COMM_SELF, always_cycle=cycle, **options)
        split = braidpde.solve(problem, space_ranks=space_ranks, always_cycle=cycle, **options)
        assert truth.rms(split.u - alone.u) < 0.1 * options["tol"]


def test_fields_and_shifts_against_scipy():
    def equations(a, b, shift):
        return [8 * (shift(a, -1) - a) + a * b, shift(b, 2) + shift(a, 1) - 2 * b]

    def rhs(t, u, patch):
        return equations(*u, lambda v, offset: patch.shift(v, offset, 0))

    def flat(t, y):
        return np.ravel(equations(*y.reshape(2, 11), lambda v, offset: np.roll(v, -offset)))

    grid = Grid((11,), boundary=Periodic(), fields=2)
    u0 = np.array([np.sin(K * grid.x[0]), np.cos(K * grid.x[0])])
    exact = solve_ivp(flat, (0, 1), u0.ravel(), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    u = braidpde.solve(Problem.on_grid(grid, rhs, u0, (0, 1)), tol=1e-9).u
    assert u.shape == (51, 2, 11) and abs(u[-1].ravel() - exact).max() < 1e-8


def test_a_false_claim_of_linearity_changes_nothing():
    def rhs(t, u, patch):
        return (1 + t) * patch.laplacian(u) - u**3

    problems = [
        Problem.on_grid(Grid(9), rhs, np.cos, (0, 1), linear=claim) for claim in (True, False)
    ]
    assert abs(np.subtract(*(braidpde.solve(problem).u for problem in problems))).max() < 1e-9


@pytest.mark.parametrize(
    ("name", "exact", "bound"),
    [
        ("fisher-kpp", lambda s: (1 + np.exp((4 * s - 1) / 0.06**0.5 - 25 / 3)) ** -2, 1e-3),
        ("barenblatt", lambda s: np.maximum(2 ** (-1 / 3) - (12 * s - 6) ** 2 / 24, 0), 2e-3),
    ],
)
def test_catalogue_problems_with_exact_solutions(name, exact, bound):
    u = braidpde.solve(braidpde.load_problem(name), tol=1e-6).u[-1:]
    assert truth.rms(u - exact(np.linspace(0, 1, u.size))) < bound


def test_burgers_keeps_its_mean_and_loses_energy():
    u = braidpde.solve(braidpde.load_problem("burgers"), tol=1e-6).u
    assert (
        np.allclose(u.mean(axis=1), 0.5, rtol=0, atol=1e-9) and (np.diff(u.var(axis=1)) < 0).all()
    )


@pytest.mark.parametrize("name", ["robertson", "hires"])
def test_catalogue_kinetics_against_scipy(name):
    solution = braidpde.solve(braidpde.load_problem(name), tol=1e-10)
    span, tight = solution.t[[0, -1]], {"rtol": 1e-12, "atol": 1e-14}
    exact = solve_ivp(getattr(truth, name), span, solution.u[0], "LSODA", solution.t, **tight).y
    assert abs(solution.u - exact.T).max() < 1e-8


@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        (lambda t, u, patch: u[1:], "has shape"),
        (lambda t, u, patch: u - u.mean(), "batch"),
        (lambda t, u, patch: None, "None"),
    ],
)
def test_a_faulty_right_hand_side_is_named(rhs, message):
    rhs.__name__ = "my_rhs"
    with pytest.raises(ValueError, match=f"my_rhs.*{message}"):
        braidpde.solve(Problem.on_grid(Grid(9), rhs, np.cos, (0, 1)))
