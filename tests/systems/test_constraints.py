"""Algebraic unknowns that start at 0, that float, and that jump."""

import numpy as np
import pytest
import sweep_hard
import truth
from launch import again_on, world

import braidpde
from braidpde import BraidError, Dirichlet, Flux, Grid, Neumann, Periodic, Problem, solve_ivp
from braidpde._systems.balance import loses_balance
from braidpde._systems.branches import has_reversed
from braidpde._systems.reduced import instant

METHODS = pytest.mark.parametrize("method", ["radau", "esdirk4"])
SLOW = pytest.mark.slow
ONE_OF_EACH = np.diag([1.0, 0])
TIGHT = {"rtol": 1e-6, "atol": 1e-9}
test_on_two_ranks = pytest.mark.long(again_on(2, __file__))


def solved(fun, span, start, method, mass=ONE_OF_EACH, **options):
    result = solve_ivp(fun, span, start, method, mass=mass, **{**TIGHT, **options})
    assert result.success, result.message
    return result


# Unknowns that start at 0


@METHODS
def test_robertson_with_its_conservation_law(method):
    def fun(t, y):
        return [*truth.robertson(t, y)[:2], y.sum() - 1]

    job = (0, 4e4), [1.0, 0, 0]
    exact = truth.solve_ivp(truth.robertson, *job, "LSODA", rtol=1e-12, atol=1e-18).y[:, -1]
    result = solved(fun, *job, method, np.diag([1, 1, 0]), atol=1e-10)
    assert (abs(result.y[:, -1] - exact) < 3 * (1e-10 + 1e-6 * exact)).all()


@METHODS
@pytest.mark.parametrize("gain", [300, -1e15])
def test_an_unknown_at_zero_takes_its_scale_from_its_equation(method, gain):
    result = solved(lambda t, y: [-y[0], y[1] - gain * y[0]], (0, 2), [1, 0], method)
    assert abs(result.y / np.outer([1, gain], np.exp(-result.t)) - 1).max() < 3e-6


@METHODS
@pytest.mark.parametrize("jac", [None, lambda t, y: [[0, -1], [-1, 2 * abs(y[1])]]])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_guess_at_which_the_derivative_vanishes(method, jac, sign):
    def tank(t, y):
        return [-y[1], y[1] * abs(y[1]) - y[0]]

    result = solved(tank, (0, 3), [4 * sign, 0], method, jac=jac)
    flow = 2 - result.t / 2
    assert abs(result.y - sign * np.array([flow**2, flow])).max() < 1e-5


@METHODS
def test_two_unknowns_at_zero_that_only_each_other_feel(method):
    def fun(t, y):
        return [-y[1] / 1e4, y[1] - y[2], y[1] + y[2] - 2e4 * y[0]]

    result = solved(fun, (0, 1), [1, 0, 0], method, np.diag([1, 0, 0]))
    assert abs(result.y / np.outer([1, 1e4, 1e4], np.exp(-result.t)) - 1).max() < 3e-6


@METHODS
def test_an_unknown_that_stays_at_zero_between_large_terms(method):
    def fun(t, y):
        return [-y[0], -y[1] + y[2], y[2] + y[0] - y[1]]

    result = solved(fun, (0, 1), [1, 1, 0], method, np.diag([1, 1, 0]))
    assert abs(result.y - np.outer([1, 1, 0], np.exp(-result.t))).max() < 3e-6


def test_a_potential_that_is_guessed_as_zero():
    def rhs(t, fields, patch):
        c, potential = fields
        return [-c, patch.laplacian(potential) + 1e3 * c]

    grid = Grid(33, boundary=Dirichlet(0.0), fields=2)
    mode, h = np.sin(np.pi * grid.x[0]), grid.spacing[0]
    problem = Problem.on_grid(grid, rhs, np.array([mode, 0 * mode]), (0, 1), mass=(1, 0))
    solution = braidpde.solve(problem, tol=1e-10, space_ranks=world().size)
    fields = [mode, 1e3 * mode * h**2 / (2 - 2 * np.cos(np.pi * h))]
    assert truth.rms(solution.u - np.multiply.outer(np.exp(-solution.t), fields)) < 3e-10


