"""Diagrams of time against error for every solver, on the short job and the long one."""

from collections.abc import Iterator
from typing import NamedTuple

from benchmarks import settings
from benchmarks.heat import Heat
from benchmarks.measure import Run, race
from benchmarks.plots import Curve, draw
from benchmarks.report import Table
from benchmarks.solvers import Braidpde, Solver


class Plan(NamedTuple):
    tolerances: tuple[float, ...]
    enough_seconds: float  # the curve ends at its first run that is longer


# A hundredth of the tolerance costs ten times the time at second order, and about twice at fifth.
LOW_ORDER = Plan((1e-3, 1e-5, 1e-7, 1e-9), 1.5)
HIGH_ORDER = Plan((1e-5, 1e-7, 1e-9, 1e-11), 4)
PLANS: dict[Solver, Plan] = {
    Braidpde(): LOW_ORDER,
    Braidpde(method=settings.JOB_B_METHOD): HIGH_ORDER,
    Braidpde("paper"): LOW_ORDER,
    settings.SEQUENTIAL: LOW_ORDER,
    Braidpde("sequential", settings.JOB_B_METHOD, ranks=1): HIGH_ORDER,
    settings.TS_L2: LOW_ORDER,
    settings.TS_4: HIGH_ORDER,
    settings.TS_BDF: HIGH_ORDER,
    settings.CVODE: HIGH_ORDER,
    settings.RADAU: HIGH_ORDER,
    settings.LSODA: HIGH_ORDER,
    settings.PYMGRIT: Plan((1e-3, 3e-5, 3e-6, 3e-7), 4),
}
LIMIT_SECONDS = 30


def sweep(solver: Solver, job: Heat, repeats: int) -> Iterator[Run]:
    plan = PLANS[solver]
    for tol in plan.tolerances:
        (run,) = race([(solver, job, tol)], repeats, LIMIT_SECONDS)
        yield run
        if run.status != "ok" or run.seconds > plan.enough_seconds:
            return


def run(repeats: int = 1) -> Iterator[Table]:
    for length, job in {"short": settings.JOB_A, "long": settings.JOB_B}.items():
        name = f"work-precision-{length}"
        sweeps = {solver: list(sweep(solver, job, repeats)) for solver in PLANS}
        curves = [
            Curve(
                f"{solver.name}, {solver.ranks} rank(s)",
                [run.error for run in runs],
                [run.seconds for run in runs],
                "o-" if isinstance(solver, Braidpde) else "s--",
            )
            for solver, runs in sweeps.items()
        ]
        draw(name, str(job), "largest RMS error over the output times", "seconds", curves)
        rows = [run.row() for runs in sweeps.values() for run in runs]
        yield Table(name, f"`{job}`, best of {repeats}. Drawn in {name}.png.", rows)
