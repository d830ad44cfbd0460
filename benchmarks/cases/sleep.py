"""Right-hand sides that sleep, on many ranks: wall time, and a check of the projection."""

from collections.abc import Iterator

from benchmarks.measure import race
from benchmarks.paths import HERE
from benchmarks.report import Table, at_least, goals
from benchmarks.solvers import Braidpde

# The problem, the seconds that it sleeps for a state, the method, the tolerance, ranks, the goal.
JOBS = [
    ("forced", 3e-4, "bs3", 1e-11, 16, 8),
    ("forced", 1e-3, "bs3", 1e-11, 16, 8),  # at 0.3 ms, waking 16 ranks fills two cores
    ("plate", 5e-2, "radau", 1e-7, 16, 5),
    ("robertson", 4e-3, "auto", 1e-7, 4, 2.8),
    ("porous", 4e-3, "auto", 1e-7, 4, 2.8),
]


def run(repeats: int = 1) -> Iterator[Table]:
    rows, figures = [], []
    for kind, sleep, method, tol, ranks, goal in JOBS:
        job = (
            str(HERE / "sleepy_problem.py"),
            f"--kind={kind}",
            f"--sleep={sleep}",
            "--compile=off",
        )
        solvers = Braidpde("sequential", method, ranks=1), Braidpde("nested", method, ranks)
        alone, shared = race([(solver, job, tol) for solver in solvers], repeats)
        gain = alone.seconds / shared.seconds
        projected = alone["function_calls"] / shared["critical_path_calls"]
        rows.append(
            {"job": kind, "sleep": sleep}
            | shared.row("stage_ranks")
            | {"gain": gain, "projected": projected}
        )
        figures.append(at_least(f"{kind}, {sleep:g} s: speed-up on {ranks} ranks", gain, goal))
    caption = "The gain in wall time, and its projection: sequential calls / critical path."
    yield Table("sleep", caption, rows)
    yield goals("sleep", *figures)
