"""Periodic states against exact ones, matrix exponentials and SciPy. Every period is 1."""

import os
import signal

import h5py
import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import on_ranks, world
from scipy import integrate, linalg, optimize

import braidpde
from braidpde import BraidError, Dirichlet, Flux, Grid, Neumann, Problem, Scalar

W = 2 * np.pi
TOL = 1e-7
SPAN = 0, 1


def periodic(problem, **options):
    return braidpde.solve(problem, periodic=True, **options)


def said(solution, words):
    return any(words in note for note in solution.stats["notes"])


def response(a, steady, wave, t):
    """Return the periodic solution of u' = a u + steady + wave cos(W t)."""
    z = linalg.solve(1j * W * np.eye(len(a)) - a, wave)
    return linalg.solve(-a, steady) + (np.exp(1j * W * t)[:, None] * z).real


def lag(rate=0.01, guess=0.0, **more):
    return Problem(lambda t, u: rate * (1 - u) + np.cos(W * t), [guess], SPAN, **more)


def of_lag(t, rate=0.01):
    return response(np.array([[-rate]]), [rate], [1.0], t)


def oscillator(ratio, damping=0.0, cubic=0.0):
    def rhs(t, u):
        return [u[1], np.cos(W * t) - damping * u[1] - (ratio * W) ** 2 * u[0] - cubic * u[0] ** 3]

    return rhs


def by_scipy(rhs, near, method="DOP853"):
    """Return the periodic state near a guess, by shooting."""

    def miss(u):
        return integrate.solve_ivp(rhs, SPAN, u, method, rtol=1e-12, atol=1e-13).y[:, -1] - u

    found = optimize.root(miss, 1.001 * np.array(near), options={"eps": 1e-10, "xtol": 1e-11})
    assert abs(found.fun).max() < 1e-10
    return found.x


def rod(shape=(65,), d=1e-3, sides=None, **more):
    def rhs(t, u, patch):
        return d * patch.laplacian(u) + (0.01 + np.cos(W * t)) * patch.x[0]

    return Problem.on_grid(Grid(shape, boundary=sides or Dirichlet(0.0)), rhs, 0.0, SPAN, **more)


def error_of_rod(solution, d=1e-3):
    n, *others = solution.u.shape[1:]
    a = d * (n - 1) ** 2 * (np.eye(n - 2, k=1) + np.eye(n - 2, k=-1) - 2 * np.eye(n - 2))
    x = np.linspace(0, 1, n)[1:-1]
    exact = response(a, 0.01 * x, x, solution.t).reshape(-1, n - 2, *[1] * len(others))
    return abs(solution.u[:, 1:-1] - exact).max() / TOL


def total(u):
    return integrate.trapezoid(u, dx=1 / (u.shape[-1] - 1))


def work_of(problem):
    found = periodic(problem)
    return found, found.stats["function_calls"] / braidpde.solve(problem).stats["function_calls"]


# The state, and its cost


@pytest.mark.parametrize("rate", [50, 1e-2, 1e-4])
@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_the_error_is_that_of_the_state_and_not_of_the_residual(rate, tol):
    near = of_lag(np.zeros(1), rate).item() + 300 * tol  # which a period hardly moves
    for guess in (0.0, near):
        solution = periodic(lag(rate, guess), tol=tol)
        assert abs(solution.u - of_lag(solution.t, rate)).max() < 3 * tol


@pytest.mark.parametrize("method", ["bs3", "dopri5", "sdirk2", "esdirk4", "radau5"])
def test_every_method_finds_it(method):
    solution = periodic(lag(1e-4), method=method, tol=1e-6, verify=True)
    assert abs(solution.u - of_lag(solution.t, 1e-4)).max() < 1e-5
    assert solution.stats["method"] == method and solution.stats["verify_distance"] < 1e-6


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 8), st.booleans())
def test_linear_systems_with_modes_that_nearly_fit_the_period(seed, pairs, is_near):
    random, n = np.random.default_rng(seed), 2 * pairs
    decays = 10 ** random.uniform(-4, 1, pairs)
    turns = random.choice([0, 3, 2 * W], pairs) + decays * random.normal(size=pairs)
    basis = np.eye(n) + 0.3 * random.normal(size=(n, n)) / n**0.5
    blocks = ([[-d, w], [-w, -d]] for d, w in zip(decays, turns, strict=True))
    a = basis @ linalg.block_diag(*blocks) @ linalg.inv(basis)
    steady, wave = 1e-3 * random.normal(size=n), random.normal(size=n)
    slowest = linalg.svd(np.eye(n) - linalg.expm(a))[2][-1]
    guess = is_near * (response(a, steady, wave, np.zeros(1))[0] + 1e3 * TOL * slowest)
    solution = periodic(Problem(lambda t, u: a @ u + steady + wave * np.cos(W * t), guess, SPAN))
    assert truth.rms(solution.u - response(a, steady, wave, solution.t)) < 10 * TOL


