"""The grids of the stencil multigrid: each rank's box of points on every level, with its halo.

A coarse point stays with the rank of its fine point. From the first level that is small, or that
would leave a rank no point, each rank has the whole grid.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from math import prod

import numpy as np
from mpi4py import MPI

from ..._base.types import Array, Indices, Mask
from ..._kernels import stencil
from ..._kernels.lanes import LANES
from ..._model.conditions import Dirichlet
from ..._space.coarsening import Line, coarsenings
from ..._space.mesh import Mesh

_SMALL = 4500  # points: a cycle on them takes no longer than the messages of one level would


class Box:
    """The points of one level that a rank works on. Indices count from the halo."""

    def __init__(self, mesh: Mesh, lines: list[Line], cuts: list[Indices], is_whole: bool) -> None:
        """Along each axis, `cuts` says where the ranks' own points end."""
        self.lines = lines
        self.own = [slice(*ends[k : k + 2]) for ends, k in zip(cuts, mesh.place, strict=True)]
        self.slices = [slice(0, len(line.points)) for line in lines] if is_whole else self.own
        self.is_whole = is_whole or mesh.comm.size == 1
        self.shape = (1,) * (3 - len(lines)) + tuple(s.stop - s.start + 2 for s in self.slices)
        self.inside = (0,) * (3 - len(lines)) + (slice(1, -1),) * len(lines)
        # The kernels' colour of the points whose indices in the whole grid have an even sum:
        self.red = int(sum(part.start + 1 for part in self.slices) % 2)
        # A ring of an odd length has two neighbours of one colour.
        self.has_seam = any(line.period and len(line.points) % 2 for line in lines)
        self._comm = mesh.comm
        self._neighbours = [self._ranks_beside(mesh, i) for i in range(len(lines))]
        self.geometry = self.table([_geometry(line) for line in lines], 0.0, float)

    @cached_property
    def is_black(self) -> Mask:
        return (np.indices(self.shape).sum(axis=0) % 2 != self.red)[..., None, None]

    def zeros(self, components: int, width: int = LANES) -> Array:
        return np.zeros((*self.shape, components, width), np.float32)

    def table(self, by_axis: Sequence[Array], flat: list[int] | float, dtype: type) -> Array:
        """Return the box's part of some rows for each axis, and `flat` for a missing axis."""
        table: Array = np.zeros((3, max(self.shape), *by_axis[0].shape[1:]), dtype)
        table[: 3 - len(by_axis), 0] = flat
        for row, values, part in zip(table[-len(by_axis) :], by_axis, self.slices, strict=True):
            row[1 : 1 + part.stop - part.start] = values[part]
        return table

    def fill(self, x: Array) -> None:
        """Fetch the halo, axis by axis, so that its corners are right too. Collective."""
        for axis, (below, above) in enumerate(self._neighbours, 3 - len(self.lines)):
            if below == above == MPI.PROC_NULL:
                continue
            layers = x.swapaxes(0, axis)
            if below == self._comm.rank:
                layers[0], layers[-1] = layers[-2], layers[1]
                continue
            for sent, to, got, source in (1, below, -1, above), (-2, above, 0, below):
                arrived = np.zeros(layers.shape[1:], x.dtype)
                self._comm.Sendrecv(np.ascontiguousarray(layers[sent]), to, 0, arrived, source, 0)
                layers[got] = arrived

    def _ranks_beside(self, mesh: Mesh, i: int) -> tuple[int, int]:
        counts = [len(ends) - 1 for ends in mesh.cuts]

        def rank(move: int) -> int:
            place = list(mesh.place)
            place[i] += 0 if self.is_whole else move
            if (self.is_whole or not 0 <= place[i] < counts[i]) and not self.lines[i].period:
                return int(MPI.PROC_NULL)
            return int(np.ravel_multi_index(place, counts, mode="wrap"))

        return rank(-1), rank(1)


