"""Derivatives of a solve's output by the problem's parameters and its initial value.

    braidpde.solve(problem, sensitivities=["d"]).sensitivities["d"]    # `sensitivities`
    braidpde.solve(problem, adjoint=True).gradient(w)                  # `gradient`

Both work on a `Subject`, which lays the problem out again on each space group and follows it by
Radau's method, whatever method the solve has used. `trust` then carries changes along it, and
refuses those that cannot be right.
"""

from ..._base.errors import Stopped
from ..._run.files.results import Outcome
from .gradient import Gradient
from .sensitivities import end_for, sensitivities_of
from .subject import Subject, admit, fingerprint_of

__all__ = ["Subject", "admit", "fingerprint_of", "with_derivatives"]


def with_derivatives(subject: Subject, outcome: Outcome) -> Outcome:
    """Add what the options ask for. If that cannot be had, the run has failed. Collective."""
    if outcome.stats["status"] != "converged":
        return outcome
    if subject.options.adjoint:
        end = end_for(outcome.t, outcome.grid)
        outcome = outcome._replace(gradient=Gradient(subject, outcome.t, outcome.u.block, end))
    try:
        return sensitivities_of(subject, outcome) if subject.options.sensitivities else outcome
    except Stopped as stop:
        message = f"the solution is right, but has no sensitivities: {stop}"
        return outcome._replace(stats=outcome.stats | {"status": stop.status, "message": message})
