"""What has no derivative here gets none, and is told why."""

import numpy as np
import pytest

from braidpde import BraidError, Flux, Grid, Neumann, Problem, Robin, solve


def ode(fun, value=0.5, start=1.0, **keywords):
    return Problem(fun, [start], (0, 1), parameters={"a": value}, **keywords)


def decay(t, y, a):
    return -a * y


def on_line(rhs, boundary, initial=np.cos, **keywords):
    grid = Grid(15, boundary=boundary, fields=len(keywords.get("mass", [1])))
    return Problem.on_grid(grid, rhs, initial, (0, 1), parameters={"a": 0.5}, **keywords)


def floating(t, u, patch, a):
    return [a * patch.laplacian(u[0]), patch.laplacian(u[1]) + u[0] - patch.integral(u[0])]


JUMP = "a jump whose place or time moves"
REFUSED = {
    "a time of switching": (lambda: ode(lambda t, y, a: -y + (t < a)), JUMP),
    "a threshold": (lambda: ode(lambda t, y, a: -a - 1.0 * (y < 0.8)), JUMP),
    "a small one": (lambda: ode(lambda t, y, a: -a * y - 0.01 * (y < 0.8)), JUMP),
    "a branch": (lambda: ode(lambda t, y, a: -a * y * (1 if y[0] > 0.8 else 2)), JUMP),
    "a thermostat": (
        lambda: on_line(
            lambda t, u, patch, a: patch.laplacian(u) - a - 1.0 * (patch.integral(u) < 0.7),
            Neumann(),
        ),
        JUMP,
    ),
    "a switch beside a large offset": (
        lambda: ode(lambda t, y, a: 1.0 * (t < a) + 0 * y, start=1e5),
        JUMP,
    ),
    "a pulse at a late date": (
        lambda: ode(lambda t, y, a: 1.0 * (abs(t + 1e5 - a) < 0.2) - y, 1e5 + 0.5),
        JUMP,
    ),
    "a rest on a kink": (
        lambda: ode(lambda t, y, a: a - np.maximum(y, 0), 0.0, 0.0),
        "a kink on which",
    ),
    "a root at zero": (lambda: ode(lambda t, y, a: np.sqrt(a) - y, 0.0), "no finite derivative"),
    "a pinned side": (
        lambda: on_line(
            lambda t, u, patch, a: patch.diffusion(u, a), Robin(1, lambda t, x: 1.0 * (t < 0.5))
        ),
        "whose b is 0",
    ),
    "a floating field": (
        lambda: on_line(floating, Flux(0), [np.cos, 0], mass=[1, 0]),
        "fixed only up to a constant",
    ),
}


@pytest.mark.parametrize("compile", ["auto", "off"])
@pytest.mark.parametrize("name", REFUSED)
def test_a_derivative_that_would_be_wrong_is_refused(name, compile):
    make, message = REFUSED[name]
    with pytest.raises(BraidError, match=message) as caught:
        solve(make(), sensitivities=["a"], compile=compile, tol=1e-6)
    assert caught.value.solution.t[-1] == 1 and not caught.value.solution.sensitivities
    solution = solve(make(), adjoint=True, compile=compile, tol=1e-6)
    with pytest.raises(BraidError, match=message):
        solution.gradient(1.0)


def test_a_threshold_spoils_the_gradient_by_the_initial_value_alone():
    solution = solve(Problem(lambda t, y: -1.0 - 1.0 * (y < 0.5), [1], (0, 1)), adjoint=True)
    with pytest.raises(BraidError, match=JUMP):
        solution.gradient(1.0)