class Transfer:
    """Linear interpolation from a box to the next finer one, and the averages that go with it."""

    def __init__(
        self, mesh: Mesh, parts: int, fine: Box, coarse: Box, keeps: list[Indices]
    ) -> None:
        self._comm = mesh.comm
        self._fine = fine
        self._gathers = coarse.is_whole and not fine.is_whole
        centres, weights, lefts, shares = [], [], [], []
        pairs = zip(fine.lines, coarse.lines, fine.slices, coarse.slices, keeps, strict=True)
        for line, big, part, big_part, keep in pairs:
            left, share = line.between(keep)
            towards = line.volumes * share, line.volumes, line.volumes * (1 - share) * (share > 0)
            around = [np.roll(each, 1 - k)[keep] for k, each in enumerate(towards)]
            weights.append(np.column_stack(around) / big.volumes[:, None])
            centres.append(keep - part.start + 1)
            lefts.append(left - big_part.start + 1)
            shares.append(share)
        self._down = coarse.table(centres, 0, int), coarse.table(weights, [0, 1, 0], np.float32)
        self._up = fine.table(lefts, 0, int), fine.table(shares, 0, np.float32)
        written = coarse.own if self._gathers else coarse.slices
        boxes = [_moving(coarse, written, mesh.grid._sides(f)) for f in range(mesh.grid.fields)]
        self._boxes = np.repeat(boxes, parts, axis=0)
        free = _moving(coarse, written, ((None, None),) * len(written))
        self._all = np.array([free] * len(self._boxes))

    def restrict(self, x: Array, out: Array, colour: int = -1, to_held: bool = False) -> None:
        """Average x, or its points of one colour alone. Collective.

        The points on a `Dirichlet` side get nothing, unless it goes `to_held` ones too.
        """
        self._fine.fill(x)
        if self._gathers:
            out[...] = 0.0
        stencil.restrict(x, colour, *self._down, self._all if to_held else self._boxes, out)
        if self._gathers:
            self._comm.Allreduce(MPI.IN_PLACE, out)

    def interpolate(self, coarse: Array, colour: int, x: Array) -> None:
        """Add values that have their halo to the points of one colour."""
        stencil.interpolate(coarse, *self._up, colour, x)


def boxes_of(mesh: Mesh, parts: int) -> tuple[list[Box], list[Transfer]]:
    """Return the levels, finest first, and the transfers between them."""
    lines, cuts = [Line.of(axis) for axis in mesh.axes], mesh.cuts
    boxes = [Box(mesh, lines, cuts, is_whole=False)]
    for keeps in (all_keeps := list(coarsenings(mesh.axes))):
        lines = [line.coarser(keep) for line, keep in zip(lines, keeps, strict=True)]
        cuts = [keep.searchsorted(ends) for keep, ends in zip(keeps, cuts, strict=True)]
        is_small = prod(map(len, keeps)) <= _SMALL or not all(np.diff(x).all() for x in cuts)
        boxes.append(Box(mesh, lines, cuts, is_small))
    steps = zip(pairwise(boxes), all_keeps, strict=True)
    return boxes, [Transfer(mesh, parts, *pair, keeps) for pair, keeps in steps]


def _geometry(line: Line) -> Array:
    """As `stencil.to_coefficients` takes it."""
    faces = line.resistances[:-1] * line.volumes, line.resistances[1:] * line.volumes
    return np.column_stack([*faces, line.gaps[:-1], line.gaps[1:]])


def _moving(box: Box, parts: list[slice], sides: tuple) -> list[tuple[int, int]]:
    """Return the start and the stop, along each axis, of the points of a part that are not held."""
    ranges = [(0, 1)] * (3 - len(parts))
    for line, part, whole, pair in zip(
        box.lines, parts, box.slices, sides[: len(parts)], strict=True
    ):
        lower, upper = (isinstance(side, Dirichlet) for side in pair)
        start, stop = max(part.start, lower), min(part.stop, len(line.points) - upper)
        ranges.append((start - whole.start + 1, max(start, stop) - whole.start + 1))
    return ranges
