"""Traces by parameters, difference quotients, colours, and the decisions."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from braidpde._methods.radau.linear_stages import Verdict, verdict_on
from braidpde._methods.radau.tableau import radau_tableau
from braidpde._policy import derivatives as policy
from braidpde._systems.derivatives.fields import colours_along
from braidpde._systems.derivatives.quotients import derivative_by_two_scales
from braidpde._trace.dependence import may_jump
from braidpde._trace.derivative import by_parameters, change_of
from braidpde._trace.reverse import gradient
from braidpde._trace.tape import Tape
from braidpde._trace.tracer import Tracer, Untraceable

N = 6
X = np.linspace(0, 1, N)[:, None]
BASIS = np.cos(X * np.arange(3))
P = np.array([0.7, 1.3, 0.4])


def traced(function):
    tracer = Tracer(0.0, np.ones(N), batched=True)

    def call():
        u, p = tracer.unknowns((N,), 0, 1, False), tracer.parameter("p", P)
        value = tracer.lift(function(tracer.time(), u, p)).spread_to((N,))
        return tracer.expression(tracer.outputs(value, 0, 1, False))

    return tracer.run(call)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, u, p: p[0] * u ** p[1] + np.sin(p[2] * t),
        lambda t, u, p: np.interp(X, [0, 0.3, 1], np.exp(p)) / (1 + u),
        lambda t, u, p: (BASIS @ p)[:, None] * np.roll(u, 1, 0),
        lambda t, u, p: (p @ BASIS.T).reshape(-1, 1) * u,
        lambda t, u, p: np.dot(BASIS, p[::-1])[:, None] * u,
        lambda t, u, p: np.repeat(p / p[0] + [1, 2, 3], 2)[:, None] * u * np.sum(p),
        lambda t, u, p: np.maximum(u * p[0], X) + np.where(X > 0.5, p[1], -u * np.mean(p**2)),
        lambda t, u, p: np.concatenate([u[:2] * p[1], np.diff(u * p[2], axis=0)[1:]]),
        lambda t, u, p: np.clip(np.tile(p, 2)[:, None], 0.5, 2) * u,
    ],
)
def test_a_trace_has_both_derivatives_by_an_array(function):
    random, expression = np.random.default_rng(0), traced(function)
    t, u, v = random.random(3), *random.uniform(0.5, 1.5, (2, N, 3))
    plain = Tape(expression, N)
    plain.put("p", 2 * P)
    assert plain.evaluate(t, u) == pytest.approx(function(t, u, 2 * P), rel=1e-13)
    forward = Tape(by_parameters(expression), N)
    reverse = Tape(gradient(expression, N, ["p"]), 3).evaluate(t, u, v)
    for unit, row in zip(np.eye(3), reverse, strict=True):
        exact = (function(t, u, P + 1e-6 * unit) - function(t, u, P - 1e-6 * unit)) / 2e-6
        forward.put(change_of("p"), unit)
        assert forward.evaluate(t, u) == pytest.approx(exact, abs=1e-8)
        assert row == pytest.approx((v * exact).sum(axis=0), abs=1e-8)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, u, p: u * np.asarray(p)[0],
        lambda t, u, p: u * (1 if p[0] > 0 else 2),
        lambda t, u, p: u * np.cumsum(p)[2],
        lambda t, u, p: u * p,
        lambda t, u, p: u * np.interp(X, p, p),
    ],
)
def test_what_needs_the_numbers_of_an_array_is_not_traced(function):
    with pytest.raises(Untraceable):
        traced(function)


def test_only_a_test_of_the_state_or_a_parameter_may_jump():
    assert not may_jump(traced(lambda t, u, p: np.maximum(u, p[0]) * (t > 1) * abs(u)))
    for function in lambda t, u, p: u * (t > p[0]), lambda t, u, p: np.floor(u):
        assert may_jump(traced(function))


@pytest.mark.parametrize(
    ("f", "slope", "widest"),
    [
        (np.exp, 1.0, 1.0),
        (lambda x: np.tanh(1e8 * x), 1e8, 1.0),
        (lambda x: 1 + 1e-9 * x, 1e-9, 1e6),
        (lambda x: np.maximum(x, -1e-5) + 1, 1.0, 1.0),
        (lambda x: (np.exp(1e-17 * x) - 1) + 1e-17 * x, 2e-17, 1e14),
        (lambda x: np.float64(x) ** 2.5 + x, 1.0, 1.0),
        (lambda x: np.exp(-((1e5 * x - 1) ** 2)), 2e5 / np.e, 1.0),
        (lambda x: np.sqrt(x + 1e-6), 500.0, 1.0),
        (lambda x: 1 + np.maximum(x - 5, 0), 0.0, 1e6),
    ],
)
def test_quotients_find_their_own_step(f, slope, widest):
    def quotients(step):
        return np.array([(f(step) - f(0.0)) / step]), 2e-16 * abs(f(step) / step)

    with np.errstate(all="ignore"):
        found = derivative_by_two_scales(quotients, 1e-3, widest, True, MPI.COMM_SELF)
    assert found[0] == pytest.approx(slope, rel=1e-8)


@given(st.integers(3, 30), st.booleans(), st.sampled_from([0, 1, 2, 4]))
def test_no_point_is_within_reach_of_two_of_one_colour(points, is_periodic, reach):
    colours = colours_along(points, is_periodic, reach)
    for i in range(points):
        near = np.arange(i - reach, i + reach + 1)
        near = np.unique(near % points if is_periodic else near.clip(0, points - 1))
        assert len(set(colours[near])) == len(near)


@pytest.mark.parametrize(
    ("corrections", "verdict"),
    [
        ([0.01], Verdict.DONE),
        ([0.9], Verdict.GOING),
        ([1e4, 5], Verdict.DONE),
        ([1e4, 100], Verdict.GOING),
        ([100, 10, 9, 9], Verdict.DONE),
        ([1e4, 1e4, 1e4, 1e4], Verdict.FAILED),
        ([1, np.nan], Verdict.FAILED),
    ],
)
def test_the_verdict_on_an_iteration(corrections, verdict):
    assert verdict_on(np.array(corrections)[-3:, None], len(corrections)) is verdict


@pytest.mark.parametrize(("stages", "size"), [(4, 1e4), (4, 1e7), (6, 1e7), (8, 1e10)])
def test_steps_by_age_follow_every_mode_that_decays(stages, size):
    tableau = radau_tableau(stages)
    longest = policy.longest_for_a_mode(tableau.error_of_a_mode, stages, size)
    grid = np.r_[0, policy.ages_between(0, 100, policy.share_of_age(longest, stages), size), 100]
    worst = 0.0
    for rate in np.logspace(-2, 4, 60):
        u = 1.0
        for a, b in pairwise(grid):
            z, shares = -rate * (b - a), np.linspace(0, 1, 9)
            d = np.linalg.solve(np.eye(stages) - z * tableau.a, np.full(stages, z * u))
            values, t = u + tableau.integrals(shares) @ d, a + shares * (b - a)
            worst, u = (
                max(worst, abs(values - np.exp(-rate * t))[t >= 1].max(initial=0)),
                values[-1],
            )
    assert 0.1 < worst * size < 10


def test_the_tolerances_of_derivatives():
    scales = np.array([1e-12, 0.5, 1, 100])
    assert policy.strictness(scales, None, 1e7).tolist() == [3, 2, 1, 1]
    assert policy.strictness(scales, 1e7 * scales, 1e7) == pytest.approx([1e12, 2, 1, 1])
    assert policy.working_size(1e7, 1e7) == 1e7 and policy.working_size(0, 1e10) == 1e10
    assert policy.working_size(1e6, 1e15) == 1e8
    assert policy.tightening(1e3, False, 1e7) == 1e-3 and policy.tightening(1e9, True, 1e7) == 1e-4
    assert policy.tightening(1e3, False, 1e12) == 10 and policy.tightening(1, True, 1e7) < 0.01
    assert policy.has_a_dip(np.array([1, 0.1, 2])) and not policy.has_a_dip(np.array([0.1, 2, 0.1]))
    assert policy.are_too_far(0, 1e4) and not policy.are_too_far(1e4, 1e4)
    assert policy.parts_for(0.5, 5) == 1 and policy.parts_for(30, 5) == 3
    assert policy.parts_for(1e30, 5) == policy.MOST_PARTS > policy.parts_for(np.nan, 5) > 1