def test_duffings_oscillator():
    rhs = oscillator(1.02, 0.02, 5.0)
    solution, work = work_of(Problem(rhs, [0.0, 0.0], SPAN))
    assert work < 30 and abs(solution.u[0] - by_scipy(rhs, [0.4, 0.15])).max() < 10 * TOL


def test_a_rectifier():
    def current(v):
        return 1e-9 * (np.exp(v / 0.026) - 1)

    def rhs(t, u):
        diode = current(u[0] - u[1])
        return [(5 * np.sin(W * t) - u[0]) / 10 - diode, diode - u[1] / 1000]

    def reduced(t, v):
        drive = 5 * np.sin(W * t) - v[0]
        drop = optimize.brentq(lambda x: (drive - x) / 10 - current(x), -20, 1, xtol=1e-14)
        return (current(drop) - v / 1000) / 1.5

    solution, work = work_of(Problem(rhs, [0.0, 0.0], SPAN, mass=np.diag([0.0, 1.5])))
    assert work < 30 and abs(solution.u[0, 1] - by_scipy(reduced, [4.1])) < 10 * TOL


@pytest.mark.parametrize("shape", [(257,), (65, 17)])
def test_diffusion_with_tens_of_slow_modes(shape):
    solution, work = work_of(rod(shape, sides=[Dirichlet(0.0), Neumann()][: len(shape)]))
    assert work < 30 and error_of_rod(solution) < 10


def test_nonlinear_reaction_and_diffusion():
    def exact(t, x):
        return 1 + x * (1 - x) * (2 + np.sin(W * t))  # whose second differences are exact

    def rhs(t, u, patch):
        x = patch.x[0]
        source = W * x * (1 - x) * np.cos(W * t) + 1e-3 * (2 + np.sin(W * t))
        return 5e-4 * patch.laplacian(u) + 1e-3 * (exact(t, x) ** 3 - u**3) + source

    solution, work = work_of(Problem.on_grid(Grid(129, boundary=Dirichlet(1.0)), rhs, 1.0, SPAN))
    assert work < 30
    assert abs(solution.u - exact(solution.t[:, None], np.linspace(0, 1, 129))).max() < 10 * TOL


@pytest.mark.parametrize("method", ["auto", "esdirk4"])
def test_a_string_whose_fast_modes_the_steps_hardly_see(method):
    def rhs(t, u, patch):
        return [u[1], 0.7 * patch.laplacian(u[0]) - 0.02 * u[1] + np.cos(W * t) * patch.x[0]]

    grid, n = Grid(33, fields=2, boundary=Dirichlet(0.0)), 31
    solution = periodic(Problem.on_grid(grid, rhs, 0.0, SPAN), method=method, tol=1e-5)
    stiffness = 0.7 * 32**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    a = np.block([[0 * stiffness, np.eye(n)], [stiffness, -0.02 * np.eye(n)]])
    exact = response(a, np.zeros(2 * n), np.r_[np.zeros(n), np.arange(1, 32) / 32], solution.t)
    assert truth.rms(solution.u[:, :, 1:-1].reshape(exact.shape) - exact) < 1e-4