def test_a_potential_at_zero_under_a_large_fixed_charge():
    grid = Grid(101, boundary=Dirichlet(0.0))
    problem = Problem.on_grid(
        grid, lambda t, u, patch: patch.laplacian(u) + 2e5, 0.0, (0, 1), mass=0
    )
    solution = braidpde.solve(problem, tol=1e-6, space_ranks=world().size)
    assert abs(solution.u - 1e5 * grid.x[0] * (1 - grid.x[0])).max() < 1e-6


@pytest.mark.parametrize("mixed", [False, True])
def test_index_two_is_still_refused(mixed):
    mix = np.array([[1, 0.3], [0.7, 1]]) if mixed else np.eye(2)
    with pytest.raises(ValueError, match="index above 1"):
        solved(
            lambda t, y: mix @ [y[1] + 3, y[0] - np.cos(t)], (0, 1), [1, 0], "radau",
            mix @ ONE_OF_EACH,
        )  # fmt: skip


def test_the_pressure_of_an_incompressible_flow_has_index_two():
    def rhs(t, fields, patch):
        v, p = fields
        return [np.roll(p, 1, axis=0) - p, np.roll(v, -1, axis=0) - v]

    grid = Grid(8, boundary=Periodic(), fields=2)
    with pytest.raises(ValueError, match="index above 1"):
        braidpde.solve(Problem.on_grid(grid, rhs, np.ones((2, 8)), (0, 1), mass=(1, 0)))


@METHODS
@pytest.mark.parametrize("shape", [(21,), (9, 9)])
def test_a_guess_at_which_a_field_seems_to_float(method, shape):
    def rhs(t, fields, patch):
        c, potential = fields
        return [-c, patch.diffusion(potential, 1) + c - potential**3]

    grid = Grid(shape, boundary=Neumann(0), fields=2)
    problem = Problem.on_grid(grid, rhs, [1.0, 0.0], (0, 1), mass=(1, 0))
    solution = braidpde.solve(problem, method=method, space_ranks=world().size)
    assert abs(solution.u[-1, 1] - np.exp(-1 / 3)).max() < 2e-7


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-7])
@pytest.mark.parametrize("saturation", [1e-14, 1e-15, 1e-16])
def test_a_diode_whose_voltage_is_guessed_as_zero(saturation, tol):
    def fun(t, y):
        return [y[1] - y[0], saturation * np.expm1(y[1] / 0.025) - 1e-3]

    result = solved(fun, (0, 1), [0, 0], "radau", rtol=0, atol=tol, step_limit=100)
    assert abs(result.y[1] - 0.025 * np.log1p(1e-3 / saturation)).max() < tol


@METHODS
@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_a_diode_that_is_switched_on(method, tol):
    def fun(t, y):
        return [y[1], 1e-14 * np.expm1(y[1] / 0.025) - 1e-3 * (t > 1)]

    result = solved(fun, (0, 3), [0, 0], method, rtol=0, atol=tol, breakpoints=[1], step_limit=100)
    assert abs(result.y[:, -1] - 0.025 * np.log1p(1e11) * np.array([2, 1])).max() < 3 * tol


def test_a_constraint_that_loses_its_root_is_named():
    result = solve_ivp(
        lambda t, y: [1, y[1] ** 2 - 1 + y[0]], (0, 2), [0, 1], "radau", mass=ONE_OF_EACH
    )
    assert "lost its root" in result.message and result.t[-1] == pytest.approx(1, abs=1e-2)


# Roots that come close, and contact


