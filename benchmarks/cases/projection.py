"""A projection of the speed-up to 32 ranks, from critical paths in calls of the right-hand side.

It supposes a core for each rank and free messages, and leaves out the gain from batching. The case
`sleep` checks it against wall time.
"""

from collections.abc import Iterator

from benchmarks.measure import measure
from benchmarks.report import Table, at_least, goals
from benchmarks.settings import JOB_A, JOB_A_TOL, JOB_B
from benchmarks.solvers import Braidpde

RANKS = 4, 8, 32
JOBS = [(JOB_A, "sdirk2", JOB_A_TOL), (JOB_B, "radau", 1e-8)]


def run(repeats: int = 1) -> Iterator[Table]:
    """Counts are the same in every run, so there is nothing to repeat."""
    rows = []
    for job, method, tol in JOBS:
        called = (*str(job).split(), "--compile=off")  # so that every call costs the same
        calls = measure(Braidpde("sequential", method, ranks=1), called, tol)["function_calls"]
        for ranks in RANKS:
            shared = measure(Braidpde("nested", method, ranks), called, tol)
            rows.append(
                {
                    "job": f"{job} --method {method} --tol {tol:g}",
                    "ranks": ranks,
                    "calls / sequential calls": shared["function_calls"] / calls,
                    "projected speed-up": calls / shared["critical_path_calls"],
                    "status": shared.status,
                }
            )
    yield Table("projection", "A projection, and no measured time.", rows)
    last = rows[-1]["projected speed-up"]
    yield goals("projection", at_least("the long job on 32 ranks, projected", last, 12))