@pytest.mark.parametrize(
    ("rhs", "guess", "near"),
    [
        (lambda t, u: -0.01 * np.arctan(u - 3) + 0.1 * np.cos(W * t), [50.0], [3.0]),
        (lambda t, u: 0.01 * (u - u**3 + 1) + 0.1 * np.cos(W * t), [-2.0], [1.3]),
        (lambda t, u: u * (0.01 * (1 - u) + np.cos(W * t)), [0.01], [1.0]),
        (lambda t, u: u * (0.01 * (1 - u) + np.cos(W * t)), [0.1], [1.0]),
        (lambda t, u: 0.1 + np.cos(W * t) - 0.01 * np.maximum(u - 100, 0), [0.0], [110.0]),
        (oscillator(1.02, 0.02, 5.0), [30.0, 0.0], [0.4, 0.15]),
    ],
    ids=[
        "flat",
        "local minimum",
        "near an unstable state",
        "drawn to it",
        "overflow",
        "wild swing",
    ],
)
def test_a_poor_guess(rhs, guess, near):
    solution = periodic(Problem(rhs, guess, SPAN))
    assert abs(solution.u[0] - by_scipy(rhs, near)).max() < 10 * TOL
    assert not solution.stats["notes"]


# None, or many


def exchange(source):
    return Problem(lambda t, u: [u[1] - u[0] + np.cos(W * t) + source, u[0] - u[1]], [1, 0], SPAN)


def van_der_pol(period):
    return Problem(lambda t, u: [u[1], (1 - u[0] ** 2) * u[1] - u[0]], [2.0, 0.0], (0, period))


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (exchange(1e-4), "no periodic state.*net source"),
        (rod(sides=Neumann()), "no periodic state.*net source"),
        (Problem(oscillator(1), [0.0, 0.0], SPAN), "no periodic state.*resonance"),
        (Problem(oscillator(2), [0.0, 0.0], SPAN), "no unique.*undamped mode"),
        (van_der_pol(6.6632868593231), "no unique.*do not depend on t"),
        (van_der_pol(6.0), "no unique.*do not depend on t"),
        (Problem(lambda t, u: 0.01 * (1 + u * u) + np.cos(W * t), [0.0], SPAN), "be none.*blows"),
        (Problem(lambda t, u: 10 * (1 + u * u), [0.0], SPAN), "from the guess fails.*blows"),
        (rod(sides=Neumann(), mass=lambda t, u, patch: 1 + u * u), "the mass varies"),
        (
            Problem(lambda t, u: np.cross([np.cos(W * t), 1, u[0]], u), [1.0, 0, 0], SPAN),
            "no unique",
        ),
    ],
)
def test_it_says_when_there_is_none_or_no_unique_one(problem, words):
    shown = []
    with pytest.raises(BraidError, match=words) as caught:
        periodic(problem, monitor=lambda t, u: shown.append(t))
    assert caught.value.solution.stats["status"] == "failed" and not shown


def test_a_tolerance_below_the_amplified_round_off_is_not_claimed():
    with pytest.raises(BraidError, match="amplifies round-off"):
        periodic(lag(1e-5), tol=1e-11)


def test_notes_on_unstable_and_steady_states_and_on_a_sawtooth():
    unstable = periodic(lag(-0.01))
    assert said(unstable, "grows by 1% in each") and not periodic(lag()).stats["notes"]
    assert abs(unstable.u - of_lag(unstable.t, -0.01)).max() < 10 * TOL
    steady = periodic(Problem(lambda t, u: 0.01 * (1 - u**3), [3.0], SPAN))
    assert said(steady, "steady one") and abs(steady.u - 1).max() < 10 * TOL
    saw = periodic(Problem(lambda t, u: t - 0.01 * u, [0.0], SPAN))
    assert said(saw, "sawtooth") and abs(saw.u[0, 0] - 100 / -np.expm1(-0.01) + 1e4) < 10 * TOL


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (lag(), {"until_steady": True}, "--until-steady cannot go with --periodic"),
        (lag(), {"adjoint": True}, "derivative of a periodic state"),
        (
            Problem(lambda t, u, k: -k * u, [1.0], SPAN, parameters={"k": 1.0}),
            {"sensitivities": ["k"]},
            "derivative of a periodic state",
        ),
    ],
)
def test_bad_input(problem, options, words):
    with pytest.raises(ValueError, match=words):
        periodic(problem, **options)


# Conserved quantities