@pytest.mark.parametrize(
    "options",
    [{}, {"always_cycle": True}, {"strategy": "paper"}, {"steps": 7, "strategy": "sequential"}],
    ids=str,
)
def test_every_output_is_on_the_root_of_the_start(options):
    def fun(t, y):
        return np.array([1 + 0 * t, y[1] ** 2 - (y[0] - 1.3) ** 2 - 1e-6])

    problem = Problem(fun, [0, 1], (0, 3), mass=ONE_OF_EACH, batched=True)
    solution = braidpde.solve(problem, method="esdirk4", tol=1e-6, **options)
    assert abs(solution.u[:, 1] - np.hypot(solution.t - 1.3, 1e-3)).max() < 1e-5


@METHODS
def test_a_titration_whose_roots_have_a_pole_between_them(method):
    def fun(t, y):
        return [-0.07, y[1] - y[0] - 1e-14 / y[1]]

    result = solved(fun, (0, 3), [0.1, 0.1], method, rtol=1e-7, atol=1e-18)
    assert result.y[1, -1] == pytest.approx(1e-14 / 0.11, rel=1e-5, abs=0)


@pytest.mark.parametrize("tol", [1e-5, 1e-7])
def test_output_just_beyond_the_steep_part_of_a_titration(tol):
    def fun(t, y):
        return [-0.07, 10 ** -y[1] - y[0] - 10 ** (y[1] - 14)]

    solution = braidpde.solve(
        Problem(fun, [0.1, 1], (0, 3), mass=ONE_OF_EACH), method="esdirk4", tol=tol
    )
    exact = -np.log10(sweep_hard.upper_root(0.1 - 0.07 * solution.t, 1e-14))
    assert abs(solution.u[:, 1] - exact).max() < 10 * tol


@METHODS
@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
def test_a_titration_keeps_to_the_positive_root(method, rtol):
    def fun(t, y):
        return [-1e-3, y[1] * (y[1] - y[0]) - 1e-14]

    result = solved(fun, (0, 2), [1e-3, 1e-3], method, rtol=rtol, atol=[1e-12, 1e-20])
    assert result.y[1, -1] == pytest.approx(
        sweep_hard.upper_root(-1e-3, 1e-14), rel=10 * rtol, abs=0
    )


@METHODS
def test_a_titration_with_both_ions(method):
    def fun(t, y):
        acid, h, oh = y
        return [-np.sin(t), h - oh - acid, h * oh - 1e-14]

    result = solved(fun, (0, 6), [1, 1, 0], method, np.diag([1, 0, 0]), rtol=1e-4, atol=1e-8)
    assert abs(result.y[1] - sweep_hard.upper_root(result.y[0], 1e-14)).max() < 1e-4


@METHODS
def test_an_even_number_of_points_that_turn_together(method):
    def rhs(t, fields, patch):
        c, h = fields
        return [-1 + 0 * c, h * (h - c) - 1e-12]

    problem = Problem.on_grid(
        Grid(4, boundary=Neumann(), fields=2), rhs, [1.0, 1.0], (0, 2), mass=(1, 0)
    )
    solution = braidpde.solve(problem, method=method, tol=1e-6, space_ranks=world().size)
    assert abs(solution.u[:, 1] - np.maximum(1 - solution.t, 0)[:, None]).max() < 1e-5


@METHODS
@pytest.mark.parametrize("kind", ["switch", "factor"])
def test_a_constraint_whose_derivative_rightly_changes_its_sign(method, kind):
    def fun(t, y):
        factor = 0.7 - t if kind == "factor" else 1.0 if t < 0.7 else -1.0
        return [-y[1], factor * (y[1] - y[0])]

    result = solved(fun, (0, 2), [1, 1], method)
    assert abs(result.y - np.exp(-result.t)).max() < 3e-6 and len(result.t) < 200


def test_an_elliptic_field_at_zero_is_not_taken_for_a_changing_root():
    problem = sweep_hard.problem("robin")
    options = {"tol": 2.1e-7, "t_end": 0.1, "space_ranks": world().size}
    assert braidpde.solve(problem, method="radau", step_limit=50, **options).stats["steps"] < 20


