"""Direct solvers on one rank: where a matrix has its band, and what to do if it needs pivoting."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Indices
from .._space.pattern import Pattern

MOST_GROWTH = 1e6  # of a pivot in elimination: with more, too few digits are left
_WORTH_REORDERING = 2  # times the entries of a row: a narrower band has nothing to gain
_DENSE_SHARE = 0.1  # of the entries, from which a matrix is best treated as full


class Band(NamedTuple):
    """Where a pattern's entries lie once its unknowns are put in the order `order`."""

    order: Indices | None  # None keeps the order
    rows: Indices
    offsets: Indices  # column less row
    reach: int  # the largest offset


def band_of(pattern: Pattern) -> Band:
    """Return the narrower of the pattern's own band and that of reverse Cuthill-McKee."""

    def band(order: Indices | None, rows: Indices, columns: Indices) -> Band:
        return Band(order, rows, columns - rows, int(np.abs(columns - rows).max()))

    own = band(None, pattern.rows, pattern.columns)
    if own.reach <= _WORTH_REORDERING * np.diff(pattern.starts).max():
        return own
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import, and seldom needed

    order = reverse_cuthill_mckee(pattern.matrix(np.ones(len(pattern)))).astype(np.intp)
    place = np.argsort(order)
    other = band(order, place[pattern.rows], place[pattern.columns])
    return other if other.reach < own.reach else own


def pivoted_solver(pattern: Pattern, values: Array) -> Callable[[Array], Array]:
    """Factor a real or complex matrix with pivoting. A singular one gives no finite solution."""
    from scipy.linalg import get_lapack_funcs
    from scipy.sparse.linalg import splu

    # Rows are scaled alike, or pivots would be chosen by the units of the equations.
    scale = 1 / np.maximum.reduceat(np.abs(values), pattern.starts[:-1])
    values, n = values * scale[pattern.rows], pattern.size
    if len(pattern) >= _DENSE_SHARE * n * n:
        matrix = np.zeros((n, n), values.dtype, order="F")
        matrix[pattern.rows, pattern.columns] = values
        factor, solve = get_lapack_funcs(("getrf", "getrs"), (matrix,))
        lu, pivots, _ = factor(matrix, overwrite_a=True)
        return lambda b: solve(lu, pivots, scale * b)[0]
    try:
        factors = splu(pattern.matrix(values).tocsc())
    except RuntimeError:
        return partial(np.multiply, np.nan)
    return lambda b: factors.solve(scale * b)
