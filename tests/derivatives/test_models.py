"""Derivatives of every kind of model, against differences of solves and against each other."""

from pathlib import Path

import numpy as np
import pytest
from differentiable import MODELS, assert_derivatives, weights_for
from launch import on_ranks, world

import braidpde
from braidpde import Dirichlet, Grid, Neumann, Periodic, Problem, solve
from braidpde._strategies.derivatives import path

SLOW = "circuit", "bath", "film", "elliptic", "plume", "disc", "walls"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in MODELS]
)
def test_a_model_with_and_without_its_trace(name):
    assert_derivatives(MODELS[name](), {}, {"compile": "off"})


@on_ranks(2, 4)
def test_models_on_space_ranks():
    for name in "knots", "conductivity":
        assert_derivatives(MODELS[name](), {"space_ranks": 2})
    assert_derivatives(MODELS["conductivity"](), {"space_ranks": world().size, "compile": "off"})


@pytest.mark.slow
@on_ranks(2)
def test_further_models_on_space_ranks():
    for name in "walls", "disc", "quantum", "bath", "film", "elliptic":
        assert_derivatives(MODELS[name](), {"space_ranks": 2})


@on_ranks(2, 4)
def test_what_is_uniform_or_absent_on_some_ranks_alone():
    def layer(patch):
        return patch.x[0] < 0.2

    for rhs in (
        lambda t, u, p, a: p.diffusion(u, np.where(layer(p), 0.1, 1.0), "harmonic") - a * u,
        lambda t, u, p, a: p.diffusion(u, 1 + a * layer(p)),
        lambda t, u, p, a: p.diffusion(u, a * np.where(layer(p), 0.1, 1.0)),
        lambda t, u, p, a: p.diffusion(u, a) + layer(p) * p.diffusion(u, 1 + a * u * u),
    ):
        grid = Grid(25, boundary=Dirichlet(0))
        problem = Problem.on_grid(grid, rhs, lambda x: x * (1 - x), (0, 0.1), parameters={"a": 0.7})
        assert_derivatives(problem, {"space_ranks": world().size})


@on_ranks(3)
def test_models_on_time_ranks():
    for name in "predators", "kinetics", "knots":
        assert_derivatives(MODELS[name](), {})
    solution = solve(MODELS["predators"](), adjoint=True)
    with pytest.raises(ValueError, match="differ from rank to rank"):
        solution.gradient(float(world().rank))


@on_ranks(2)
def test_a_small_cotangent_counts_where_the_solution_is_large():
    problem = Problem(lambda t, u, k: -k * u, [1], (0, 30), parameters={"k": 1})
    solution = solve(problem, adjoint=True, tol=0, rtol=1e-7, save_at=[30])
    gradient = solution.gradient(1 / solution.u)
    assert [gradient["k"], *gradient["initial"]] == pytest.approx([-30, 1], rel=1e-6)


@pytest.mark.slow
@on_ranks(2)
def test_fields_with_very_different_masses_on_space_ranks():
    def rhs(t, u, patch):
        rate = 1e8 * np.exp(-14434 / u[0]) * u[1]
        return [patch.diffusion(u[0], 0.5) + 1e8 * rate, patch.diffusion(u[1], 1e-9) - rate]

    glow = braidpde.Flux(lambda t, u, x, eps: eps * 5.67e-8 * (1200.0**4 - u**4))
    grid = Grid(81, (0, 0.01), fields=("T", "c"), boundary={"T": (glow, Neumann()), "c": Neumann()})
    problem = Problem.on_grid(grid, rhs, [300, 1], (0, 100), mass=[2e6, 1], parameters={"eps": 0.8})
    options = {"adjoint": True, "sensitivities": "eps", "tol": 1e-5, "save_at": [20, 100]}
    solution = solve(problem, space_ranks=2, **options)
    w = weights_for(solution) * np.array([[0], [1]])
    exact = (w * solution.sensitivities["eps"]).sum()
    assert solution.gradient(w, by="eps")["eps"] == pytest.approx(exact, abs=1e-5)


def test_the_initial_value_beside_a_wall_fills_the_cut_cells():
    grid = Grid((15, 15), [(-1, 1)] * 2, inside=lambda x, y: 0.85 - np.hypot(x, y), wall=Neumann())

    def solved(initial):
        problem = Problem.on_grid(grid, lambda t, u, patch: patch.laplacian(u), initial, (0, 0.05))
        return solve(problem, adjoint=True, save_at=[0.05], tol=1e-9)

    w, change = np.random.default_rng(0).random((2, 15, 15))
    gradient = solved(0.0).gradient(w)["initial"]
    assert (gradient * change).sum() == pytest.approx(np.nansum(w * solved(change).u), abs=1e-6)


def test_a_power_of_a_concentration_that_starts_at_zero():
    def rhs(t, u, patch, k):
        return patch.diffusion(u, 0.1) - k * u**2.5

    grid = Grid(11, boundary=(Dirichlet(1), Neumann()))
    assert_derivatives(Problem.on_grid(grid, rhs, 0, (0, 1), parameters={"k": 1}), {})


def forced(periods):
    def rhs(t, u, patch, d):
        return patch.diffusion(u, d) + np.sin(2 * np.pi * t) - u**3

    return Problem.on_grid(
        Grid(17, boundary=Dirichlet(0)), rhs, 0.0, (0, periods), parameters={"d": 1}
    )