def test_an_invariant_of_kinetics_with_a_mass_matrix():
    mass = np.array([[2.0, 0.5], [0.0, 1.0]])

    def rhs(t, u):
        return np.array([-1, 2]) * (0.01 * (1 + np.sin(W * t)) * u[0] ** 2 - 0.01 * u[1])

    solution = periodic(Problem(rhs, [1.0, 0.0], SPAN, mass=mass))
    assert said(solution, "conserve a quantity")
    assert abs(solution.u @ mass.T @ [2, 1] - 4).max() < 1e-12

    def reduced(t, v):
        return linalg.solve(mass, rhs(t, [v[0], 2 - 2 * v[0]]))[:1]

    assert abs(solution.u[0, 0] - by_scipy(reduced, [0.7])) < 10 * TOL


def closed_rod(n=65):
    def rate(t, u, patch, bath):
        return -patch.integral(0.01 * (bath - u), side="x+")

    def rhs(t, u, patch):
        return patch.diffusion(u, 0.01) + np.cos(W * t) * patch.x[0]

    grid = Grid(n, boundary=(Neumann(), Flux(lambda t, u, x, bath: 0.01 * (bath - u))))
    return Problem.on_grid(grid, rhs, 0.0, SPAN, scalars={"bath": Scalar(1.0, rate, mass=2)})


def check_closed_rod(solution):
    bath = solution.scalars["bath"]
    assert said(solution, "conserve a quantity")
    assert abs(total(solution.u[0]) + 2 * bath[0] - 2) < TOL
    # The equations are linear, so the mean over a period is their steady state.
    assert (
        abs(solution.u[:-1].mean(axis=0) - 2 / 3).max() + abs(bath[:-1].mean() - 2 / 3) < 10 * TOL
    )


def test_mass_that_is_shared_with_a_scalar():
    check_closed_rod(periodic(closed_rod()))


def test_sites_that_do_not_move_are_conserved_at_each_point():
    def rhs(t, u, patch):
        rate = 0.01 * u[0] * u[1] - 0.02 * u[2]
        return [1e-3 * patch.laplacian(u[0]) - rate + np.cos(W * t), -rate, rate]

    grid = Grid(201, fields=3, boundary=Neumann())
    solution = periodic(Problem.on_grid(grid, rhs, [1.0, lambda x: 1 + x, 0.0], SPAN))
    u = solution.u[0]
    assert said(solution, "conserve 2 quantities") and abs(solution.u[-1] - u).max() < TOL
    assert abs(u[1] + u[2] - 1 - grid.x[0]).max() + abs(total(u[0] + u[2]) - 1) < TOL


def test_mass_within_a_shape():
    grid = Grid((25, 25), inside=lambda x, y: 0.45 - np.hypot(x - 0.5, y - 0.5), wall=Flux(0.0))

    def rhs(t, u, patch):
        return patch.diffusion(u, 1e-3) + np.cos(W * t) * patch.x[0]

    solution = periodic(Problem.on_grid(grid, rhs, lambda x, y: 2 + (x - 0.5), SPAN))
    assert said(solution, "conserve") and np.isnan(solution.u[0, 0, 0])
    assert np.nanmax(abs(solution.u[:-1].mean(axis=0) - 2)) < 10 * TOL


@pytest.mark.parametrize("points", [41, 2001])
def test_a_slow_leak_or_a_brief_one_is_no_invariant(points):
    def rhs(t, u, patch):
        is_open = (t > 0.5) & (t < 0.51)
        leak = np.where(is_open, 1e-2, 0.0) if points == 41 else 1e-4
        return patch.laplacian(u) + leak * (1 + np.sin(W * t) - u) + W * np.cos(W * t)

    problem = Problem.on_grid(Grid(points, boundary=Neumann()), rhs, 1.0005, SPAN)
    solution = periodic(problem, breakpoints=[0.5, 0.51])
    assert abs(solution.u - 1 - np.sin(W * solution.t)[:, None]).max() < 10 * TOL
    assert not said(solution, "conserve")


# With everything else


def test_the_solution_is_an_ordinary_one_and_counts_all_work(tmp_path):
    calls, shown = [], []

    def rhs(t, u, rate):
        calls.append(t)
        return rate * (1 - u) + np.cos(W * t)

    problem = Problem(rhs, [0.0], (0, 7), parameters={"rate": 1.0})
    solution = periodic(
        problem, parameters={"rate": 0.01}, t_end=2, compile="off", dense_output=True,
        monitor=lambda t, u: shown.append(t), output=tmp_path / "u.h5",
    )  # fmt: skip
    assert shown == solution.t.tolist() and solution.t[-1] == 2
    assert abs(solution(0.123) - of_lag(np.array([0.123]))).max() < 10 * TOL
    assert 0.97 * len(calls) < solution.stats["function_calls"] <= len(calls)
    assert 3 < solution.stats["periods"] < 10 and braidpde.solve(lag()).stats["periods"] is None


