"""Our LU factors for small and banded systems, on one rank.

Elimination along a band is one long chain of dependent operations, so the compiled loops vectorise
across systems: across the members for one stage, and across the complex shifts for several.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from .._base.types import Array, Entries, Indices
from .._kernels import matrices, shifted
from .._kernels.compiler import (
    BATCH_OUT,
    BATCHES_OUT,
    INDICES_OUT,
    INT,
    REAL,
    VECTOR_OUT,
    shared_methods,
)
from .._kernels.lanes import LANES
from .._kernels.shifted import PAIR
from .._space.ordering import band_of
from .._space.pattern import Pattern
from .._systems.system import Linearisation
from .pivoted import PivotedLU
from .shifted import Context, Coupling, Decoupling, ShiftedSolver

_MOST_GROWTH = 1e6  # of a pivot in elimination: with more, too few digits are left
_NO_MASS = np.zeros((0, 1))


class BandedLU(ShiftedSolver):
    """Eliminates without pivoting. Where that proves unsafe, `PivotedLU` stands in."""

    exact = True

    def __init__(self, context: Context, coupling: Coupling, members: int) -> None:
        super().__init__(context, coupling, members)
        kind = _RealBands if coupling.stages == 1 else ComplexBands.of
        self._bands: Any = kind(self.system.pattern, coupling.exact, members)
        self._pivoted = PivotedLU(context, coupling, members)
        self.setup_cost = self._bands.cost

    def setup(self, found: Linearisation, h: Array) -> None:
        self._given = found, h
        self._pivots = False
        if not self._bands.factorise(
            found.jacobian, _NO_MASS if found.mass is None else found.mass, h
        ):
            self._pivot()

    def solve(self, b: Array, out: Array) -> None:
        (self._pivoted if self._pivots else self._bands).solve(b, out)

    def solve_each(self, b: Array, out: Array) -> None:
        is_in_lanes = self.coupling.stages > 1 and not self._pivots
        (self._bands.solve if is_in_lanes else super().solve_each)(b, out)

    def solve_transposed(self, b: Array, out: Array) -> None:
        if not self._pivots:  # the compiled loops run one way only
            self._pivot()
        self._pivoted.solve_transposed(b, out)

    def _pivot(self) -> None:
        self._pivoted.setup(*self._given)
        self._pivots = True


class _RealBands:
    """Real bands of the shape (diagonals, rows, members), as in `_kernels.matrices`."""

    cost = 3.0  # mostly that of assembling them

    def __init__(self, pattern: Pattern, split: Decoupling, members: int) -> None:
        band = band_of(pattern)
        self._pattern = pattern
        self._order = band.order
        self._main = max(band.reach, 1)
        self._bands = np.zeros((2 * self._main + 1, pattern.size, members))
        self._diagonal = pattern.diagonal if band.order is None else pattern.diagonal[band.order]
        # The entry for each place in the bands, and the places that have none:
        self._sources = np.full(len(self._bands) * pattern.size, -1)
        self._sources[(self._main + band.offsets) * pattern.size + band.rows] = np.arange(
            len(pattern)
        )
        self._gaps = np.flatnonzero(self._sources < 0)
        narrowest = self._main == 1
        self._factor = matrices.tridiagonal_factor if narrowest else matrices.band_factor
        self._solve = matrices.tridiagonal_solve if narrowest else matrices.band_solve

    def factorise(self, jacobian: Entries, mass: Entries, h: Array) -> bool:
        """Tell whether the factors are safe. A mass with no rows is the identity."""
        values = Linearisation(jacobian, mass if len(mass) else None).shifted(self._pattern, h)
        entries = self._bands.reshape(len(self._sources), -1)
        values.take(self._sources, axis=0, out=entries, mode="clip")
        entries[self._gaps] = 0.0
        self._factor(self._bands)
        inverse_pivots = self._bands[self._main]
        return not matrices.outweighed(values, self._diagonal, inverse_pivots, _MOST_GROWTH)

    def solve(self, b: Array, out: Array) -> None:
        b, x = b[..., 0], out[..., 0]
        if self._order is None:
            self._solve(self._bands, b, x)
        else:
            self._solve(self._bands, b.take(self._order, axis=0), ordered := np.empty_like(x))
            x[self._order] = ordered


@shared_methods
class ComplexBands(NamedTuple):
    """Bands of the shape (members, rows, diagonals, PAIR), as in `_kernels.shifted`."""

    bands: Annotated[Array, REAL[:, :, :, ::1]]
    room: Annotated[Array, BATCHES_OUT]
    lower: Annotated[int, INT]
    order: Annotated[Indices, INDICES_OUT]
    diagonal: Annotated[Indices, INDICES_OUT]
    places: Annotated[Indices, INDICES_OUT]
    shifts: Annotated[Array, VECTOR_OUT]
    apart: Annotated[Array, BATCH_OUT]
    together: Annotated[Array, BATCH_OUT]
    cost: Annotated[float, REAL]

    @classmethod
    def of(cls, pattern: Pattern, split: Decoupling, members: int) -> "ComplexBands":
        band = band_of(pattern)
        n = pattern.size
        lower = -int(band.offsets.min())
        width = lower + 1 + int(band.offsets.max())
        return cls(
            np.empty((members, n, width, PAIR)),
            np.empty((members, n, PAIR)),
            lower,
            np.arange(n) if band.order is None else band.order,
            np.arange(lower, n * width, width),
            band.rows * width + lower + band.offsets,
            *_in_lanes(split),
            band.reach / 8,  # elimination takes a third of the band's width times a solve
        )

    def factorise(self, jacobian: Entries, mass: Entries, h: Array) -> bool:
        """As that of `_RealBands`."""
        shifted.assemble(jacobian, mass, h, self.shifts, self.places, self.diagonal, self.bands)
        return shifted.factor(self.bands, self.lower) <= _MOST_GROWTH

    def solve(self, b: Array, out: Array) -> None:
        shifted.solve(
            self.bands, self.lower, self.order, b, self.apart, self.together, self.room, out
        )


def _in_lanes(split: Decoupling) -> Decoupling:
    """Pad a decoupling to `LANES` shifts, with all real parts before the imaginary ones."""
    stages, parts = split.apart.shape
    lanes = np.arange(parts) // 2 + LANES * (np.arange(parts) % 2)
    shifts = np.resize(split.shifts, LANES)
    padded = Decoupling(
        np.append(shifts.real, shifts.imag), np.zeros((PAIR, PAIR)), np.zeros((PAIR, PAIR))
    )
    padded.apart[:stages, lanes] = split.apart
    padded.together[lanes, :stages] = split.together
    return padded
