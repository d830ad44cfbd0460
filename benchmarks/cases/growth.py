"""Time and memory with ten times the steps, and with ten times the unknowns."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.measure import race
from benchmarks.report import Table, at_most, goals
from benchmarks.settings import JOB_A
from benchmarks.solvers import Braidpde

TOL = 1e-8


def run(repeats: int = 2) -> Iterator[Table]:
    sizes = {
        "base": (JOB_A, TOL),
        "10x steps": (JOB_A, TOL / 100),  # the estimate is of second order in the step
        "10x unknowns": (replace(JOB_A, nx=10 * (JOB_A.nx - 1) + 1), TOL),
    }
    entries = [(Braidpde(), job, tol) for job, tol in sizes.values()]
    runs = race(entries, repeats)
    rows = [
        {"size": size, "nx": job.nx} | run.row("sequential_fraction") | {"MB a rank": run.megabytes}
        for (size, (job, _)), run in zip(sizes.items(), runs, strict=True)
    ]
    yield Table("growth", f"From `{JOB_A}`, best of {repeats}.", rows)

    base, longer, wider = runs
    yield goals(
        "growth",
        at_most("time with 10x steps / base", longer.seconds / base.seconds, 12),
        at_most("time with 10x unknowns / base", wider.seconds / base.seconds, 12),
        at_most("peak MB a rank with 10x steps", longer.megabytes, 250),
    )
