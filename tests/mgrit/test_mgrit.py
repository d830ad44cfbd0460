"""MGRIT on fixed grids, against other codes and against sequential stepping."""

import itertools

import numpy as np
import pytest
import truth
from launch import on_ranks

import braidpde


@on_ranks(1, 3)
def test_iterates_equal_those_of_xbraid_and_pymgrit():
    for (p, levels, relax), values in truth.ITERATES.items():
        for cycles, value in enumerate(values, 1):
            solution = truth.stopped(
                braidpde.load_problem("heat", p=p, nx=33), steps=256, guess="constant", cfactor=4,
                levels=levels, relax=relax, max_iter=cycles, tol=1e-13, save_at=[1.25],
            )  # fmt: skip
            assert solution.stats["iterations"] == cycles
            assert abs(solution.u[0, 16] - value) < 1e-12


def agrees_with_stepping(problem, steps, space_ranks=1, **cycle):
    from mpi4py import MPI

    expected = braidpde.solve(problem, steps=steps, strategy="sequential", comm=MPI.COMM_SELF)
    solution = braidpde.solve(problem, steps=steps, space_ranks=space_ranks, **cycle)
    assert (solution.grid == expected.grid).all() and len(solution.grid) == steps + 1
    assert truth.rms(solution.u - expected.u) < 1e-8, (steps, space_ranks, cycle)
    return solution.stats


@on_ranks(4, 8)
def test_any_number_of_steps_on_any_layout():
    problem = braidpde.load_problem("heat", p=2, nx=17)
    for steps, space_ranks in [(1, 1), (3, 1), (10, 1), (37, 1), (3, 4), (10, 2)]:
        assert agrees_with_stepping(problem, steps, space_ranks)["t_reached"] == 5


@on_ranks(6)
def test_three_by_two_ranks():
    stats = agrees_with_stepping(braidpde.load_problem("heat", p=2, nx=17), 3, 2)
    assert (stats["time_ranks"], stats["space_ranks"]) == (3, 2)


@on_ranks(2)
def test_every_cycle_and_relaxation():
    problem = braidpde.load_problem("heat", p=2, nx=17)
    relaxations = [{"relax": "F"}, {"relax": "FCF"}, {"weight": 1.3}]
    for i, (cycle, relaxation) in enumerate(itertools.product("VWF", relaxations)):
        factor = 3 + 2 * (i % 2)
        stats = agrees_with_stepping(
            problem, 131, cycle=cycle, cfactor=factor, levels=4, **relaxation
        )
        assert stats["sequential_fraction"] == 0 and 1 < stats["iterations"] < 20
    assert agrees_with_stepping(problem, 131, levels=1)["sequential_fraction"] == 1
    agrees_with_stepping(problem, 131, windows=4)


def test_stronger_cycles_leave_smaller_residuals():
    def residual(**cycle):
        problem = braidpde.load_problem("heat", nx=17)
        options = {"steps": 256, "levels": 6, "guess": "constant", "max_iter": 3, "tol": 1e-14}
        return truth.stopped(problem, **options, **cycle).stats["residuals"][-1]

    assert residual(cycle="W") < residual(cycle="F") < residual() < residual(relax="F")


@pytest.mark.parametrize("cycle", "VWF")
def test_the_sequential_solution_is_a_fixed_point(cycle, monkeypatch):
    problem = braidpde.load_problem("heat", p=2, nx=17)
    grid = np.linspace(0, 5, 65)
    options = {"steps": 64, "tol": 1e-13, "save_at": grid}
    exact = braidpde.solve(problem, strategy="sequential", **options).u
    from braidpde._mgrit.hierarchy import Hierarchy

    monkeypatch.setattr(Hierarchy, "coarse_guess", lambda self: exact[2::2].copy())
    solution = truth.stopped(problem, levels=4, cycle=cycle, max_iter=1, mgrit_tol=0, **options)
    assert solution.stats["residuals"][0] < 1e-13
    assert abs(solution.u - exact).max() < 1e-13


@pytest.mark.parametrize(
    ("name", "parameters", "options"),
    [
        ("burgers", {"nx": 32}, {"method": "beuler", "tol": 1.3e-3, "norm": "max", "steps": 3}),
        ("brusselator", {"nx": 8}, {"method": "beuler", "tol": 5e-3, "steps": 65}),
        ("lotka-volterra", {}, {"method": "sdirk2", "tol": 3.3e-5, "steps": 10}),
    ],
)
def test_steps_that_newton_barely_solves_are_the_same_in_any_batch(name, parameters, options):
    stats = braidpde.solve(braidpde.load_problem(name, **parameters), verify=True, **options).stats
    assert stats["verify_distance"] < 0.1 * options["tol"] and stats["iterations"] < 20


def test_a_grid_has_exactly_its_steps_and_its_end():
    grid = braidpde.solve(braidpde.load_problem("heat", nx=9), steps=65, t_end=1).grid
    assert len(grid) == 66 and grid[-1] == 1


def test_an_explicit_method_survives_levels_on_which_it_is_unstable():
    problem = braidpde.load_problem("heat", nx=17)
    stats = agrees_with_stepping(problem, 2048, levels=8)
    explicit = braidpde.solve(problem, steps=2048, levels=8, method="bs3", verify=True).stats
    assert explicit["verify_distance"] < 1e-8 and explicit["sequential_fraction"] == 0
    assert explicit["iterations"] <= stats["iterations"] + 3


def test_a_linear_problem_is_factorised_a_few_times_a_level():
    stats = braidpde.solve(braidpde.load_problem("heat", nx=9), steps=100_000, cfactor=10).stats
    # `jacobians` counts the members of a batch, so this is about one batch for each level.
    assert stats["jacobians"] < stats["step_evaluations"] / 10
