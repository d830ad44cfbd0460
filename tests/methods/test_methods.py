"""The Runge-Kutta methods: their coefficients, and the orders that they show."""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np
import pytest
import truth
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import braidpde
from braidpde._methods.tableaux import TABLEAUX

ORDERS = {"beuler": 1, "sdirk2": 2, "esdirk3": 3, "esdirk4": 4, "esdirk5": 5, "bs3": 3, "dopri5": 5}


@cache
def trees(size):
    """Rooted trees with this many nodes, each a tuple of its subtrees."""
    smaller = [(n, tree) for n in range(1, size) for tree in trees(n)]
    forests = (f for k in range(size) for f in combinations_with_replacement(smaller, k))
    return [tuple(tree for _, tree in f) for f in forests if sum(n for n, _ in f) == size - 1]


def weigh(tree, a):
    """A tree's stage weights, density and size."""
    weights, density, size = np.ones(len(a)), 1, 1
    for w, d, n in (weigh(branch, a) for branch in tree):
        weights, density, size = weights * (a @ w), density * d, size + n
    return weights, density * size, size


def order_of(a, b):
    for size in range(1, 8):
        if any(abs(b @ w - 1 / d) > 1e-13 for w, d, _ in (weigh(t, a) for t in trees(size))):
            return size - 1


@pytest.mark.parametrize("name", ORDERS)
def test_order_conditions(name):
    tableau = TABLEAUX[name]
    assert [len(trees(n)) for n in range(1, 7)] == [1, 1, 2, 4, 9, 20]
    assert order_of(tableau.a, tableau.a[-1]) == tableau.order == ORDERS[name]
    embedded = order_of(tableau.a, np.array(tableau.embedded))
    assert min(embedded, tableau.order) + 1 == tableau.estimate_order


@pytest.mark.parametrize("name", [name for name in ORDERS if TABLEAUX[name].gamma])
def test_implicit_methods_are_l_stable(name):
    a = TABLEAUX[name].a

    def growth(z):
        return abs(np.linalg.solve(np.eye(len(a)) - z * a, np.ones(len(a)))[-1])

    assert max(growth(1j * y) for y in np.logspace(-2, 5, 300)) <= 1 + 1e-10
    assert growth(-1e7) < 1e-5


def test_stability_limits_of_the_explicit_methods():
    assert TABLEAUX["bs3"].stability == pytest.approx(2.513, abs=0.02)
    assert TABLEAUX["dopri5"].stability == pytest.approx(3.307, abs=0.02)


@pytest.mark.parametrize("name", ORDERS)
def test_measured_order_on_and_between_grid_points(name):
    def fun(t, y):
        return truth.van_der_pol(t, y, 1.0) + np.array([0 * t, np.cos(2 * t)])

    times = [0.7137, 2]
    exact = solve_ivp(fun, (0, 2), [2, 0], "DOP853", times, rtol=3e-14, atol=1e-15, max_step=0.01).y
    problem = braidpde.Problem(fun, [2, 0], (0, 2))
    options = {"method": name, "strategy": "sequential", "tol": 1e-13, "save_at": times}
    errors = [
        np.linalg.norm(braidpde.solve(problem, steps=n, **options).u - exact.T, axis=1)
        for n in (96, 192)
    ]
    # Dormand and Prince made their leading error term so small that the next one shows.
    most = 1.2 if name == "dopri5" else 0.4
    assert all(-0.4 < order - ORDERS[name] < most for order in truth.orders(errors).ravel())


@pytest.mark.parametrize("controller", ["i", "pi", "pid", "h211b", "expforget"])
def test_controllers_meet_the_tolerance_with_few_rejections(controller):
    problem = braidpde.load_problem("lotka-volterra")
    solution = braidpde.solve(problem, strategy="sequential", controller=controller, tol=1e-8)
    assert np.linalg.norm(solution.u[-1] - truth.ode_end("lotka-volterra")) < 10e-8
    assert solution.stats["max_error_ratio"] <= 1
    assert solution.stats["step_evaluations"] < 1.25 * solution.stats["steps"]


def test_one_failing_member_spoils_no_other():
    def fun(t, y):
        return np.where((y > 0) | (t < 0), -(np.abs(y) ** 1.5) * 50, np.nan)

    def sdirk2(u, h, gamma=1 - 0.5**0.5):
        """One step, or two halves where its second stage has no positive root."""

        def stage(z):
            return brentq(lambda y: y - z + gamma * h * 50 * y**1.5, 0, z, xtol=1e-18)

        z = u + (1 - gamma) / gamma * (stage(u) - u)
        return stage(z) if z > 0 else sdirk2(sdirk2(u, h / 2), h / 2)

    problem = braidpde.Problem(fun, [1.0], (0, 8), batched=True)
    solution = braidpde.solve(problem, steps=64, method="sdirk2", verify=True)
    assert solution.stats["verify_distance"] < 1e-8
    y = 1.0
    for _ in range(64):
        y = sdirk2(y, 1 / 8)
    assert solution.u[-1, 0] == pytest.approx(y, rel=1e-4)
