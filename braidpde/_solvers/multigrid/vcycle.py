"""The V-cycle, for several systems M - shift J that share their matrices.

PETSc coarsens J, once for all step sizes. The cycle is compiled, and reads J once for all shifts.
"""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..._base.types import Array
from ..._kernels import multigrid
from ..._kernels.lanes import LANES
from ..._space.ghosts import Ghosts
from ..._systems.border import inverses
from .transfer import Grids, weighted

# shift |J_ii| / M_ii on a level. Below it, the smoother solves as well as a cycle would.
_DOMINANT = 0.7


class _Level(NamedTuple):
    """J on one grid, as `multigrid.split` gives it, and the lumped M."""

    triangles: tuple[Array, Array, Array, Array]
    diagonal: Array
    mass: Array
    ghosts: Ghosts
    stiffness: float  # the largest |J_ii| / M_ii


class Galerkin:
    """One J and M on as many grids as the shifts so far have needed.

    With V the volumes of the cells and P the interpolation, the next grid's matrix is P^T V J P.
    If `transposed`, V^-1 J^T V takes the place of J, so that the same transfers suit it.
    """

    def __init__(self, grids: Grids, jacobian: Array, mass: Array, transposed: bool) -> None:
        self.grids = grids
        system = grids.system
        self._comm = system.comm
        self._fine_entries = jacobian
        self._matrix: PETSc.Mat | None = None  # V J on the last level, once that is needed
        if transposed:
            matrix = weighted(system, jacobian)
            self._matrix = matrix.transpose(PETSc.Mat())
            matrix.destroy()
            self._levels = [self._last_level(mass, system.volumes)]
        else:
            self._levels = [self._level(system.pattern.starts, system.ghosts, jacobian, mass)]

    def levels_for(self, shift: float) -> list[_Level]:
        """Return the levels down to one that is diagonally dominant, or else to the last."""
        for depth in range(len(self.grids.matrices) + 1):
            if depth == len(self._levels):
                self._coarsen()
            if (
                depth < len(self.grids.matrices)
                and shift * self._levels[depth].stiffness <= _DOMINANT
            ):
                break
        return self._levels[: depth + 1]

    def coarsest(self) -> tuple[Array, Array]:
        """Return J and M on the last grid, whole and dense."""
        starts, columns, values = self._last_matrix().getValuesCSR()
        rows = np.zeros((len(starts) - 1, self._last_matrix().getSize()[1]))
        rows[np.repeat(np.arange(len(rows)), np.diff(starts)), columns] = values
        if len(self._levels) == 1:  # the finest is the only one without its volumes
            rows /= self.grids.system.volumes[:, None]
        return _whole(rows, self._comm), np.diag(_whole(self._levels[-1].mass, self._comm))

    def destroy(self) -> None:
        for level in self._levels:
            if level.ghosts is not self.grids.system.ghosts:
                level.ghosts.destroy()
        if self._matrix is not None:
            self._matrix.destroy()

    def _last_matrix(self) -> PETSc.Mat:
        if self._matrix is None:
            self._matrix = weighted(self.grids.system, self._fine_entries)
        return self._matrix

    def _coarsen(self) -> None:
        grids = self.grids
        depth = len(self._levels) - 1
        fine = self._last_matrix()
        interpolation = grids.matrices[depth]
        self._matrix = fine.ptap(interpolation)
        fine.destroy()
        owned = interpolation.getLocalSize()
        covered, mass = (np.empty((n, LANES)) for n in owned)
        grids.up[depth].apply(np.ones_like(mass), covered, False)
        grids.down[depth].apply(covered * self._levels[-1].mass[:, None], mass, False)
        self._levels.append(self._last_level(mass[:, 0].copy(), np.ones(len(mass))))

    def _last_level(self, mass: Array, volumes: Array) -> _Level:
        starts, columns, values = self._last_matrix().getValuesCSR()
        ghosts = Ghosts(self._comm, len(mass), columns.astype(int))
        return self._level(
            starts.astype(int), ghosts, values / volumes.repeat(np.diff(starts)), mass
        )

    def _level(self, starts: Array, ghosts: Ghosts, entries: Array, mass: Array) -> _Level:
        *triangles, diagonal = multigrid.split(starts, ghosts.local, entries)
        stiffness = np.nan_to_num(np.abs(diagonal / mass), nan=np.inf).max(initial=0.0)
        if self._comm.size > 1:
            stiffness = self._comm.allreduce(stiffness, MPI.MAX)
        return _Level(tuple(triangles), diagonal, mass, ghosts, stiffness)


class VCycle:
    """One cycle, with a Gauss-Seidel sweep each way, for `LANES` shifts."""

    def __init__(self, matrices: Galerkin, shifts: Array) -> None:
        self._grids = matrices.grids
        self._shifts = shifts
        self._comm = self._grids.system.comm
        self._levels = matrices.levels_for(shifts.max())
        self._inverses: list[Array] = []  # of each level's diagonals
        self._direct = None  # this rank's rows of the inverses on the coarsest grid, if it is used
        for level in self._levels:
            self._inverses.append(np.empty((len(level.mass), LANES)))
            multigrid.invert_diagonals(level.mass, level.diagonal, shifts, self._inverses[-1])
        if len(self._levels) > len(self._grids.matrices):
            jacobian, mass = matrices.coarsest()
            first = self._comm.exscan(count := len(self._levels[-1].mass)) or 0
            shifted = mass - shifts[:, None, None] * jacobian
            self._direct = inverses(shifted)[:, first : first + count]

    def solve(self, b: Array, depth: int = 0) -> Array:
        """Return an approximate solution, which may be followed by ghosts."""
        level = self._levels[depth]
        last = depth == len(self._levels) - 1
        if last and self._direct is not None:
            return np.einsum("lij,jl->il", self._direct, _whole(b, self._comm), order="C")
        matrix = (*level.triangles, self._shifts)
        ghosts = level.ghosts
        x = np.empty((ghosts.owned + ghosts.count, LANES))
        multigrid.sweep_down(*matrix, self._inverses[depth], b, x)
        ghosts.fill(x)
        if not last:
            multigrid.residual_after_sweep(*matrix, x, residual := np.empty_like(b))
            self._grids.down[depth].apply(
                residual, coarse := np.empty_like(self._inverses[depth + 1]), False
            )
            del residual
            self._grids.up[depth].apply(self.solve(coarse, depth + 1), x, True)
            ghosts.fill(x)
        multigrid.sweep_up(*matrix, self._inverses[depth], b, x)
        return x


def _whole(rows: Array, comm: Any) -> Array:
    return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))
