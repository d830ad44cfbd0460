"""The transfers between the grids of a system, and the matrix that is restricted by them."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from ..._base.types import Array
from ..._kernels import multigrid
from ..._space.coarsening import Interpolation
from ..._space.ghosts import Ghosts
from ..._systems.system import System
from .fitting import fitted


def interpolation_matrix(rows: Interpolation, comm: MPI.Comm, width: int = 1) -> PETSc.Mat:
    """Return the interpolation of a batch whose members are interleaved."""
    starts, columns, weights = rows[:3]
    if width > 1:
        shape = len(starts) - 1, columns.max(initial=0) + 1
        wide = sparse.kron(sparse.csr_matrix(rows[2::-1], shape), sparse.eye(width), "csr")
        starts, columns, weights = wide.indptr, wide.indices, wide.data
    csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), weights
    sizes = (len(starts) - 1, None), (rows.coarse * width, None)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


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
        self.system = system
        self.fits = False
        self._use([interpolation_matrix(rows, system.comm) for rows in system.interpolations])

    def fit(self, jacobian: Array) -> None:
        """Replace linear interpolation by one that follows this Jacobian."""
        matrix = weighted(self.system, jacobian)
        matrices = []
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
        self.matrices = matrices
        comm = self.system.comm
        self.up = [_Transfer(matrix, comm) for matrix in self.matrices]
        self.down = []
        for level, matrix in enumerate(self.matrices):
            transpose = matrix.transpose(PETSc.Mat())
            if level == 0:  # the equations are symmetric once each has its cell's volume
                transpose.diagonalScale(R=(volumes := _vector(self.system.volumes, comm)))
                volumes.destroy()
            self.down.append(_Transfer(transpose, comm))
            transpose.destroy()

    def destroy(self) -> None:
        for thing in (*self.matrices, *self.up, *self.down):
            thing.destroy()


def weighted(system: System, entries: Array) -> PETSc.Mat:
    """Return J without its zeros, and with each row times the volume of its cell."""
    pattern = system.pattern
    kept = entries != 0
    starts = np.append(0, np.cumsum(kept))[pattern.starts].astype(PETSc.IntType)
    values = (entries * system.volumes[pattern.rows])[kept]
    csr = starts, pattern.columns[kept].astype(PETSc.IntType), values
    create = PETSc.Mat().createAIJWithArrays if system.comm.size == 1 else PETSc.Mat().createAIJ
    return create([(len(starts) - 1, pattern.size)] * 2, csr=csr, comm=system.comm)


def _vector(values: Array, comm: MPI.Comm) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(values, (len(values), None), comm=comm)
