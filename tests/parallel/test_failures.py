"""A failure ends the job on all ranks, is shown once, and is never called success."""

import time

import numpy as np
import pytest
from launch import BRAIDPDE, finish, launch, on_ranks, script, start, world
from truth import stopped

import braidpde

FAULTY = """
import os, time
import numpy as np
from mpi4py import MPI
import braidpde

def problem(rank: int = 2, calls: int = 0, folder: str = "."):
    left = [calls]

    def rhs(t, u, patch):
        left[0] -= 1
        if MPI.COMM_WORLD.rank == rank and left[0] < 0:
            open(os.path.join(folder, "raised"), "w").close()
            raise ZeroDivisionError("the model broke")
        return patch.laplacian(u) - u**3

    if calls < 0 and MPI.COMM_WORLD.rank == rank:
        rhs(0, 0, None)
    return braidpde.Problem.on_grid(braidpde.Grid(17), rhs, lambda x: np.sin(3 * x), (0, 1))
"""


@pytest.mark.parametrize(
    "flags",
    [
        "--calls -1",  # while the problem is built
        "--calls 0",  # in the checks before solving
        "--calls 40 --always-cycle --method sdirk2",
        "--calls 40 --strategy paper --space-ranks 2",  # its partner waits inside PETSc
    ],
)
def test_an_exception_on_one_rank_ends_all(flags, tmp_path):
    (tmp_path / "faulty.py").write_text(FAULTY)
    done = finish(start([*BRAIDPDE, "faulty.py", "--compile=off", *flags.split()], 4, tmp_path), 60)
    assert time.time() - (tmp_path / "raised").stat().st_mtime < 10
    assert done.returncode == 1 and "converged" not in done.stdout
    assert done.stderr.count("ZeroDivisionError: the model broke") == 1
    assert done.stderr.count("Traceback") == 1 and 'faulty.py", line 14' in done.stderr


def test_an_uncaught_exception_in_a_script_is_shown_once(tmp_path):
    program = """
        import braidpde
        from mpi4py import MPI

        def fun(t, y):
            if MPI.COMM_WORLD.rank == 2 and t > 0.5:
                raise KeyError("only here")
            return -y

        braidpde.solve_ivp(fun, (0, 1), [1.0], rtol=0, atol=1e-11, always_cycle=True)
    """
    done = script(tmp_path, program, 4, timeout=60)
    assert done.returncode != 0 and done.stderr.count("KeyError: 'only here'") == 1


@on_ranks(3)
def test_a_program_can_catch_a_failure_and_go_on():
    from mpi4py import MPI

    def monitor(t, u):
        if MPI.COMM_WORLD.rank == 1:
            raise KeyError

    problem = braidpde.load_problem("dilution")
    for _ in range(3):
        with pytest.raises(KeyError if MPI.COMM_WORLD.rank == 1 else braidpde.BraidError):
            braidpde.solve(problem, always_cycle=True, monitor=monitor)
        end = braidpde.solve(problem, always_cycle=True).u[-1, 0]
        assert end == pytest.approx(0.3 * np.exp(-4), abs=1e-6)


@on_ranks(1, 3)
def test_nans_and_blow_ups_are_failures_with_a_time():
    for options in ({}, {"always_cycle": True}, {"strategy": "paper"}):
        for method in ["RK45"] if "strategy" in options else ["RK45", "esdirk4"]:
            lost = braidpde.solve_ivp(lambda t, y: y * np.nan, (0, 1), [1.0], method, **options)
            assert not lost.success and lost.status == -1 and "t = 0 " in lost.message

            times = [0.5, 0.9, 1.5]
            burst = braidpde.solve_ivp(
                lambda t, y: y**2, (0, 2), [1.0], method, times, rtol=1e-6, **options
            )
            assert not burst.success and "blows up" in burst.message
            assert burst.stats["t_reached"] == pytest.approx(1, abs=1e-3)
            np.testing.assert_allclose(burst.y[0], [2, 10], rtol=1e-3)


def test_a_fixed_grid_that_blows_up_is_a_failure():
    problem = braidpde.load_problem("heat", nx=65)
    for strategy in ("nested", "sequential"):
        solution = stopped(problem, steps=500, method="bs3", strategy=strategy)
        assert solution.stats["status"] == "failed"


