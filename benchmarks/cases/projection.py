"""A projection of the speed-up to 1,024 ranks, from critical paths counted on up to 32.

On P ranks a run is taken to last

    critical path x cost of a sequential step + (cycles + 1) x (P - 1) x cost of a message,

as if every cycle, and the presolve, passed a state down the whole chain of ranks. Past the
counted ranks the critical path follows Amdahl's law, a + b / P, fitted to the counts. That assumes
that there are intervals for all the ranks, and that the cycles do not grow in number.
"""

import math
import subprocess
import sys
from collections.abc import Iterator

import numpy as np
from scipy.optimize import nnls

from benchmarks.measure import Run, launcher, measure, race
from benchmarks.plots import Curve, draw
from benchmarks.report import Row, Table
from benchmarks.settings import JOB_A, JOB_A_TOL, JOB_B, JOB_B_METHOD, JOB_B_TOL
from benchmarks.solvers import Braidpde

COUNTED = (4, 8, 16, 32)
BEYOND = (64, 128, 256, 512, 1024)
JOBS = {"a": (JOB_A, "sdirk2", JOB_A_TOL), "b": (JOB_B, JOB_B_METHOD, JOB_B_TOL)}


def message_seconds(doubles: int) -> float:
    command = [*launcher(2), sys.executable, "-m", "benchmarks.ping_pong", str(doubles)]
    return float(subprocess.check_output(command, stdin=subprocess.DEVNULL))


def fit_amdahl(paths: np.ndarray) -> tuple[float, float]:
    """a, b >= 0 in path = a + b / P, with the least relative misfit."""
    if np.isnan(paths).any():
        return math.nan, math.nan
    terms = np.array([[1, 1 / ranks] for ranks in COUNTED]) / paths[:, None]
    serial, shared = nnls(terms, np.ones(len(paths)))[0]
    return serial, shared


def project(sequential: Run, counted: dict[int, Run], message: float) -> Iterator[Row]:
    step = sequential.seconds / sequential["steps"]
    serial, shared = fit_amdahl(np.array([run["critical_path_steps"] for run in counted.values()]))
    for ranks in COUNTED + BEYOND:
        nearest = counted[min(ranks, max(counted))]
        fitted = serial + shared / ranks
        path = nearest["critical_path_steps"] if ranks in counted else fitted
        seconds = path * step + (nearest["iterations"] + 1) * (ranks - 1) * message
        yield {
            "ranks": ranks,
            "counted path": path if ranks in counted else math.nan,
            "fitted path": fitted,
            "projected seconds": seconds,
            "projected speed-up": sequential.seconds / seconds,
            "status": nearest.status if ranks in counted else "extrapolated",
        }


def run(repeats: int = 1) -> Iterator[Table]:
    curves = []
    for name, (job, method, tol) in JOBS.items():
        (sequential,) = race([(Braidpde("sequential", method, ranks=1), job, tol)], repeats)
        counted = {ranks: measure(Braidpde("nested", method, ranks), job, tol) for ranks in COUNTED}
        message = message_seconds(job.nx)
        rows = list(project(sequential, counted, message))
        yield Table(
            f"projection-{name}",
            f"A projection, not a measurement, for `{job} --method {method} --tol {tol:g}`. "
            f"Measured: {sequential['steps']:,.0f} sequential steps in {sequential.seconds:.3g} s "
            f"(best of {repeats}), and {message * 1e6:.2g} microseconds a message on this "
            "machine, which a network would exceed.",
            rows,
        )
        speedups = [row["projected speed-up"] for row in rows]
        curves.append(Curve(f"job {name.upper()}, projected", COUNTED + BEYOND, speedups, "o--"))
    title = f"Projection: critical paths counted up to {max(COUNTED)} ranks, extrapolated beyond"
    draw("projection", title, "ranks", "projected speed-up over sequential stepping", curves)
