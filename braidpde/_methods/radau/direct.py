"""Newton's matrix of a small or banded system, split by complex shifts and factored."""

from collections.abc import Callable

import numpy as np

from ..._base.types import Array, Entries
from ..._kernels import shifted
from ..._kernels.collocation import mix
from ..._kernels.shifted import PAIR
from ..._systems.system import Linearisation, System
from ..band import MOST_GROWTH, Band, pivoted_solver
from .tableau import RadauTableau

WIDEST_BAND = 24  # beyond this, LAPACK and SuperLU beat the compiled loops
_COST_OF_PIVOTED = 10.0  # rounds
_COST_PER_DIAGONAL = 1 / 8  # elimination takes a third of the band's width times a solve
_NO_MASS = np.zeros((0, 1))


class ComplexShifts:
    """Solves (I x M - h A x J) x = r exactly, as one system M - h shift J a conjugate pair.

    A narrow band is factored without pivoting, unless that proves unsafe.
    """

    exact = True

    def __init__(self, tableau: RadauTableau, system: System, band: Band, members: int) -> None:
        self._split, self._system, self._band = tableau.complex_shifts, system, band
        self._pivoted: list[Callable[[Array], Array]] | None = None
        self._narrow, n = band.reach <= WIDEST_BAND, system.size
        self.cost = _COST_PER_DIAGONAL * band.reach if self._narrow else _COST_OF_PIVOTED
        if self._narrow:
            self._lower = -int(band.offsets.min())
            width = self._lower + 1 + int(band.offsets.max())
            self._bands, self._x = (
                np.empty((members, n, width, PAIR)),
                np.empty((members, n + 1, PAIR)),
            )
            self._order = np.arange(n) if band.order is None else band.order
            self._diagonal = np.arange(n) * width + self._lower
            self._places = band.rows * width + self._lower + band.offsets
            self._shifts, self._apart, self._together = tableau.in_lanes

    def factor(self, linearisation: Linearisation, h: Array) -> None:
        jacobian, mass = linearisation
        self._system.work.factorisations += len(h) * len(self._split.shifts)
        self._pivoted = None
        if self._narrow:
            entries, shifts = _NO_MASS if mass is None else mass, h[:, None] * self._shifts
            shifted.assemble(jacobian, entries, shifts, self._places, self._diagonal, self._bands)
            if shifted.factor(self._bands, self._lower) <= MOST_GROWTH:
                return
        mass = (self._band.offsets == 0)[:, None] if mass is None else mass
        self._pivoted = [
            pivoted_solver(self._system.pattern, _of(mass, b) - shift * _of(jacobian, b))
            for (b, _), shift in np.ndenumerate(h[:, None] * self._split.shifts)
        ]

    def solve(self, residual: Array, out: Array) -> None:
        if self._pivoted is None:
            factors = self._bands, self._lower, self._order
            shifted.solve(*factors, residual, self._apart, self._together, self._x, out)
            return
        parts = np.empty((*residual.shape[:2], self._split.apart.shape[1]))
        mix(residual, self._split.apart, parts)
        x = parts.view(complex).reshape(len(parts), -1)
        for lane, solve in enumerate(self._pivoted):
            x[:, lane] = solve(x[:, lane])
        mix(parts, self._split.together, out)

    def refit(self) -> bool:
        return False

    def escalate(self) -> bool:
        return False

    def destroy(self) -> None:
        """There are no PETSc objects."""


def _of(entries: Entries, member: int) -> Array:
    return entries[:, min(member, entries.shape[1] - 1)]
