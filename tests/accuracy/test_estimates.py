"""`estimate_error`, against exact solutions."""

import exact
import numpy as np
import pytest
from launch import on_ranks, world
from truth import lorenz, rms

import braidpde
from braidpde import Dirichlet, Grid, Periodic, Problem, solve


def ratios(known, **options):
    """Each part of the estimate over the truth, and the solution."""
    solution = solve(known.problem, estimate_error=True, **options)
    on_grid = solve(known.problem, tol=options["tol"] / 1e4, method="radau").u
    in_time = solution.stats["time_error"] / rms(solution.u - on_grid)
    return in_time, solution.stats["space_error"] / rms(on_grid - known.at(solution.t)), solution


def miss(solution, truth):
    return rms(solution.error - (solution.u - truth)) / rms(solution.u - truth)


@pytest.mark.parametrize("make", exact.TUNED + exact.HELD_OUT, ids=lambda make: make.__name__)
def test_both_parts_are_near_the_truth_with_their_signs(make):
    known = make()
    in_time, in_space, solution = ratios(known, tol=1e-6)
    assert solution.stats["error_trusted"] and 1.8 < solution.stats["space_order"] < 2.3
    assert 0.8 < in_time < 1.25 and 0.9 < in_space < 1.1
    assert miss(solution, known.at(solution.t)) < 0.15


@pytest.mark.parametrize("make", exact.ROUGH, ids=lambda make: make.__name__)
def test_on_a_rough_solution_the_estimate_is_near_or_marked(make):
    _, in_space, solution = ratios(make(), tol=1e-5)
    is_marked = any("cannot be trusted" in note for note in solution.stats["notes"])
    assert is_marked != solution.stats["error_trusted"]
    assert is_marked or 0.7 < in_space < 1.5
    assert is_marked or make not in (exact.carried_jump, exact.thin_layer)


def test_the_order_is_measured_and_not_assumed():
    _, in_space, solution = ratios(exact.upwind(1024), tol=1e-7)
    assert abs(solution.stats["space_order"] - 1) < 0.1 and abs(in_space - 1) < 0.1


@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in ("beuler", "sdirk2", "esdirk4", "radau5", "bs3", "dop853")]
    + [{"steps": 12}, {"strategy": "paper"}, {"always_cycle": True}, {"compile": "off"}],
    ids=str,
)
def test_every_method_gets_its_error_in_time_and_keeps_its_answer(options):
    known = exact.fisher(65)
    in_time, _, solution = ratios(known, tol=1e-4, **options)
    assert 0.5 < in_time < 2
    assert np.array_equal(solution.u, solve(known.problem, tol=1e-4, **options).u)
    assert np.allclose(solution.error_in_time + solution.error_in_space, solution.error)


def _decay_as_ts(comm):
    from petsc4py import PETSc

    def rhs(ts, t, u, f):
        f.array[:] = -(u.array_r**2)

    u = PETSc.Vec().createMPI(1, comm=comm)
    u.set(1.0)
    ts = PETSc.TS().create(comm)
    ts.setRHSFunction(rhs, u.duplicate())
    return ts, u


def _heun(comm):
    def step(t0, t1, u):
        return u - (t1 - t0) * (u**2 + (u - (t1 - t0) * u**2) ** 2) / 2

    return step


@pytest.mark.parametrize(
    "problem",
    [
        Problem(lambda t, u: -(u**2), [1.0], (0, 5)),
        Problem.from_ts(_decay_as_ts, (0, 5)),
        Problem.from_stepper(_heun, np.ones(1), (0, 5), order=2),
    ],
    ids=["ODE", "TS", "stepper"],
)
def test_a_problem_without_a_grid_has_an_error_in_time_alone(problem):
    solution = solve(problem, tol=1e-4, estimate_error=True)
    assert miss(solution, 1 / (1 + solution.t[:, None])) < 0.3
    assert solution.stats["space_error"] is None and solution.error_in_space is None
    accurate = solve(problem, accuracy=1e-5)
    assert rms(accurate.u - 1 / (1 + accurate.t[:, None])) < 1e-5


