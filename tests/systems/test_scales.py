"""Units, origins and the order of the unknowns change neither the answer nor much of the work."""

import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import again_on

import braidpde
from braidpde import Grid, Problem, solve_ivp

METHODS = st.sampled_from(["radau", "esdirk4", "auto"])
few = settings(max_examples=12)
test_on_two_ranks = again_on(2, __file__)


def kinetics(t, y):
    return np.add(truth.robertson(t, y), [0, 0, 1e-3 * np.sin(t)])


def solved(fun, span, y0, method, atol, **options):
    result = solve_ivp(fun, span, y0, method, [span[1]], rtol=1e-6, atol=atol, **options)
    assert result.success and np.isfinite(result.y).all()
    return result.y[:, -1], result.nfev


def assert_alike(changed, method):
    y, calls = solved(kinetics, (0, 10), [1, 0, 0], method, 1e-10)
    np.testing.assert_allclose(changed[0], y, rtol=1e-5)
    assert calls / 1.5 < changed[1] < 1.5 * calls


@few
@given(METHODS, st.lists(st.integers(-30, 30), min_size=3, max_size=3))
def test_scaling_unknowns_with_their_tolerances(method, exponents):
    unit = 10.0 ** np.array(exponents)
    y, calls = solved(
        lambda t, y: unit * kinetics(t, y / unit), (0, 10), unit * [1, 0, 0], method, 1e-10 * unit
    )
    assert_alike((y / unit, calls), method)


@few
@given(METHODS, st.integers(-30, 30), st.floats(-1e3, 1e3))
def test_rescaling_and_shifting_time(method, exponent, shift):
    unit = 10.0**exponent
    span = shift * unit, (shift + 10) * unit
    assert_alike(
        solved(lambda t, y: kinetics(t / unit - shift, y) / unit, span, [1, 0, 0], method, 1e-10),
        method,
    )


@few
@given(METHODS, st.permutations(range(3)))
def test_permuting_unknowns(method, order):
    back = np.argsort(order)
    y, calls = solved(
        lambda t, y: kinetics(t, y[back])[order], (0, 10), np.eye(3)[0][order], method, 1e-10
    )
    assert_alike((y[back], calls), method)


@few
@given(st.sampled_from(["radau", "esdirk4"]), st.permutations(range(3)), st.integers(-30, 30))
def test_permuting_and_scaling_equations(method, order, exponent):
    mass = np.diag([10.0**exponent, 1, 10.0**-exponent])[order]
    assert_alike(
        solved(lambda t, y: mass @ kinetics(t, y), (0, 10), [1, 0, 0], method, 1e-10, mass=mass),
        method,
    )


@pytest.mark.parametrize("method", ["esdirk4", "radau", "auto"])
def test_a_huge_unknown_beside_a_small_one(method):
    def cooling(t, y):
        return [-y[0], -1e-9 * (y[1] ** 4 - 300.0**4) + 100 * y[0] / 1e24]

    result = solve_ivp(cooling, (0, 10), [1e24, 1000], method, rtol=1e-6)
    assert result.y[1, -1] == pytest.approx(356.79, abs=0.01)
    result = solve_ivp(lambda t, y: [0, -(y[1] ** 2)], (0, 10), [1e18, 1], method, rtol=1e-6)
    assert result.y[1, -1] == pytest.approx(1 / 11, abs=1e-5) and result.nfev < 2000


def test_fields_in_different_units():
    def problem(unit):
        def rhs(t, fields, patch):
            a, b = fields
            return [patch.laplacian(a), patch.laplacian(b) + a / unit - 50 * b**3]

        return Problem.on_grid(
            Grid(33, fields=2), rhs, lambda x: [unit * np.sin(np.pi * x), x * (1 - x)], (0, 0.2)
        )

    plain, scaled = (
        braidpde.solve(problem(unit), tol=np.repeat([1e-7 * unit, 1e-7], 33)) for unit in (1, 1e24)
    )
    assert truth.rms(plain.u[:, 1] - scaled.u[:, 1]) < 1e-7
    assert scaled.stats["function_calls"] < 1.3 * plain.stats["function_calls"]


@pytest.mark.parametrize("size", [1e-6, 1.0])
def test_a_tolerance_that_dwarfs_the_field_gets_a_note(size):
    problem = Problem.on_grid(
        Grid(33), lambda t, u, p: p.laplacian(u), lambda x: size * np.sin(np.pi * x), (0, 1)
    )
    assert any("dwarfs" in note for note in braidpde.solve(problem).stats["notes"]) == (size < 1)


@pytest.mark.parametrize("method", ["RK45", "Radau"])
@pytest.mark.parametrize("rate", [-1.0, 1.0])
def test_a_relative_tolerance_holds_over_the_range_of_floating_point(method, rate):
    result = solve_ivp(lambda t, y: rate * y, (0, 600), [1.0], method, rtol=1e-6, atol=0)
    assert result.y[0, -1] == pytest.approx(np.exp(600 * rate), rel=3e-4, abs=0)


@pytest.mark.parametrize("method", ["dopri5", "esdirk4", "radau"])
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_an_absolute_tolerance_whose_square_is_out_of_range(method, unit):
    problem = Problem(lambda t, y: unit * np.cos(5 * t) - y * (y / unit), [unit], (0, 3))
    solution = braidpde.solve(problem, method=method, tol=1e-7 * unit)
    exact = truth.solve_ivp(lambda t, y: np.cos(5 * t) - y * y, (0, 3), [1], rtol=1e-11, atol=1e-11)
    assert solution.u[-1, 0] / unit == pytest.approx(exact.y[0, -1], abs=2e-6)
