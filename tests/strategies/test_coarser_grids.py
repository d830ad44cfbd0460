"""Coarser grids in space, and Radau's steps in flight: they save time, and never cost accuracy."""

import contextlib
import io
import re
import shutil

import numpy as np
import plates
import pytest
import truth
from launch import on_ranks, world
from mpi4py import MPI
from scipy.optimize import brentq

import braidpde
from braidpde import Grid, Neumann, Periodic, Problem

ON = {"method": "radau", "tol": 1e-7, "space_coarsening": "on"}


def sequential(problem, **options):
    """Solve on the first rank alone. Return the summary and the states."""
    found = None
    if world().rank == 0:
        options.pop("space_coarsening", None)
        solution = braidpde.solve(problem, strategy="sequential", comm=MPI.COMM_SELF, **options)
        found = solution.stats, solution.u
    return world().bcast(found)


@on_ranks(3)
def test_flights_are_as_right_as_sequential_steps():
    for kind in "plain", "fields", "mass", "events":
        solution = braidpde.solve(plates.load(kind), verify=True, **ON)
        stats = solution.stats
        assert stats["sequential_fraction"] == 0 and stats["max_error_ratio"] <= 1, (kind, stats)
        assert plates.error_of(solution) < 1 and stats["verify_distance"] < 0.2 * ON["tol"], kind
    times = [brentq(lambda t: plates.level(kind, t) - 2.2, *ends) for ends in ((0, 0.7), (0.7, 2))]
    assert solution.t_events[0] == pytest.approx(times, abs=1e-6)


@on_ranks(2)
def test_a_useless_coarse_grid_costs_no_accuracy():
    for kind in "tied", "late", "spacing", "hidden":
        for method, tol in ("radau", 1e-7), ("sdirk2", 1e-4):
            options = ON | {"method": method, "tol": tol, "always_cycle": method != "radau"}
            solution = braidpde.solve(plates.load(kind, n=13), **options)
            assert plates.error_of(solution) < 2, (kind, method)
            noted = any("No coarser grid" in note for note in solution.stats["notes"])
            assert noted == (kind in ("tied", "late")), (kind, solution.stats["notes"])


@on_ranks(2)
def test_a_coarse_problem_that_blows_up_lays_out_no_endless_steps():
    def rhs(t, u, patch):  # Kuramoto and Sivashinsky's, whose damping the coarse grid lacks
        return -patch.laplacian(u + patch.laplacian(u)) - u * patch.derivative(u)

    grid = Grid(128, [(0, 50)], boundary=Periodic())
    wave = 2 * np.pi * grid.x[0] / 50
    problem = Problem.on_grid(grid, rhs, np.cos(wave) * (1 + np.sin(wave)), (0, 30))
    alone, _ = sequential(problem, **ON)
    assert braidpde.solve(problem, **ON).stats["critical_path_calls"] < 2 * alone["function_calls"]


@on_ranks(3)
def test_a_jump_is_left_to_sequential_steps_unless_it_is_announced():
    for tol in 1e-5, 1e-6, 1e-7, 1e-8:
        solution = braidpde.solve(plates.load("jump", n=13), **ON | {"tol": tol})
        assert 0 < solution.stats["sequential_fraction"] < 1 and plates.error_of(solution) < 2, tol
    solution = braidpde.solve(plates.load("jump", n=13), breakpoints=[plates.JUMP], **ON)
    assert solution.stats["sequential_fraction"] == 0 and plates.error_of(solution) < 1
    assert plates.JUMP in solution.grid


@on_ranks(4)
def test_flights_multiply_with_space_and_stage_ranks_and_repeat_to_the_bit():
    problem = plates.load("plain", n=13, dim=3)
    for layout in {}, {"space_ranks": 2}, {"stage_ranks": 2, "compile": "off"}:
        first, again = (braidpde.solve(problem, **ON, **layout) for _ in range(2))
        assert first.stats["sequential_fraction"] == 0 and plates.error_of(first) < 1, layout
        assert np.array_equal(first.u, again.u) and np.array_equal(first.grid, again.grid)


