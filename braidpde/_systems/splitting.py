"""Check that a problem on a grid gives the same answer however its points are shared out."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.errors import CannotSplit
from .._base.types import Batch, Times
from .._model.arrays import name_of
from .._parallel.failure import abandon
from .._space.calculus import Calculus
from .._space.patch import Patch
from .state import State
from .terms import Term

_PATIENCE_SECONDS = 4.0  # for partners that may be stuck in an exchange with a rank that raised
_CURE = "use the operators of `patch` and patch.integral, or one space rank"


@contextmanager
def unless_it_fails(comm: MPI.Comm, tentative: bool) -> Iterator[None]:
    """In a `tentative` split, make any exception a `CannotSplit` on all ranks.

    A function that holds arrays of the whole grid raises only when it is given a part.
    """
    if not tentative or comm.size == 1:
        yield
        return
    line, failed, error = comm.Dup(), np.zeros(1, bool), None
    try:
        yield
    except Exception as caught:
        failed[0], error = True, caught
    request, begun = line.Iallreduce(MPI.IN_PLACE, failed, MPI.LOR), time.monotonic()
    while not request.Test():
        if error is not None and time.monotonic() > begun + _PATIENCE_SECONDS:
            abandon(request, failed)
            raise error
    line.Free()
    if failed[0]:
        raise CannotSplit("the problem's functions fail on a part of the grid")


def check_terms(state: State, terms: Sequence[Term], calculus: Calculus) -> None:
    """Refuse a function that reads other points by itself, unless it also sends the messages."""
    split = [len(ends) > 2 for ends in calculus.mesh.cuts]
    for term in [] if state.anywhere(calculus.communicates) else terms:
        assert term.inspection is not None
        if state.anywhere(not term.inspection.is_pointwise(split)):
            raise CannotSplit(
                f"{term.name} is not local: it indexes, shifts or sums its arrays itself, and each "
                f"space rank has only a part of them; {_CURE}"
            )


def check_events(state: State, t: Times, u: Batch) -> None:
    if not state.events:
        return
    values = np.array(state.comm.allgather(state.event_values(t, u)))
    for event, each in zip(state.events, values.swapaxes(0, 1), strict=True):
        if not np.array_equal(each.min(axis=0), each.max(axis=0), equal_nan=True):
            name = name_of(event.function)
            raise CannotSplit(f"the event {name} has another value on each space rank: {_CURE}")


def check_initial(state: State, initial: Any, patch: Patch, tentative: bool) -> None:
    """Notice an initial value that is normalised or seeded on each part by itself."""
    if not callable(initial):
        return
    box = tuple(slice(1 if x.size > 1 else 0, None) for x in patch.x)

    def values(trimmed: bool) -> Any:
        x = [
            c[..., 0][(slice(None),) * i + (box[i],)] if trimmed else c[..., 0]
            for i, c in enumerate(patch.x)
        ]
        result = initial(*(c.copy() for c in x))
        fields = result if state.block.fields_first and not np.isscalar(result) else [result]
        shape = np.broadcast(*x, 0).shape
        return np.array([np.broadcast_to(field, shape) for field in fields])

    try:
        whole, is_random = values(False), False
        is_random = not np.array_equal(whole, values(False))
        differs = not is_random and not np.allclose(values(True), whole[(..., *box)], 1e-9, 0)
    except Exception:  # it may hold arrays of this part's shape
        differs = False
    if state.anywhere(differs):
        text = (
            f"the initial value {name_of(initial)} depends on the part of the grid that it is "
            "given, so space ranks change it: pass an array over the whole grid instead"
        )
        if tentative:
            raise CannotSplit(text)
        state.warnings.append(text)