def test_output_beside_a_corner_of_an_algebraic_unknown():
    problem = sweep_hard.problem("contact+cusp")
    solution = braidpde.solve(problem, tol=1.9e-5, strategy="sequential")
    assert abs(solution.u[:, 2] - np.maximum(np.cos(solution.t) - 0.5, 0)).max() < 2e-4


@SLOW
def test_cycles_keep_to_a_root_that_another_comes_within_the_tolerance_of():
    problem = sweep_hard.problem("root+turn+switch", batched=True)
    solution = braidpde.solve(problem, method="esdirk4", tol=4.5e-5, always_cycle=True)
    assert abs(solution.u[:, 3] - np.maximum(np.cos(solution.t), 0)).max() < 5e-4


@pytest.mark.parametrize("tol", np.geomspace(1e-3, 1e-5, 25)[[1, 2, 4, 14, 16]].tolist())
def test_steps_keep_to_their_root_while_the_other_is_still_near(tol):
    solution = braidpde.solve(sweep_hard.problem("turn"), method="radau", tol=tol)
    assert abs(solution.u[:, 2] - np.maximum(np.cos(solution.t), 0)).max() < 10 * tol


def test_only_a_notable_response_the_other_way_is_suspect():
    response, expected, terms = np.array([[-1, 1, 50, -0.1], [1, 1, 1, 0.1], [1, 1, 1, 4]])
    assert has_reversed(response, expected, terms).tolist() == [True, False, False, False]


@METHODS
def test_a_stiff_contact_as_a_complementarity_condition(method):
    def fun(t, y):
        return [np.cos(t) - y[1], min(y[1], 0.5 - y[0] + 1e-3 * y[1])]

    # It lets go where the force is 0, which is 1e-3 after the cosine is.
    release = np.pi / 2 + np.arctan(1e-3)
    result = solved(fun, (0, 4), [0, 0], method)
    assert abs(result.y[:, -1] - [0.5 + np.sin(4) - np.sin(release), 0]).max() < 3e-6


# Fields that float


def wave(shape, boundary, fields=2):
    """Return a grid, an eigenvector of minus its Laplacian, and the eigenvalue."""
    grid = Grid(shape, boundary=boundary, fields=fields)
    mode = np.prod(np.cos(2 * np.pi * np.array(np.meshgrid(*grid.x, indexing="ij"))), axis=0)
    return grid, mode, sum(2 * (1 - np.cos(2 * np.pi * h)) / h**2 for h in grid.spacing)


@METHODS
@pytest.mark.parametrize(
    "shape, boundary, options",
    [
        ((33,), Neumann(), {}),
        ((32,), Periodic(), {}),
        ((33,), Flux(0.0), {"always_cycle": True, "space_ranks": 1}),
        ((33,), Neumann(), {"petsc_options": "-ksp_type gmres"}),
        ((17, 17), Neumann(), {}),
        ((16, 16), Periodic(), {"petsc_options": "-pc_type mg"}),
        pytest.param((64, 64), Periodic(), {}, marks=SLOW),
    ],
)
def test_a_floating_field_keeps_its_mean(method, shape, boundary, options):
    def rhs(t, fields, patch):
        c, potential = fields
        return [patch.laplacian(potential), patch.laplacian(potential) + 2 * (c - 1)]

    grid, mode, eigenvalue = wave(shape, boundary)
    problem = Problem.on_grid(grid, rhs, np.array([1 + mode, 3 + mode]), (0, 1), mass=(1, 0))
    options = {"space_ranks": world().size, **options}
    solution = braidpde.solve(problem, method=method, tol=1e-6, **options)
    c = np.multiply.outer(np.exp(-2 * solution.t), mode)
    assert truth.rms(solution.u - np.stack([1 + c, 3 + 2 * c / eigenvalue], axis=1)) < 2e-6


