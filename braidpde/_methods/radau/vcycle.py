"""Geometric multigrid for several systems M - shift J that share their matrices.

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
from ..._systems.system import System
from ..multigrid import interpolation_matrix
from .fitting import fitted

# shift |J_ii| / M_ii on a level. Below it, the smoother solves as well as a cycle would.
_DOMINANT = 0.7


class _Transfer:
    """A PETSc matrix, as a cycle applies it."""

    def __init__(self, matrix: PETSc.Mat, comm: MPI.Comm) -> None:
        starts, columns, values = matrix.getValuesCSR()
        self._ghosts = Ghosts(comm, matrix.getLocalSize()[1], columns)
        self._csr = starts.astype(np.uint32), self._ghosts.local.astype(np.uint32), values

    def apply(self, x: Array, out: Array, add: bool) -> None:
        multigrid.transfer(*self._csr, self._ghosts.extend(x[: self._ghosts.owned]), out, add)

    def destroy(self) -> None:
        self._ghosts.destroy()


class Grids:
    """The transfers between the grids of a system, finest first."""

    def __init__(self, system: System) -> None:
        self.system, self.fits = system, False
        self._use([interpolation_matrix(rows, system.comm) for rows in system.interpolations])

    def fit(self, jacobian: Array) -> None:
        """Replace linear interpolation by one that follows this Jacobian."""
        matrix, matrices = _weighted(self.system, jacobian), []
        for linear in self.matrices:
            matrices.append(fitted(linear, matrix, self.system.dimension))
            coarse = matrix.ptap(matrices[-1])
            matrix.destroy()
            matrix = coarse
        matrix.destroy()
        self.destroy()
        self._use(matrices)
        self.fits = True

    def _use(self, matrices: list[PETSc.Mat]) -> None:
        self.matrices, system, comm = matrices, self.system, self.system.comm
        self.up = [_Transfer(matrix, comm) for matrix in self.matrices]
        self.down = []
        for level, matrix in enumerate(self.matrices):
            transpose = matrix.transpose(PETSc.Mat())
            if level == 0:  # the equations are symmetric once each has its cell's volume
                transpose.diagonalScale(R=(volumes := _vector(system.volumes, comm)))
                volumes.destroy()
            self.down.append(_Transfer(transpose, comm))
            transpose.destroy()

    def destroy(self) -> None:
        for thing in (*self.matrices, *self.up, *self.down):
            thing.destroy()


class _Level(NamedTuple):
    """J on one grid, as `multigrid.split` gives it, and the lumped M."""

    triangles: tuple[Array, Array, Array, Array]
    diagonal: Array
    mass: Array
    ghosts: Ghosts
    stiffness: float  # the largest |J_ii| / M_ii


class Hierarchy:
    """One J and M on as many grids as the shifts so far have needed."""

    def __init__(self, grids: Grids, jacobian: Array, mass: Array) -> None:
        self.grids, system = grids, grids.system
        self._comm, pattern = system.comm, system.pattern
        self._levels = [self._level(pattern.starts, system.ghosts, jacobian, mass)]
        self._fine_entries: Array | None = jacobian
        self._matrix: PETSc.Mat | None = None  # J on the last level, but never on the first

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
        assert self._matrix is not None
        starts, columns, values = self._matrix.getValuesCSR()
        rows = np.zeros((len(starts) - 1, self._matrix.getSize()[1]))
        rows[np.repeat(np.arange(len(rows)), np.diff(starts)), columns] = values
        return _whole(rows, self._comm), np.diag(_whole(self._levels[-1].mass, self._comm))

    def destroy(self) -> None:
        for level in self._levels[1:]:
            level.ghosts.destroy()
        if self._matrix is not None:
            self._matrix.destroy()

    def _coarsen(self) -> None:
        depth, grids = len(self._levels) - 1, self.grids
        if self._matrix is None:
            assert self._fine_entries is not None
            self._matrix, self._fine_entries = _weighted(grids.system, self._fine_entries), None
        fine, interpolation = self._matrix, grids.matrices[depth]
        self._matrix = fine.ptap(interpolation)
        fine.destroy()
        owned = interpolation.getLocalSize()
        covered, mass = (np.empty((n, LANES)) for n in owned)
        grids.up[depth].apply(np.ones_like(mass), covered, False)
        grids.down[depth].apply(covered * self._levels[-1].mass[:, None], mass, False)
        starts, columns, values = self._matrix.getValuesCSR()
        ghosts = Ghosts(self._comm, owned[1], columns.astype(int))
        self._levels.append(self._level(starts.astype(int), ghosts, values, mass[:, 0].copy()))

    def _level(self, starts: Array, ghosts: Ghosts, entries: Array, mass: Array) -> _Level:
        *triangles, diagonal = multigrid.split(starts, ghosts.local, entries)
        stiffness = np.nan_to_num(np.abs(diagonal / mass), nan=np.inf).max(initial=0.0)
        if self._comm.size > 1:
            stiffness = self._comm.allreduce(stiffness, MPI.MAX)
        return _Level(tuple(triangles), diagonal, mass, ghosts, stiffness)


class VCycle:
    """One cycle, with a Gauss-Seidel sweep each way, for `LANES` shifts."""

    def __init__(self, hierarchy: Hierarchy, shifts: Array) -> None:
        self._grids, self._shifts = hierarchy.grids, shifts
        self._levels, self._inverses = hierarchy.levels_for(shifts.max()), []
        self._comm, self._direct = self._grids.system.comm, None
        for level in self._levels:
            self._inverses.append(np.empty((len(level.mass), LANES)))
            multigrid.invert_diagonals(level.mass, level.diagonal, shifts, self._inverses[-1])
        if len(self._levels) > len(self._grids.matrices):
            jacobian, mass = hierarchy.coarsest()
            first = self._comm.exscan(count := len(self._levels[-1].mass)) or 0
            self._direct = _inverses(mass - shifts[:, None, None] * jacobian)[:, first:][:, :count]

    def solve(self, b: Array, depth: int = 0) -> Array:
        """Return an approximate solution, which may be followed by ghosts."""
        level, last = self._levels[depth], depth == len(self._levels) - 1
        if last and self._direct is not None:
            return np.einsum("lij,jl->il", self._direct, _whole(b, self._comm), order="C")
        matrix, ghosts = (*level.triangles, self._shifts), level.ghosts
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


def _weighted(system: System, entries: Array) -> PETSc.Mat:
    """Return J without its zeros, and with each row times the volume of its cell."""
    pattern, kept = system.pattern, entries != 0
    starts = np.append(0, np.cumsum(kept))[pattern.starts].astype(PETSc.IntType)
    values = (entries * system.volumes[pattern.rows])[kept]
    csr = starts, pattern.columns[kept].astype(PETSc.IntType), values
    create = PETSc.Mat().createAIJWithArrays if system.comm.size == 1 else PETSc.Mat().createAIJ
    return create([(len(starts) - 1, pattern.size)] * 2, csr=csr, comm=system.comm)


def _inverses(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full(matrices.shape, np.nan)


def _vector(values: Array, comm: MPI.Comm) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(values, (len(values), None), comm=comm)


def _whole(rows: Array, comm: Any) -> Array:
    return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))
