"""Tell which field, if any, an operator is applied to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.types import Array


class Use(NamedTuple):
    """One call of an operator."""

    operator: str
    field: int | None  # whose values its argument has


@dataclass
class Reading:
    """What a user's function does on a generic state, call by call.

    An argument is a field if it has that field's values. On special states others have them too,
    as u * u does where u is zero. The generic state settles such ties, so the function stays
    continuous.
    """

    uses: list[Use] = field(default_factory=list)
    carriers: set[int] = field(default_factory=set)  # the calls that bring in their field's `Flux`


def field_of(
    v: Array, fields: Sequence[Array], operator: str, expected: Use | None, comm: MPI.Comm
) -> int | None:
    """Return the field that has the values of the contiguous array v."""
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
