"""Difference formulas as sparse matrices that multiply a whole batch."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from .._base.types import Array
from .._kernels import operators
from .._trace.array import Traced
from .._trace.graph import HALO, Collective, Operator
from .differences import Formula
from .ghosts import Ghosts

if TYPE_CHECKING:
    from .mesh import Mesh


class Matrix:
    """The sum of a formula for each of some axes. With `of_differences`, constants give zero.

    PETSc's product takes one vector, so a compiled loop multiplies the rows into a batch.
    """

    def __init__(
        self, mesh: Mesh, formulas: Mapping[int, Formula], of_differences: bool,
        ghosts: Ghosts | None = None, factors: Mapping[int, Array] | None = None,
    ) -> None:  # fmt: skip
        """Matrices may share `ghosts` that have all the points which they read.

        `factors` multiply the weights of each axis's formula, with a row for each own point.
        """
        self._factors = factors
        self._mesh = mesh
        self._formulas = formulas
        rows, columns, weights = self._rows(without_diagonal=of_differences)
        self._ghosts = ghosts or mesh.ghosts_for(columns)
        self._runs = operators.Runs.of(rows, self._ghosts.place(columns), weights, of_differences)

    def __matmul__(self, v: Array) -> Array:
        """Multiply a contiguous field, real or complex, whose last axis is the batch."""
        if isinstance(v, Traced):
            return with_halo(v, self._ghosts).times(self.operator)
        result = np.empty_like(v)
        source, target = (array.reshape(self._ghosts.owned, -1) for array in (v, result))
        if v.dtype.kind == "c":
            source, target = source.view(float), target.view(float)
        operators.product(*self._runs, self._ghosts.extend(source), target)
        return result

    @cached_property
    def operator(self) -> Operator:
        """The matrix as a trace takes it. Formulas that turn inwards at the ends do not count."""
        axes = len(self._mesh.axes)
        offsets = {(0,) * axes}
        for axis, formula in self._formulas.items():
            for offset in formula.offsets:
                offsets.add(tuple(offset * (i == axis) for i in range(axes)))
        return Operator(self._runs, frozenset(offsets))

    def assembled(self) -> PETSc.Mat:
        """Return it as a new matrix of PETSc's."""
        rows, columns, weights = self._rows(without_diagonal=False)
        csr = rows.astype(PETSc.IntType), columns.astype(PETSc.IntType), weights
        sizes = self._mesh.count, self._mesh.total
        return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=self._mesh.comm)

    def destroy(self) -> None:
        self._ghosts.destroy()

    def _rows(self, without_diagonal: bool) -> tuple[Array, Array, Array]:
        mesh = self._mesh
        columns, weights = [], []
        for axis, (points, factors, _) in self._formulas.items():
            own = without_diagonal & (points == np.arange(len(points))[:, None])
            columns.append(mesh.moved(axis, points))
            weights.append(np.where(own, 0.0, factors).take(mesh.index[axis], axis=0))
            weights[-1] *= 1.0 if self._factors is None else self._factors[axis]
        return operators.compress_rows(np.hstack(columns), np.hstack(weights))


def with_halo(v: Traced, ghosts: Ghosts) -> Traced:
    """Return a flat field whose buffer is followed by its ghosts, where ranks share the grid."""
    if not ghosts.is_shared:
        return v
    tracer, value = v.tracer, v.value()
    exchange = Collective(ghosts.fill, ghosts.count, ghosts.hand_back)
    filled = value.mapped(lambda x: tracer.collective(HALO, x.graph.spread(x, v.size), exchange))
    return Traced(tracer, v.extent, filled)