def test_solve_ivp_gives_the_error_at_its_own_steps_backwards():
    result = braidpde.solve_ivp(lambda t, y: y, (2, 0), [np.e**2], rtol=1e-4, estimate_error=True)
    assert np.allclose(result.error, result.y - np.exp(result.t), rtol=0.2, atol=1e-7)


def test_chaos_is_marked():
    stats = solve(Problem(lorenz, [1.0, 1, 1], (0, 60)), tol=1e-6, estimate_error=True).stats
    assert not stats["error_trusted"] and "as chaos does" in " ".join(stats["notes"])


def test_without_the_option_nothing_more_is_solved():
    seen = set()

    def rhs(t, u, patch):
        seen.add(len(patch.x[0]))
        return patch.laplacian(u)

    solution = solve(Problem.on_grid(Grid(21, boundary=Dirichlet(0.0)), rhs, 1.0, (0, 0.1)))
    assert seen == {21} and solution.error is None and solution.stats["time_error"] is None


def test_the_advice_would_balance_the_parts():
    stats = solve(exact.rod().problem, tol=1e-5, method="sdirk2", estimate_error=True).stats
    assert stats["error_advice"].startswith("The grid makes most")
    points = int(stats["error_advice"].split("about ")[1].split()[0])
    stats = solve(exact.rod(points).problem, tol=1e-5, method="sdirk2", estimate_error=True).stats
    assert "about as much error" in stats["error_advice"]


RING = Grid(40, (0, 2 * np.pi), boundary=Periodic())
X = RING.x[0]


def on_ring(rhs, initial=np.sin):
    return solve(Problem.on_grid(RING, rhs, initial, (0, 1)), tol=1e-7, estimate_error=True)


def _second_difference(u, patch):
    return patch.shift(u, 1) - 2 * u + patch.shift(u, -1)


@pytest.mark.parametrize(
    ("rhs", "initial"),
    [
        (exact.diffuse, np.sin(X)),
        (lambda t, u, patch: patch.laplacian(u) + patch.local(np.cos(X)), np.sin(X) + np.cos(X)),
        (lambda t, u, patch: _second_difference(u, patch) / patch.spacing[0] ** 2, np.sin),
    ],
    ids=["initial", "local", "shift"],
)
def test_arrays_and_stencils_are_carried_to_other_grids(rhs, initial):
    solution = on_ring(rhs, initial)
    assert miss(solution, solution.u[0] + np.expm1(-solution.t[:, None]) * np.sin(X)) < 0.05


@pytest.mark.parametrize(
    ("rhs", "initial", "reason"),
    [
        (exact.diffuse, 1.0 * (X > 3), "the initial array has jumps"),
        (lambda t, u, patch: patch.diffusion(u, patch.local(1 + (X > 3))), np.sin, "has jumps"),
        (lambda t, u, patch: _second_difference(u, patch), np.sin, "patch.spacing"),
        (lambda t, u, patch: np.roll(u, 1, 0) - u, np.sin, "patch.spacing"),
        (lambda t, u, patch: patch.laplacian(u) + X[:, None], np.sin, "patch.local"),
    ],
    ids=["initial", "local", "shift", "roll", "closure"],
)
def test_what_cannot_be_carried_is_refused_with_the_reason(rhs, initial, reason):
    solution = on_ring(rhs, initial)
    stats = solution.stats
    assert stats["space_error"] is None and not stats["error_trusted"]
    assert reason in " ".join(stats["notes"])
    assert np.isnan(solution.error).all() and rms(solution.error_in_time) < 1e-5


@on_ranks(2, 4)
def test_ranks_in_space_and_in_time_give_the_same_estimate():
    known = exact.insulated_plate(24)
    layouts = [{"space_ranks": 2}, {"always_cycle": True}, {"method": "radau", "stage_ranks": 2}]
    for options in layouts:
        solution = solve(known.problem, tol=1e-5, estimate_error=True, **options)
        assert miss(solution, known.at(solution.t)) < 0.05
        solution = solve(known.problem, accuracy=1e-5, save_at=[0.02, 0.1], **options)
        assert rms(solution.u - known.at(solution.t)) < 1e-5
    alone = solve(known.problem, estimate_error=True, comm=world().Split(world().rank)).stats
    shared = solve(known.problem, estimate_error=True).stats
    assert shared["critical_path_calls"] < alone["critical_path_calls"]