def test_given_steps_have_their_own_periodic_state_whose_error_is_estimated():
    solution = periodic(lag(), method="beuler", steps=20, estimate_error=True)
    t = np.arange(1, 21) / 20
    weights = (1 + 0.01 / 20) ** -np.arange(20.0, 0, -1)
    start = weights @ (0.01 + np.cos(W * t)) / 20 / (1 - weights[0])
    assert abs(solution.u[0, 0] - start) < TOL
    assert abs(solution.error - (solution.u - of_lag(solution.t))).max() < 1e-5
    assert solution.stats["error_trusted"]


def test_accuracy_is_that_of_the_periodic_state_of_the_pde():
    grid = Grid(17, boundary=Dirichlet(0.0))

    def rhs(t, u, patch):
        return 1e-3 * patch.laplacian(u) + (0.01 + np.cos(W * t)) * np.sin(np.pi * patch.x[0])

    solution = periodic(Problem.on_grid(grid, rhs, 0.0, SPAN), accuracy=1e-5, save_at=[0, 0.3])
    mode = response(np.array([[-1e-3 * np.pi**2]]), [0.01], [1.0], solution.t)
    exact = mode * np.sin(np.pi * grid.x[0])
    assert truth.rms(solution.u - exact) < 1e-5
    plain = periodic(Problem.on_grid(grid, rhs, 0.0, SPAN), estimate_error=True, save_at=[0, 0.3])
    assert truth.rms(plain.error - (plain.u - exact)) < 0.1 * truth.rms(plain.u - exact)


def test_a_complex_problem_and_a_square_wave():
    a = -0.01 + 3j
    solution = periodic(Problem(lambda t, u: a * u + np.exp(1j * W * t), [0j], SPAN))
    assert abs(solution.u[:, 0] - np.exp(1j * W * solution.t) / (1j * W - a)).max() < 10 * TOL
    problem = Problem(lambda t, u: 0.01 * (np.where(t < 0.5, 1, 0) - u), [0.0], SPAN)
    assert abs(periodic(problem, breakpoints=[0.5]).u[0, 0] - 1 / (1 + np.exp(0.005))) < 10 * TOL


def test_a_floating_field_keeps_its_mean():
    def rhs(t, u, patch):
        mode = np.cos(W * t) * np.cos(np.pi * patch.x[0])
        return [0.01 * patch.laplacian(u[1]) + mode, patch.laplacian(u[1]) + u[0]]

    grid = Grid(33, fields=2, boundary=Neumann())
    initial = [lambda x: np.cos(np.pi * x), 3.0]
    solution = periodic(Problem.on_grid(grid, rhs, initial, SPAN, mass=[1, 0]))
    exact = response(np.array([[-0.01]]), [0.0], [1.0], solution.t) * np.cos(np.pi * grid.x[0])
    assert abs(solution.u[:, 0] - exact).max() < 10 * TOL
    assert abs(total(solution.u[:, 1]) - 3).max() < TOL


def test_resets_shape_the_state_and_a_terminal_event_is_no_period():
    def dose(t, u):
        return t - 0.5

    def high(t, u):
        return u[0] - 1.1

    dose.reset = lambda t, u: u + 1
    solution = periodic(Problem(lambda t, u: -0.01 * u, [0.0], SPAN, events=dose))
    assert abs(solution.u[0, 0] + np.exp(-0.005) / np.expm1(-0.01)) < 10 * TOL
    dose.reset = lambda t, u: u / 2  # which undoes what the equation alone conserves
    assert abs(periodic(Problem(lambda t, u: 1 + 0 * u, [0.0], SPAN, events=dose)).u[0] - 1.5) < TOL
    assert periodic(lag(events=high)).stats["events"] == [2]
    high.terminal = True
    assert periodic(lag(1.0e2, guess=5.0, events=high)).stats["events"] == [0]
    with pytest.raises(BraidError, match="terminal event ends the periodic solution"):
        periodic(lag(events=high))


