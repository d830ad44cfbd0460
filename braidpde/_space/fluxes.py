"""The operators that are written as fluxes through faces, and all of those on a shape.

As in `operators`, each has no flux through a closed side but that of a `Neumann` or `Robin` one.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Times
from .._model.conditions import Neumann, Robin
from .boundary import Boundary, add_at, add_on
from .differences import first_difference
from .faces import Faces
from .matrix import Matrix
from .mesh import Mesh
from .reach import Reach
from .readings import Side

_SERIES = 0.01  # up to which Bernoulli's function is its series, to round-off
_VANISHED = 600.0  # from which it is 0, and the exponential would soon overflow


class Fluxes:
    def __init__(self, mesh: Mesh, matrices: dict[tuple[Any, ...], Matrix], reach: Reach) -> None:
        self._mesh = mesh
        self._matrices = matrices
        self._faces = Faces(mesh, matrices)
        self._reach = reach
        self._axes = range(len(mesh.axes))

    def laplacian(self, t: Times, u: Array, boundary: Boundary) -> Array:
        if callable(boundary.wall_value):
            return self.diffusion(t, u, boundary, 1.0, "arithmetic")
        assert boundary.cells is not None
        for i in self._axes:
            self._reach.note(i, 1)
        result = self._faces.laplacian(u, boundary, boundary.cells)
        self._add_slopes(t, u, boundary, 1.0, result)
        return result

    def diffusion(self, t: Times, u: Array, boundary: Boundary, k: Any, mean: str) -> Array:
        faces = self._faces
        if not np.ndim(k) and not callable(boundary.wall_value):
            return k * self.laplacian(t, u, boundary)
        rises = [faces.rise_of(t, u, boundary, i) for i in self._axes]
        fluxes = [faces.mean(k, i, mean == "harmonic") * rises[i] for i in self._axes]
        result = self._conducted(fluxes, boundary)
        self._add_slopes(t, u, boundary, k, result)
        return result

    def anisotropic(
        self, t: Times, u: Array, boundary: Boundary, entries: Sequence[Array]
    ) -> Array:
        """The cross terms take the mean slopes at the points, so the box's matrix is symmetric."""
        faces, axes = self._faces, self._axes
        tensor = [entries[i * len(axes) :][: len(axes)] for i in axes]
        self._reach.corners.update(combinations(axes, 2))
        rises = [faces.rise_of(t, u, boundary, i) for i in axes]
        slopes, extents = zip(*(faces.slope(rises[i], i, boundary) for i in axes), strict=True)
        fluxes = []
        for i in axes:
            across = sum(
                self._on_faces(tensor[i][j] * slopes[j], extents[j], boundary, i)
                for j in axes
                if j != i
            )
            lengths = 1.0 if boundary.cells is None else boundary.cells.lengths[i]
            gaps = lengths * faces.of_axis(i, self._mesh.axes[i].gaps[1:])
            fluxes.append(faces.mean(tensor[i][i], i) * rises[i] + gaps * across)
        result = self._conducted(fluxes, boundary)

        if boundary.has_slope_on_wall:
            raise InputError(
                "a tensor on a shape needs the value or the flux on its wall, as du/dn does not "
                "give that flux: write Flux(q), where q(t, u, *x) may be h * (ambient - u)"
            )
        for wall, slope in boundary.slopes(t, u):
            add_on(wall, result, wall.gain * tensor[wall.axis][wall.axis][wall.points] * slope)
        for wall in boundary.crossed:
            for j in set(axes) - {wall.axis}:
                along = tensor[wall.axis][j][wall.points] * slopes[j][wall.points]
                add_on(wall, result, wall.gain * wall.normal * along)
        return result

    def drift(self, t: Times, u: Array, boundary: Boundary, operands: Sequence[Array]) -> Array:
        """By the flux of Scharfetter and Gummel (1969), which is exact where it is constant."""
        k, potential = operands
        faces, fluxes = self._faces, []
        for i in self._axes:
            step = faces.rise(potential, i)
            # This form has no cancellation, and the right derivative where the step is 0.
            upstream = np.where(step > 0, faces.neighbour(u, i, 1), u)
            share = _bernoulli(np.where(step > 0, step, -step))
            rise = faces.rise_of(t, u, boundary, i)
            fluxes.append(faces.mean(k, i) * (share * rise + step * upstream))
        result = self._conducted(fluxes, boundary)
        self._add_slopes(t, u, boundary, k, result)
        if boundary.walls(Neumann, Robin):  # on any rank
            pulled = [k * u * self._slope_to_the_sides(potential, i, boundary) for i in self._axes]
            self._add_crossing(pulled, boundary, result)
        return result

    def derivative(self, t: Times, u: Array, boundary: Boundary, axis: int) -> Array:
        """On a shape. It is of first order in a cell that the wall or a side cuts."""
        self._reach.note(axis, 1)
        cut, faces = self._mesh.cut, self._faces
        assert cut is not None
        if boundary.cells is not cut.linked or boundary.wall_value is not None:
            return faces.slope(faces.rise_of(t, u, boundary, axis), axis, boundary)[0]
        # Nothing says what these values mean outside, so only whole links count.
        below, above = 1.0 * (cut.lengths_below[axis] == 1), 1.0 * (cut.linked.lengths[axis] == 1)
        slopes = faces.rise(u, axis) * faces.over_gap(axis)
        total = below * faces.neighbour(slopes, axis, -1) + above * slopes
        return total / np.maximum(below + above, 1.0)

    def advection(
        self, t: Times, u: Array, boundary: Boundary, velocity: Sequence[Array], scheme: str
    ) -> Array:
        """On a shape."""
        faces, fluxes = self._faces, []
        for i in self._axes:
            speed = faces.on_open_part(velocity[i], i, boundary)
            if scheme == "central":
                fluxes.append(speed * faces.mean(u, i))
                continue
            sides = [u, u]
            if scheme == "limited":
                sides = [self.reconstruct(t, u, boundary, i, up, False) for up in (True, False)]
            fluxes.append(speed * np.where(speed >= 0, sides[0], faces.neighbour(sides[1], i, 1)))
        return self.transport(t, u, boundary, [*fluxes, *(each * u for each in velocity)])

    def reconstruct(
        self, t: Times, u: Array, boundary: Boundary, axis: int, upper: bool, is_gentle: bool
    ) -> Array:
        """Return each cell's value at one of its faces, which lies between its neighbours'."""
        faces, along = self._faces, self._mesh.axes[axis]
        self._reach.note(axis, 2)
        slopes = faces.rise(u, axis) * faces.over_gap(axis)
        if boundary.cells is not None:
            slopes = slopes * (boundary.cells.carrying[axis] > 0)
        below, above = faces.neighbour(slopes, axis, -1), slopes
        if not along.periodic:  # a prescribed value cannot overshoot, so it may have a slope
            first, last = (
                faces.of_axis(axis, np.arange(len(along)) == k) for k in (0, len(along) - 1)
            )
            is_open = [not shut for shut in boundary.closed[axis]]
            below, above = (
                np.where(first, is_open[0] * above, below),
                np.where(last, is_open[1] * below, above),
            )
        gaps = [faces.of_axis(axis, each) for each in (along.gaps[:-1], along.gaps[1:])]
        ahead, behind = (above, below) if upper else (-below, -above)
        # Beside a far narrower gap, the plain limiter would reach beyond the neighbour.
        most = np.minimum(gaps[not upper] / (gaps[upper] + 1e-300) + (gaps[not upper] == 0), 1.0)
        return u + 0.5 * gaps[upper] * limited(behind, ahead, most, is_gentle)

    def neighbour(self, v: Array, axis: int, offset: int) -> Array:
        return self._faces.neighbour(v, axis, offset)

    def transport(self, t: Times, u: Array, boundary: Boundary, fluxes: Sequence[Array]) -> Array:
        """Balance fluxes that are given through the faces of each axis, and then at the points."""
        cells, count = boundary.cells, len(self._axes)
        result: Any = 0.0
        for i in self._axes:
            self._reach.note(i, 1)
            flux = fluxes[i] if cells is None else fluxes[i] * cells.carrying[i]
            result = result - self._faces.balance(flux, i)
        result = result if cells is None else result * cells.carried
        for wall in boundary.open_to_flow:
            if len(wall.points):
                outflow = _dot(wall.direction(count), [f[wall.points] for f in fluxes[count:]])
                add_at(wall.points, result, -wall.carried * outflow)
        return result

    def inflow(self, t: Times, u: Array, boundary: Boundary, k: Any, side: Side) -> Array:
        """Return what enters through the wall of a shape, at points that add up to the whole."""
        cut, faces = self._mesh.cut, self._faces
        assert cut is not None
        if boundary.cells is cut.linked:
            rises = (faces.rise_of(t, u, boundary, i) * cut.through_wall[i] for i in self._axes)
            return sum(faces.mean(k, i) * rise for i, rise in enumerate(rises))  # type: ignore[return-value]
        result = 0.0 * u
        for wall, flux in [*self._slopes(t, u, boundary, k), *boundary.fluxes(t, u)]:
            if wall.axis == side.axis:
                add_on(wall, result, cut.area[:, None] * flux)
        return result

    def _conducted(self, fluxes: Sequence[Array], boundary: Boundary) -> Array:
        """Balance fluxes that are given times their gaps."""
        faces, cells = self._faces, boundary.cells
        result: Any = 0.0
        for i, flux in enumerate(fluxes):
            closed = boundary.closed[i] if cells is None else (True, True)
            self._reach.note(i, 1, closed)
            factors = faces.over_gap(i) * (1.0 if cells is None else cells.conducting[i])
            result = result + faces.balance(flux * factors, i, closed)
        return result if cells is None else result * cells.gain

    def _slopes(self, t: Times, u: Array, boundary: Boundary, k: Any) -> list[tuple[Any, Any]]:
        on_walls = {wall.key: boundary.on(wall, k) for wall in boundary.crossed}
        return [(wall, on_walls[wall.key] * slope) for wall, slope in boundary.slopes(t, u)]

    def _add_slopes(self, t: Times, u: Array, boundary: Boundary, k: Any, out: Array) -> None:
        for wall, flux in self._slopes(t, u, boundary, k):
            add_on(wall, out, wall.gain * flux)

    def _add_crossing(self, vector: Sequence[Array], boundary: Boundary, out: Array) -> None:
        for wall in boundary.crossed:
            parts = [boundary.on(wall, each) for each in vector]
            if len(wall.points):
                add_on(wall, out, wall.gain * _dot(wall.direction(len(vector)), parts))

    def _slope_to_the_sides(self, v: Array, axis: int, boundary: Boundary) -> Array:
        if boundary.cells is not None:
            return self._faces.slope(self._faces.rise(v, axis), axis, boundary)[0]
        self._reach.note(axis, 1, (False, False))
        if (key := ("first", axis, (False, False))) not in self._matrices:
            formula = first_difference(self._mesh.axes[axis], (False, False))
            self._matrices[key] = Matrix(self._mesh, {axis: formula}, of_differences=True)
        return self._matrices[key] @ v

    def _on_faces(self, v: Array, extents: Array, boundary: Boundary, axis: int) -> Array:
        """Average slopes. On a shape, each counts as far as its cell has faces to show it."""
        faces, cut = self._faces, self._mesh.cut
        if cut is None:
            return faces.mean(v, axis)
        weights = 1.0 * cut.inside[:, None] if boundary.cells is cut.linked else extents
        return faces.mean(weights * v, axis) / (faces.mean(weights + 0 * v, axis) + 1e-300)


def limited(behind: Any, ahead: Any, most: Any = 1.0, is_gentle: bool = False) -> Any:
    """Return a slope towards a face, by Koren's limiter or, if `is_gentle`, by van Albada's."""
    sign = np.where(ahead > 0, 1.0, -1.0)
    behind, ahead = sign * behind, sign * ahead
    if is_gentle:
        smooth = behind * ahead * (behind + ahead) / (behind * behind + ahead * ahead + 1e-300)
    else:
        smooth = (behind + 2 * ahead) / 3
    return sign * np.maximum(np.minimum(2 * np.minimum(most * behind, ahead), smooth), 0.0)


def _bernoulli(x: Any) -> Any:
    """Return x / (exp(x) - 1), for x >= 0."""
    large = np.minimum(np.maximum(x, _SERIES), _VANISHED)
    return np.where(x < _SERIES, 1 - x / 2 + x * x / 12 * (1 - x * x / 60), large / np.expm1(large))


def _dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    return sum(x * y for x, y in zip(a, b, strict=True))
