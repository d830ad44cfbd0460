"""Newton's matrix of a small or banded system, split by complex shifts and factored."""

from collections.abc import Callable

import numpy as np

from ..._base.types import Array, Entries
from ..._kernels import shifted
from ..._kernels.collocation import mix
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
        n, lanes = system.size, members * len(self._split.shifts)
        self._x = np.empty((n, lanes), complex)
        self._parts = self._x.view(float).reshape(n, members, -1)
        self._pivoted: list[Callable[[Array], Array]] | None = None
        self._narrow = band.reach <= WIDEST_BAND
        self.cost = _COST_PER_DIAGONAL * band.reach if self._narrow else _COST_OF_PIVOTED
        if self._narrow:
            self._lower = max(-int(band.offsets.min()), 1)
            width = self._lower + 1 + max(int(band.offsets.max()), 1)
            self._bands = np.empty((lanes, n, width), complex)
            self._diagonal = np.arange(n) * width + self._lower
            self._places = band.rows * width + self._lower + band.offsets

    def factor(self, linearisation: Linearisation, h: Array) -> None:
        (jacobian, mass), shifts = linearisation, h[:, None] * self._split.shifts
        self._system.work.factorisations += shifts.size
        self._pivoted = None
        if self._narrow:
            entries = _NO_MASS if mass is None else mass
            shifted.assemble(jacobian, entries, shifts, self._places, self._diagonal, self._bands)
            if shifted.factor(self._bands, self._lower) <= MOST_GROWTH:
                return
        mass = (self._band.offsets == 0)[:, None] if mass is None else mass
        self._pivoted = [
            pivoted_solver(self._system.pattern, _of(mass, b) - shift * _of(jacobian, b))
            for (b, _), shift in np.ndenumerate(shifts)
        ]

    def solve(self, residual: Array, out: Array) -> None:
        x, order = self._x, self._band.order
        mix(residual, self._split.apart, self._parts)
        if self._pivoted is not None:
            for lane, solve in enumerate(self._pivoted):
                x[:, lane] = solve(x[:, lane])
        elif order is None:
            self._solve_bands(x)
        else:
            self._solve_bands(ordered := x.take(order, axis=0))
            x[order] = ordered
        mix(self._parts, self._split.together, out)

    def escalate(self) -> bool:
        return False

    def destroy(self) -> None:
        """There are no PETSc objects."""

    def _solve_bands(self, x: Array) -> None:
        if self._bands.shape[2] == 3:
            shifted.tridiagonal_solve(self._bands, x)
        else:
            shifted.solve(self._bands, self._lower, x)


def _of(entries: Entries, member: int) -> Array:
    return entries[:, min(member, entries.shape[1] - 1)]
