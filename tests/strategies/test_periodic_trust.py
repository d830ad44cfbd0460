"""Problems that tempt the search for a periodic state to a wrong answer. Every period is 1."""

import numpy as np
import pytest
from launch import on_ranks
from scipy import integrate, linalg, optimize

import braidpde
from braidpde import BraidError, Dirichlet, Grid, Neumann, Problem
from braidpde._strategies.periodic.period import PeriodMap

W = 2 * np.pi
TOL = 1e-7
SPAN = 0, 1


def periodic(problem, **options):
    return braidpde.solve(problem, periodic=True, **options)


def wave(t):
    return np.sin(W * t)


def after(rhs, start, periods=1, **options):
    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-12} | options
    return integrate.solve_ivp(rhs, (0, periods), start, **options).y[:, -1]


def between(rhs, low, high, **options):
    """Return the periodic state of one equation, by bisection."""
    return optimize.brentq(lambda u: after(rhs, [u], **options)[0] - u, low, high, xtol=1e-10)


# Brief features


def pulse(start, width):
    return lambda t: np.where((t > start) & (t < start + width), 1.0, 0.0)


def of_pulse(start, width):
    """Return the periodic state of u' = pulse - u / 100."""
    return 100 * np.exp(-0.01 * (1 - start)) * np.expm1(0.01 * width) / -np.expm1(-0.01)


@pytest.mark.parametrize("compile", ["auto", "off"])
@pytest.mark.parametrize("shape", [(0.4, 0.05), (0.15, 0.03), (0.35, 0.03), (0.71, 0.004)])
def test_a_pulse_without_breakpoints(shape, compile):
    on = pulse(*shape)
    solution = periodic(Problem(lambda t, u: on(t) - 0.01 * u, [0.0], SPAN), compile=compile)
    assert abs(solution.u[[0, -1]] - of_pulse(*shape)).max() < 3 * TOL
    assert not solution.stats["notes"]


@pytest.mark.parametrize("compile", ["auto", pytest.param("off", marks=pytest.mark.slow)])
def test_a_train_of_fast_pulses(compile):
    def rhs(t, u):
        return np.where(200 * t % 1 < 0.3, 1.0, 0.0) - 0.01 * u

    exact = 100 * np.exp(-0.01 / 200) * np.expm1(0.003 / 200) / -np.expm1(-0.01 / 200)
    solution = periodic(Problem(rhs, [0.0], SPAN), compile=compile)
    assert abs(solution.u[[0, -1]] - exact).max() < 3 * TOL


def test_a_forcing_from_a_table():
    times, values = np.linspace(0, 1, 53), np.random.default_rng(0).random(53)
    solution = periodic(Problem(lambda t, u: np.interp(t, times, values) - 0.01 * u, [0.0], SPAN))
    gain = integrate.quad(
        lambda t: np.interp(t, times, values) * np.exp(0.01 * t), 0, 1, points=times, limit=200
    )[0]
    assert abs(solution.u[0, 0] - gain / np.expm1(0.01)) < TOL and solution.stats["periods"] < 10


def check_a_flash(**options):
    """Its place in time is hidden in a function of t and x."""

    def rhs(t, u, patch):
        return np.exp(-(((t - 0.2 - 0.01 * patch.x[0]) / 0.003) ** 2)) - 0.01 * u

    grid = Grid(9, boundary=Neumann())
    solution = periodic(Problem.on_grid(grid, rhs, 0.0, SPAN), **options)
    gain = 0.003 * np.pi**0.5 * np.exp(-0.01 * (0.8 - 0.01 * grid.x[0]) + 0.003**2 / 4e4)
    assert abs(solution.u[[0, -1]] + gain / np.expm1(-0.01)).max() < 10 * TOL


def test_a_smooth_flash_that_moves():
    check_a_flash()


def test_a_last_period_that_does_not_close_is_no_answer(monkeypatch):
    def forgetful(self, search, led_by=PeriodMap.led_by):
        return led_by(self, search)._replace(breakpoints=np.zeros(0))

    monkeypatch.setattr(PeriodMap, "led_by", forgetful)
    on = pulse(0.71, 0.001)
    with pytest.raises(BraidError, match=r"last period ends.*--breakpoints") as caught:
        periodic(Problem(lambda t, u: on(t) - 0.01 * u, [0.0], SPAN))
    assert caught.value.solution.stats["status"] == "not_converged"


