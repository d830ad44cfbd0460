"""The total error of a solve, from further solves of the same problem: its companions.

    solution = braidpde.solve(problem, estimate_error=True)    # `estimate`
    solution = braidpde.solve(problem, accuracy=1e-6)          # `control`
    braidpde study grid PROBLEM --out DIR                      # `convergence`

`in_time` compares a solve with a reference at a tighter tolerance, and `in_space` compares grids.
`companions` runs those solves, on ranks that it shares out among them, and `answers` deals their
output times among all ranks, so that the arithmetic needs no neighbours. `report` puts what was
found into the outcome. The decisions are in `_policy/accuracy.py` and `_policy/richardson.py`.
"""

from ..._base.errors import Stopped
from ..._run.files.results import Outcome
from ..integration import Monitor
from ..outside import with_nan_outside
from .companions import Companions, Job
from .control import to_accuracy
from .convergence import with_convergence
from .estimate import with_estimate

__all__ = ["Companions", "Job", "with_errors"]


def with_errors(companions: Companions, monitor: Monitor) -> Outcome:
    """Return the outcome with its errors, or a more accurate one. Collective."""
    outcome = companions.outcome
    if outcome.stats["status"] != "converged":
        return outcome
    try:
        if (finer := companions.job.wish.finer) is not None:
            outcome = with_convergence(companions, finer)
        elif companions.job.options.accuracy is None:
            outcome = with_estimate(companions)
        else:
            outcome = to_accuracy(companions)
    except Stopped as stop:
        stats = companions.outcome.stats | {"status": stop.status, "message": f"{stop}"}
        outcome = companions.outcome._replace(stats=stats)
    if companions.grid and companions.grid._domain:
        outcome = with_nan_outside(outcome, companions.grid._domain.inside)
    if monitor is not None and companions.job.options.accuracy is not None:
        for first, states in outcome.u.runs:
            for t, u in zip(outcome.t[first:], outcome.u.block.unflatten(states), strict=False):
                monitor(float(t), u.copy())
    return outcome._replace(stats=companions.with_their_work(outcome.stats))
