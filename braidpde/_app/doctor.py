"""`braidpde doctor`: report versions, and find what would stop an MPI job or a solve.

A broken MPI aborts or hangs, so every probe is a subprocess with a time limit. Only the standard
library is imported: set-up runs this file before anything else is installed.
"""

import argparse
import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

# Each package with its oldest supported release.
PACKAGES = {
    "numpy": "1.24",
    "scipy": "1.10",
    "h5py": "",
    "matplotlib": "",
    "numba": "",
    "threadpoolctl": "",
}
OLDEST_PETSC = "3.18"

_MARK = "braidpde-probe:"
_PRELUDE = f"""
import json, os, re

def answer(**facts):
    os.write(1, ("\\n{_MARK}" + json.dumps(facts) + "\\n").encode())

def mpi_files():
    if not os.path.exists("/proc/self/maps"):
        return []
    with open("/proc/self/maps") as maps:
        return sorted(set(re.findall(r"/.*/libmpi[^/\\n]*$", maps.read(), re.M)))
"""
# These two load the libraries without starting MPI, which a cluster's login node may forbid.
_MPI4PY = """
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
name, release = MPI.get_vendor()
answer(version=mpi4py.__version__, mpi=name + " " + ".".join(map(str, release)), files=mpi_files())
"""
_PETSC = """
import numpy, petsc4py.lib
PETSc = petsc4py.lib.ImportPETSc()
answer(
    version=".".join(map(str, PETSc.Sys.getVersion())),
    scalar=numpy.dtype(PETSc.ScalarType).name,
    index=numpy.dtype(PETSc.IntType).name,
    files=mpi_files(),
)
"""
_WORLD = """
from mpi4py import MPI
from petsc4py import PETSc
answer(mpi4py=MPI.COMM_WORLD.allreduce(1), petsc=PETSc.COMM_WORLD.getSize())
"""
_KERNELS = """
import braidpde._strategies.driver  # which has the step loops
from braidpde._kernels import load_all
load_all()
answer()
"""
_COMPILING, _NOTICEABLE = 1800.0, 10.0  # seconds that compiling and loading all kernels may take
# u' = Laplacian(u) - u on a square. A product of sines decays at a rate that is known exactly.
_SOLVES = """
import numpy as np, braidpde
from mpi4py import MPI

def error(points, method, petsc_options):
    def mode(x, y):
        return np.sin(np.pi * x) * np.sin(np.pi * y)

    grid = braidpde.Grid((points, points), boundary=braidpde.Dirichlet(0))
    problem = braidpde.Problem.on_grid(
        grid, lambda t, u, patch: patch.laplacian(u), mode, (0, 0.05),
        explicit=lambda t, u, patch: -u,
    )
    solution = braidpde.solve(
        problem, comm=MPI.COMM_SELF, method=method, petsc_options=petsc_options, tol={tol}
    )
    x = np.linspace(0, 1, points)
    rate = 1 + 8 * (np.sin(np.pi * x[1] / 2) / x[1]) ** 2
    exact = np.exp(-rate * solution.t)[:, None, None] * mode(x[:, None], x)
    return float(np.abs(solution.u - exact).max())

answer(**{{name: error(*job) for name, job in {jobs!r}.items()}})
"""
# The points a side, method and PETSc options that lead to each family's own code. Radau factors
# complex shifts on a small grid, has multigrid on a larger one, and real shifts when given options.
FAMILIES = {
    "an explicit method": (9, "dopri5", ""),
    "a DIRK method": (9, "esdirk4", ""),
    "the IMEX method": (9, "ark4", ""),
    "Radau with complex shifts": (9, "radau", ""),
    "Radau with multigrid": (17, "radau", ""),
    "Radau with real shifts and PETSc's solvers": (9, "radau5", "-pc_type lu"),
}
_TOLERANCE = 1e-6
_WRONG = 100 * _TOLERANCE  # sound solves end within a few tolerances, so this raises no false alarm

