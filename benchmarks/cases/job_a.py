"""The short job: time against PETSc TS of the same order, work and memory."""

from collections.abc import Iterator

from benchmarks.measure import race
from benchmarks.report import Table, at_least, at_most, goals
from benchmarks.settings import CVODE, JOB_A, JOB_A_TOL, SEQUENTIAL, TS_4, TS_L2, TS_L2_UNTUNED
from benchmarks.solvers import Braidpde


def run(repeats: int = 3) -> Iterator[Table]:
    # The last three are of higher order: they are what a user with only this job should pick.
    solvers = [Braidpde(), SEQUENTIAL, TS_L2, TS_L2_UNTUNED, TS_4, CVODE, Braidpde(method="auto")]
    timed = race([(solver, JOB_A, JOB_A_TOL) for solver in solvers], repeats)
    nested, sequential, ts, untuned = timed[:4]
    yield Table("job-a", f"`{JOB_A}`, best of {repeats}.", [run.row() for run in timed])

    calls = nested["function_calls"] / sequential["function_calls"]
    yield goals(
        "job-a",
        at_least("time of TS arkimex l2 / ours on 2 ranks", ts.seconds / nested.seconds, 10),
        at_least("the same, with PETSc's default Newton", untuned.seconds / nested.seconds, 10),
        at_most("error / tol", nested.error / JOB_A_TOL, 0.5),
        at_most("calls / sequential calls", calls, 2),
        at_most("peak MB a rank, 2 ranks", nested.megabytes, 250),
    )