def test_a_stepper_of_the_users():
    n = 20
    a = 0.4 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    b = np.linspace(0, 1, n)

    def step(t0, t1, u):
        def f(t, v):
            return a @ v + b * (0.01 + np.cos(W * t))

        h, k1 = t1 - t0, f(t0, u)
        k2 = f(t0 + h / 2, u + h / 2 * k1)
        k3 = f(t0 + h / 2, u + h / 2 * k2)
        return u + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(t1, u + h * k3))

    solution = periodic(Problem.from_stepper(lambda comm: step, np.zeros(n), SPAN, order=4))
    assert abs(solution.u - response(a, 0.01 * b, b, solution.t)).max() < 10 * TOL


def test_a_ts_in_implicit_form():
    def make_ts(comm):
        from petsc4py import PETSc

        def residual(ts, t, u, rate, f):
            f.array[:] = rate.array_r - 0.01 * (1 - u.array_r) - np.cos(W * t)

        ts, u = PETSc.TS().create(comm), PETSc.Vec().createSeq(1, comm=comm)
        ts.setIFunction(residual, u.duplicate())
        return ts, u

    solution = periodic(Problem.from_ts(make_ts, SPAN))
    assert abs(solution.u - of_lag(solution.t)).max() < 10 * TOL


def signalled_rod(after):
    """Return a rod that sends its own process a signal, in the call after so many."""
    calls = []

    def rhs(t, u, patch):
        calls.append(t)
        if len(calls) == after:
            os.kill(os.getpid(), signal.SIGUSR1)
        return 1e-3 * patch.laplacian(u) + (0.01 + np.cos(W * t)) * patch.x[0]

    return Problem.on_grid(Grid(33, boundary=Dirichlet(0.0)), rhs, 0.0, SPAN), calls


def check_a_signal_in_the_search(path):
    options = {"compile": "off", "checkpoint": path}
    problem, calls = signalled_rod(0)
    periodic(problem, **options)
    after = 2 * len(calls) // 3 * (world().rank == 0)
    with pytest.raises(BraidError, match=r"stopped by SIGUSR1.*--resume") as caught:
        periodic(signalled_rod(after)[0], **options)
    assert caught.value.solution.stats["t_reached"] == 0
    with h5py.File(path) as file:
        iterate = file["front"][0]
    world().barrier()
    rest = periodic(problem, resume=path, **options)
    assert error_of_rod(rest) < 10 and abs(iterate - rest.u[0]).max() < 1e-3 * rest.u[0].max()


def test_a_signal_in_the_search_keeps_its_progress(tmp_path):
    check_a_signal_in_the_search(tmp_path / "state.h5")


def test_a_checkpoint_from_the_last_period_needs_no_search(tmp_path):
    options = {"checkpoint": tmp_path / "state.h5", "max_step": 0.002, "compile": "off"}

    def stop(t, u):
        if t == 0.5:
            os.kill(os.getpid(), signal.SIGUSR1)

    with pytest.raises(BraidError, match="stopped by") as caught:
        periodic(exchange(0.0), monitor=stop, **options)
    first = caught.value.solution.stats
    rest = periodic(exchange(0.0), resume=options["checkpoint"], **options)
    assert 0 < first["t_reached"] < 1 and said(rest, "conserve")
    assert rest.stats["function_calls"] < first["function_calls"] / 4
    difference = response(np.array([[-2.0]]), [0.0], [1.0], rest.t)[:, 0]
    assert abs(rest.u[:, 0] - rest.u[:, 1] - difference).max() < 10 * TOL
    with pytest.raises(ValueError, match="its --periodic is True"):
        braidpde.solve(exchange(0.0), resume=options["checkpoint"], **options)


@on_ranks(2, 4)
def test_on_space_time_and_stage_ranks():
    for options in (
        {"space_ranks": 2},
        {"method": "sdirk2", "always_cycle": True, "tol": 1e-8},
        {"stage_ranks": 2, "compile": "off"},
        {"steps": 64, "method": "radau"},
    ):
        assert error_of_rod(periodic(rod(), **options)) < 10, options
    check_closed_rod(periodic(closed_rod(), space_ranks=2))
    for options in ({}, {"space_ranks": 2}):
        with pytest.raises(BraidError, match="net source"):
            periodic(rod(sides=Neumann()), **options)
    check_a_signal_in_the_search("state.h5")
