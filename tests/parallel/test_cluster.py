"""What the MPI standard allows a cluster to do, tried on real ranks."""

import os
import signal
import time
import tracemalloc

import h5py
import numpy as np
import pytest
import truth
from launch import BRAIDPDE, finish, launch, on_ranks, script, start, with_path, world

import braidpde
from braidpde import Grid, Problem


def test_a_first_solve_on_a_part_of_the_world(tmp_path):
    program = """
        import braidpde
        from mpi4py import MPI
        world = MPI.COMM_WORLD
        part = world.Split(world.rank < 2)
        problem = braidpde.load_problem("heat", nx=9)
        if world.rank < 2:
            first = braidpde.solve(problem, comm=part, space_ranks=2, tol=1e-5).u
        second = braidpde.solve(problem, space_ranks=3, tol=1e-5).u
        assert world.rank == 2 or abs(first - second).max() < 1e-6
    """
    done = script(tmp_path, program, 3, timeout=60)
    assert done.returncode == 0, done.stderr


def test_an_import_error_on_one_rank_ends_the_job(tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('this node lacks it')")
    job = [*BRAIDPDE, "dilution"]
    path = with_path(tmp_path)["PYTHONPATH"]
    done = launch([*job, ":", "-n", "1", "env", f"PYTHONPATH={path}", *job], 2, timeout=60)
    assert done.returncode == 1 and done.stderr.count("ImportError: this node lacks it") == 1


def test_a_warm_start_takes_no_lock(tmp_path):
    program = """
        import fcntl, braidpde
        from braidpde._kernels.compiler import Kernel
        fcntl.flock = None
        braidpde.solve(braidpde.load_problem("dilution"))
        loaded = sum(kernel._dispatcher is not None for kernel in Kernel.all)
        assert 0 < loaded < len(Kernel.all) / 2
    """
    braidpde.solve(braidpde.load_problem("dilution"))
    done = script(tmp_path, program)
    assert done.returncode == 0, done.stderr


@on_ranks(2)
def test_an_error_can_be_caught_while_another_rank_is_in_a_long_step():
    slept = []

    def fun(t, y):
        if world().rank == 0 and os.path.exists("armed") and not slept:
            slept.append(time.sleep(6))
        return -y

    def monitor(t, u):
        if world().rank == 1:
            open("armed", "w").close()
            time.sleep(0.3)
            raise KeyError

    with pytest.raises(KeyError if world().rank == 1 else braidpde.BraidError):
        braidpde.solve(
            Problem(fun, [1.0], (0, 1)),
            steps=64,
            windows=2,
            monitor=monitor,
            save_at=np.linspace(0, 1, 99),
        )


@on_ranks(3)
def test_messages_and_files_go_in_pieces_of_any_size():
    from braidpde._parallel import messages
    from braidpde._run.files import rows

    problem = braidpde.load_problem("heat", p=2, nx=7, dim=2)
    for layout in ({"always_cycle": True}, {"space_ranks": 3}):
        messages.MOST_BYTES, rows.SLAB_VALUES = 2**30, 2**19
        whole = braidpde.solve(problem, tol=1e-4, **layout).u
        messages.MOST_BYTES, rows.SLAB_VALUES = 104, 20
        cut = braidpde.solve(problem, tol=1e-4, output="u.h5", **layout).u
        assert np.array_equal(whole, cut) and np.array_equal(braidpde.open_results("u.h5").u, cut)


@on_ranks(2)
def test_a_long_message_arrives_while_its_sender_computes():
    from braidpde._parallel.failure import together
    from braidpde._parallel.layout import Layout

    with together(world()) as watch:
        layout, message = Layout(watch, 1), np.full((1, 10**6), float(world().rank))
        if layout.rank == 0:
            layout.send(message, 1)
            while not os.path.exists("arrived") or layout._post.pending:
                layout.count(1)  # as every step does
                time.sleep(1e-3)
        else:
            layout.receive(message, 0)
            open("arrived", "w").close()
        assert not message.any()
        layout.close()


@on_ranks(4)
def test_output_from_space_ranks_is_written_in_long_runs():
    writes, write = [], h5py.Dataset.__setitem__

    def noted(dataset, place, values):
        writes.append(values.shape)
        write(dataset, place, values)

    h5py.Dataset.__setitem__ = noted
    problem = braidpde.load_problem("heat", nx=33, dim=2)
    braidpde.solve(problem, tol=1e-3, space_ranks=4, output="u.h5")
    assert world().rank or (writes and all(shape[1:] == (33, 33) for shape in writes))


@on_ranks(4)
def test_a_space_rank_holds_only_its_share():
    def peak(n, **layout):
        problem = Problem.on_grid(
            Grid((n, n)), lambda t, u, p: p.laplacian(u), np.hypot, (0, 1e-4), linear=True
        )
        tracemalloc.start()
        braidpde.solve(problem, method="radau", tol=1e-2, save_at=[1e-4], verify=True, **layout)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(40, space_ranks=4)
    # The shares are equal, so one array of the whole grid would add two shares' worth.
    two, four = (
        peak(170, space_ranks=2, comm=world().Split(world().rank // 2)),
        peak(240, space_ranks=4),
    )
    assert four < two + 2 * 8 * 120**2


def test_a_signal_during_verification_stops_cleanly(tmp_path):
    path, job = tmp_path / "state.h5", "heat --p 2 --nx 33 --tol 1e-9 --verify --verbose"
    process = start(
        [*BRAIDPDE, *job.split(), "--checkpoint", path, "--output", tmp_path / "u.h5"], 3
    )
    assert any("verifying" in line for line in process.stderr)
    os.kill(process.pid, signal.SIGUSR1)
    done = finish(process, 30)
    assert done.returncode == 3 and "while verifying" in done.stderr
    assert truth.rms(braidpde.open_results(tmp_path / "u.h5").u - truth.heat(2, 33)) < 1e-9


def test_every_blas_has_one_thread_during_a_solve(tmp_path):
    program = """
        import os
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.pop(name, None)
        import braidpde, threadpoolctl
        threads = set()

        def monitor(t, u):
            import scipy.linalg
            threads.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

        braidpde.solve(braidpde.load_problem("robertson"), monitor=monitor, save_at=[1.0])
        assert threads <= {1}, threads
    """
    done = script(tmp_path, program)
    assert done.returncode == 0, done.stderr


@on_ranks(3)
def test_arrays_of_any_sizes_are_gathered():
    from braidpde._parallel import messages
    from braidpde._parallel.failure import together

    with together(world()) as watch:
        for sizes in ([0, 0, 0], [2, 0, 3], [1, 400_000, 0], [90_000, 90_001, 90_000]):
            arrays = [rank + np.arange(size, dtype=float) for rank, size in enumerate(sizes)]
            parts = messages.concatenate(watch.comm, watch, arrays[world().rank])
            assert all(map(np.array_equal, parts, arrays)) and len(parts) == 3
