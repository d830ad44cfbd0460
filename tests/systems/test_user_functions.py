"""Users' functions overwrite their arguments, raise on made-up states, and read the whole grid."""

import numpy as np
import pytest
import truth
from launch import again_on, world
from scipy.interpolate import interp1d

import braidpde
from braidpde import Grid, Neumann, Periodic, Problem, solve_ivp

BOTH = pytest.mark.parametrize("always_cycle", [False, True])
test_on_two_ranks = again_on(2, __file__)


@BOTH
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("method", ["RK45", "esdirk4", "radau"])
def test_a_function_may_overwrite_its_argument(method, batched, always_cycle):
    def fun(t, y):
        y *= -1
        return y

    options = {"rtol": 1e-7, "atol": 1e-9, "batched": batched, "always_cycle": always_cycle}
    assert solve_ivp(fun, (0, 1), [1.0], method, **options).y[0, -1] == pytest.approx(
        np.exp(-1), 1e-6
    )
    problem = Problem.on_grid(
        Grid(5, boundary=Periodic()), lambda t, u, patch: fun(t, u), 1.0, (0, 1)
    )
    assert braidpde.solve(problem).u[-1] == pytest.approx(np.exp(-1), 1e-6)


@BOTH
@pytest.mark.parametrize("method", ["RK45", "RK23", "esdirk4", "radau"])
def test_an_exception_on_a_made_up_state_is_a_failed_step(method, always_cycle):
    k = interp1d([0, 0.5, 1.05], [1, 3, 2])

    def fun(t, y):
        return -k(y) * (y - 0.5 - 0.45 * np.sin(t))

    end, tol = (200, 1e-9) if method == "RK45" else (12, 1e-6)
    options = {"rtol": tol, "atol": tol, "batched": True, "always_cycle": always_cycle}
    result = solve_ivp(fun, (0, end), [0.5], method, [end], first_step=5.0, **options)
    exact = truth.solve_ivp(fun, (0, end), [0.5], "DOP853", rtol=1e-11, atol=1e-11, max_step=0.2).y[
        0, -1
    ]
    assert result.y[0, -1] == pytest.approx(exact, abs=50 * tol)


@BOTH
@pytest.mark.parametrize("method", ["RK45", "esdirk4", "radau"])
def test_an_exception_on_a_true_state_reaches_the_user(method, always_cycle):
    def fun(t, y):
        if y[0] > 2:
            raise LookupError("off the table")
        return y

    with pytest.raises((LookupError, braidpde.BraidError), match="off the table") as caught:
        solve_ivp(fun, (0, 1), [1.0], method, always_cycle=always_cycle)
    assert world().rank or caught.traceback[-1].name == "fun"


def test_a_stepper_that_raises_on_long_steps():
    def step(t0, t1, u):
        if t1 - t0 > 0.2:
            raise np.linalg.LinAlgError
        return u * np.exp(t0 - t1)

    solution = braidpde.solve(
        Problem.from_stepper(lambda comm: step, [1.0], (0, 3)), always_cycle=True
    )
    assert solution.u[-1, 0] == pytest.approx(np.exp(-3), abs=1e-7)


def ends_held(t, u, patch):
    f = patch.laplacian(u)
    f[0] = 0
    return f


NOT_LOCAL = {
    "sum": lambda t, u, patch: patch.laplacian(u) - u.sum(axis=0),
    "roll": lambda t, u, patch: np.roll(u, 1, axis=0) - u,
    "inside": lambda t, u, patch: patch.laplacian(u - np.roll(u, 1, axis=0)),
    "index": ends_held,
}