@pytest.mark.parametrize(
    "method, linear, petsc",
    [
        ("radau", False, ""),
        ("radau", True, ""),
        ("esdirk4", True, ""),
        ("esdirk4", False, "-snes_type newtonls"),
    ],
)
def test_the_level_of_a_floating_field_may_matter_to_another(method, linear, petsc):
    def rhs(t, fields, patch):
        c, potential = fields
        return [-40 * potential, patch.laplacian(potential) + c]

    grid, mode, eigenvalue = wave((33,), Neumann())
    start = np.array([mode, 0 * mode])
    problem = Problem.on_grid(grid, rhs, start, (0, 1), mass=(1, 0), linear=linear)
    solution = braidpde.solve(
        problem, method=method, tol=1e-6, petsc_options=petsc, space_ranks=world().size
    )
    exact = np.multiply.outer(np.exp(-40 * solution.t / eigenvalue), [mode, mode / eigenvalue])
    assert truth.rms(solution.u - exact) < 2e-6


@METHODS
def test_two_potentials_that_float_together(method):
    def rhs(t, fields, patch):
        c, a, b = fields
        return [-c, patch.laplacian(a) + (b - a) + c, patch.laplacian(b) + (a - b)]

    grid, mode, k = wave((33,), Neumann(), fields=3)
    start = np.array([mode, 0 * mode, 4 + 0 * mode])
    problem = Problem.on_grid(grid, rhs, start, (0, 1), mass=(1, 0, 0))
    solution = braidpde.solve(problem, method=method, tol=1e-6, space_ranks=world().size)
    shapes = np.outer([1, (k + 1) / (k * k + 2 * k), 1 / (k * k + 2 * k)], mode)
    exact = np.multiply.outer(np.exp(-solution.t), shapes) + np.array([[0], [2], [2]])
    assert truth.rms(solution.u - exact) < 2e-6


@METHODS
def test_a_flux_may_balance_the_source(method):
    def rhs(t, fields, patch):
        c, potential = fields
        return [0 * c, patch.laplacian(potential) - 2 * c]

    grid = Grid(21, boundary={"c": Neumann(), "p": Flux(1.0)}, fields=("c", "p"))
    x = grid.x[0]
    problem = Problem.on_grid(grid, rhs, np.array([x**0, 0 * x]), (0, 1), mass=(1, 0))
    solution = braidpde.solve(problem, method=method, space_ranks=world().size)
    bowl = (x - 0.5) ** 2
    assert abs(solution.u[:, 1] - (bowl - (bowl[1:] + bowl[:-1]).mean() / 2)).max() < 1e-7


@METHODS
def test_a_network_without_a_ground(method):
    def fun(t, y):
        current = y[1] - y[2]
        return [-current, y[0] - current, current - y[0]]

    result = solved(fun, (0, 1), [1, 5, 5], method, np.diag([1, 0, 0]))
    exact = np.outer([1, 0.5, -0.5], np.exp(-result.t)) + np.array([[0], [5], [5]])
    assert abs(result.y - exact).max() < 1e-5


@METHODS
@pytest.mark.parametrize(
    "surplus, options, error, when",
    [
        (lambda t: 0.01, {}, ValueError, ""),
        (lambda t: 1e5, {}, ValueError, ""),
        (lambda t: 1e5 * (t > 0.5), {}, BraidError, r"t = 0\.(5|4999).*"),
        (lambda t: np.maximum(t - 0.5, 0), {}, BraidError, r"t = 0\.5.*"),
        (lambda t: 1.0 * (t > 0.5), {"breakpoints": [0.5]}, BraidError, r"t = 0\.5 .*"),
        (lambda t: 1.0 * (t > 0.5), {"steps": 16, "strategy": "sequential"}, BraidError, ""),
    ],
)
def test_a_source_without_a_solution_is_refused(method, surplus, options, error, when):
    def rhs(t, fields, patch):
        c, potential = fields
        return [-c, patch.laplacian(potential) + c + surplus(t)]

    grid, mode, _ = wave((17,), Neumann())
    problem = Problem.on_grid(grid, rhs, np.array([mode, 0 * mode]), (0, 1), mass=(1, 0))
    with pytest.raises(error, match=f"{when}equation for field 1 has no solution"):
        braidpde.solve(problem, method=method, tol=1e-6, space_ranks=world().size, **options)


