"""The short job: time against PETSc TS of the same order, work, critical path, memory."""

from collections.abc import Iterator

from benchmarks.measure import measure, race
from benchmarks.report import Table, at_least, at_most, goals
from benchmarks.settings import CVODE, JOB_A, JOB_A_TOL, SEQUENTIAL, TS_4, TS_L2, TS_L2_UNTUNED
from benchmarks.solvers import Braidpde

PATH = "critical_path_steps"


def run(repeats: int = 3) -> Iterator[Table]:
    # The last two are of higher order: they are what a user with only this job should pick.
    solvers = [Braidpde(), SEQUENTIAL, TS_L2, TS_L2_UNTUNED, TS_4, CVODE]
    timed = race([(solver, JOB_A, JOB_A_TOL) for solver in solvers], repeats)
    nested, sequential, ts, untuned = timed[:4]
    yield Table("job-a", f"`{JOB_A}`, best of {repeats}.", [run.row() for run in timed])

    four, many = (measure(Braidpde(ranks=ranks), JOB_A, JOB_A_TOL) for ranks in (4, 32))
    counts = ("step_evaluations", PATH, "sequential_fraction")
    yield Table(
        "job-a-work",
        "Work on more ranks. Where they outnumber the cores, only the counts mean anything.",
        [run.row(*counts) | {"MB a rank": run.megabytes} for run in (nested, four, many)],
    )

    steps = sequential["steps"]
    yield goals(
        "job-a",
        at_least("time of TS arkimex l2 / ours on 2 ranks", ts.seconds / nested.seconds, 10),
        at_least("the same, with PETSc's default Newton", untuned.seconds / nested.seconds, 10),
        at_most("error / tol", nested.error / JOB_A_TOL, 0.5),
        at_most("step evaluations / sequential steps", nested["step_evaluations"] / steps, 2),
        at_least("sequential steps / critical path, 4 ranks", steps / four[PATH], 1.7),
        at_least("sequential steps / critical path, 32 ranks", steps / many[PATH], 10),
        at_most("peak MB a rank, 2 ranks", nested.megabytes, 250),
    )
