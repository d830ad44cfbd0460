"""What the flows in a problem mean for its author, and for the choice of a method."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._base.types import Array
from .._space.calculus import Calculus
from .._space.inspection import differ
from .state import DiscreteProblem
from .terms import Term

_SPREADING = {"laplacian", "diffusion", "drift"}


def on_shocks(state: DiscreteProblem, terms: Sequence[Term], u: Array) -> list[str]:
    """Warn of a field that carries itself, with no diffusion. The terms were inspected on u."""
    if any(use.operator in _SPREADING for term in terms for use in term.reading.uses):
        return []
    return [
        f"in {term.name}, the velocity of patch.advection depends on the field that it carries, so "
        "a shock can overshoot and move at the wrong speed: write patch.transport(u, flux)"
        for term in terms
        if state.anywhere(_carries_itself(term, u))
    ]


def _carries_itself(term: Term, u: Array) -> bool:
    for i, use in enumerate(term.reading.uses):
        if use.operator == "advection" and use.field is not None and term.inspection is not None:
            moved = u.copy()
            moved[use.field] *= 0.99
            with suppress(Exception):  # the state is made up
                calls = term.inspection.first.calls[i], term.inspection.replay(moved).calls[i]
                if any(map(differ, *(call.arguments[1:] for call in calls))):
                    return True
    return False


def has_limiter(terms: Sequence[Term], calculus: Calculus) -> bool:
    """Tell whether a flow takes its slopes from a limiter, which reads two points away."""
    operators = {use.operator for term in terms for use in term.reading.uses}
    reads_far = any(abs(offset) > 1 for _, offset in calculus.operators.reach.offsets)
    return "transport" in operators or (reads_far and "advection" in operators)


def limited_flow(state: DiscreteProblem, terms: Sequence[Term], calculus: Calculus) -> float:
    """Return the rate at which flows with a limiter cross the cells, or 0 in one dimension.

    Newton's method gains little on their kinks. On a line it is cheap enough all the same.
    """
    mesh = calculus.mesh
    calls = [call for term in terms if term.inspection for call in term.inspection.first.calls]
    operators = {call.operator for call in calls}
    is_limited = any(abs(offset) > 1 for _, offset in calculus.operators.reach.offsets)
    if len(mesh.axes) == 1 or not is_limited or "advection" not in operators:
        return 0.0
    gaps = [np.diff(axis.points).min() for axis in mesh.axes]
    rates = [
        sum(np.abs(v) / gap for v, gap in zip(call.arguments[1:], gaps, strict=True))
        for call in calls
        if call.operator == "advection"
    ]
    return max(state.comm.allgather(float(np.max(rates))))