def test_the_parameter_that_moves_a_jump_is_named_and_can_be_left_out():
    problem = Problem(
        lambda t, y, k, off: -k * y * (t < off), [1], (0, 1), parameters={"k": 1, "off": 0.5}
    )
    solution = solve(problem, adjoint=True, save_at=[1])
    with pytest.raises(BraidError, match="the derivative by off misses"):
        solution.gradient(1.0)
    assert solution.gradient(1.0, by=["k"]) == {"k": pytest.approx(-0.5 * np.exp(-0.5), abs=1e-6)}
    assert solution.gradient(1.0, by="initial")["initial"] == pytest.approx(np.exp(-0.5), abs=1e-6)
    with pytest.raises(ValueError, match="no parameter 'of': did you mean off"):
        solution.gradient(1.0, by=["of"])


@pytest.mark.slow
def test_a_limiter_on_a_plateau_bars_the_initial_value_alone():
    def rhs(t, u, patch, q):
        source = q * np.exp(-50 * (patch.x[0] - 0.3) ** 2)
        return patch.advection(u, 1.0) + patch.diffusion(u, 0.02) + source

    problem = Problem.on_grid(Grid(21, boundary=Flux(0)), rhs, 0.0, (0, 0.3), parameters={"q": 1})
    solution = solve(problem, adjoint=True, tol=1e-4, save_at=[0.3])
    w = np.linspace(0, 0.1, 21)
    # The limiter is homogeneous, so u is proportional to q.
    assert solution.gradient(w, by=["q"])["q"] == pytest.approx((w * solution.u).sum(), abs=1e-4)
    with pytest.raises(BraidError, match="limiter of a flow has no derivative"):
        solution.gradient(w)


def bounce(t, y):
    return y[0] - 0.9


bounce.reset = lambda t, y: y + 0.1


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: ode(decay), {"sensitivities": ["aa"]}, "no parameter 'aa': did you mean a"),
        (lambda: ode(decay), {"sensitivities": [1]}, "a list of names"),
        (lambda: ode(decay, 1j, 1 + 0j), {"sensitivities": "a"}, "real and imaginary parts"),
        (lambda: ode(decay, events=bounce), {"adjoint": True}, "an event with a reset"),
        (lambda: ode(decay), {"adjoint": True, "until_steady": True}, "may still change"),
        (lambda: ode(decay), {"adjoint": True, "accuracy": 1e-6}, "cannot go with --accuracy"),
        (lambda: ode(decay), {"adjoint": True, "periodic": True}, "periodic"),
        (
            lambda: Problem.from_stepper(lambda comm: lambda t0, t1, u: u, [1], (0, 1)),
            {"adjoint": True},
            "a stepper of your own",
        ),
    ],
)
def test_bad_requests_are_refused_before_any_work(make, options, message):
    with pytest.raises(ValueError, match=message):
        solve(make(), **options)


@pytest.mark.parametrize(
    ("w", "scalars", "message"),
    [
        (np.ones(7), None, r"give them the shape of what they weigh, \(51, 1\)"),
        (np.nan, None, "put 0 where there are no data"),
        (1j, None, "is complex"),
        (1.0, {"s": 1.0}, "the problem has none"),
    ],
)
def test_bad_weights_are_refused(w, scalars, message):
    with pytest.raises(ValueError, match=message):
        solve(ode(decay), adjoint=True).gradient(w, scalars)


def test_a_gradient_needs_its_option_and_the_functions_of_its_solve():
    with pytest.raises(ValueError, match="adjoint=True"):
        solve(ode(decay)).gradient(1.0)
    other = [1.0]
    solution = solve(ode(lambda t, y, a: -a * other[0] * y), adjoint=True)
    other[0] = 1.001
    with pytest.raises(BraidError, match="have changed since the solve"):
        solution.gradient(1.0)
    other[0] = 1.0
    exact = -solution.t @ np.exp(-solution.t / 2)
    assert solution.gradient(1.0)["a"] == pytest.approx(exact, abs=1e-6)


def test_an_edge_between_two_points_gets_a_note():
    problem = on_line(
        lambda t, u, patch, a: patch.laplacian(u) + (patch.x[0] < 1.07 * a), Neumann()
    )
    solution = solve(problem, sensitivities=["a"])
    assert not solution.sensitivities["a"].any() and "smooth the edge" in solution.stats["notes"][0]