@pytest.mark.parametrize("name", NOT_LOCAL)
def test_a_function_that_is_not_local_is_never_split(name):
    def problem(shape):
        grid = Grid(shape, boundary=Periodic())
        return Problem.on_grid(
            grid, NOT_LOCAL[name], lambda x, *y: np.sin(2 * np.pi * x) + 2, (0, 1e-6)
        )

    if world().size > 1:
        with pytest.raises(ValueError, match="is not local"):
            braidpde.solve(problem(16), space_ranks=2)
    stats = braidpde.solve(problem((120, 110)), space_ranks="auto", save_at=[]).stats
    assert stats["space_ranks"] == 1
    assert any("not split" in note for note in stats["notes"]) == (world().size > 1)


def test_auto_splits_what_is_local_and_not_what_holds_the_whole_grid():
    grid = Grid((120, 110))
    whole, span = np.add.outer(*grid.x), (0, 1e-3)
    local = Problem.on_grid(grid, lambda t, u, patch: patch.local(whole), 0.0, span)
    closed = Problem.on_grid(grid, lambda t, u, patch: whole[..., None] + 0 * u, 0.0, span)
    for problem, ranks in ((local, world().size), (closed, 1)):
        solution = braidpde.solve(problem, space_ranks="auto", save_at=span[1:])
        assert solution.stats["space_ranks"] == ranks
        assert abs(solution.u[0] - 1e-3 * whole)[1:-1, 1:-1].max() < 1e-12


def test_a_stiff_term_outside_the_pattern_is_named():
    def rhs(t, u, patch):
        return patch.laplacian(u) - 1e6 * (u.mean(axis=0) - np.cos(t))

    problem = Problem.on_grid(Grid(400, boundary=Periodic()), rhs, 1.0, (0, 1))
    solution = braidpde.solve(problem, tol=1e-5)
    assert abs(solution.u[:, 0] - np.cos(solution.t)).max() < 2e-5
    assert any("outside the pattern" in note for note in solution.stats["notes"])


def test_a_nan_is_located_by_field_and_point():
    def rhs(t, fields, patch):
        return [0 * fields[0], np.sqrt(np.abs(patch.x[0] - 0.75) + 0.5 - t)]

    grid = Grid(5, boundary=Neumann(), fields=("T", "c"))
    message = truth.stopped(Problem.on_grid(grid, rhs, 1.0, (0, 1))).stats["message"]
    assert "t = 0.5 " in message and "the field 'c' at x = 0.75" in message


@pytest.mark.parametrize("options", [{}, {"method": "sdirk2", "step_limit": 20_000}])
def test_backward_diffusion_is_called_a_blow_up(options):
    problem = Problem.on_grid(
        Grid(33), lambda t, u, patch: -patch.laplacian(u), lambda x: x - x * x, (0, 1)
    )
    message = truth.stopped(problem, tol=1e-3, **options).stats["message"]
    assert "blows up" in message and "step-limit" not in message


@pytest.mark.parametrize("method", ["RK45", "DOP853", "esdirk4", "Radau", "LSODA"])
def test_chatter_stops_early_and_is_named(method):
    result = solve_ivp(lambda t, y: [-np.sign(y[0])], (0, 3), [1.0], method)
    assert not result.success and "discontinuity" in result.message
    assert result.t[-1] == pytest.approx(1, abs=0.05) and result.nfev < 40_000


@BOTH
def test_breakpoints_that_differ_by_round_off(always_cycle):
    problem = braidpde.load_problem("heat", nx=17)
    solution = braidpde.solve(
        problem, breakpoints=[0.3, 0.1 + 0.2], always_cycle=always_cycle, tol=1e-5
    )
    assert truth.rms(solution.u - truth.heat(1, 17)) < 1e-5


@BOTH
def test_many_breakpoints_on_a_tiny_solution(always_cycle):
    problem = Problem(lambda t, y: -y, [1e-11], (0, 400))
    solution = braidpde.solve(
        problem, breakpoints=np.arange(0.5, 400, 0.5), always_cycle=always_cycle
    )
    assert abs(solution.u[-1, 0]) < 1e-11 and solution.stats["steps"] < 5000