@pytest.mark.parametrize("compile", ["auto", "off"])
def test_a_bridge_that_conducts_briefly(compile):
    def rhs(t, u):
        return 40 * np.maximum(abs(17 * wave(t)) - 1.4 - u, 0) - 0.004 * u

    solution = periodic(Problem(rhs, [0.0], SPAN), compile=compile, tol=1e-6)
    assert abs(solution.u[0, 0] - between(rhs, 15.5, 15.58, max_step=0.005)) < 1e-5
    assert not solution.stats["notes"]


def test_a_spill_at_the_very_peak_of_the_state():
    def rhs(t, u):
        return 1e-4 + 3 * wave(t + 0.03) - 50 * np.maximum(u - 1, 0)

    solution = periodic(Problem(rhs, [0.0], SPAN))
    assert abs(solution.u[0, 0] - between(rhs, 0.053, 0.055, max_step=0.002)) < 10 * TOL


def check_a_wall(value, pieces, **options):
    """The wall's value is a + b t in each of the two halves of the period."""
    grid, n = Grid(9, boundary=Dirichlet(lambda t, x: value(t))), 7
    problem = Problem.on_grid(grid, lambda t, u, patch: patch.diffusion(u, 0.05), 0.0, SPAN)
    period = np.eye(n + 2)
    for a, b in pieces:  # the last two unknowns are t and 1
        rates = np.zeros((n + 2, n + 2))
        rates[:n, :n] = 3.2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
        rates[[0, n - 1], n:], rates[n, -1] = 3.2 * np.array([b, a]), 1
        period = linalg.expm(rates / 2) @ period
    exact = linalg.solve(np.eye(n) - period[:n, :n], period[:n, -1])
    assert abs(periodic(problem, **options).u[[0, -1], 1:-1] - exact).max() < 10 * TOL


@pytest.mark.parametrize(
    ("value", "pieces"),
    [
        (lambda t: np.where(t % 1 < 0.5, 1.0, 0), [(1, 0), (0, 0)]),
        (lambda t: np.sign(wave(t)), [(1, 0), (-1, 0)]),
        (lambda t: t % 1, [(0, 1), (0, 1)]),
        (lambda t: t, [(0, 1), (0, 1)]),
    ],
)
def test_a_wall_that_jumps_at_the_end_of_the_period(value, pieces):
    check_a_wall(value, pieces)


# The state that the transient reaches


def sis(t, u):
    return np.array([-1, 1]) * (0.05 * (1 + 0.3 * wave(t)) * u[0] - 0.02) * u[1]


def prey(t, u):
    return [0.1 * u[0] * (1 + 0.3 * wave(t) - u[0] - u[1]), 0.1 * u[1] * (u[0] - 0.3)]


def saturated(t, u):
    return 0.01 * (1 + wave(t)) - 0.1 * u / (0.01 + u)


@pytest.mark.parametrize(
    ("rhs", "guess", "periods"), [(sis, [0.99, 0.01], 600), (prey, [1.0, 0.1], 900)]
)
def test_a_population_does_not_die_out(rhs, guess, periods):
    solution = periodic(Problem(rhs, guess, SPAN), tol=1e-5)
    assert abs(solution.u[0] - after(rhs, guess, periods, rtol=1e-7, atol=1e-8)).max() < 1e-4
    assert not any("unstable" in note for note in solution.stats["notes"])


def test_a_guess_that_is_the_unstable_state_gives_it():
    solution = periodic(Problem(prey, [0.0, 0.0], SPAN))
    assert not solution.u.any() and any("unstable" in note for note in solution.stats["notes"])


def check_fisher(**options):
    def rhs(t, u, patch):
        return patch.diffusion(u, 0.01) + 0.02 * u * (1 + 0.5 * wave(t) - u)

    def inside(t, u):
        return 0.01 * 6.4**2 * np.diff(np.r_[0, u, 0], 2) + 0.02 * u * (1 + 0.5 * wave(t) - u)

    grid = Grid(65, (0, 10), boundary=Dirichlet(0.0))
    problem = Problem.on_grid(grid, rhs, lambda x: 0.3 * np.sin(np.pi * x / 10), SPAN)
    u = periodic(problem, **options).u[0, 1:-1]
    # Only one periodic state is positive, and it attracts by 1% a period or more.
    assert u.min() > 0.1 and abs(after(inside, u) - u).max() < 0.1 * TOL


