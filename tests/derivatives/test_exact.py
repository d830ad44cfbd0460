"""Sensitivities and gradients against formulas, matrix exponentials and SciPy."""

import math

import numpy as np
import pytest
from differentiable import MODELS, rms, weights_for
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet

from braidpde import Dirichlet, Grid, Neumann, Problem, Scalar, solve


def assert_both(problem, exact, tol=1e-8, initial=None, **options):
    """`exact(t)` maps names to du/dp, and `initial(t, w)` is the gradient by the initial value."""
    solution = solve(problem, sensitivities=problem.parameters, adjoint=True, tol=tol, **options)
    truth = exact(solution.t)
    w = weights_for(solution)
    gradient = solution.gradient(w)
    for name, derivative in truth.items():
        assert rms(solution.sensitivities[name] - derivative) < 10 * tol, name
        assert abs(gradient[name] - np.tensordot(w, derivative, w.ndim)).max() < 10 * tol, name
    if initial is not None:
        assert abs(gradient["initial"] - initial(solution.t, w)).sum() < 10 * tol


def laplacian(n):
    """With rows of zeros on both walls."""
    matrix = (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)) * (n - 1) ** 2
    matrix[[0, -1]] = 0
    return matrix


def back_through(matrix):
    return lambda t, w: sum(expm(each * matrix).T @ v for each, v in zip(t, w, strict=True))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tol": 1e-4},
        {"tol": 1e-11},
        {"method": "dopri5"},
        {"method": "sdirk2", "tol": 1e-6},
        {"method": "esdirk4", "steps": 7},
        {"compile": "off"},
        {"rtol": 1e-9, "norm": "max", "breakpoints": [0.3]},
        {"petsc_options": "-pc_type ilu"},
    ],
    ids=str,
)
def test_a_mode_of_the_heat_equation(options):
    n = 17
    rate = -4 * (n - 1) ** 2 * np.sin(np.pi / (2 * n - 2)) ** 2
    problem = Problem.on_grid(
        Grid(n, boundary=Dirichlet(0)),
        lambda t, u, patch, d, a: patch.diffusion(u, d) + a * np.sin(np.pi * patch.x[0]),
        lambda x, b: b * np.sin(np.pi * x),
        (0, 1),
        parameters={"d": 0.1, "a": 0.0, "b": 2.0},
    )

    def exact(t):
        decay, mode = np.exp(0.1 * rate * t)[:, None], np.sin(np.pi * np.linspace(0, 1, n))
        by_d = 2 * rate * t[:, None] * decay
        return {"d": by_d * mode, "a": (decay - 1) / (0.1 * rate) * mode, "b": decay * mode}

    def initial(t, w):
        return np.pad(back_through(0.1 * laplacian(n))(t, w)[1:-1], 1)

    assert_both(problem, exact, initial=initial, **options)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans(), st.booleans())
def test_a_linear_system_by_every_entry_of_its_matrix(seed, n, is_stiff, batched):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(n, n)) - np.diag(10.0 ** (3 * is_stiff * random.random(n)))
    u0 = random.normal(size=n)
    problem = Problem(lambda t, y, a: a @ y, u0, (0, 1), parameters={"a": matrix}, batched=batched)

    def exact(t):
        units = np.eye(n * n).reshape(-1, n, n)
        by_entry = [[expm_frechet(x * matrix, x * e)[1] @ u0 for e in units] for x in t]
        return {"a": np.swapaxes(by_entry, 1, 2).reshape(-1, n, n, n)}

    assert_both(problem, exact, initial=back_through(matrix), save_at=[0, 0.003, 0.4, 1])


def test_a_constraint_is_differentiated_from_the_start_and_across_a_jump():
    """y' = -z, and z = k y + q (t > 1)."""
    problem = Problem(
        lambda t, y, k, q: [-y[1], k * y[0] + q * (t > 1) - y[1]],
        [1, 0], (0, 2), mass=[1, 0], parameters={"k": 2.0, "q": 0.0},
    )  # fmt: skip

    def exact(t):
        y, late = np.exp(-2 * t), np.exp(-2 * (t - 1))
        by_q = np.column_stack([(late - 1) / 2, late]) * (t > 1)[:, None]
        return {"k": np.column_stack([-t * y, (1 - 2 * t) * y]), "q": by_q}

    def initial(t, w):
        return np.array([np.exp(-2 * t) @ (w[:, 0] + 2 * w[:, 1]), 0])

    assert_both(problem, exact, initial=initial, breakpoints=[1])
    assert_both(problem, exact, initial=initial, save_at=[0, 0.9, 1.01, 2])


