"""A grid distributed by a DMDA."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._base.errors import CannotSplit
from .._base.types import Array, Indices
from .._model.grid import Grid
from .cut import Cut
from .differences import each_neighbour
from .ghosts import Ghosts
from .matrix import Matrix


class Wall(NamedTuple):
    """This rank's points on one side of the grid. There may be none.

    The wall of a shape counts as the sides of a further axis.
    """

    axis: int
    upper: bool
    points: Indices
    x: list[Array]  # their coordinates, as columns
    gain: Any  # the area of the side over the volume of the cells behind it
    carried: Any  # the same, for what is no diffusion
    normals: list[Array] | None = None  # of a shape's wall, by axis

    @property
    def key(self) -> tuple[int, bool]:
        return self.axis, self.upper

    @property
    def normal(self) -> int:
        return 1 if self.upper else -1

    def direction(self, axes: int) -> list[Any]:
        """Return the components of the outward normal."""
        return self.normals or [self.normal * (i == self.axis) for i in range(axes)]


class Mesh:
    """This rank's box of grid points, numbered in C order."""

    def __init__(self, grid: Grid, comm: MPI.Comm) -> None:
        self.grid = grid
        self.axes = grid._axes
        self.comm = comm
        # Along each axis: where the ranks' boxes end, and which of them is this rank's.
        self.cuts = _cuts(grid.shape, comm)
        self.place = np.unravel_index(comm.rank, [len(ends) - 1 for ends in self.cuts])
        self.slices = tuple(
            slice(int(ends[k]), int(ends[k + 1]))
            for ends, k in zip(self.cuts, self.place, strict=True)
        )
        self.shape = tuple(part.stop - part.start for part in self.slices)
        self.index = np.indices(self.shape, np.int32).reshape(len(self.shape), -1)
        self.index += np.array([[part.start] for part in self.slices], np.int32)
        self.count = prod(self.shape)
        self.total = prod(grid.shape)
        self.first = int(self.number(self.index[:, :1])[0])
        self.walls = [
            self._wall(i, upper)
            for i, axis in enumerate(self.axes)
            for upper in (False, True)
            if not axis.periodic
        ]
        self.cut = None if grid._domain is None else Cut(self, grid._domain)

    @cached_property
    def towards_wall(self) -> Matrix:
        """Gives the change of a field from each cut cell's point to its wall."""
        assert self.cut is not None
        formulas = dict(enumerate(map(each_neighbour, self.axes)))
        pairs = (np.column_stack([*map(self.cut.own, pair)]) for pair in self.cut.towards_wall)
        return Matrix(self, formulas, of_differences=True, factors=dict(enumerate(pairs)))

    def walls_for(self, linked: bool) -> list[Wall]:
        """Return them for a field that has a value on the wall of a shape, or else a flux."""
        if (cut := self.cut) is None:
            return self.walls
        cells, walls = cut.linked if linked else cut.balanced, []
        for wall in self.walls:
            gain = wall.gain * (1.0 if linked else cut.side(*wall.key)[wall.points, None])
            factors = (gain * each[wall.points] for each in (cells.gain, cells.carried))
            walls.append(Wall(*wall[:4], *factors))
        if linked:
            return [*walls, Wall(len(self.axes), True, cut.outside, cut.held_at, 0.0, 0.0)]
        gain = (cut.area / self.volumes[cut.points])[:, None]
        return [*walls, Wall(len(self.axes), False, cut.points, cut.centre, gain, gain, cut.normal)]

    def number(self, index: Indices) -> Indices:
        """Return PETSc's global numbers for points given by their index on each axis."""
        return global_numbers(index, self.cuts)

    def moved(self, axis: int, along: Indices) -> Indices:
        """Return the numbers of the points that replace each own point's index on one axis.

        `along` has a row for each index on that axis, and the result one for each own point.
        """
        if all(len(ends) == 2 for ends in self.cuts[1:]):  # slabs, as in `global_numbers`
            moves = (along - np.arange(len(along))[:, None]) * prod(self.grid.shape[axis + 1 :])
            own = np.arange(self.first, self.first + self.count)
            return own[:, None] + moves.take(self.index[axis], axis=0)
        index = np.repeat(self.index[..., None], along.shape[1], axis=2)
        index[axis] = along[self.index[axis]]
        return self.number(index)

    def neighbours(self, along: list[Indices]) -> Indices:
        """As `moved`, along all axes at once. An index of -1 gives a negative number."""
        parts = [rows[part] for rows, part in zip(along, self.slices, strict=True)]
        axes = len(parts)
        parts = [np.expand_dims(x, [k for k in range(axes) if k != i]) for i, x in enumerate(parts)]
        if all(len(ends) == 2 for ends in self.cuts[1:]):
            strides = [prod(self.grid.shape[i + 1 :]) for i in range(axes)]
            terms = [
                np.where(x < 0, -self.total, x * k) for x, k in zip(parts, strides, strict=True)
            ]
            return reduce(np.add, terms).reshape(self.count, -1)
        index = np.array(np.broadcast_arrays(*parts)).reshape(axes, self.count, -1)
        return np.where((index < 0).any(axis=0), -1, self.number(index.clip(0)))

    def nearest(self) -> Indices:
        """Return each own point's `neighbours`: below and above along the last axis, and so on."""
        count = len(self.axes)
        moves = np.kron(np.eye(count, dtype=int)[:, ::-1], [-1, 1])
        along = []
        for axis, offsets in zip(self.axes, moves, strict=True):
            index = np.arange(n := len(axis))[:, None] + offsets
            along.append(index % n if axis.periodic else np.where(index < n, index, -1))
        return self.neighbours(along)

    def ghosts_for(self, numbers: Indices) -> Ghosts:
        """Return the ghosts among some points. This sends no message."""
        if self.comm.size == 1:
            return Ghosts(self.comm, self.count, np.zeros(0, int))
        foreign = numbers[(numbers < self.first) | (numbers >= self.first + self.count)]
        starts = np.append(0, np.cumsum(reduce(np.kron, map(np.diff, self.cuts))))
        return Ghosts(self.comm, self.count, foreign, starts)

    def coordinates(self, points: Indices) -> list[Array]:
        """Return the coordinates of some of this rank's points, as columns."""
        return [axis.points[i[points], None] for axis, i in zip(self.axes, self.index, strict=True)]

    @cached_property
    def volumes(self) -> Array:
        """The volume of each own point's cell, or of the part of it in a shape."""
        return self.box_volumes if self.cut is None else self.box_volumes * self.cut.fractions

    @cached_property
    def box_volumes(self) -> Array:
        parts = (axis.volumes[part] for axis, part in zip(self.axes, self.slices, strict=True))
        return reduce(np.multiply.outer, parts).ravel()

    def _wall(self, i: int, upper: bool) -> Wall:
        axis = self.axes[i]
        end = -1 if upper else 0
        points = np.flatnonzero(self.index[i] == end % len(axis))
        gain = axis.areas[end] / axis.volumes[end]
        return Wall(i, upper, points, self.coordinates(points), gain, gain)


