"""Coarser copies of a grid, for multigrid on the stage equations. Any number of points will do."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Indices
from .._kernels.operators import compress_rows
from .._model.axis import Axis
from .._model.conditions import Dirichlet
from .boundary import Boundary
from .differences import Formula
from .mesh import Mesh, global_numbers

_COARSEST = 30  # points, which a direct solver takes in no time
_FEWEST = 4  # points that an axis keeps
_ANISOTROPY = 1.5  # of the spacings, up to which a smoother still smooths along both axes
# Of a level's points in the next. A graded grid needs such slow levels until its cells are even:
# hurrying leaves thin cells on every level, which costs more cycles than it saves work.
_MOST_KEPT = 0.97
# Of its correction, for a point that is held outside a shape. With none at all, a coarse point that
# has only such points would have no equation.
_TRACE = 1e-3


class Interpolation(NamedTuple):
    """This rank's rows, in CSR form, of the matrix from a coarser grid to a finer one."""

    starts: Indices
    columns: Indices
    weights: Array
    coarse: int  # unknowns that this rank owns. A coarse point stays with its fine point's rank


class Line(NamedTuple):
    """An axis of some level, as finite volumes. Face i is below point i, and a wall has none."""

    points: Array
    volumes: Array
    gaps: Array  # across each face
    resistances: Array  # gap over area
    period: float | None

    @classmethod
    def of(cls, axis: Axis) -> "Line":
        resistances = np.divide(axis.gaps, axis.areas, out=0 * axis.gaps, where=axis.gaps > 0)
        period = axis.ends[1] - axis.ends[0] if axis.periodic else None
        return cls(axis.points, axis.volumes, axis.gaps, resistances, period)

    def between(self, keep: Indices) -> tuple[Indices, Array]:
        """Return the kept point at or before each point, and the share of the way to the next."""
        x = self.points
        knots = np.append(x[keep], x[0] + self.period if self.period else np.inf)
        left = knots.searchsorted(x, side="right") - 1
        return left, (x - knots[left]) / np.diff(knots)[left]

    def coarser(self, keep: Indices) -> "Line":
        """Return the line of some points. Each has the volumes that it is interpolated to."""
        left, share = self.between(keep)
        volumes = np.bincount(left, self.volumes * (1 - share))
        volumes += np.bincount((left + 1) % len(keep), self.volumes * share, len(keep))

        def in_series(faces: Array) -> Array:
            above = np.bincount(left, faces[1:])
            return np.append(above[-1], above)

        gaps, resistances = in_series(self.gaps), in_series(self.resistances)
        return Line(self.points[keep], volumes, gaps, resistances, self.period)


def coarsenings(axes: tuple[Axis, ...]) -> Iterator[list[Indices]]:
    """Yield the points that each axis keeps of those of the level before."""
    points = [axis.points for axis in axes]
    while prod(map(len, points)) > _COARSEST and max(map(len, points)) > _FEWEST:
        yield (keeps := _kept(axes, points))
        points = [x[keep] for x, keep in zip(points, keeps, strict=True)]


def interpolations(mesh: Mesh, parts: int) -> Iterator[Interpolation]:
    """Yield the interpolation onto each grid, finest first. A field has `parts` real unknowns."""
    grid, cuts = mesh.grid, mesh.cuts
    points = [axis.points for axis in mesh.axes]
    components = grid.fields * parts
    for level, keeps in enumerate(coarsenings(mesh.axes)):
        own = [slice(*ends[k : k + 2]) for ends, k in zip(cuts, mesh.place, strict=True)]
        cuts = [keep.searchsorted(ends) for keep, ends in zip(keeps, cuts, strict=True)]
        tables = []
        for component in range(components):
            lines = map(_along_axis, mesh.axes, points, keeps, grid._sides(component // parts))
            index, weights = _tensor_product(list(lines), own)
            if mesh.cut is not None and level == 0:
                stands_still = (
                    Boundary(mesh, grid._sides(component // parts)).held & ~mesh.cut.inside
                )
                weights[stands_still] *= _TRACE
            tables.append((components * global_numbers(index, cuts) + component, weights))
        columns, weights = (np.stack(table, axis=1) for table in zip(*tables, strict=True))
        rows = (table.reshape(-1, table.shape[-1]) for table in (columns, weights))
        coarse = prod(int(np.diff(ends)[k]) for ends, k in zip(cuts, mesh.place, strict=True))
        starts, columns, weights = compress_rows(*rows)
        yield Interpolation(starts, columns, weights, coarse * components)
        points = [x[keep] for x, keep in zip(points, keeps, strict=True)]


def _kept(axes: tuple[Axis, ...], points: list[Array]) -> list[Indices]:
    """Drop every other point, but only where points are closest: only there do smoothers smooth."""
    spans = []  # the gap that dropping each point would leave; infinite for those that must stay
    for axis, x in zip(axes, points, strict=True):
        ahead = np.append(x, x[0] + axis.ends[1] - axis.ends[0] if axis.periodic else np.inf)
        spans.append(np.full(len(x), np.inf))
        if len(x) > _FEWEST:
            dropped = _every_other(x, axis.periodic)
            spans[-1][dropped] = ahead[dropped + 1] - x[dropped - 1]
    finite = np.concatenate([span[span < np.inf] for span in spans])
    widest = _ANISOTROPY * finite.min()
    while True:
        keeps = [np.flatnonzero(span > widest) for span in spans]
        if prod(map(len, keeps)) <= _MOST_KEPT * prod(map(len, points)) or widest >= finite.max():
            return keeps
        widest *= _ANISOTROPY


def _every_other(x: Array, periodic: bool) -> Indices:
    """Return the points that may go. If one gap must stay as it is, that is the widest.

    Always the same one would become ever thinner beside the others, and slow the smoother.
    """
    odd = np.arange(1, len(x), 2)
    if periodic or len(x) % 2:
        return odd
    stays = int(np.round(np.diff(x)[::2] / (x[-1] - x[0]), 12).argmax())
    return np.append(odd[:stays], odd[stays:-1] + 1)


def _along_axis(axis: Axis, x: Array, keep: Indices, sides: tuple) -> Formula:
    """Interpolate linearly from the points x[keep]. A Dirichlet end has no error to pass on."""
    knots = np.append(x[keep], x[0] + (axis.ends[1] - axis.ends[0]) * (1 if axis.periodic else 2))
    left = knots.searchsorted(x, side="right") - 1
    share = (x - knots[left]) / np.diff(knots)[left]
    formula = Formula(
        np.column_stack([left, (left + 1) % len(keep)]), np.column_stack([1 - share, share])
    )
    for side, end in zip(sides, (0, len(keep) - 1), strict=True):
        if isinstance(side, Dirichlet):
            formula.weights[(formula.points == end) & (x != x[keep[end]])[:, None]] = 0.0
    return formula


def _tensor_product(lines: list[Formula], box: list[slice]) -> tuple[Indices, Array]:
    """Return, for each point of a box, the index of each of its sources and their weights."""
    axes = len(lines)
    index = []
    weights = np.ones(1)
    for i, (line, part) in enumerate(zip(lines, box, strict=True)):
        shape = [1] * (2 * axes)
        shape[i] = part.stop - part.start
        shape[axes + i] = 2
        index.append(line.points[part].reshape(shape))
        weights = weights * line.weights[part].reshape(shape)
    spread = np.array(np.broadcast_arrays(*index))
    return spread.reshape(axes, -1, 2**axes), weights.reshape(-1, 2**axes)
