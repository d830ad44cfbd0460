"""The operators of a mesh, given a field's conditions. Fields are flat, real or complex."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.types import Array, Times
from .._kernels import operators
from .._model.conditions import Neumann, value_of
from .boundary import Boundary, add_at, add_on
from .differences import Ends, first_difference, second_difference, shifted
from .fluxes import Fluxes
from .line import REACH, Line
from .matrix import Matrix
from .mesh import Mesh
from .reach import Reach
from .readings import Side, Weights, at_place, faces_behind, over_side

_KEPT_PROBES = 256  # whose weights are kept. One that moves has new ones in every call


class Operators:
    """Each operator is its value with no flux through the closed sides, plus their sources."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._matrices: dict[tuple[Any, ...], Matrix] = {}
        self._lines: dict[int, Line] = {}
        self._over_side = lru_cache(None)(partial(over_side, mesh))
        self._at_place = lru_cache(_KEPT_PROBES)(partial(at_place, mesh))
        self.reach = Reach()
        self.fluxes = Fluxes(mesh, self._matrices, self.reach)

    def laplacian(self, t: Times, u: Array, boundary: Boundary) -> Array:
        if (matrix := self._matrices.get(key := ("second", boundary.closed))) is None:
            formulas = dict(enumerate(map(second_difference, self._mesh.axes, boundary.closed)))
            matrix = self._matrices[key] = Matrix(self._mesh, formulas, of_differences=True)
            for axis, closed in enumerate(boundary.closed):
                self.reach.note(axis, 1, closed)
        result = matrix @ u
        for wall, slope in boundary.slopes(t, u):
            add_on(wall, result, wall.gain * slope)
        return result

    def derivative(self, t: Times, u: Array, boundary: Boundary, axis: int) -> Array:
        ends = boundary.sloped[axis]
        if (matrix := self._matrices.get(key := ("first", axis, ends))) is None:
            formula = first_difference(self._mesh.axes[axis], ends)
            matrix = self._matrices[key] = Matrix(self._mesh, {axis: formula}, of_differences=True)
            self.reach.note(axis, 1, ends)
        result = matrix @ u
        for wall, slope in boundary.slopes(t, u):
            if wall.axis == axis:
                add_on(wall, result, wall.normal * slope)
        return result

    def shift(self, t: Times, u: Array, boundary: Boundary, offset: int, axis: int) -> Array:
        """Beyond a Neumann side, a value is its mirror image plus their distance times du/dn."""
        mesh = self._mesh
        side = boundary.sides[axis][offset > 0]
        mirrored = isinstance(side, Neumann)
        along = mesh.axes[axis]
        if (matrix := self._matrices.get(key := ("shift", axis, offset, mirrored))) is None:
            formula = shifted(along, offset, mirrored)
            matrix = self._matrices[key] = Matrix(mesh, {axis: formula}, of_differences=False)
            self.reach.note(axis, offset, (mirrored, mirrored))
        result = matrix @ u
        if isinstance(side, Neumann) and not side._is_zero():
            edge = len(along) - 1 if offset > 0 else 0
            target = mesh.index[axis] + offset
            points = np.flatnonzero((target < 0) | (target >= len(along)))
            x = mesh.coordinates(points)
            wall = along.points[edge]
            x[axis] = np.full_like(x[axis], wall)
            distance = 2 * np.abs(along.points[2 * edge - target[points], None] - wall)
            add_at(points, result, distance * value_of(side.derivative, t, *x))
        return result

    def diffusion(self, t: Times, u: Array, boundary: Boundary, k: Any, mean: str) -> Array:
        if not np.ndim(k):
            return k * self.laplacian(t, u, boundary)
        result: Any = sum(
            _bilinear(self._diffuse(axis, closed, mean == "harmonic"), u, k)
            for axis, closed in enumerate(boundary.closed)
        )
        for wall, slope in boundary.slopes(t, u):
            add_on(wall, result, wall.gain * k[wall.points] * slope)
        return result

    def advection(
        self, t: Times, u: Array, boundary: Boundary, velocity: Sequence[Array], scheme: str
    ) -> Array:
        result: Any = sum(
            _bilinear(self._advect(axis, closed, scheme), u, velocity[axis])
            for axis, closed in enumerate(boundary.closed)
        )
        for wall in boundary.open_to_flow:
            outflow = wall.normal * velocity[wall.axis][wall.points] * u[wall.points]
            result[wall.points] -= wall.gain * outflow
        return result

    def inflow(self, t: Times, u: Array, boundary: Boundary, k: Any, side: Side) -> Array:
        """Return a field that has k du/dn on one side. Only its integral there is ever read."""
        is_centre = self._mesh.axes[side.axis].has_centre and not side.upper
        if not (boundary.closed[side.axis][side.upper] or is_centre):
            first, second = (
                (mean @ k if np.ndim(k) else k) * (fall @ u) for mean, fall in self._faces(side)
            )
            return first + second
        slopes = np.zeros_like(u)
        for wall, slope in boundary.slopes(t, u):
            if (wall.axis, wall.upper) == side:
                add_on(wall, slopes, slope)
        result = k * slopes
        for wall, q in boundary.fluxes(t, u):
            if (wall.axis, wall.upper) == side:
                add_on(wall, result, q)
        return result

    def integral(self, u: Array, side: Side | None) -> Array:
        if side is None:
            return self._sum(u, Weights(slice(None), self._mesh.volumes))
        return self._sum(u, self._over_side(side))

    def total(self, u: Array) -> Array:
        return self._sum(u, Weights(slice(None), np.ones(self._mesh.count)))

    def at(self, u: Array, place: Array) -> Array:
        return self._sum(u, self._at_place(tuple(place.tolist())))

    def destroy(self) -> None:
        for matrix in self._matrices.values():
            matrix.destroy()
        if "towards_wall" in vars(self._mesh):
            self._mesh.towards_wall.destroy()
        for line in self._lines.values():
            line.destroy()

    def _sum(self, u: Array, weights: Weights) -> Array:
        total = weights.values @ u[weights.points]
        if self._mesh.comm.size > 1:
            self._mesh.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def _faces(self, side: Side) -> list[tuple[Matrix, Matrix]]:
        """Return the matrices of `faces_behind`. They add nothing to `reach`, as a sum follows."""
        mesh, kept = self._mesh, self._matrices
        if ("mean", side, 0) not in kept:
            for i, (mean, fall) in enumerate(faces_behind(mesh.axes[side.axis], side.upper)):
                kept["mean", side, i] = Matrix(mesh, {side.axis: mean}, of_differences=False)
                kept["fall", side, i] = Matrix(mesh, {side.axis: fall}, of_differences=True)
        return [(kept["mean", side, i], kept["fall", side, i]) for i in (0, 1)]

    def _diffuse(self, axis: int, closed: Ends, harmonic: bool) -> Callable[[Array, Array], Array]:
        line = self._line(axis)
        self.reach.note(axis, 1, closed)

        def kernel(u: Array, k: Array, out: Array) -> None:
            operators.diffuse(u, k, line.conductances, line.inverse_volumes, harmonic, out)
            for end, inner, walled, shut in zip((0, -1), (1, -2), line.walled, closed, strict=True):
                if walled and not shut:  # as in `second_difference`
                    out[:, end] = out[:, inner]

        return lambda u, k: line.apply(kernel, u, k)

    def _advect(self, axis: int, closed: Ends, scheme: str) -> Callable[[Array, Array], Array]:
        line = self._line(axis)
        limited = scheme == "limited"
        self.reach.note(axis, 1, (True, True))
        self.reach.note(axis, REACH if limited else 1, (True, True))
        central = np.full(len(line.inverse_volumes), float(scheme == "central"))
        if limited:  # a prescribed value cannot overshoot, so its face may be of second order
            central[[0, -1]] = np.logical_not(closed)
        cells = line.gaps, line.areas, line.inverse_volumes

        def kernel(u: Array, velocity: Array, out: Array) -> None:
            operators.advect(u, velocity, *cells, limited, central, out)

        return lambda u, velocity: line.apply(kernel, u, velocity)

    def _line(self, axis: int) -> Line:
        if axis not in self._lines:
            self._lines[axis] = Line(self._mesh, axis)
        return self._lines[axis]


def _bilinear(operator: Callable[[Array, Array], Array], u: Array, factor: Array) -> Any:
    """Extend an operator on real fields to complex ones."""
    if factor.dtype.kind == "c":
        return _bilinear(operator, u, factor.real) + 1j * _bilinear(operator, u, factor.imag)
    if u.dtype.kind == "c":
        return operator(u.real, factor) + 1j * operator(u.imag, factor)
    return operator(u, factor)
