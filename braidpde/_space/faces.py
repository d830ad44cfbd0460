"""Move between the points of a mesh and its faces. Each point stands for the face above it.

All of this is sparse matrices and elementwise arithmetic, so it serves plain and traced fields.
"""

from typing import Any

import numpy as np

from .._base.types import Array, Times
from .._model.conditions import value_of
from .boundary import Boundary, add_at
from .cut import Cells
from .differences import Ends, Formula, second_difference
from .matrix import Matrix
from .mesh import Mesh

_CLOSED = True, True


class Faces:
    def __init__(self, mesh: Mesh, matrices: dict[tuple[Any, ...], Matrix]) -> None:
        self._mesh = mesh
        self._matrices = matrices

    def neighbour(self, v: Array, axis: int, offset: int) -> Array:
        """Return the value at the next point. A side has its own."""
        return self._times(v, axis, offset, {offset: 1.0})

    def mean(self, v: Any, axis: int, harmonic: bool = False) -> Any:
        if not np.ndim(v):
            return v
        if not harmonic:
            return self._times(v, axis, "mean", {0: 0.5, 1: 0.5})
        other = self.neighbour(v, axis, 1)
        middle = 0.5 * (v + other)
        return np.where(middle != 0, v * (other / middle), middle)

    def on_open_part(self, v: Array, axis: int, boundary: Boundary) -> Array:
        """As `mean`, at the middle of what a wall leaves of each face.

        At that of the whole face, a flow along the wall would seem to pile up in the cut cells.
        """
        mean, cut = self.mean(v, axis), self._mesh.cut
        if cut is None or boundary.cells is not cut.balanced:
            return mean
        moves = ((j, sign, each) for (i, j, sign), each in cut.off_centre.items() if i == axis)
        return mean + sum(each * (self.neighbour(mean, j, sign) - mean) for j, sign, each in moves)

    def rise(self, v: Array, axis: int) -> Array:
        return self._times(v, axis, "rise", {0: -1.0, 1: 1.0}, differences=True)

    def rise_of(self, t: Times, u: Array, boundary: Boundary, axis: int) -> Array:
        """As `rise`, where a link ends at the value that the wall has there."""
        rise = self.rise(u, axis)
        if callable(value := boundary.wall_value) and self._mesh.cut is not None:
            ends = self._mesh.cut.ends[axis]
            if len(ends.points):
                change = value_of(value, t, *ends.place) - value_of(value, t, *ends.held_at)
                add_at(ends.points, rise, ends.sign * change)
        return rise

    def over_gap(self, axis: int) -> Any:
        """Return one over the distance across each face, or 0 at a side."""
        along = self._mesh.axes[axis]
        return self.of_axis(
            axis, (along.gaps[1:] > 0) / np.where(along.gaps[1:], along.gaps[1:], 1)
        )

    def of_axis(self, axis: int, line: Array) -> Array:
        return line[self._mesh.index[axis], None]

    def slope(self, rise: Array, axis: int, boundary: Boundary) -> tuple[Array, Any]:
        """Return the mean slope over the faces of each cell, and the share of them that is open."""
        along, cut = self._mesh.axes[axis], self._mesh.cut
        below, above = (self.of_axis(axis, gaps) for gaps in (along.gaps[:-1], along.gaps[1:]))
        whole = below + above
        if (cells := boundary.cells) is not None and cut is not None:
            rise = rise * cells.carrying[axis]
            below = below * cut.below(axis, cells is cut.linked)[1]
            above = above * cells.carrying[axis] * cells.lengths[axis]
        span = below + above
        is_first = (np.arange(len(along)) == 0) & (not along.periodic)
        total = self._times(rise, axis, "both", {-1: 1.0 - is_first, 0: 1.0})
        return total * ((span > 0) / np.where(span > 0, span, 1.0)), span / whole

    def balance(self, flux: Array, axis: int, closed: Ends = _CLOSED) -> Array:
        """Return the divergence, with nothing through a side. An open end has its neighbour's."""
        along = self._mesh.axes[axis]
        areas = along.areas * (along.gaps > 0)
        weights = {-1: -areas[:-1] / along.volumes, 0: areas[1:] / along.volumes}
        return self._times(flux, axis, ("balance", closed), weights, closed=closed)

    def laplacian(self, u: Array, boundary: Boundary, cells: Cells) -> Array:
        """On a shape. A single matrix is quicker than a balance of the rises."""
        mesh, cut = self._mesh, self._mesh.cut
        assert cut is not None
        if (key := ("cut", linked := cells is cut.linked)) not in self._matrices:
            formulas = {i: second_difference(axis, _CLOSED) for i, axis in enumerate(mesh.axes)}
            factors = {
                i: cells.gain * np.hstack([cut.below(i, linked)[0], 0 * above, above])
                for i, above in enumerate(cells.conducting)
            }
            self._matrices[key] = Matrix(mesh, formulas, True, factors=factors)
        return self._matrices[key] @ u

    def _times(
        self, v: Array, axis: int, name: Any, weights: dict[int, Any], differences: bool = False,
        closed: Ends = _CLOSED,
    ) -> Array:  # fmt: skip
        if (key := ("faces", axis, name)) not in self._matrices:
            along = self._mesh.axes[axis]
            n = len(along)
            points = np.arange(n)[:, None] + list(weights)
            points = points % n if along.periodic else points.clip(0, n - 1)
            factors = np.column_stack([np.ones(n) * each for each in weights.values()])
            for end, inner, shut in zip((0, -1), (1, -2), closed, strict=True):
                if not (shut or along.periodic):
                    points[end], factors[end] = points[inner], factors[inner]
            formula = Formula(points, factors, tuple(weights))
            self._matrices[key] = Matrix(self._mesh, {axis: formula}, differences)
        return self._matrices[key] @ v