@pytest.mark.parametrize("compile", ["auto", "off"])
def test_a_kink_and_a_jump_in_time_that_the_solution_does_not_feel(compile):
    problem = Problem(
        lambda t, y, limit, late: 1 - 3 * np.maximum(y - limit, 0) + late * (t > 1.2345),
        [0], (0, 2), parameters={"limit": 0.41, "late": 0.0},
    )  # fmt: skip

    def exact(t):
        rises = (-np.expm1(-3 * np.maximum(t - since, 0))[:, None] for since in (0.41, 1.2345))
        return {"limit": next(rises), "late": next(rises) / 3}

    assert_both(problem, exact, compile=compile)


@pytest.mark.parametrize("compile", ["auto", "off"])
@pytest.mark.parametrize("value", [0.0, 1e-14])
def test_a_parameter_with_no_scale_drives_what_the_steps_never_saw(value, compile):
    problem = Problem(
        lambda t, y, a: np.sinh(a) * np.cos(60 * t) + 0 * y, [1], (0, 2), parameters={"a": value}
    )
    assert_both(problem, lambda t: {"a": np.sin(60 * t)[:, None] / 60}, compile=compile)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_differences_find_the_scale_of_a_parameter_that_is_zero(unit):
    problem = Problem(lambda t, y, a: -y * np.exp(a / unit), [1], (0, 1), parameters={"a": 0})
    solution = solve(problem, sensitivities="a", compile="off", tol=1e-9)
    t = solution.t
    assert abs(unit * solution.sensitivities["a"][:, 0] + t * np.exp(-t)).max() < 1e-8


@pytest.mark.parametrize("value", [1e-17, 1e-13, 1e-9])
def test_an_ordinary_parameter_that_is_nearly_zero(value):
    """At rest the terms cancel, and nothing shows how large their round-off is."""
    problem = Problem(lambda t, y, a: 1 - np.exp(a) * y, [1], (0, 1), parameters={"a": value})
    assert_both(problem, lambda t: {"a": np.expm1(-t)[:, None]}, compile="off")


def test_a_field_whose_entries_range_down_to_nearly_zero():
    bump = np.exp(-100 * np.linspace(-1, 1, 81) ** 2)
    problem = Problem.on_grid(
        Grid(81, boundary=Neumann()), lambda t, u, patch: patch.laplacian(u),
        lambda x, k: 300 + k + np.log(k), (0, 0.01), parameters={"k": bump + 1e-9},
    )  # fmt: skip
    gradient = solve(problem, adjoint=True, save_at=[0.01]).gradient(1.0)
    assert gradient["k"] == pytest.approx(gradient["initial"] * (1 + 1 / (bump + 1e-9)), rel=1e-7)


@pytest.mark.parametrize(("count", "tol"), [(6, 1e-5), (6, 1e-7), (11, 1e-7)])
def test_a_table_of_the_state(count, tol):
    x = np.linspace(0, 1, count)
    y = 1 + np.sin(20 * x) / 2
    slopes = np.diff(y) / np.diff(x)
    arrivals = np.append(0, np.cumsum(np.log(y[1:] / y[:-1]) / slopes))

    def exact(t):
        i = arrivals.searchsorted(0.8 * t, "right") - 1
        return {"k": (t * y[i] * np.exp(slopes[i] * (0.8 * t - arrivals[i])))[:, None]}

    problem = Problem(lambda t, u, k: k * np.interp(u, x, y), [0], (0, 1), parameters={"k": 0.8})
    assert_both(problem, exact, tol)


