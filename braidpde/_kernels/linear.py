"""The stage equations of a linear problem, whose matrices differ from stage to stage."""

import numpy as np

from .._base.types import Array
from .collocation import mixed
from .compiler import BATCH, BATCHES, BATCHES_OUT, INDICES, INT, compiled, shared
from .lanes import load_row, spread_row, store_row


@shared
def _product(
    starts: Array, columns: Array, entries: Array, first: int, v: Array, i: int, member: int
) -> Array:
    """Return row i of each stage's matrix times that stage of a member of v."""
    width, members, s = entries.shape[1], v.shape[1], v.shape[2]
    total = spread_row(0.0)
    for e in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
        values = load_row(v, (columns[e] * members + member) * s, s)
        if width == 1:
            total += entries[e, 0] * values
        else:
            total += load_row(entries, np.intp(e) * width + first, s) * values
    return total


@compiled(
    INDICES, INDICES, BATCH, BATCH, INT, BATCHES, BATCHES, BATCHES, BATCH, BATCHES_OUT,
    allocates=False,
)  # fmt: skip
def residual(
    starts: Array, columns: Array, jacobian: Array, mass: Array, first: int, y: Array, d: Array,
    source: Array, mixing: Array, out: Array,
) -> None:  # fmt: skip
    """Set out = M d - (J y) @ mixing - source, with a padded matrix `mixing`.

    J and M have a column for each stage, from the `first` on, or one column for all. A mass with
    no rows is the identity. y and d are followed by their ghosts.
    """
    n, members, s = out.shape
    for i in range(n):
        for b in range(members):
            place = (i * members + b) * s
            slopes = mixed(_product(starts, columns, jacobian, first, y, i, b), mixing, s)
            if len(mass):
                inertia = _product(starts, columns, mass, first, d, i, b)
            else:
                inertia = load_row(d, place, s)
            store_row(out, place, s, inertia - slopes - load_row(source, place, s))
