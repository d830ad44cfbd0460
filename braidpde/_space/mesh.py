"""A grid distributed by a DMDA, and its difference operators as PETSc matrices."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .._base.errors import InputError
from .._base.types import Array
from .._kernels import matrices
from .._model.grid import Grid, Neumann, Periodic

Term = tuple[int, int, float]  # weight times the neighbour at an offset: (axis, offset, weight)
Entries = tuple[Array, Array, Array]  # rows, columns, values


class Mesh:
    """This rank's box of grid points, numbered in C order."""

    def __init__(self, grid: Grid, comm: MPI.Comm) -> None:
        self.grid, self.comm = grid, comm
        self.periodic = [isinstance(sides[0], Periodic) for sides in grid.boundary]
        # A DMDA's first axis is its fastest, and NumPy's is its slowest.
        self.da = PETSc.DMDA().create(
            sizes=grid.shape[::-1],
            proc_sizes=_split(grid.shape, comm.size)[::-1],
            boundary_type=["periodic" if p else "none" for p in self.periodic[::-1]],
            stencil_width=1,
            comm=comm,
        )
        self.slices = tuple(slice(*ends) for ends in self.da.getRanges()[::-1])
        # Along each axis: where the ranks' boxes end, and which of them is this rank's.
        self.cuts = [np.cumsum([0, *sizes]) for sizes in self.da.getOwnershipRanges()[::-1]]
        self.place = np.unravel_index(comm.rank, [len(ends) - 1 for ends in self.cuts])
        self.shape = tuple(part.stop - part.start for part in self.slices)
        self.index = np.mgrid[self.slices].reshape(len(self.shape), -1)
        self.count, self.total = self.index.shape[1], int(np.prod(grid.shape))

    def number(self, index: Array) -> Array:
        """Return PETSc's global numbers for points given by their index on each axis."""
        return global_numbers(index, self.cuts)

    def coordinates(self, points: Array) -> list[Array]:
        """Return the coordinates of some of this rank's points, as columns."""
        return [x[i[points], None] for x, i in zip(self.grid.x, self.index, strict=True)]

    def side(self, axis: int, upper: bool) -> Array:
        """Return this rank's points on one side of the box."""
        return np.flatnonzero(self.index[axis] == (self.grid.shape[axis] - 1 if upper else 0))


def global_numbers(index: Array, cuts: Sequence[Array]) -> Array:
    """Number points as a DMDA does: box by box, and in C order within each."""
    lengths = [np.diff(ends) for ends in cuts]
    box, within = np.zeros((2, index.shape[1]), int)
    for i, ends, length in zip(index, cuts, lengths, strict=True):
        k = ends.searchsorted(i, side="right") - 1
        box, within = box * len(length) + k, within * length[k] + i - ends[k]
    return np.append(0, np.cumsum(reduce(np.kron, lengths)))[box] + within


class Operator:
    """A sum of shifts, with the points beyond the boundary eliminated.

    Beyond a Neumann side, a value is its mirror image plus twice the distance times the outward
    derivative; `sources` lists those last terms as (points, weights, side, coordinates). Beyond
    other sides, or without `mirror`, values follow the parabola through the last three points.
    """

    def __init__(self, mesh: Mesh, terms: Sequence[Term], mirror: bool) -> None:
        self._mesh = mesh
        self.sources: list[tuple[Array, Array, Neumann, list[Array]]] = []
        entries = [entry for term in terms for entry in self._entries(*term, mirror)]
        rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        local = sparse.csr_matrix((values, (rows, columns)), shape=(mesh.count, mesh.total))
        local.eliminate_zeros()
        csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        sizes = (mesh.count, mesh.total)
        self.mat = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=mesh.comm)
        self._in, self._out = self.mat.createVecs()
        rows, columns, values = self.mat.getValuesCSR()
        csr = rows.astype(np.int64), columns.astype(np.int64), values
        self._runs = (matrices.row_runs(*csr), *csr) if mesh.comm.size == 1 else None

    def apply(self, v: Array, out: Array) -> None:
        """Apply the matrix to each column of v."""
        if self._runs is not None:
            matrices.product(*self._runs, v, out)  # MatMult, on all columns at once
            return
        for b in range(v.shape[1]):
            self._in.array[:] = v[:, b]
            self.mat.mult(self._in, self._out)
            out[:, b] = self._out.array_r

    def destroy(self) -> None:
        for thing in (self._in, self._out, self.mat):
            thing.destroy()

    def _entries(self, axis: int, offset: int, weight: float, mirror: bool) -> Iterator[Entries]:
        mesh = self._mesh
        n = mesh.grid.shape[axis]

        def entry(rows: Array, along: Array | int, factor: Array | float) -> Entries:
            index = mesh.index[:, rows]
            index[axis] = along
            return rows, mesh.number(index), np.broadcast_to(weight * factor, rows.shape)

        target = mesh.index[axis] + offset
        target = target % n if mesh.periodic[axis] else target
        inside = np.flatnonzero((target >= 0) & (target < n))
        yield entry(inside, target[inside], 1.0)
        edge, inward = (n - 1, -1) if offset > 0 else (0, 1)
        side = mesh.grid.boundary[axis][offset > 0]
        rows = np.flatnonzero((target < 0) | (target >= n))
        k = np.abs(target[rows] - edge)
        if mirror and isinstance(side, Neumann):
            yield entry(rows, edge + inward * k, 1.0)
            if len(rows) and (callable(side.derivative) or side.derivative != 0):
                x = mesh.coordinates(rows)
                x[axis] = np.full_like(x[axis], mesh.grid.bounds[axis][offset > 0])
                self.sources.append((rows, 2 * weight * mesh.grid.spacing[axis] * k, side, x))
        else:
            for j, factor in enumerate([(k + 1) * (k + 2) / 2, -k * (k + 2), k * (k + 1) / 2]):
                yield entry(rows, edge + inward * j, factor)


def _split(shape: tuple[int, ...], ranks: int) -> tuple[int, ...]:
    """Share the ranks among the axes so that the cuts have the least area."""
    choices = [[k for k in range(1, min(n, ranks) + 1) if ranks % k == 0] for n in shape]
    splits = [split for split in product(*choices) if np.prod(split) == ranks]
    if not splits:
        raise InputError(
            f"{ranks} space ranks cannot share a grid of {' x '.join(map(str, shape))} points: "
            "use fewer space ranks or more points"
        )
    return min(splits[::-1], key=lambda split: sum(np.divide(split, shape)))