@on_ranks(3)
def test_time_ranks_share_the_adjoint_of_a_long_run():
    from mpi4py import MPI

    from braidpde._methods.radau.tangent import Adjoint

    step, counts = Adjoint.step, []
    Adjoint.step = lambda *arguments: (counts.append(1), step(*arguments))[1]
    shared = solve(forced(30), adjoint=True)
    gradient, mine = shared.gradient(shared.u), len(counts)
    alone = solve(forced(30), adjoint=True, comm=MPI.COMM_SELF).gradient(shared.u)
    assert gradient["d"] == pytest.approx(alone["d"], abs=1e-7)
    assert mine < 0.5 * (len(counts) - mine)


@pytest.mark.parametrize("make", [lambda: forced(12), MODELS["kinetics"], MODELS["conductivity"]])
def test_states_that_do_not_fit_are_found_again(make, monkeypatch):
    options = {"adjoint": True, "compile": "off"}
    solution = solve(make(), **options)
    whole = solution.gradient(w := weights_for(solution))
    monkeypatch.setattr(path, "SEGMENT_VALUES", 1)
    monkeypatch.setattr(path, "KEPT_VALUES", 1)
    solution = solve(make(), **options)
    for name, value in solution.gradient(w).items():
        scale = abs(make().parameters.get(name, 1.0)) * w.size / np.size(value)
        assert abs((value - whole[name]) * np.minimum(scale, 1)).max() < 1e-7
    stored = solution._gradient._plan.path
    assert len(stored._kept) == 1 < len(stored) < 4 * stored.steps**0.5


@pytest.mark.parametrize("compile", ["auto", "off"])
@pytest.mark.parametrize("boundary", [Neumann(), Periodic()])
def test_a_field_of_parameters_takes_no_more_calls_on_a_finer_grid(compile, boundary):
    def calls(n):
        seen = []

        def rhs(t, u, patch, k):
            seen.append(len(t))
            return patch.diffusion(u, patch.local(k))

        k = np.full((n, n), 0.1)
        problem = Problem.on_grid(
            Grid((n, n), boundary=boundary), rhs, lambda x, y: np.cos(2 * np.pi * x) + 0 * y,
            (0, 0.1), parameters={"k": k},
        )  # fmt: skip
        solution = solve(problem, adjoint=True, compile=compile, tol=1e-5, save_at=[0.1])
        gradient = solution.gradient(solution.u)["k"]
        rate = 0.1 * 4 * np.pi**2
        assert 0.1 * gradient.sum() == pytest.approx(-0.1 * rate * (solution.u**2).sum(), rel=0.04)
        return sum(seen)

    assert calls(31) < 1.5 * calls(13)


def test_a_field_that_acts_far_away_is_moved_entry_by_entry():
    def rhs(t, u, patch, k):
        return patch.laplacian(u) + patch.local(np.cumsum(k)) * u

    problem = Problem.on_grid(Grid(24), rhs, np.cos, (0, 0.2), parameters={"k": np.full(24, 0.1)})
    assert_derivatives(problem, {})


def test_results_keep_the_sensitivities(tmp_path):
    problem = MODELS["bath"]()
    solution = solve(problem, sensitivities=["sink"], output=tmp_path / "run.h5", tol=1e-4)
    stored = braidpde.open_results(tmp_path / "run.h5")
    assert np.array_equal(stored.sensitivities["sink"], solution.sensitivities["sink"])
    for kind, name in ("observed", "middle"), ("scalars", "bath"):
        ours, theirs = (getattr(x, f"{kind}_sensitivities")[name] for x in (solution, stored))
        assert np.array_equal(ours["sink"], theirs["sink"]) and ours["sink"].any()
    assert np.array_equal(stored.to_xarray()["u_by_sink"], solution.sensitivities["sink"])
    with pytest.raises(ValueError, match="cannot be read from a file"):
        stored.gradient(1.0)


def decay():
    return Problem(lambda t, y, a: -a * y, [1, 1], (0, 1), parameters={"a": [1.0, 2.0]})


def test_stored_files_with_parameters_and_sensitivities_still_open():
    formats = Path(__file__).parents[1] / "formats"
    stored = braidpde.open_results(formats / "results-1-sensitivities.h5")
    assert stored.parameters["a"].tolist() == [1, 3]
    exact = -stored.t[:, None, None] * np.exp(-np.outer(stored.t, [1, 3]))[..., None] * np.eye(2)
    assert abs(stored.sensitivities["a"] - exact).max() < 1e-6
    assert stored.to_xarray()["u_by_a"].dims == ("t", "unknown", "a_0")
    options = {"parameters": {"a": [1, 3]}, "save_at": [0.5, 1], "sensitivities": "a"}
    resumed = solve(decay(), resume=formats / "checkpoint-1-parameters.h5", **options)
    assert abs(resumed.sensitivities["a"] - exact).max() < 1e-6


def test_a_terminal_event_only_ends_the_output():
    def low(t, y):
        return y[0] - 0.5

    low.terminal = True
    problem = Problem(lambda t, y, a: -a * y, [1], (0, 5), events=low, parameters={"a": 1})
    solution = solve(problem, sensitivities=["a"], adjoint=True)
    exact = -solution.t * np.exp(-solution.t)
    assert abs(solution.sensitivities["a"][:, 0] - exact).max() < 1e-6 and len(exact) == 7
    assert solution.gradient(1)["a"] == pytest.approx(exact.sum(), abs=1e-6)
