"""The order of the unknowns in which a sparse matrix has its narrowest band."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._base.types import Indices
from .._space.pattern import Pattern

_WORTH_REORDERING = 2  # times the entries of a row: a narrower band has nothing to gain


class Band(NamedTuple):
    """Where a pattern's entries lie once its unknowns are put in the order `order`."""

    order: Indices | None  # None keeps the order
    rows: Indices
    offsets: Indices  # column less row
    reach: int  # the largest offset


_found: WeakKeyDictionary[Pattern, Band] = WeakKeyDictionary()


def band_of(pattern: Pattern) -> Band:
    """Return the narrower of a whole pattern's own band and that of reverse Cuthill-McKee."""
    if pattern not in _found:
        band = _band(None, pattern.rows, pattern.columns)
        if band.reach > _WORTH_REORDERING * np.diff(pattern.starts).max():
            band = min(band, _reordered(pattern), key=lambda each: each.reach)
        _found[pattern] = band
    return _found[pattern]


def _reordered(pattern: Pattern) -> Band:
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import, and seldom needed

    order = reverse_cuthill_mckee(pattern.matrix(np.ones(len(pattern)))).astype(np.intp)
    place = np.argsort(order)
    return _band(order, place[pattern.rows], place[pattern.columns])


def _band(order: Indices | None, rows: Indices, columns: Indices) -> Band:
    return Band(order, rows, columns - rows, int(np.abs(columns - rows).max()))
