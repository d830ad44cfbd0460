"""The long forced job and its variants, against CVODE, with no retuning."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.measure import race
from benchmarks.report import Table, at_least, at_most, goals
from benchmarks.settings import CVODE, CVODE_DIFFERENCES, JOB_B, JOB_B_METHOD, JOB_B_TOL
from benchmarks.solvers import Braidpde

CVODE_TOL = 1e-10
VARIANTS = [{"p": 1}, {"p": 1.5}, {"p": 3}, {"forcing": 1}, {"forcing": 5}]


def run(repeats: int = 2) -> Iterator[Table]:
    rows, figures = [], []
    for job in [JOB_B, *(replace(JOB_B, **variant) for variant in VARIANTS)]:
        peers = [CVODE, CVODE_DIFFERENCES] if job == JOB_B else [CVODE]
        entries = [(peer, job, CVODE_TOL) for peer in peers]
        runs = race([(Braidpde(method=JOB_B_METHOD), job, JOB_B_TOL), *entries], repeats)
        rows += [{"p": job.p, "forcing": job.forcing} | run.row() for run in runs]

        ours, *theirs = runs
        seconds, error = min(run.seconds for run in theirs), min(run.error for run in theirs)
        label = f"p = {job.p:g}, forcing {job.forcing:g}"
        figures += [
            at_least(f"{label}: CVODE's time / ours", seconds / ours.seconds, 4),
            at_most(f"{label}: our error / CVODE's", ours.error / error, 1),
        ]
    yield Table("job-b", f"`{JOB_B}` and its variants, best of {repeats}.", rows)
    yield goals("job-b", *figures)
