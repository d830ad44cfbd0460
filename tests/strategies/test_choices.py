"""What `auto` and the default strategy choose, where the obvious choice is a poor one."""

import numpy as np
import pytest
import truth
from launch import again_on, world

import braidpde
from braidpde import Dirichlet, Grid, Periodic, Problem

test_on_two_ranks = again_on(2, __file__)


def by_fourier(initial, rates, t):
    return np.fft.ifft(np.fft.fft(initial) * np.exp(np.outer(t, rates)))


@pytest.mark.parametrize("method", ["auto", "dopri5", "dop853", "bs3"])
def test_fast_waves_do_not_grow(method):
    n = 800 if method == "auto" else 400
    problem = braidpde.load_problem("pulse", nx=n, scheme="central")
    solution = braidpde.solve(problem, tol=1e-5, method=method, strategy="sequential")
    rates = -1j * n * np.sin(2 * np.pi * np.fft.fftfreq(n))
    exact = by_fourier(solution.u[0], rates, solution.t).real
    # On waves, the errors of bs3's thousand steps all add up.
    assert truth.rms(solution.u - exact) < (3e-3 if method == "bs3" else 1e-5)
    assert method != "auto" or solution.stats["function_calls"] < 2500


@pytest.mark.parametrize("equation", ["string", "schrodinger"])
def test_auto_on_other_waves(equation):
    n = 128
    omega = 2 * n * np.abs(np.sin(np.pi * np.fft.fftfreq(n)))
    bump = np.exp(-100 * (np.arange(n) / n - 0.5) ** 2)
    if equation == "string":
        grid = Grid(n, boundary=Periodic(), fields=2)
        problem = Problem.on_grid(
            grid, lambda t, u, p: [u[1], p.laplacian(u[0])], [bump, 0.0], (0, 1)
        )
        solution = braidpde.solve(problem, tol=1e-3)
        error = solution.u[:, 0] - by_fourier(bump, 1j * omega, solution.t).real
    else:
        grid = Grid(n, boundary=Periodic())
        problem = Problem.on_grid(grid, lambda t, u, p: 3e-3j * p.laplacian(u), bump + 0j, (0, 1))
        solution = braidpde.solve(problem, tol=1e-3)
        error = solution.u - by_fourier(bump, -3e-3j * omega**2, solution.t)
    assert truth.rms(abs(error)) < 1e-3


def enthalpy(n, temperature):
    grid = Grid(n, boundary=(Dirichlet(2.0), Dirichlet()))
    return Problem.on_grid(grid, lambda t, h, p: p.laplacian(temperature(h)), -0.2, (0, 0.3))


@pytest.mark.parametrize(
    ("n", "temperature"),
    [
        (101, lambda h: np.minimum(h, 0) + np.maximum(h - 1, 0)),  # Stefan's two phases
        (81, lambda h: np.maximum(h - 1, 0)),  # one phase
        (61, lambda h: np.maximum(h, 0) ** 2),  # a porous medium that starts dry
    ],
)
def test_auto_turns_implicit_behind_a_front(n, temperature):
    auto, radau = (
        braidpde.solve(enthalpy(n, temperature), tol=1e-4, method=m) for m in ("auto", "radau")
    )
    assert auto.stats["method"] == "radau" and auto.stats["steps"] < 1000
    assert auto.stats["function_calls"] < 1.3 * radau.stats["function_calls"]
    assert truth.rms(auto.u - radau.u) < 3e-3


def test_a_limit_on_cycles_that_is_not_reached_changes_nothing():
    problem = braidpde.load_problem("heat", p=2, nx=33)
    free, limited = (braidpde.solve(problem, max_iter=limit).stats for limit in (None, 20))
    assert free["iterations"] and limited["function_calls"] == free["function_calls"]


def test_only_several_ranks_are_told_why_a_run_was_sequential():
    stats = braidpde.solve(braidpde.load_problem("heat", p=2, nx=33), method="esdirk4").stats
    told = [note for note in stats["notes"] if "mostly sequential" in note and "too short" in note]
    assert stats["sequential_fraction"] == 1 and len(told) == (world().size > 1)


def test_a_guided_window_keeps_to_the_limit_on_steps():
    problem = Problem(lambda t, y: np.array([y[1], -y[0]]), [0, 1.0], (0, 20), batched=True)
    stats = truth.stopped(problem, method="bs3", tol=1e-9, step_limit=4000).stats
    assert stats["steps"] <= 4000 and "--step-limit" in stats["message"]