def test_which_imbalance_ends_a_run():
    before, after = np.array([[0, 0.9], [0, 1.1], [0.6, 0.6], [0.6, 0.1], [50, 60]]).T
    assert loses_balance(before, after).tolist() == [False, True, True, False, False]


# Unknowns that jump


def test_an_instant_is_short_but_can_be_stepped():
    assert instant(1.0, (0, 2)) < 1e-7 and instant(1.0, (0, 1e3)) < 1e-7
    assert instant(0.0, (0, 2)) > 0 and instant(1e9, (1e9, 1e9 + 1)) > 100 * np.spacing(1e9)


def around(t):
    gaps = np.logspace(-5, -1, 9)
    return np.concatenate([t - gaps, t + gaps])


@METHODS
@pytest.mark.parametrize("always_cycle", [False, True])
def test_a_switch_that_depends_on_the_state(method, always_cycle):
    def fun(t, y):
        return [-y[0], y[1] - (1 if y[0] < 0.5 else 0)]

    result = solved(fun, (0, 2), [1, 0], method, dense_output=True, always_cycle=always_cycle)
    t = np.append(around(np.log(2)), 2)
    assert abs(result.sol(t) - [np.exp(-t), t > np.log(2)]).max() < 3e-6


@METHODS
def test_switches_that_drive_the_solution(method):
    def fun(t, y):
        return [y[1], y[1] ** 3 - (1 + np.floor(y[0])) ** 3]

    result = solved(fun, (0, 2), [0, 1], method, t_eval=[0.5, 1.25, 1.6, 2])
    assert abs(result.y - [[0.5, 1.5, 2.3, 3 + 2 / 3], [1, 2, 3, 4]]).max() < 3e-5


@METHODS
def test_a_jump_in_time_that_nobody_announces_is_an_event(method):
    def fun(t, y):
        return [y[1] - y[0], y[1] - 2 * (t > 0.7)]

    result = solved(fun, (0, 2), [0, 0], method, events=lambda t, y: y[1] - 1)
    assert abs(result.y[0, -1] - 2 * (1 - np.exp(-1.3))) < 1e-5
    assert result.t_events[0] == pytest.approx([0.7], abs=1e-6)


@METHODS
def test_a_switch_that_passes_over_a_grid(method):
    def rhs(t, fields, patch):
        c, valve = fields
        return [1 + valve, valve - (c > 1)]

    grid = Grid(4, boundary=Neumann(), fields=2)
    x = grid.x[0]
    problem = Problem.on_grid(grid, rhs, np.array([x / 2, 0 * x]), (0, 2), mass=(1, 0))
    solution = braidpde.solve(problem, method=method, tol=1e-6, space_ranks=world().size)
    assert abs(solution.u[-1] - [3 + x, x**0]).max() < 3e-5


@METHODS
def test_a_switch_that_chatters_is_named(method):
    def fun(t, y):
        return [-y[1], y[1] - np.where(y[0] > 0.5, 1, -1)]

    result = solve_ivp(fun, (0, 2), [1, 1], method, mass=ONE_OF_EACH, **TIGHT)
    assert "chatters" in result.message and result.nfev < 30_000


@METHODS
@pytest.mark.parametrize("at", [0.0, 1.0])
def test_dense_output_just_after_a_breakpoint(method, at):
    def fun(t, y):
        return [y[1] - y[0], y[1] - (y[0] / 2 if t < at else -y[0])]

    job = fun, (at - 1, at + 1), [1, 0.5], method
    result = solved(*job, breakpoints=[at], dense_output=True)
    t = at + np.logspace(-12, 0, 25)
    assert abs(result.sol(t) - np.outer([1, -1], np.exp(-0.5 - 2 * (t - at)))).max() < 3e-6
    assert result.nfev < (1500 if method == "radau" else 6000)