@pytest.mark.parametrize(
    ("control", "values", "exact"),
    [
        (
            lambda t, v: np.interp(t, np.linspace(0, 1, 11), v),
            np.zeros(11),
            np.r_[0.5, [1] * 9, 0.5] / 10,
        ),
        (lambda t, v: v[min(int(8 * t), 7)], np.ones(8), np.full(8, 1 / 8)),
    ],
)
def test_a_control_whose_corners_nobody_announces(control, values, exact):
    problem = Problem(lambda t, u, v: control(t, v) + 0 * u, [0], (0, 1), parameters={"v": values})
    assert_both(problem, lambda t: {"v": exact[None, None]}, 1e-7, save_at=[1])


def test_at_the_edge_of_the_domain_one_side_serves():
    problem = Problem(
        lambda t, u: -u, lambda f: [np.sqrt(1 - f) ** 5 + f], (0, 1), parameters={"f": 1}
    )
    assert_both(problem, lambda t: {"f": np.exp(-t)[:, None]})
    filling = Problem(lambda t, u, k: [1 - k * math.sqrt(u[0])], [0], (0, 1), parameters={"k": 1})
    root = solve(filling, save_at=[1], tol=1e-11).u.item() ** 0.5
    # With the root r, t = -2 r / k - 2 log(1 - k r) / k^2.
    exact = (1 - root) * (2 * root + 4 * np.log(1 - root) + 2 * root / (1 - root))
    assert_both(filling, lambda t: {"k": np.array([[-exact]])}, 1e-7, save_at=[1])


def test_a_parameter_that_turns_the_null_space_of_the_mass():
    """u + m v keeps the guess's value at the start, and u = v."""
    problem = Problem(
        lambda t, y: [-y[0], y[0] - 2 * y[1]], [1, 0], (0, 1), mass=lambda m: [[1, m], [1, m]],
        parameters={"m": 0.5},
    )  # fmt: skip
    assert_both(
        problem, lambda t: {"m": np.outer(np.exp(-t / 1.5) * (t / 1.5 - 1) / 1.5**2, [1, 1])}
    )


def test_differences_follow_a_relative_tolerance_down():
    problem = Problem(
        lambda t, u, r: [-r * u[0] * math.log(u[0])], [1e-9], (0, 4), parameters={"r": 1}
    )
    solution = solve(problem, sensitivities="r", tol=0, rtol=1e-7)
    logarithm = np.log(1e-9) * np.exp(-solution.t)
    ratios = solution.sensitivities["r"][:, 0] / np.exp(logarithm)
    assert ratios == pytest.approx(-solution.t * logarithm, rel=1e-6, abs=1e-6)


def test_a_fast_oscillator_at_rest_has_a_gradient():
    matrix = np.array([[-1, 0, 0], [0, 0, 200], [0, -200, 0.0]])
    problem = Problem(lambda t, y: matrix @ y, [1, 0, 0], (0, 1))
    assert_both(problem, lambda t: {}, initial=back_through(matrix))


@pytest.mark.parametrize("growth", [0.0, 14.0])
@pytest.mark.parametrize("save_at", [[1.0], [1e-4, 0.3], None])
def test_a_field_at_rest_has_a_gradient_for_the_roughest_weights(growth, save_at):
    n, tol = 41, 1e-8
    problem = Problem.on_grid(
        Grid(n), lambda t, u, patch: patch.laplacian(u) + growth * u, 0, (0, 1)
    )
    solution = solve(problem, adjoint=True, tol=tol, save_at=save_at)
    matrix = laplacian(n) + growth * np.diag(np.pad(np.ones(n - 2), 1))
    for k in (0, 1, -1)[: len(solution.t)]:
        w = np.zeros(solution.u.shape)
        w[k, 3] = 1
        exact = back_through(matrix)(solution.t, w)
        error = solution.gradient(w)["initial"] - exact
        assert abs(error).max() < 10 * tol * max(abs(exact).max(), 1)


def test_a_coefficient_of_time_that_the_solution_does_not_feel():
    n = 11
    problem = Problem.on_grid(
        Grid(n), lambda t, u, patch: patch.diffusion(u, 0.05 + 0.05 * np.sin(90 * t)), 1.0, (0, 1)
    )

    def initial(t, w):
        return back_through(laplacian(n))(0.05 * (t + (1 - np.cos(90 * t)) / 90), w)

    assert_both(problem, lambda t: {}, initial=initial)


