"""The default preconditioner of small and banded systems: LU factors of a whole batch."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._base.types import Array, Batch, Entries
from .._kernels import matrices
from .._space.pattern import Pattern
from .band import MOST_GROWTH, Band, pivoted_solver


class BandedLU:
    """A PC of type `python`. It factors all members at once, without pivoting.

    Where that proves unsafe, or if there is no `band`, each member is factored with pivoting.
    """

    def __init__(self, pattern: Pattern, band: Band | None, width: int) -> None:
        self._pattern, self._shape, self._narrow = pattern, (pattern.size, width), band is not None
        self._pivoted: list[Callable[[Array], Array]] | None = None
        if band is None:
            return
        self._order, self._band = band.order, np.zeros((2 * max(band.reach, 1) + 1, *self._shape))
        self._diagonal = pattern.diagonal if band.order is None else pattern.diagonal[band.order]
        places = (len(self._band) // 2 + band.offsets) * pattern.size + band.rows
        sources = np.full(self._band.size // width, -1)
        sources[places] = np.arange(len(places))
        self._sources, self._gaps = sources, np.flatnonzero(sources < 0)
        self._factor, self._solve = matrices.band_factor, matrices.band_solve
        if len(self._band) == 3:
            self._factor, self._solve = matrices.tridiagonal_factor, matrices.tridiagonal_solve

    def factor(self, values: Entries) -> None:
        self._pivoted = None
        if self._narrow:
            entries = self._band.reshape(len(self._sources), -1)
            values.take(self._sources, axis=0, out=entries, mode="clip")
            entries[self._gaps] = 0.0
            self._factor(self._band)
            inverse_pivots = self._band[len(self._band) // 2]
            if not matrices.outweighed(values, self._diagonal, inverse_pivots, MOST_GROWTH):
                return
        self._pivoted = [pivoted_solver(self._pattern, member) for member in values.T]

    def solve(self, b: Batch, x: Batch) -> None:
        if self._pivoted is not None:
            for member, solve in enumerate(self._pivoted):
                x[:, member] = solve(b[:, member])
        elif self._order is None:
            self._solve(self._band, b, x)
        else:
            self._solve(self._band, b.take(self._order, axis=0), ordered := np.empty_like(x))
            x[self._order] = ordered

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solve(b.array_r.reshape(self._shape), x.array_w.reshape(self._shape))
