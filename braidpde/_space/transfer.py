"""Carry states between a mesh and a coarser grid of the same domain, with any number of points.

The points of both grids are equally spaced in the *index* of the fine one. So the weights are those
of equal spacing however a grid is stretched, and each axis is treated by itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .._base.types import Array, Batch
from .._model.axis import Axis
from .._model.interpolation import along_axes, by_index
from .mesh import Mesh

_LINEAR, _CUBIC = 2, 4  # points of an interpolation


class _Along(NamedTuple):
    """The matrices for one axis, on this rank's part of it."""

    interpolation: sparse.csr_matrix  # P, from the coarse points
    moments: sparse.csr_matrix  # P' V, with the fine cells' widths V in the index
    inverse: Array  # of P' V P
    sampling: sparse.csr_matrix  # linear interpolation to the coarse points


class GridTransfer:
    """The fine states are split as the mesh is. Every space rank has the whole coarse ones."""

    def __init__(self, mesh: Mesh, coarse: tuple[int, ...]) -> None:
        self._mesh = mesh
        self._coarse = coarse
        self._axes = list(map(_along, mesh.axes, coarse, mesh.slices))

    def interpolate(self, v: Batch) -> Batch:
        """Return the fine values of the cubics through the coarse ones."""
        matrices = [axis.interpolation for axis in self._axes]
        return _apply(matrices, v, self._coarse, range(len(matrices) - 1, -1, -1))

    def restrict(self, v: Batch) -> Batch:
        """Return the coarse values whose cubics fit best. It undoes `interpolate`. Collective."""
        moments = self._to_coarse([axis.moments for axis in self._axes], v)
        inverses = [axis.inverse for axis in self._axes]
        return _apply(inverses, moments, self._coarse, range(len(inverses)))

    def sample(self, v: Batch) -> Batch:
        """Return the values at the coarse points, with no new extremes. Collective."""
        return self._to_coarse([axis.sampling for axis in self._axes], v)

    def _to_coarse(self, matrices: list[sparse.csr_matrix], v: Batch) -> Batch:
        coarse = _apply(matrices, v, self._mesh.shape, range(len(matrices)))
        if self._mesh.comm.size > 1:
            self._mesh.comm.Allreduce(MPI.IN_PLACE, coarse)
        return coarse


def _along(axis: Axis, count: int, own: slice) -> _Along:
    n, periodic = len(axis), axis.periodic
    interpolation = by_index(n, count, periodic, _CUBIC).matrix()
    widths = np.ones(n)
    widths[[0, -1]] = 1.0 if periodic else 0.5
    moments = (interpolation.T @ sparse.diags(widths)).tocsc()
    inverse = np.linalg.inv((moments @ interpolation).toarray())
    sampling = by_index(count, n, periodic, _LINEAR).matrix()
    return _Along(interpolation[own], moments[:, own].tocsr(), inverse, sampling[:, own])


def _apply(
    matrices: Sequence[sparse.csr_matrix | Array], v: Batch, shape: tuple[int, ...], order: range
) -> Batch:
    values = along_axes(matrices, v.reshape(*shape, -1), order)
    return np.ascontiguousarray(values).reshape(-1, v.shape[1])
