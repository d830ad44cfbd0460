"""Difference formulas as PETSc matrices that multiply a whole batch."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from .._base.types import Array, Indices, Mask
from .._kernels import operators
from .differences import Formula
from .ghosts import Ghosts
from .mesh import Mesh


class Matrix:
    """The sum of a formula for each of some axes. With `of_differences`, constants give zero."""

    def __init__(self, mesh: Mesh, formulas: Mapping[int, Formula], of_differences: bool) -> None:
        columns = np.hstack([mesh.moved(axis, f.points) for axis, f in formulas.items()])
        weights = np.hstack([f.weights[mesh.index[axis]] for axis, f in formulas.items()])
        rows, columns, weights = operators.compress_rows(columns, weights)
        csr = rows.astype(PETSc.IntType), columns.astype(PETSc.IntType), weights
        sizes = mesh.count, mesh.total
        self.mat = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=mesh.comm)
        # MatMult takes one vector, so a compiled loop multiplies the same rows into a batch.
        if of_differences:
            own = mesh.first + np.repeat(np.arange(mesh.count), np.diff(rows))
            rows, columns, weights = _only(columns != own, rows, columns, weights)
        self._ghosts = Ghosts(mesh.comm, mesh.count, columns)
        csr = rows, self._ghosts.local, weights
        self._product = operators.row_runs(*csr), *csr, float(of_differences)

    def __matmul__(self, v: Array) -> Array:
        """Multiply a contiguous field, real or complex, whose last axis is the batch."""
        result = np.empty_like(v)
        source, target = (array.reshape(self._ghosts.owned, -1) for array in (v, result))
        if v.dtype.kind == "c":
            source, target = source.view(float), target.view(float)
        operators.product(*self._product, self._ghosts.extend(source), target)
        return result

    def destroy(self) -> None:
        self._ghosts.destroy()
        self.mat.destroy()


def _only(kept: Mask, rows: Indices, columns: Indices, values: Array) -> tuple[Array, ...]:
    return np.append(0, np.cumsum(kept))[rows], columns[kept], values[kept]