def test_nor_does_one_that_spreads():
    check_fisher()


def test_saturated_elimination_from_far_above():
    solution = periodic(Problem(saturated, [50.0], SPAN))
    assert abs(solution.u[0] - after(saturated, [0.01], 6)) < 3 * TOL


def test_the_search_skips_no_reset():
    def rhs(t, u):
        return 1.6 + wave(t) - u

    def fire(t, u):
        return u[0] - 1

    def level(t, since):
        def forced(s):
            return 1.6 + (wave(s) - W * np.cos(W * s)) / (1 + W * W)

        return forced(t) - forced(since) * np.exp(since - t)

    fire.direction, fire.reset = 1, lambda t, u: 0 * u
    solution = periodic(Problem(rhs, [0.0], SPAN, events=fire))
    last, t = 0.0, np.linspace(0, 2, 401)
    for _ in range(100):
        k = (level(last + t, last) > 1).argmax()
        last = optimize.brentq(lambda s, a: level(s, a) - 1, *last + t[k - 1 : k + 1], args=last)
    assert abs(solution.u[0, 0] - level(np.ceil(last), last)) < 10 * TOL


# Sources and conserved quantities


def test_a_source_within_the_tolerance_leads_to_its_sink():
    def rhs(t, u):
        return -1e-4 + 0.3 * wave(t) + np.maximum(1 - u, 0)

    solution = periodic(Problem(rhs, [5.0], SPAN), tol=1e-3)
    assert abs(solution.u[0, 0] - between(rhs, 0.9, 1.1, max_step=0.01)) < 3e-3
    assert not solution.stats["notes"]


def stiff_leak(t, u, patch):
    return patch.diffusion(u, 1e7) + wave(t) - 1e-3 * (u - 3)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (Problem(lambda t, u: 1e-9 + wave(t) + 0 * u, [1.0], SPAN), r"source, which moves u\[0\]"),
        (Problem(lambda t, u: [wave(t) - u[0], u[0] ** 2], [1.0, 0], SPAN), r"u\[1\] .* 0.0124"),
        (Problem(lambda t, u: np.exp(-u) * (1 + wave(t)), [1.0], SPAN), "may be none.*creep"),
        (Problem.on_grid(Grid(513, boundary=Neumann()), stiff_leak, 1.0, SPAN), "so stiff"),
    ],
    ids=["faint source", "meter", "creeping", "stiff leak"],
)
def test_a_refusal_names_its_cause(problem, words):
    with pytest.raises(BraidError, match=words) as caught:
        periodic(problem, tol=1e-5)
    assert caught.value.solution.stats["periods"] < 150


def test_a_kink_is_no_instability():
    def rhs(t, u):
        return [u[1] - u[0] + 3 * wave(t), u[0] - u[1] - 0.1 * np.maximum(u[1] - 10, 0)]

    solution = periodic(Problem(rhs, [20.0, 20.0], SPAN))
    assert not any("unstable" in note for note in solution.stats["notes"])
    assert abs(after(rhs, solution.u[0], max_step=0.01) - solution.u[0]).max() < TOL


def check_a_capacity(points, **options):
    def rhs(t, u, patch):
        return patch.diffusion(u, 0.1) / (1 + patch.x[0]) + wave(t) * patch.x[0]

    grid = Grid(points, boundary=Neumann())
    solution = periodic(Problem.on_grid(grid, rhs, lambda x: x, SPAN), **options)
    x = grid.x[0]
    # The mean over a period is level, and holds the guess's heat and the mean of what is added.
    level = (1 + 1 / W) * integrate.trapezoid((1 + x) * x, x) / 1.5
    assert abs(solution.u[:-1].mean(axis=0) - level).max() < 10 * TOL


@pytest.mark.parametrize("compile", ["auto", "off"])
def test_heat_is_kept_where_a_capacity_divides_the_diffusion(compile):
    check_a_capacity(513, compile=compile)


@on_ranks(2)
def test_on_space_and_time_ranks():
    for options in ({}, {"space_ranks": 2}):
        check_a_flash(**options)
        check_a_wall(lambda t: np.where(t % 1 < 0.5, 1.0, 0), [(1, 0), (0, 0)], **options)
        check_fisher(**options)
        check_a_capacity(33, **options)
