"""PETSc's geometric multigrid as the preconditioner of a batch."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .._parallel.database import Database
from .._space.coarsening import Interpolation
from .._systems.system import System

_COARSEST = 300  # unknowns. On fewer points, advection defeats the smoother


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


def set_up_multigrid(
    pc: PETSc.PC, system: System, width: int, database: Database, prefix: str
) -> None:
    """Make V-cycles with Galerkin coarse matrices and one symmetric SOR sweep."""
    levels = f"{database.value(prefix, 'pc_mg_levels')}"
    sizes = (system.comm.allreduce(len(rows.starts) - 1) for rows in system.interpolations)
    count = int(levels) - 1 if levels.isdigit() else sum(size > _COARSEST for size in sizes)
    chain = system.interpolations[: max(count, 0)]
    pc.setType("mg")
    pc.setMGLevels(len(chain) + 1)
    database.default(prefix + "pc_mg_galerkin", "pmat")
    for level, rows in zip(range(len(chain), 0, -1), chain, strict=True):
        matrix = interpolation_matrix(rows, system.comm, width)
        pc.setMGInterpolation(level, matrix)
        if level == len(chain):  # the equations are symmetric once each has its cell's volume
            weighted, volumes = matrix.copy(), matrix.createVecLeft()
            volumes.array[:] = np.repeat(system.volumes, width)
            weighted.diagonalScale(volumes)
            pc.setMGRestriction(level, weighted.transpose())
            for thing in (weighted, volumes):
                thing.destroy()
        matrix.destroy()
        smoother = pc.getMGSmoother(level)
        smoother.setType("richardson")
        smoother.setTolerances(max_it=1)
        smoother.getPC().setType("sor")
