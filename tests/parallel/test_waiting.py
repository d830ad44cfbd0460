"""What people write first works, and no wait goes on in silence."""

import sys
import textwrap

import numpy as np
import pytest
from launch import TESTS, finish, on_ranks, script, start, world

import braidpde
from braidpde import Grid, Neumann, Problem

IMPATIENT = """
    import numpy as np
    from mpi4py import MPI
    import braidpde
    from braidpde._api import solution as solutions
    from braidpde._parallel import failure
    failure.SILENCE_SECONDS = 1.0
    world = MPI.COMM_WORLD
"""


@on_ranks(2, 4)
def test_one_rank_alone_can_read_the_solution():
    def half(t, u, patch):
        return patch.integral(u) - 0.5

    problem = Problem.on_grid(
        Grid(9, boundary=Neumann()), lambda t, u, p: -u, 1.0, (0, 1), events=half
    )
    for options in ({}, {"always_cycle": True}, {"space_ranks": 2}):
        solution = braidpde.solve(problem, **options)
        if world().rank == 0:
            assert solution.u[-1] == pytest.approx(np.exp(-1), 1e-5)
        if world().rank == 1:
            assert solution.u_events[0] == pytest.approx(np.full((1, 9), 0.5))
        world().Barrier()


def test_a_large_solution_says_whom_it_waits_for(tmp_path):
    program = """
    import time
    solutions.GATHERED_BYTES = 100
    solution = braidpde.solve(braidpde.load_problem("dilution"))
    time.sleep(3 * world.rank)
    assert abs(solution.u[-1, 0] - 0.3 * np.exp(-4)) < 1e-6
    """
    done = script(tmp_path, IMPATIENT + program, 2)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("rank 0 is waiting for all other ranks to read solution.u") == 1


@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_a_collective_in_a_function_is_named(ranks, tmp_path):
    program = """
    def fun(t, y):
        return -y * (world.allreduce(1) if t > 0.9 else 1)

    braidpde.solve_ivp(fun, (0, 1), [1.0])
    """
    path = tmp_path / "program.py"
    path.write_text(textwrap.dedent(IMPATIENT + program))
    process = start(["timeout", "-k", "5", "60", sys.executable, path], ranks, env=TESTS)
    try:
        line = process.stderr.readline()
    finally:
        process.terminate()
        finish(process, 70)
    assert "rank 1 is waiting for rank 0" in line and "collective on COMM_WORLD" in line


def test_a_long_wait_for_a_rank_that_steps_is_silent(tmp_path):
    program = """
    import time

    def fun(t, y):
        time.sleep(0.01)
        return -y

    braidpde.solve_ivp(lambda t, y: -y, (0, 1), [1.0])
    braidpde.solve_ivp(fun, (0, 1), [1.0], max_step=0.015, strategy="sequential")
    """
    done = script(tmp_path, IMPATIENT + program, 2)
    assert done.returncode == 0 and "waiting" not in done.stderr, done.stderr


def test_a_rank_that_solves_alone_is_told_how(tmp_path):
    program = """
    import time
    time.sleep(3 * world.rank)
    braidpde.solve_ivp(lambda t, y: -y, (0, 1), [1.0])
    """
    done = script(tmp_path, IMPATIENT + program, 2)
    assert done.returncode == 0 and done.stderr.count("give comm=MPI.COMM_SELF") == 1