# The variables that hold a launcher's rank count and this process's rank.
_LAUNCH_VARIABLES = {"OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK", "PMI_SIZE": "PMI_RANK"}
_LAUNCH_PREFIXES = ("OMPI_", "ORTE_", "PRTE_", "PMI_", "PMIX_", "HYDRA_", "MPI_LOCAL")
# Open MPI 4 and 5 otherwise refuse root, and two ranks on one core.
_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
_INSTALL = "run `make setup` in the checkout, or install {} for this Python"
# Unlike the variable, --no-cache-dir does not reach the environment where pip builds petsc4py.
_REBUILD = (
    "with the mpicc of the MPI you want first on PATH, run `PIP_NO_CACHE_DIR=1 pip install "
    "--force-reinstall --no-binary mpi4py mpi4py petsc petsc4py`"
)
_RELAUNCH = (
    "use the launcher of mpi4py's MPI: put it first on PATH or name it in MPIEXEC "
    "(on Debian, mpirun.openmpi or mpirun.mpich; under SLURM, srun --mpi=pmix or --mpi=pmi2)"
)
_OTHER_STACK = (
    "choose another --method, or install other releases of NumPy, SciPy and Numba, as `make setup` "
    "and `make setup-conda` do; and report this output to braidpde's developers"
)

Facts = dict[str, Any]  # a probe's answer


@dataclass
class Report:
    """What was found: facts by name, and faults as (cause, cure)."""

    timeout: float = 60.0
    facts: dict[str, str] = field(default_factory=dict)
    faults: list[tuple[str, str]] = field(default_factory=list)

    def __str__(self) -> str:
        lines = [f"{name:<15}{value}" for name, value in self.facts.items()]
        for cause, cure in self.faults:
            lines += ["", f"problem: {cause}", f"   cure: {cure}"]
        return "\n".join(lines if self.faults else [*lines, "", "No problems found."])


class ProbeError(Exception):
    """A probe crashed, hung or gave no answer."""


def _launched_as() -> tuple[int, int] | None:
    """The rank count and rank that a launcher gave this process, if one started it."""
    for size, rank in _LAUNCH_VARIABLES.items():
        if os.environ.get(size, "").isdecimal():
            return int(os.environ[size]), int(os.environ.get(rank, 0))
    return None


def _telling_line(output: str) -> str:
    lines = [line.strip() for line in output.splitlines() if re.search(r"\w", line)]
    # Python ends with the cause, and MPI libraries begin with it.
    exceptions = [line for line in lines if re.match(r"[\w.]+(Error|Exception)\b", line)]
    return exceptions[-1] if exceptions else " ".join(lines[:3])


def _probe(
    code: str, timeout: float, launcher: Sequence[str] = (), *, as_rank: bool = False
) -> Facts:
    """Run `code` and return its answer. With `as_rank` it takes this process's place in the job."""
    environment = dict(os.environ)
    if _launched_as() and not as_rank:
        environment = {k: v for k, v in environment.items() if not k.startswith(_LAUNCH_PREFIXES)}
    try:
        process = subprocess.Popen(
            [*launcher, sys.executable, "-c", _PRELUDE + code],
            env=_PERMISSIONS | environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            close_fds=not as_rank,  # MPICH's ranks reach their launcher through an open descriptor
        )
    except OSError as error:
        raise ProbeError(error.strerror) from None
    try:
        output, errors = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        # Asked first, because a launcher that is killed leaves its ranks behind.
        process.terminate()
        try:
            process.wait(timeout=5)
        except subprocess.TimeoutExpired:
            process.kill()
        raise ProbeError(f"no answer within {timeout:g} s") from None
    answer = re.search(_MARK + r"(\{.*\})", output)
    if process.returncode or not answer:
        raise ProbeError(_telling_line(errors or output) or f"exit status {process.returncode}")
    return dict(json.loads(answer[1]))


def _check_release(report: Report, name: str, version: str, oldest: str) -> None:
    found, needed = ([int(part) for part in re.findall(r"\d+", v)] for v in (version, oldest))
    if found < needed:
        report.faults.append((f"{name} {version} is too old", f"install {name} {oldest} or later"))


