"""Point out a use of an operator that runs, but may not do what its author expects."""

from collections.abc import Sequence
from contextlib import suppress

from .._base.types import Array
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