def test_scalars_and_observed_values():
    """A uniform field, u' = k (s - u) and 2 s' = k (u - s), in which s - u falls at 1.5 k."""

    def rate(t, u, patch, s, k):
        return k * (patch.integral(u) - s)

    problem = Problem.on_grid(
        Grid(9, boundary=Neumann()), lambda t, u, patch, s, k: patch.laplacian(u) + k * (s - u),
        0.0, (0, 1), scalars={"s": Scalar(lambda full: full, rate, mass=2)},
        observe={"square": lambda t, u, patch, k: k * patch.at(u, 0.3) ** 2},
        parameters={"k": 2.0, "full": 3.0},
    )  # fmt: skip
    times = np.array([0.123, 0.7])
    solution = solve(problem, sensitivities=["k", "full"], adjoint=True, tol=1e-9, observe_at=times)
    t = solution.t
    by_k, by_full = -1.5 * t * np.exp(-3 * t), (2 + np.exp(-3 * t)) / 3
    assert abs(solution.scalars_sensitivities["s"]["k"] - by_k).max() < 1e-8
    assert abs(solution.scalars_sensitivities["s"]["full"] - by_full).max() < 1e-8
    u = 2 - 2 * np.exp(-3 * times)
    square = u**2 + 2 * 2 * u * 3 * times * np.exp(-3 * times)
    assert abs(solution.observed_sensitivities["square"]["k"] - square).max() < 1e-8
    gradient = solution.gradient(0, scalars={"s": t / len(t)})
    assert gradient["k"] == pytest.approx(t @ by_k / len(t), abs=1e-8)
    assert gradient["full"] == pytest.approx(t @ by_full / len(t), abs=1e-8)


def lorenz(end):
    def fun(t, y, r):
        return [10 * (y[1] - y[0]), y[0] * (r - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    return Problem(fun, [-6, -8, 20], (0, end), parameters={"r": 28})


def test_growth_of_errors_is_met_by_a_tighter_run_and_chaos_is_refused():
    def both(t, v):
        x, y, z, a, b, c = v
        changes = 10 * (b - a), a * (28 - z) + x * (1 - c) - b, a * y + x * b - 8 / 3 * c
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z, *changes

    solution = solve(lorenz(7), sensitivities=["r"], tol=1e-6)
    accurate = {"method": "DOP853", "rtol": 3e-14, "atol": 1e-14}
    exact = solve_ivp(both, (0, 7), [-6, -8, 20, 0, 0, 0], t_eval=solution.t, **accurate).y[3:].T
    assert rms(solution.sensitivities["r"] - exact) < 1e-5
    with pytest.raises(RuntimeError, match="as a chaotic one does") as caught:
        solve(lorenz(30), sensitivities=["r"], tol=1e-5)
    assert caught.value.solution.u.shape == (51, 3) and not caught.value.solution.sensitivities
    with pytest.raises(RuntimeError, match="as a chaotic one does"):
        solve(lorenz(30), adjoint=True, tol=1e-5).gradient(1.0)


@pytest.mark.parametrize("name", ["walls", "conductivity", "predators", "bath"])
def test_a_taylor_test_shows_second_order(name):
    problem, random = MODELS[name](), np.random.default_rng(0)
    solution = solve(problem, adjoint=True, tol=1e-10)
    gradient = solution.gradient(np.cos(solution.u))
    moves = {k: random.uniform(0.5, 1, v.shape) for k, v in problem.parameters.items()}
    slope = sum((gradient[k] * move).sum() for k, move in moves.items())

    def remainder(h):
        values = {k: problem.parameters[k] + h * move for k, move in moves.items()}
        u = solve(problem, parameters=values, tol=1e-10).u
        return abs(np.sin(u).sum() - np.sin(solution.u).sum() - h * slope)

    remainders = np.array([remainder(h) for h in (2e-3, 1e-3, 5e-4)])
    assert np.log2(remainders[:-1] / remainders[1:]) == pytest.approx(2, abs=0.03)
