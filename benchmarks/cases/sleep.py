"""A right-hand side that sleeps, on 16 ranks: a check of the projection's model."""

import math
from collections.abc import Iterator

from benchmarks.measure import race
from benchmarks.paths import HERE
from benchmarks.reference import distance
from benchmarks.report import Table, at_least, goals
from benchmarks.solvers import Braidpde

METHOD, TOL = "bs3", 1e-12  # some 30,000 steps
RANKS = 16


def run(repeats: int = 1) -> Iterator[Table]:
    solvers = [Braidpde("sequential", METHOD, ranks=1), Braidpde("nested", METHOD, RANKS)]
    runs = race([(solver, HERE / "sleepy_problem.py", TOL) for solver in solvers], repeats)
    sequential, nested = runs
    apart = (
        math.nan if sequential.u is None or nested.u is None else distance(sequential.u, nested.u)
    )
    yield Table(
        "sleep",
        f"Lotka-Volterra, sleeping 0.3 ms a call, best of {repeats}. "
        f"The two answers are {apart:.1e} apart.",
        [run.row("step_evaluations", "critical_path_steps") for run in runs],
    )

    measured = sequential.seconds / nested.seconds
    projected = sequential["steps"] / nested["critical_path_steps"]
    yield Table(
        "sleep-model",
        "The speed-up in wall time, and its projection: sequential steps / critical path.",
        [{"measured": measured, "projected": projected, "ratio": measured / projected}],
    )
    yield goals("sleep", at_least(f"speed-up on {RANKS} ranks", measured, 4))
