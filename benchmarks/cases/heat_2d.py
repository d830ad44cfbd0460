"""Two dimensions on 2 ranks, spent on time or on space, against PETSc TS."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measure import race
from benchmarks.report import Table, at_least, goals
from benchmarks.settings import JOB_2D, JOB_2D_TOL, TS_4_2D, TS_BDF_2D, TS_L2_2D
from benchmarks.solvers import Braidpde


def run(repeats: int = 2) -> Iterator[Table]:
    solvers = [Braidpde(), Braidpde(space_ranks=2), TS_L2_2D, TS_4_2D, TS_BDF_2D]
    runs = race([(solver, JOB_2D, JOB_2D_TOL) for solver in solvers], repeats)
    yield Table(
        "heat-2d",
        f"`{JOB_2D}`, best of {repeats}. Layouts are time x space: 2x1 unless marked, "
        "and 1x2 for TS.",
        [run.row("sequential_fraction") for run in runs],
    )

    in_time, in_space, ts = runs[:3]
    best = np.fmin(in_time.seconds, in_space.seconds)
    yield goals("heat-2d", at_least("time of TS arkimex l2 / our best", ts.seconds / best, 1))
