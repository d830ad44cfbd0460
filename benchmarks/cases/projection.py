"""A projection of the speed-up to 32 ranks, from critical paths in calls of the right-hand side.

It supposes a core for each rank and free messages, and leaves out the gain from batching and the
linear solves. The cases `sleep` and `replay` check it against wall time.
"""

from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.measure import measure
from benchmarks.paths import HERE
from benchmarks.report import Table, at_least, goals
from benchmarks.settings import JOB_A, JOB_A_TOL, JOB_B
from benchmarks.solvers import Braidpde

PLATE = str(HERE / "sleepy_problem.py"), "--kind=plate", "--sleep=0"


class Job(NamedTuple):
    words: str | tuple[str, ...]
    method: str
    tol: float
    goal: float  # on 32 ranks
    ranks: tuple[int, ...] = (32,)


TUNED = [
    Job("heat --p 2", "sdirk2", 1e-7, 10, (4, 8, 32)),
    Job(f"{JOB_A}", "sdirk2", JOB_A_TOL, 14, (4, 8, 32)),
    Job(f"{JOB_B} --compile off", "radau", 1e-8, 14, (4, 8, 32)),
    Job(f"{JOB_B}", "radau", 1e-8, 14),
    Job("heat --p 2 --dim 2 --nx 65", "radau", 1e-7, 7, (8, 32)),
    Job("heat --p 2 --dim 3 --nx 25", "radau", 1e-7, 7),
    Job(PLATE, "radau", 1e-7, 7, (8, 32)),
]
HELD_OUT = [
    Job("heat --p 1.8 --nx 301 --diffusivity 0.07", "sdirk2", 1e-7, 10),
    Job("fisher-kpp --nx 513", "sdirk2", 1e-8, 14),
    Job("heat --p 2.5 --nx 769 --forcing 3 --t-end 250 --compile off", "radau", 1e-8, 14),
    Job("heat --dim 2 --nx 100 --forcing 2", "radau", 1e-7, 7),
    Job("heat --dim 2 --nx 100 --forcing 2 --compile off", "radau", 1e-7, 7),
    Job("heat --p 1.5 --dim 3 --nx 33 --forcing 1 --t-end 3", "radau", 1e-7, 7),
]


def run(repeats: int = 1) -> Iterator[Table]:
    """Counts are the same in every run, so there is nothing to repeat."""
    rows, figures = [], []
    for job in TUNED + HELD_OUT:
        words = tuple(job.words.split()) if isinstance(job.words, str) else job.words
        name = f"{'plate' if words is PLATE else job.words} --method {job.method} --tol {job.tol:g}"
        calls = measure(Braidpde("sequential", job.method, 1), words, job.tol)["function_calls"]
        for ranks in job.ranks:
            shared = measure(Braidpde("nested", job.method, ranks), words, job.tol)
            gain = calls / shared["critical_path_calls"]
            rows.append(
                {
                    "job": name + " *" * (job in HELD_OUT),
                    "ranks": ranks,
                    "steps": shared["steps"],
                    "calls / sequential calls": shared["function_calls"] / calls,
                    "projected speed-up": gain,
                    "status": shared.status,
                }
            )
        figures.append(at_least(f"{name} on 32 ranks, projected", gain, job.goal))
    yield Table(
        "projection", "A projection, and no measured time. A star marks held-out jobs.", rows
    )
    yield goals("projection", *figures)
