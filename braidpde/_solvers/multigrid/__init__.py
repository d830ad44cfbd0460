"""Our geometric multigrid, for systems on a `Grid`.

One V-cycle with Gauss-Seidel smoothing stands for each inverse, and Newton's method makes up
the rest. There are two kinds of level.

Where J joins each point to its nearest neighbours alone, with coefficients that do not jump, it is
a *stencil* on every grid: `boxes` has those grids, and `stencils` the operators and the cycle.
`walls` puts a shape into them.

Otherwise the levels are *Galerkin's* products of sparse matrices: `transfer` has the grids,
`fitting` adapts their interpolation to jumps, and `vcycle` has the matrices and the cycle.
"""

from functools import cached_property

import numpy as np

from ..._base.types import Array
from ..._kernels.lanes import LANES
from ..._systems.system import Linearisation
from ..shifted import Context, Coupling, ShiftedSolver
from .stencils import StencilSolver
from .transfer import Grids
from .vcycle import Galerkin, VCycle

_GALERKIN_COST, _STENCIL_COST = 8.0, 1.5  # of the levels for a new Jacobian, in iterations


class Multigrid(ShiftedSolver):
    """A cycle takes four shifts in the time of one, so stage ranks do not share them."""

    distributed = True
    setup_cost = 0.3  # only the diagonals change with the shifts

    def __init__(self, context: Context, coupling: Coupling, members: int) -> None:
        super().__init__(context, coupling, members)
        self._stencils = StencilSolver.if_possible(context, coupling)
        # The stages in rows of LANES. The last row is filled up with repeats.
        self._lanes = np.resize(np.arange(coupling.stages), (-(-coupling.stages // LANES), LANES))
        self._found: Linearisation | None = None
        # By member and by whether they are transposed, each made when it is first needed:
        self._matrices: dict[tuple[int, bool], Galerkin] = {}
        self._cycles: dict[tuple[int, bool], list[VCycle]] = {}

    @property
    def skew(self) -> bool:
        return self._stencils is None and super().skew

    @property
    def jacobian_cost(self) -> float:  # type: ignore[override]
        return _GALERKIN_COST if self._stencils is None else _STENCIL_COST

    @property
    def suits_shorter_steps(self) -> bool:  # type: ignore[override]
        return self._stencils is not None and self._stencils.suits_shorter_steps

    def setup(self, found: Linearisation, h: Array) -> None:
        if self._stencils is not None and not self._stencils.setup(found, h):
            self._stencils = None
        if found is not self._found:
            self._drop_matrices()
        self._cycles.clear()
        self._found = found
        self._h = h

    def solve(self, b: Array, out: Array) -> None:
        if self._stencils is not None:
            return self._stencils.solve(b, out)
        split = self.coupling.real
        split.combine(self._cycled(split.separate(b), transposed=False), out)

    def solve_transposed(self, b: Array, out: Array) -> None:
        split = self.coupling.real.transposed()
        volumes = self.system.volumes[:, None, None]
        split.combine(volumes * self._cycled(split.separate(b) / volumes, transposed=True), out)

    def refit(self) -> bool:
        if self._stencils is not None:
            self._stencils = None
            return True
        if self._grids.fits or self._found is None:
            return False
        self._drop_matrices()
        self._grids.fit(self._found.jacobian[:, 0])
        return True

    def destroy(self) -> None:
        self._drop_matrices()
        if "_grids" in vars(self):
            self._grids.destroy()

    @cached_property
    def _grids(self) -> Grids:
        return Grids(self.system)

    def _cycled(self, b: Array, transposed: bool) -> Array:
        n, members, stages = b.shape
        if (members, stages) == (1, LANES):  # the usual case of a large grid needs no copies
            return self._cycles_for(0, transposed)[0].solve(b[:, 0])[:n, None]
        for member in range(members):
            for cycle, lanes in zip(self._cycles_for(member, transposed), self._lanes, strict=True):
                count = min(stages - lanes[0], LANES)
                x = cycle.solve(b[:, member].take(lanes, axis=1))
                b[:, member, lanes[0] : lanes[0] + count] = x[:n, :count]
        return b

    def _cycles_for(self, member: int, transposed: bool) -> list[VCycle]:
        key = member, transposed
        if key not in self._matrices:
            assert self._found is not None
            jacobian, mass, _ = self._found.of(member)
            diagonal = self.system.pattern.diagonal
            lumped = np.ones(len(diagonal)) if mass is None else mass[diagonal, 0]
            self._matrices[key] = Galerkin(self._grids, jacobian[:, 0], lumped, transposed)
        if key not in self._cycles:
            shifts = self._h[member] * self.coupling.real.shifts
            self._cycles[key] = [VCycle(self._matrices[key], shifts[row]) for row in self._lanes]
        return self._cycles[key]

    def _drop_matrices(self) -> None:
        self._cycles.clear()
        while self._matrices:
            self._matrices.popitem()[1].destroy()
