"""Check that a problem on a grid gives the same answer however its points are shared out."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.errors import CannotSplit, InputError
from .._base.text import ONE_PROBLEM
from .._base.types import Array, Times
from .._model.arrays import name_of
from .._parallel.failure import abandon
from .._space.calculus import Calculus
from .._space.inspection import Inspection, differ, kept_points
from .._space.patch import Patch
from .state import DiscreteProblem
from .terms import Term

AUDIT_COST = 5  # calls of each function
TIMES_IF_SUSPECT = 32  # in an audit, of a function that is seen to reduce over a split axis
_PATIENCE_SECONDS = 4.0  # for partners that may be stuck in an exchange with a rank that raised
_CURE = "use the operators of `patch`, such as patch.integral and patch.at, or one space rank"


@contextmanager
def unless_it_fails(comm: MPI.Comm, tentative: bool) -> Iterator[None]:
    """In a `tentative` split, make any exception a `CannotSplit` on all ranks.

    A function that holds arrays of the whole grid raises only when it is given a part.
    """
    if not tentative or comm.size == 1:
        yield
        return
    line = comm.Dup()
    failed = np.zeros(1, bool)
    error = None
    try:
        yield
    except Exception as caught:
        failed[0] = True
        error = caught
    request = line.Iallreduce(MPI.IN_PLACE, failed, MPI.LOR)
    begun = time.monotonic()
    while not request.Test():
        if error is not None and time.monotonic() > begun + _PATIENCE_SECONDS:
            abandon(request, failed)
            raise error
    line.Free()
    if failed[0]:
        raise CannotSplit("the problem's functions fail on a part of the grid")


def check(
    state: DiscreteProblem, terms: Sequence[Term], events: Sequence[Term], calculus: Calculus,
    t: Times,
    u: Array,
) -> None:  # fmt: skip
    """Refuse a function that reads other points by itself, unless it also sends the messages.

    The `terms` have been inspected, on the times t and the fields u.
    """
    if state.anywhere(calculus.communicates):
        return
    split = split_axes(calculus)
    for term in terms:
        assert term.inspection is not None
        if state.anywhere(not term.inspection.is_pointwise(split)):
            raise not_local(term.name)
    if fault := audit(state, events, calculus, t, u):
        raise fault
    for term in terms:
        assert term.inspection is not None
        _check_same_on_all(state, term.name, term.inspection, calculus)


def _check_same_on_all(
    state: DiscreteProblem, name: str, inspection: Inspection, calculus: Calculus
) -> None:
    """Refuse ranks that each bring another function, by replaying it on the first one's points."""
    split = split_axes(calculus)
    computed = None
    layer = state.comm.bcast(inspection.last_layer(split))
    # Arrays that a function keeps for its own points must not fit the layer by chance.
    if all(n > 1 for n, cut in zip(calculus.mesh.shape, split, strict=True) if cut):
        with suppress(Exception):
            computed = inspection.computed_on(layer)
    first = state.comm.bcast(computed)
    comparable = computed is not None and first is not None and len(computed) == len(first)
    if state.anywhere(comparable and any(map(differ, computed or (), first))):
        raise InputError(f"{name} is another function on each space rank. {ONE_PROBLEM}")


def audit(
    state: DiscreteProblem, terms: Sequence[Term], calculus: Calculus, t: Times, u: Array
) -> CannotSplit | None:
    """Find a function that reads other points, on fields u with a low and a high member.

    Most points of each member take the other's values, which moves any maximum, minimum or mean.
    Those are also multiplied by the number of ranks, as a sum over the whole grid would be.
    """
    if state.anywhere(calculus.communicates):
        return None
    split = split_axes(calculus)
    low = u[..., :1]
    high = u[..., 1:]
    above = np.where(high.real > 0, state.comm.size * high, high)
    below = np.where(low.real < 0, state.comm.size * low, low)
    for term in terms:
        at_low = term.inspected(t[:1], low)
        at_high = term.inspected(t[1:], high)
        local = (
            _unless_refuted(at_low.is_pointwise, split)
            and _unless_refuted(at_low.ignores_other_points, split, above, at_high.first)
            and _unless_refuted(at_high.ignores_other_points, split, below, at_low.first)
        )
        if state.anywhere(not local):
            return not_local(term.name)
    kept = kept_points(calculus.mesh.index, split)
    local = all(
        _unless_refuted(boundary.is_pointwise, time, *(v[f].reshape(-1, 1) for v in pair), kept)
        for f, boundary in calculus.all_boundaries
        for time, *pair in ((t[:1], low, above), (t[1:], high, below))
    )
    return not_local("a boundary condition") if state.anywhere(not local) else None


def check_number(comm: MPI.Comm, what: str, value: complex) -> None:
    """Refuse a value on which the space ranks disagree, as it would depend on the split."""
    if comm.size == 1:
        return
    values = np.empty((comm.size, 2))
    comm.Allgather(np.array([value.real, value.imag]), values)
    if not np.array_equal(values.min(axis=0), values.max(axis=0), equal_nan=True):
        raise CannotSplit(f"{what} has another value on each space rank: {_CURE}")


def _unless_refuted(test: Callable[..., bool], *arguments: Any) -> bool:
    """An exception on a made-up state refutes nothing. A replay sends no message to be missed."""
    try:
        return test(*arguments)
    except Exception:
        return True


def split_axes(calculus: Calculus) -> list[bool]:
    return [len(ends) > 2 for ends in calculus.mesh.cuts]


def not_local(name: str) -> CannotSplit:
    return CannotSplit(
        f"{name} is not local: it indexes, shifts or sums its arrays itself, and each space rank "
        f"has only a part of them; {_CURE}"
    )


def check_initial(
    state: DiscreteProblem, initial: Any, several: bool, patch: Patch, tentative: bool
) -> None:
    """Notice an initial value, of one field or `several`, that each part normalises or seeds."""
    if not callable(initial):
        return
    box = tuple(slice(1 if x.size > 1 else 0, None) for x in patch.x)

    def values(trimmed: bool) -> Any:
        x = [
            c[..., 0][(slice(None),) * i + (box[i],)] if trimmed else c[..., 0]
            for i, c in enumerate(patch.x)
        ]
        result = initial(*(c.copy() for c in x))
        fields = result if several and not np.isscalar(result) else [result]
        shape = np.broadcast(*x, 0).shape
        return np.array([np.broadcast_to(field, shape) for field in fields])

    try:
        whole = values(False)
        is_random = False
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
