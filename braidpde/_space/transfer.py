"""Carry states between a mesh and a coarser grid of the same domain, with any number of points.

The points of both grids are equally spaced in the *index* of the fine one. So the weights are those
of equal spacing however a grid is stretched, and each axis is treated by itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .._base.polynomials import lagrange
from .._base.types import Array, Batch
from .._model.axis import Axis, places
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
    interpolation = _lagrange(places(n, count, periodic), count, periodic, _CUBIC)
    widths = np.ones(n)
    widths[[0, -1]] = 1.0 if periodic else 0.5
    moments = (interpolation.T @ sparse.diags(widths)).tocsc()
    inverse = np.linalg.inv((moments @ interpolation).toarray())
    sampling = _lagrange(places(count, n, periodic), n, periodic, _LINEAR)
    return _Along(interpolation[own], moments[:, own].tocsr(), inverse, sampling[:, own])


def _lagrange(x: Array, count: int, periodic: bool, width: int) -> sparse.csr_matrix:
    """Return the matrix that interpolates from the points 0 to count - 1, by the nearest few."""
    width = min(width, count)
    first = np.floor(x).astype(int) - (width - 1) // 2
    first = first if periodic else first.clip(0, count - width)
    nodes = np.arange(width)
    weights = lagrange(nodes, x - first)
    columns = (first[:, None] + nodes) % count
    starts = width * np.arange(len(x) + 1)
    matrix = sparse.csr_matrix((weights.ravel(), columns.ravel(), starts), (len(x), count))
    matrix.eliminate_zeros()
    return matrix


def _apply(
    matrices: Sequence[sparse.csr_matrix | Array], v: Batch, shape: tuple[int, ...], order: range
) -> Batch:
    """Multiply along each axis. Only the first needs no copy, so it gets the largest array."""
    values = v.reshape(*shape, -1)
    for i in order:
        lines = values.swapaxes(0, i)
        product = matrices[i] @ lines.reshape(len(lines), -1)
        values = product.reshape(-1, *lines.shape[1:]).swapaxes(0, i)
    return np.ascontiguousarray(values).reshape(-1, v.shape[1])