def test_nans_in_trial_steps_only_shorten_them():
    def fun(t, y):
        return np.where(y > 0, -50 * y, np.nan)

    for method in ("RK23", "esdirk3"):
        result = braidpde.solve_ivp(fun, (0, 0.5), [1.0], method, first_step=0.5, atol=1e-16)
        assert result.success and result.y[0, -1] == pytest.approx(np.exp(-25), rel=0.2)


def test_an_initial_value_must_be_finite():
    with pytest.raises(ValueError, match="finite"):
        braidpde.solve_ivp(lambda t, y: y, (0, 1), [np.inf])


def test_a_failed_run_is_exit_1_and_keeps_its_solution(tmp_path):
    (tmp_path / "burst.py").write_text(
        "import braidpde\ndef problem(): return braidpde.Problem(lambda t, y: y * y, [1], (0, 2))"
    )
    done = launch([*BRAIDPDE, "burst.py", "--rtol", "1e-5", "--output", "u.h5"], 2, cwd=tmp_path)
    assert done.returncode == 1 and done.stderr.count("blows up") == 1
    assert (tmp_path / "u.h5").exists() and "Traceback" not in done.stderr


def test_lines_are_written_whole(tmp_path):
    # Open MPI 5 can move a line that comes without its end from one stream to the other.
    program = """
        import sys
        from braidpde._app.main import main

        class Whole:
            def __init__(self, stream): self.stream = stream
            def __getattr__(self, name): return getattr(self.stream, name)
            def write(self, text): self.stream.write(text if text.endswith("\\n") else "<torn>")

        sys.stdout, sys.stderr = Whole(sys.stdout), Whole(sys.stderr)
        assert main(["dilution", "--step-limit", "20", "--strategy", "sequential"]) == 3
        assert main(["dilution", "--tol", "-1"]) == 2
    """
    done = script(tmp_path, program)
    assert done.returncode == 0 and done.stderr.count("braidpde: ") == 2, done.stderr
    assert "not converged" in done.stdout and "<torn>" not in done.stdout + done.stderr


def lacking_on(rank, kind):
    """A problem whose function needs, after the start, something that one rank lacks."""

    def needs(t):
        if world().rank == rank and np.max(t) > 0.7:
            raise KeyError("no table here")

    def fun(t, y, *_):
        needs(t)
        return -y

    def jac(t, y):
        needs(t)
        return [[-1.0]]

    def step(t0, t1, u):
        return u + (t1 - t0) * fun(t1, u) * (1 - (t1 - t0) / 2)

    return {
        "ode": lambda: braidpde.Problem(fun, [1.0], (0, 1), method="bs3"),
        "jac": lambda: braidpde.Problem(lambda t, y: -y, [1.0], (0, 1), jac=jac, method="esdirk3"),
        "grid": lambda: braidpde.Problem.on_grid(
            braidpde.Grid(5, boundary=braidpde.Neumann()), fun, 1.0, (0, 1), method="bs3"
        ),
        "stepper": lambda: braidpde.Problem.from_stepper(lambda comm: step, [1.0], (0, 1)),
    }[kind]()


@on_ranks(2, 4, timeout=90)
def test_an_exception_that_one_rank_alone_gets_is_no_failed_step():
    last = world().size - 1
    for kind in ("ode", "jac", "grid", "stepper"):
        for options in ({"tol": 1e-10, "always_cycle": True}, {"steps": 300}):
            with pytest.raises(KeyError if world().rank == last else braidpde.BraidError) as caught:
                braidpde.solve(lacking_on(last, kind), compile="off", **options)
            assert "no table here" in f"{caught.value}"


@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_such_an_exception_ends_a_script_with_its_traceback(ranks, tmp_path):
    program = """
        import braidpde
        from mpi4py import MPI

        def fun(t, y):
            if MPI.COMM_WORLD.rank == 1 and t > 0:
                raise KeyError("only here")
            return -y

        braidpde.solve_ivp(fun, (0, 10), [1.0], "bs3", rtol=0, atol=1e-12)
    """
    done = script(tmp_path, program, ranks, timeout=60)
    assert done.returncode != 0 and done.stderr.count("KeyError: 'only here'") == 1
