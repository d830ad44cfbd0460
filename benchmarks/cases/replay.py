"""The model of `braidpde project` against wall time: on 2 cores, and with functions that sleep.

It also measures how much longer the recorded seconds are when ranks share a core.
"""

import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.heat import Array
from benchmarks.measure import Run, measure, race
from benchmarks.paths import HERE
from benchmarks.report import Row, Table, at_most, goals
from benchmarks.solvers import Braidpde, Job
from braidpde._app.project import run_of
from braidpde._policy import projection
from braidpde._run.files.journal import read_journal

SHARED_MEMORY = projection.Network(latency=1e-6, bandwidth=5e9)
LINE = "heat", "--p=2", "--nx=1025"
SQUARE, LARGE_SQUARE = (("heat", "--dim=2", f"--nx={nx}") for nx in (257, 513))
# The problem, the seconds that it sleeps for a state, the method, the tolerance, and the ranks.
SLEEPERS = [
    ("forced", 1e-3, "bs3", 1e-11, 16),
    ("porous", 4e-3, "sdirk2", 1e-7, 8),
    ("plate", 5e-2, "radau", 1e-7, 8),
    ("plate", 5e-2, "radau", 1e-7, 16),
]
COPIES = 8  # on one core, as 16 ranks are on two


@dataclass(frozen=True)
class Recorded(Braidpde):
    """A run that keeps a journal, perhaps with all its ranks on one core."""

    one_core: bool = False

    def command(self, job: Job, tol: float, folder: Path) -> list[str]:
        command = [*super().command(job, tol, folder), "--journal", str(folder / "journal.json")]
        if not self.one_core:
            return command
        core = str(min(os.sched_getaffinity(0)))
        # Open MPI cannot know that the ranks share a core, and would spin while it waits.
        return ["env", "OMPI_MCA_mpi_yield_when_idle=1", "taskset", "-c", core, *command]

    def read(self, folder: Path) -> tuple[Array, dict[str, Any]]:
        u, stats = super().read(folder)
        return u, stats | {"recorded": run_of(read_journal(str(folder / "journal.json")))}


def run(repeats: int = 1) -> Iterator[Table]:
    rows = [*_on_two_cores(repeats), *_asleep(repeats)]
    caption = "Projected seconds, with the recorded set-up added, against measured `solve_seconds`."
    yield Table("replay", caption, rows)
    caption = f"The recorded seconds of a run alone, and among {COPIES} copies of it on one core."
    crowded = [_crowded(LINE, "sdirk2", 1e-8, repeats), _crowded(SQUARE, "radau", 1e-8, repeats)]
    yield Table("replay-crowding", caption, crowded)
    errors = [abs(row["projected / measured"] - 1) for row in rows]
    worst = math.nan if any(map(math.isnan, errors)) else max(errors)
    yield goals("replay", at_most("the largest relative error of a projection", worst, 0.3))


def _on_two_cores(repeats: int) -> Iterator[Row]:
    pair = Recorded("nested", "sdirk2", 2)
    crowded, real = race([(replace(pair, one_core=True), LINE, 1e-9), (pair, LINE, 1e-9)], repeats)
    yield _row("1D heat, 1,025 points", "that run", real, real)
    yield _row("1D heat, 1,025 points", "2 ranks on one core", crowded, real)
    solvers = Recorded("nested", "radau", 1), Braidpde("nested", "radau", 2, space_ranks=2)
    for name, job in ("2D heat, 257 x 257", SQUARE), ("2D heat, 513 x 513", LARGE_SQUARE):
        alone, split = race([(solver, job, 1e-8) for solver in solvers], repeats)
        yield _row(name, "1 rank", alone, split, space_ranks=2)


def _asleep(repeats: int) -> Iterator[Row]:
    """The journal is of the same job, and so has the sleep in its seconds."""
    for kind, sleep, method, tol, ranks in SLEEPERS:
        flags = f"--kind={kind}", f"--sleep={sleep}", "--compile=off"
        job = str(HERE / "sleepy_problem.py"), *flags
        (real,) = race([(Recorded("nested", method, ranks), job, tol)], repeats)
        yield _row(f"{kind}, sleeping", "that run", real, real)


def _row(job: str, source: str, recorded: Run, real: Run, space_ranks: int = 1) -> Row:
    seconds = _projected(recorded, space_ranks)
    return {
        "job": job,
        "time x space": f"{real.solver.ranks // space_ranks} x {space_ranks}",
        "journal of": source,
        "projected": seconds,
        "measured": real.seconds,
        "projected / measured": seconds / real.seconds,
        "status": real.status if recorded.status == "ok" else recorded.status,
    }


def _projected(recorded: Run, space_ranks: int = 1) -> float:
    if recorded.status != "ok":
        return math.nan
    journal = recorded.stats["recorded"]
    found = projection.project(journal, space_ranks, SHARED_MEMORY)
    return math.nan if found is None else found.seconds + projection.set_up_seconds(journal)


def _crowded(job: tuple[str, ...], method: str, tol: float, repeats: int) -> Row:
    solver = Recorded("nested", method, 1, one_core=True)
    (alone,) = race([(solver, job, tol)], repeats)
    with ThreadPoolExecutor(COPIES) as pool:
        copies = list(pool.map(lambda _: measure(solver, job, tol), range(COPIES)))
    seconds = fmean(map(_projected, copies))
    return {
        "job": " ".join(job),
        "alone": _projected(alone),
        "crowded": seconds,
        "crowded / alone": seconds / _projected(alone),
        "status": next((each.status for each in (alone, *copies) if each.status != "ok"), "ok"),
    }