def _import(report: Report, name: str, code: str) -> Facts | None:
    try:
        facts = _probe(code, report.timeout)
    except ProbeError as error:
        report.facts[name] = "not usable"
        report.faults.append((f"{name} cannot be imported: {error}", _INSTALL.format(name)))
        return None
    report.facts[name] = facts["version"]
    return facts


def check_packages(report: Report) -> None:
    """Check the dependencies that do not involve MPI."""
    for name, oldest in PACKAGES.items():
        if facts := _import(report, name, f"import {name}; answer(version={name}.__version__)"):
            _check_release(report, name, facts["version"], oldest)


def probe_libraries(report: Report) -> tuple[Facts | None, Facts | None]:
    """Ask mpi4py and PETSc, each alone, since loading two MPIs in one process can crash it."""
    return _import(report, "mpi4py", _MPI4PY), _import(report, "petsc4py", _PETSC)


def check_libraries(report: Report) -> None:
    """Check that mpi4py and PETSc load, and suit braidpde and each other."""
    judge_libraries(report, *probe_libraries(report))


def judge_libraries(report: Report, mpi4py: Facts | None, petsc: Facts | None) -> None:
    """Record what the libraries said of themselves, and what is wrong with it."""
    if mpi4py:
        report.facts["MPI"] = mpi4py["mpi"]
    if not petsc:
        return
    report.facts["petsc4py"] = "{version} ({scalar} scalars, {index} indices)".format(**petsc)
    _check_release(report, "PETSc", petsc["version"], OLDEST_PETSC)
    if petsc["scalar"] != "float64":
        kind = "complex" if "complex" in petsc["scalar"] else "not in double precision"
        cause = f"PETSc's scalars are {kind} ({petsc['scalar']}); braidpde needs float64"
        cure = (
            "use a PETSc configured with --with-scalar-type=real --with-precision=double "
            "(on Debian, python3-petsc4py-real); PETSC_DIR and PETSC_ARCH select among builds"
        )
        report.faults.append((cause, cure))
    if mpi4py and mpi4py["files"] and petsc["files"] and not {*mpi4py["files"]} & {*petsc["files"]}:
        cause = f"mpi4py and PETSc use different MPIs: {mpi4py['files'][0]} and {petsc['files'][0]}"
        report.faults.append((cause, _REBUILD))


def check_world(report: Report, ranks: int, launcher: Sequence[str] = ()) -> None:
    """Check that mpi4py and PETSc see all of `launcher`'s ranks, or those of the running job."""
    name = f"`{shlex.join(launcher)}`" if launcher else "the launcher"
    command = [*launcher, "-n", str(ranks)] if launcher else []
    try:
        seen = _probe(_WORLD, report.timeout, command, as_rank=not launcher)
    except ProbeError as error:
        report.faults.append((f"{name} could not run {ranks} ranks: {error}", _RELAUNCH))
    else:
        judge_world(report, name, ranks, seen)


def judge_world(report: Report, name: str, ranks: int, seen: Facts) -> None:
    """Compare the ranks that the launcher `name` started with those that each library saw."""
    if seen["mpi4py"] != ranks:
        cause = f"{name} started {ranks} ranks but mpi4py sees {seen['mpi4py']}"
        report.faults.append((f"{cause}: they belong to different MPIs", _RELAUNCH))
    elif seen["petsc"] != ranks:
        cause = f"mpi4py sees {ranks} ranks but PETSc sees {seen['petsc']}"
        report.faults.append((f"{cause}: PETSc was built without MPI, or with another", _REBUILD))
    else:
        report.facts["launch"] = f"mpi4py and PETSc both see {ranks} ranks"


def check_kernels(report: Report, launcher: Sequence[str] = ()) -> None:
    """Compile all kernels that are not in the cache, so that no job has to."""
    line = "Compiling the kernels, which takes a few minutes and is done once.\n"
    notice = threading.Timer(_NOTICEABLE, sys.stderr.write, [line])
    notice.start()
    try:
        _probe(_KERNELS, _COMPILING, [*launcher, "-n", "1"] if launcher else [])
        report.facts["kernels"] = "compiled"
    except ProbeError as error:
        report.faults.append((f"the kernels do not compile: {error}", _OTHER_STACK))
    finally:
        notice.cancel()


def check_solves(report: Report, launcher: Sequence[str] = ()) -> None:
    """Solve a tiny problem with each family of methods, and compare with its exact solution."""
    command = [*launcher, "-n", "1"] if launcher else []  # some sites start MPI in no other way
    faults_before = len(report.faults)

    def solve(jobs: dict[str, Any]) -> None:
        errors = _probe(_SOLVES.format(tol=_TOLERANCE, jobs=jobs), report.timeout, command)
        for name, error in errors.items():
            if not error <= _WRONG:
                cause = f"a solve with {name} is wrong by {error:.1e}, at --tol {_TOLERANCE:g}"
                report.faults.append((cause, _OTHER_STACK))

    try:
        solve(FAMILIES)  # in one process, since starting it takes longer than all the solves
    except ProbeError:
        for name, job in FAMILIES.items():
            try:
                solve({name: job})
            except ProbeError as error:
                report.faults.append((f"a solve with {name} failed: {error}", _OTHER_STACK))
    right = len(FAMILIES) - (len(report.faults) - faults_before)
    report.facts["solves"] = f"{right} of {len(FAMILIES)} families of methods are right"


def find_launcher(command: str) -> list[str]:
    """The words of `command`, or if that is empty the default launcher, if there is one."""
    if command:
        return [command] if os.path.isfile(command) else shlex.split(command)
    names = ["mpirun", "mpiexec"]
    if sys.prefix != sys.base_prefix:
        # An MPI installed with pip lies beside the interpreter.
        names.insert(0, str(Path(sys.executable).with_name("mpiexec")))
    if "SLURM_JOB_ID" in os.environ:
        names.append("srun")
    return [found for name in names if (found := shutil.which(name))][:1]


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="braidpde doctor",
        description="Report versions, check that the launcher, mpi4py and PETSc work together, "
        "and try each family of methods.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--launcher",
        metavar="COMMAND",
        type=find_launcher,
        default=os.environ.get("MPIEXEC", ""),
        help="the launcher to try (default: $MPIEXEC, else mpirun)",
    )
    parser.add_argument(
        "--timeout",
        metavar="SECONDS",
        type=float,
        default=Report.timeout,
        help="how long each check may take (default: %(default)g)",
    )
    arguments = parser.parse_args(argv)
    if not 0 < arguments.timeout <= 86400:
        parser.error("--timeout must be above 0 and at most 86400")
    return arguments


def main(argv: list[str]) -> int:
    """Print the report, and return 0 if nothing is wrong and 1 otherwise."""
    from braidpde._base.version import __version__

    arguments = _parse(argv)
    report = Report(arguments.timeout)
    report.facts["braidpde"] = __version__
    report.facts["Python"] = f"{platform.python_version()} ({sys.executable})"

    if launched := _launched_as():
        ranks, rank = launched
        check_world(report, ranks)
        if rank:
            # A failure here would make the launcher end rank 0 before it has explained.
            return 0
    check_packages(report)
    faults_before = len(report.faults)
    check_libraries(report)
    if not launched and len(report.faults) == faults_before:
        if arguments.launcher:
            report.facts["launcher"] = shlex.join(arguments.launcher)
            check_world(report, 2, arguments.launcher)
        else:
            cure = "load or install the MPI that mpi4py uses (on Debian, openmpi-bin)"
            report.faults.append(("there is no mpirun or mpiexec on PATH", cure))
    for check in (check_kernels, check_solves):
        if not report.faults:  # or else every solve would fail, and hide the cause
            check(report, () if launched else arguments.launcher)
    print(report)
    return 1 if report.faults else 0
