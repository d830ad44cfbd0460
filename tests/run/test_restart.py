"""Checkpoints survive any way of stopping, and save the work already done."""

import json
import os
import signal
import time

import h5py
import numpy as np
import pytest
import truth
from launch import BRAIDPDE, finish, on_ranks, solved, start

import braidpde

JOB = "heat --p 2 --nx 129 --tol 1e-9 --always-cycle"
MOMENTS = {
    "start": lambda file: True,
    "cycles": lambda file: file.attrs["stage"] > 0,
    "sweep": lambda file: "sweep" in file and np.isfinite(file["sweep/errors"]).mean() > 0.4,
}


def undisturbed():
    return braidpde.solve(braidpde.load_problem("heat", p=2, nx=129), tol=1e-9, always_cycle=True)


def wait_for(process, condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)


def holds(path, moment):
    if not path.exists():
        return False
    with open(path, "rb") as raw, h5py.File(raw) as file:
        return MOMENTS[moment](file)


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_killed_run_resumes_on_other_ranks(moment, tmp_path):
    path, whole = tmp_path / "state.h5", undisturbed()
    process = start([*BRAIDPDE, *JOB.split(), "--checkpoint", path, "--checkpoint-every", "1e-3"])
    wait_for(process, lambda: holds(path, moment))
    process.kill()
    finish(process)
    stats, data = solved(tmp_path, f"{JOB} --resume {path}", 3)
    assert truth.rms(data["u"] - whole.u) < 1e-10
    if moment == "sweep":
        assert stats["step_evaluations"] < 0.7 * whole.stats["step_evaluations"]


@on_ranks(4)
def test_a_sweep_resumes_from_every_leg_on_any_layout():
    import shutil

    from mpi4py import MPI

    from braidpde._run.files import hdf

    world, write, copies = MPI.COMM_WORLD, hdf.write, []

    def write_and_copy(path, comm, kind, attributes, datasets):
        write(path, comm, kind, attributes, datasets)
        if "sweep/steps" in datasets:
            copies.append(f"{len(copies)}.h5")
            if comm.rank == 0:
                shutil.copy(path, copies[-1])

    hdf.write = write_and_copy
    problem = braidpde.load_problem("heat", p=2, nx=9)
    job = {"tol": 1e-6, "always_cycle": True, "cfactor": 50, "save_at": np.linspace(0, 5, 200)}
    whole = braidpde.solve(problem, checkpoint="state.h5", checkpoint_every=1e-9, **job)
    plain = braidpde.solve(problem, **job)
    assert len(copies) >= 3 and whole.stats["step_evaluations"] == plain.stats["step_evaluations"]
    for i, copy in enumerate(copies):
        layout = {"space_ranks": 2} if i == 2 else {"comm": MPI.COMM_SELF} if i else {}
        world.barrier()
        rest = braidpde.solve(problem, resume=copy, **layout, **job)
        assert np.array_equal(rest.grid, whole.grid) and truth.rms(rest.u - plain.u) < 1e-8
        assert rest.stats["max_error_ratio"] == pytest.approx(whole.stats["max_error_ratio"], 1e-3)


@pytest.mark.parametrize(
    ("number", "ranks", "flags"),
    [
        (signal.SIGTERM, None, "--strategy sequential"),
        (signal.SIGINT, None, "--strategy paper"),
        (signal.SIGUSR1, 4, "--always-cycle --windows 4 --space-ranks 2"),
    ],
    ids=["SIGTERM", "SIGINT", "SIGUSR1"],
)
def test_a_signal_writes_a_checkpoint_and_stops(number, ranks, flags, tmp_path):
    path, job = tmp_path / "state.h5", f"heat --p 2 --nx 33 --tol 1e-7 {flags}"
    process = start([*BRAIDPDE, *job.split(), "--checkpoint", path, "--verbose"], ranks)
    for _ in range(3):
        process.stderr.readline()
    first = path.stat().st_ino
    os.kill(process.pid, number)
    done = finish(process, 30)
    assert done.returncode == 3 and f"stopped by {number.name}" in done.stderr
    assert path.stat().st_ino != first
    _, data = solved(tmp_path, f"{job.removesuffix(' --space-ranks 2')} --resume {path}", 2)
    assert truth.rms(data["u"] - truth.heat(2, 33)) < 0.5e-7


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "sequential", "step_limit": 500},
        {"always_cycle": True, "windows": 4, "max_iter": 15, "mgrit_tol": 3e-9},
        {"strategy": "paper", "max_iter": 7},
        {"steps": 1024, "guess": "constant", "max_iter": 4},
    ],
)
def test_raising_a_limit_goes_on_where_the_run_stopped(options, tmp_path):
    problem, path = braidpde.load_problem("lotka-volterra"), tmp_path / "state.h5"
    truth.stopped(problem, checkpoint=path, **options)
    options = options | {"max_iter": None, "step_limit": None}
    whole, rest = (braidpde.solve(problem, resume=file, **options) for file in (None, path))
    assert rest.stats["step_evaluations"] < 0.9 * whole.stats["step_evaluations"]
    assert np.abs(rest.u - whole.u).max() < 1e-7


def test_wrong_checkpoints_are_refused_by_name(tmp_path):
    path, results = tmp_path / "state.h5", tmp_path / "results.h5"
    heat = braidpde.load_problem("heat", nx=9)
    braidpde.solve(heat, tol=1e-3, checkpoint=path, output=results)

    def refused(cause, problem=heat, file=path, tol=1e-3):
        with pytest.raises(ValueError, match=cause) as refusal:
            braidpde.solve(problem, tol=tol, resume=file)
        assert file.name in str(refusal.value)

    refused("its --tol is 0.001, not 0.01", tol=1e-2)
    refused("its parameter p is 1.0, not 2", braidpde.load_problem("heat", nx=9, p=2))
    refused("its problem is heat", braidpde.load_problem("dilution"))
    refused("not a braidpde checkpoint", file=results)
    results.write_bytes(path.read_bytes()[:-2000])
    refused("truncated", file=results)
    with h5py.File(path, "r+") as file:
        assert json.loads(file.attrs["job"])["problem"] == "heat"
        file.attrs["format_version"] = 2
    refused("newer format version 2")


def test_a_checkpoint_knows_an_equation_that_has_no_file(tmp_path):
    def decay(rate):
        return braidpde.Problem(lambda t, y: -rate * y, [1.0], (0, 1))

    braidpde.solve(decay(1), checkpoint=tmp_path / "state.h5")
    assert braidpde.solve(decay(1), resume=tmp_path / "state.h5").stats["step_evaluations"] < 5
    with pytest.raises(ValueError, match="other equations"):
        braidpde.solve(decay(2), resume=tmp_path / "state.h5")