@on_ranks(3)
def test_flights_resume_from_every_checkpoint_on_another_layout():
    from braidpde._run.files import hdf

    problem, write, copies = plates.load("plain", n=13), hdf.write, []

    def write_and_copy(path, comm, *rest):
        write(path, comm, *rest)
        copies.append(f"{len(copies)}.h5")
        if comm.rank == 0:
            shutil.copy(path, copies[-1])

    plain = braidpde.solve(problem, **ON)
    hdf.write = write_and_copy
    watched = braidpde.solve(problem, checkpoint="state.h5", checkpoint_every=1e-9, **ON)
    hdf.write = write
    assert watched.stats["critical_path_calls"] <= plain.stats["critical_path_calls"] + 2
    assert np.array_equal(watched.u, plain.u) and len(copies) > 6
    pair = world().Split(world().rank // 2)
    for path in copies[1:-1:3]:
        assert plates.error_of(braidpde.solve(problem, resume=path, comm=pair, **ON)) < 1


@on_ranks(3)
def test_calls_on_the_coarse_grid_count_by_their_share():
    seen = {}

    def rhs(t, u, patch):
        seen[len(u)] = seen.get(len(u), 0) + u.size / 41**2
        return patch.diffusion(u, 1 + u * u) + np.sin(3 * t)

    problem = Problem.on_grid(Grid((41, 41), boundary=Neumann()), rhs, lambda x, y: x * y, (0, 1))
    stats = braidpde.solve(problem, compile="off", **ON).stats
    calls = world().allgather(sum(seen.values()))
    assert min(seen) == 9 and stats["function_calls"] == pytest.approx(sum(calls), abs=20)
    assert max(calls) - 10 <= stats["critical_path_calls"] < 0.6 * sum(calls)


@on_ranks(3)
def test_the_coarse_grid_carries_most_moves_and_the_report_adds_up():
    def rhs(t, u, patch):
        x, y = patch.x
        return patch.diffusion(u, 1 + u * u) + 9 * np.sin(np.pi * x) * np.sin(np.pi * y) * np.sin(
            3 * t
        )

    problem = Problem.on_grid(Grid((41, 41)), rhs, 0.0, (0, 2))
    with contextlib.redirect_stderr(io.StringIO()) as said:
        stats = braidpde.solve(problem, verbose=True, **ON).stats
    lines = re.findall(r"\]   (\D+?) +(\d+) +(\d+) +\d+ +(\d+)\n", world().bcast(said.getvalue()))
    rows = {phase: [*map(int, counts)] for phase, *counts in lines}
    calls, _, everywhere = rows["in all"]
    assert calls == pytest.approx(stats["critical_path_calls"], abs=1)
    assert everywhere == pytest.approx(stats["function_calls"], abs=1)
    calls, solves, _ = rows["rounds"]
    assert solves < 1.2 * calls  # moves on the fine grid would take as many again


def test_cycles_on_a_fixed_grid_reach_the_same_answer_with_fewer_calls():
    problem = braidpde.load_problem("heat", nx=65, forcing=1)
    job = {"steps": 64, "levels": 3, "tol": 1e-8, "compile": "off"}
    off, on = (braidpde.solve(problem, space_coarsening=each, **job) for each in ("off", "on"))
    assert truth.rms(on.u - off.u) < 1e-9
    each_cycle = [run.stats["function_calls"] / run.stats["iterations"] for run in (off, on)]
    assert each_cycle[1] < 0.75 * each_cycle[0]


def test_only_a_grid_can_be_coarsened():
    with pytest.raises(ValueError, match="--space-coarsening on needs a problem from"):
        braidpde.solve(braidpde.load_problem("robertson"), space_coarsening="on")


@on_ranks(3)
def test_the_output_of_a_linearised_correction_is_that_of_sequential_stepping():
    """The orbit's Jacobian changes within a step, which a linearised one cannot follow."""
    for name, parameters, tol in ("lotka-volterra", {}, 1e-10), ("heat", {"p": 2, "nx": 33}, 1e-7):
        problem = braidpde.load_problem(name, **parameters)
        stats = braidpde.solve(problem, tol=tol, verify=True, compile="off").stats
        assert stats["sequential_fraction"] < 0.05 and stats["verify_distance"] < 0.03 * tol


@on_ranks(3)
def test_no_guide_corrects_waves_that_are_too_fast_for_it():
    options = {"method": "bs3", "tol": 1e-9, "t_end": 0.5, "compile": "off", "verify": True}
    stats = braidpde.solve(braidpde.load_problem("wave"), **options).stats
    assert stats["verify_distance"] < 1e-9 and stats["iterations"] == 0
    assert "waves that are too fast" in stats["notes"][0]


def test_the_summary_tells_of_a_far_cheaper_method():
    problem = braidpde.load_problem("heat", p=2)
    (note,) = braidpde.solve(problem).stats["notes"]
    promised = float(note.partition("--method radau would take about ")[2].split()[0])
    better = braidpde.solve(problem, method="radau").stats
    assert 0.6 < promised / better["function_calls"] < 1.6 and not better["notes"]


@pytest.mark.long
@on_ranks(32, timeout=400)
def test_thirty_two_ranks_are_projected_to_pay():
    heat = braidpde.load_problem("heat", p=2)
    long = braidpde.load_problem("heat", p=2, nx=1025, forcing=2)
    for problem, options, gain, work in [
        (heat, {}, 10, 2),
        (long, {"method": "radau", "tol": 1e-8, "t_end": 200, "compile": "off"}, 14, 2),
        (braidpde.load_problem("heat", dim=2, nx=65, forcing=2), {"method": "radau"}, 7, 4),
    ]:
        alone, u = sequential(problem, **options)
        shared = braidpde.solve(problem, **options)
        calls, stats = alone["function_calls"], shared.stats
        assert calls >= gain * stats["critical_path_calls"], (options, calls, stats)
        assert stats["function_calls"] <= work * calls
        assert truth.rms(shared.u - u) < options.get("tol", 1e-7)
