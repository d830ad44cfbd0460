"""Start real processes, under MPI or not, always with a timeout."""

import contextlib
import json
import os
import resource
import signal
import subprocess
import sys
import textwrap

import h5py
import pytest

ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",  # probing for network hardware would slow every start
    "OMPI_MCA_btl": "^tcp,openib,ofi,uct",
}
BRAIDPDE = [sys.executable, "-m", "braidpde"]


def with_path(*folders):
    """Put folders in front of PYTHONPATH, on which a stack from modules may lie."""
    entries = [*map(str, folders), os.environ.get("PYTHONPATH", "")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, entries))}


HERE = os.path.dirname(os.path.abspath(__file__))
TESTS = with_path(HERE)


def start(argv, ranks=None, cwd=None, env=None):
    launcher = ["mpirun", "-n", str(ranks)] if ranks else []
    return subprocess.Popen(
        launcher + [str(word) for word in argv],
        cwd=cwd,
        env={**os.environ, **ENVIRONMENT, **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, timeout=120):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()  # mpirun passes this on to its ranks, which it cannot do for a kill
        try:
            process.communicate(timeout=10)
        finally:
            process.kill()
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def launch(argv, ranks=None, timeout=120, cwd=None, env=None):
    return finish(start(argv, ranks, cwd, env), timeout)


def solved(folder, flags, ranks=None, status=0):
    """Run the command line, and return its summary and the datasets of its output."""
    summary, output = folder / "summary.json", folder / "output.h5"
    done = launch([*BRAIDPDE, *flags.split(), "--json", summary, "--output", output], ranks)
    assert done.returncode == status, done.stderr
    with h5py.File(output) as file:
        return json.loads(summary.read_text()), {name: file[name][()] for name in file}


def script(folder, text, ranks=None, timeout=120):
    """Run a Python program."""
    path = folder / "program.py"
    path.write_text(textwrap.dedent(text))
    return launch([sys.executable, path], ranks, timeout, folder, TESTS)


@contextlib.contextmanager
def full_disk():
    """Let no file of this process grow beyond 500 bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def _marks(ranks):
    return [pytest.mark.slow] * (ranks > 3)


def on_ranks(*counts, timeout=180):
    """Make a test run its body on real MPI ranks, once for each count, in a shared folder."""

    def decorate(body):
        @pytest.mark.parametrize("ranks", [pytest.param(n, marks=_marks(n)) for n in counts])
        def test(ranks, tmp_path):
            call = f"import {body.__module__} as tests; tests.{body.__name__}.body()"
            # With -m mpi4py, a failed assertion on one rank aborts the others.
            command = [sys.executable, "-m", "mpi4py", "-c", call]
            path = with_path(HERE, os.path.dirname(body.__code__.co_filename))
            done = launch(command, ranks, timeout, tmp_path, path)
            assert done.returncode == 0, done.stdout + done.stderr

        test.body = body
        return test

    return decorate


def again_on(ranks, file, timeout=400):
    """Return a test that runs all the other tests of a file on real MPI ranks, in one job."""

    @pytest.mark.slow
    @pytest.mark.skipif("BRAIDPDE_TEST_AGAIN" in os.environ, reason="this is that job")
    def test():
        flags = ["-x", "-q", "--tb=short", "--color=no", "-p", "no:cacheprovider", "-p", "no:xdist"]
        command = [sys.executable, "-m", "mpi4py", "-m", "pytest", file, *flags]
        done = launch(command, ranks, timeout, env={"BRAIDPDE_TEST_AGAIN": "1"})
        assert done.returncode == 0 and " passed" in done.stdout, done.stdout + done.stderr

    return test


def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD
