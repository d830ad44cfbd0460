"""Run a solver in a fresh process, and keep its time, error and memory."""

import json
import math
import os
import shlex
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.heat import Array, Heat
from benchmarks.reference import distance, reference
from benchmarks.solvers import Job, Solver
from benchmarks.supervise import TIMED_OUT

LIMIT_SECONDS = 300


@dataclass(frozen=True)
class Run:
    """A measurement. Without an answer its figures are NaN, and so is any ratio of them."""

    solver: Solver
    tol: float
    status: str
    stats: dict[str, Any] = field(default_factory=dict)
    u: Array | None = None
    error: float = math.nan
    megabytes: float = math.nan

    def __getitem__(self, key: str) -> float:
        return self.stats.get(key, math.nan)

    @property
    def seconds(self) -> float:
        return self["solve_seconds"]

    def row(self, *keys: str) -> dict[str, Any]:
        """The usual columns of a table, and those of braidpde's summary that `keys` name."""
        return {
            "solver": self.solver.name,
            "ranks": self.solver.ranks,
            "tol": self.tol,
            "seconds": self.seconds,
            "error": self.error,
            **{key: self[key] for key in ("steps", *keys)},
            "status": self.status,
        }


def launcher(ranks: int) -> list[str]:
    return [*shlex.split(os.environ.get("MPIEXEC", "mpirun")), "-n", str(ranks)]


def measure(solver: Solver, job: Job, tol: float, limit: float = LIMIT_SECONDS) -> Run:
    """Run once, for at most `limit` seconds."""
    if not solver.installed:
        return Run(solver, tol, "not installed")
    print(f"  {solver.name}, {solver.ranks} rank(s), tol {tol:g}", file=sys.stderr)
    with TemporaryDirectory() as name:
        folder = Path(name)
        memory = folder / "megabytes"
        supervisor = [sys.executable, "-m", "benchmarks.supervise", str(limit), str(memory)]
        command = [*supervisor, *launcher(solver.ranks), *solver.command(job, tol, folder)]
        process = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        if process.returncode == TIMED_OUT:
            return Run(solver, tol, f"over {limit:g} s")
        if process.returncode:
            print(process.stdout, process.stderr, sep="", file=sys.stderr)
            return Run(solver, tol, "failed")
        u, stats = solver.read(folder)
        megabytes = float(memory.read_text())
    error = distance(u, reference(job)) if isinstance(job, Heat) else math.nan
    return Run(solver, tol, "ok", stats, u, error, megabytes)


def race(
    entries: list[tuple[Solver, Job, float]], repeats: int, limit: float = LIMIT_SECONDS
) -> list[Run]:
    """Each entry's quickest run. They take turns, so that a busy spell slows them all alike."""
    rounds = [[measure(*entry, limit) for entry in entries] for _ in range(repeats)]
    # One failure among the repeats is reported, not hidden behind a success.
    return [
        min(runs, key=lambda run: (run.status == "ok", run.seconds))
        for runs in zip(*rounds, strict=True)
    ]


def rows_from(module: str, *arguments: object, ranks: int = 1) -> list[dict[str, Any]]:
    """Run a module in a process of its own, as one that has started MPI cannot launch ranks."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    command = launcher(ranks) * (ranks > 1) + command
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