def global_numbers(index: Indices, cuts: Sequence[Indices]) -> Indices:
    """Number points as a DMDA does: box by box, and in C order within each."""
    if all(len(ends) == 2 for ends in cuts[1:]):  # slabs, which keep the C order of the whole
        return np.ravel_multi_index(tuple(index), [ends[-1] for ends in cuts])
    lengths = [np.diff(ends) for ends in cuts]
    box, within = np.zeros((2, *index.shape[1:]), int)
    for i, ends, length in zip(index, cuts, lengths, strict=True):
        k = ends.searchsorted(i, side="right") - 1
        box = box * len(length) + k
        within = within * length[k] + i - ends[k]
    return np.append(0, np.cumsum(reduce(np.kron, lengths)))[box] + within


def _cuts(shape: tuple[int, ...], comm: MPI.Comm) -> list[Indices]:
    if comm.size == 1:
        return [np.array([0, n]) for n in shape]
    # A DMDA's first axis is its fastest, and NumPy's is its slowest.
    ranks = _split(shape, comm.size)[::-1]
    da = PETSc.DMDA().create(sizes=shape[::-1], proc_sizes=ranks, stencil_width=1, comm=comm)
    cuts = [np.cumsum([0, *sizes]) for sizes in da.getOwnershipRanges()[::-1]]
    da.destroy()
    return cuts


def _split(shape: tuple[int, ...], ranks: int) -> tuple[int, ...]:
    """Share the ranks among the axes so that the cuts have the least area."""
    choices = [[k for k in range(1, min(n, ranks) + 1) if ranks % k == 0] for n in shape]
    splits = [split for split in product(*choices) if prod(split) == ranks]
    if not splits:
        raise CannotSplit(
            f"{ranks} space ranks cannot share a grid of {' x '.join(map(str, shape))} points: "
            "use fewer space ranks or more points"
        )
    return min(splits[::-1], key=lambda split: sum(np.divide(split, shape)))
