"""The order of the unknowns in which a sparse matrix has its narrowest band."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._base.types import Indices
from .pattern import Pattern

_WORTH_REORDERING = 2  # times the entries of a row: a narrower band has nothing to gain
# Factors of a mesh take about the cube of its band. Over the entries of the matrix, that is 10 for
# 100 x 100 elements, where they pay, and 100 for 12 x 12 x 12, where they are far too slow.
_MOST_FILL = 30.0
_LEAST_ITERATED = 1000  # unknowns
_DENSE = 0.1  # of all entries, from which incomplete factors are no cheaper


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


def fills_in(size: int, entries: float, reach: float) -> bool:
    """Tell whether a sparse matrix with this band has costly factors, as that of a 3D mesh does."""
    is_sparse = size >= _LEAST_ITERATED and entries < _DENSE * size**2
    return is_sparse and float(reach) ** 3 > _MOST_FILL * entries


def _reordered(pattern: Pattern) -> Band:
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import, and seldom needed

    order = reverse_cuthill_mckee(pattern.matrix(np.ones(len(pattern)))).astype(np.intp)
    place = np.argsort(order)
    return _band(order, place[pattern.rows], place[pattern.columns])


def _band(order: Indices | None, rows: Indices, columns: Indices) -> Band:
    return Band(order, rows, columns - rows, int(np.abs(columns - rows).max()))
