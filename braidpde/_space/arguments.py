"""Tell which field, if any, an operator is applied to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.types import Array
from .._trace.array import Traced
from .boundary import Boundary, Walls


class Use(NamedTuple):
    """One call of an operator."""

    operator: str
    field: int | None  # whose values its argument has
    boundary: Boundary | None = None  # the conditions that it takes
    named: bool = False  # whether the user has given those to the call


class Binding(NamedTuple):
    """A call of an operator with all that its conditions mean there, worked out once."""

    use: Use
    boundary: Boundary  # that of `use`, sealed where it must be
    carries: bool  # whether the call brings in a `Flux`
    others: dict[int, Boundary]  # for the fields that get a sealed result of their own


@dataclass
class Reading:
    """What a user's function does on a generic state, call by call.

    An argument is a field if it has that field's values. On special states others have them too,
    as u * u does where u is zero. The generic state settles such ties, so the function stays
    continuous.

    A call that is a term of a field's equation must not flow through that field's `Flux` walls. If
    nothing else reads its result, it is `sealed` at those walls. Otherwise it is `shared`, and each
    such field gets a sealed result of its own.
    """

    uses: list[Use] = field(default_factory=list)
    carriers: set[int] = field(default_factory=set)  # the calls that bring in their field's `Flux`
    sealed: dict[int, Walls] = field(default_factory=dict)
    shared: dict[int, list[int]] = field(default_factory=dict)
    walled_in: set[int] = field(default_factory=set)  # sealed all round, and so need no conditions
    bindings: dict[int, Binding] = field(default_factory=dict)  # once all of the above is known


def field_of(
    v: Array, fields: Sequence[Array], operator: str, expected: Use | None, comm: MPI.Comm
) -> int | None:
    """Return the field that has the values of the contiguous array v."""
    if isinstance(v, Traced):  # no rank may decide otherwise than on the generic state
        if expected is None or expected.operator != operator:
            v.tracer.refuse("calls other operators from one call to the next")
        return expected.field
    for i, values in enumerate(fields):
        if v is values or (np.may_share_memory(v, values) and v.dtype == values.dtype):
            return i
    if (
        expected is not None
        and expected.operator == operator
        and (expected.field is None or _same(v, fields[expected.field]))
    ):
        return expected.field
    same = np.array([_same(v, values) for values in fields])
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, same, MPI.LAND)
    return int(same.argmax()) if same.any() else None


def _same(a: Array, b: Array) -> bool:
    """Compare, leaving out members that have failed."""
    return bool(((a == b) | np.isnan(b)).all())
