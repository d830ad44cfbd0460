"""Geometric multigrid as the preconditioner of a batch."""

from petsc4py import PETSc
from scipy import sparse

from .._parallel.database import Database
from .._systems.system import System


def set_up_multigrid(
    pc: PETSc.PC, system: System, width: int, database: Database, prefix: str
) -> None:
    """Make V-cycles with Galerkin coarse matrices and one symmetric SOR sweep."""
    levels = f"{database.value(prefix, 'pc_mg_levels')}"
    chain = system.interpolations[: max(int(levels) - 1, 0) if levels.isdigit() else None]
    pc.setType("mg")
    pc.setMGLevels(len(chain) + 1)
    database.default(prefix + "pc_mg_galerkin", "pmat")
    for level, (rows, owned) in zip(range(len(chain), 0, -1), chain, strict=True):
        rows = sparse.kron(rows, sparse.eye(width), "csr")
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        sizes = (rows.shape[0], None), (owned * width, None)
        matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=system.comm)
        pc.setMGInterpolation(level, matrix)
        matrix.destroy()
        smoother = pc.getMGSmoother(level)
        smoother.setType("richardson")
        smoother.setTolerances(max_it=1)
        smoother.getPC().setType("sor")
