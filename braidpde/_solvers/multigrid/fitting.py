"""Interpolation that follows the couplings of a matrix, for coefficients that jump."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..._base.types import Array


def fitted(interpolation: PETSc.Mat, matrix: PETSc.Mat, dimension: int) -> PETSc.Mat:
    """Return an interpolation with the same entries, and other weights.

    Linear interpolation across a jump drags a good conductor towards its poor neighbour. Here each
    point takes the mean of its neighbours by their couplings, as in Alcouffe, Brandt, Dendy and
    Painter (1981). That spreads from the coarse points to edges, faces and centres in turn.
    """
    linear, couplings = _rows(interpolation), _rows(matrix)
    own = np.repeat(np.arange(couplings.shape[0]), np.diff(couplings.indptr))
    apart = couplings.indices != own + matrix.getOwnershipRange()[0]
    neighbours = _like(matrix, couplings, np.maximum(couplings.data, 0) * apart)
    rows = np.repeat(np.arange(linear.shape[0]), np.diff(linear.indptr))
    totals = np.bincount(rows, linear.data)[rows]
    weights = np.where(linear.data == 1, 1.0, 0.0)
    leaks = _leaks(matrix)[rows]
    for _ in range(dimension):
        product = neighbours.matMult(current := _like(interpolation, linear, weights))
        means = np.asarray(_rows(product)[rows, linear.indices]).ravel()
        sums = np.bincount(rows, means)[rows]
        # Beside a Dirichlet side weights sum to less than one, unless the side's pull is weak.
        np.divide(means, np.minimum(sums / totals, sums + leaks), out=weights, where=sums > 0)
        for thing in (product, current):
            thing.destroy()
    neighbours.destroy()
    return _like(interpolation, linear, np.where(sums > 0, weights, linear.data))


def _leaks(matrix: PETSc.Mat) -> Array:
    """Return each point's coupling to those that are held fixed."""
    free, sums = matrix.getDiagonal(), matrix.createVecLeft()
    free.array[:] = free.array_r != 0
    matrix.mult(free, sums)
    leaks = np.maximum(-sums.array_r, 0)
    for thing in (free, sums):
        thing.destroy()
    return leaks


def _rows(matrix: PETSc.Mat) -> sparse.csr_matrix:
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape)


def _like(matrix: PETSc.Mat, rows: sparse.csr_matrix, values: Array) -> PETSc.Mat:
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), values
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
