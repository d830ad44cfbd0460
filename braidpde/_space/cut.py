"""This rank's part of a `Shape`: the factors by which its walls change the cells of the box."""

from __future__ import annotations

from functools import cached_property, reduce
from itertools import permutations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.types import Array, Indices, Mask
from .._model.shape import Shape

if TYPE_CHECKING:
    from .mesh import Mesh

# Of the neighbours in a cut cell's value at the wall. With all of it, a strong Robin condition
# would no longer hold the cell's own value.
_MOST_WEIGHT = 0.9


class Cells(NamedTuple):
    """Columns of factors. Those by axis are for the face above each point."""

    conducting: list[Array]  # on a flux by diffusion
    gain: Array  # on the balance of those
    carrying: list[Array]  # on any other flux
    carried: Array  # on the balance of those
    lengths: list[Array]  # on the gap


class Ends(NamedTuple):
    """This rank's links to the wall along one axis, by the points below them."""

    points: Indices
    sign: Array  # 1 where the wall is above
    place: list[Array]  # on the wall
    held_at: list[Array]  # the place whose value the point beyond it holds


class Cut:
    def __init__(self, mesh: Mesh, shape: Shape) -> None:
        shape.check()
        self._mesh = mesh
        self.shape = shape
        self._axes = range(len(mesh.axes))
        self.inside: Mask = self.own(shape.inside)
        self.is_active: Mask = self.own(shape.is_active)
        self.fractions = self.own(shape.fractions)
        self.outside = np.flatnonzero(~self.inside)
        # Those of the cut cells, with the wall in each:
        self.points, mine = self._among(shape.wall[0])
        self.area = shape.wall[1].area[mine]
        self.normal = [each[mine, None] for each in shape.wall[1].normal]
        self.centre = [each[mine, None] for each in shape.wall[1].centre]

    def own(self, whole: Array) -> Array:
        """Return this rank's part of values on the whole grid, flat."""
        return np.broadcast_to(whole, self.shape.inside.shape)[self._mesh.slices].ravel()

    @cached_property
    def x(self) -> list[Array]:
        """The coordinates that users' functions get. Far outside, they may not be defined."""
        shape = self.shape
        beside = (np.roll(shape.inside, k, i) for i in self._axes for k in (-1, 1))
        is_read = reduce(np.logical_or, beside, shape.is_active)
        lines = (shape.along(i, axis.points) for i, axis in enumerate(shape.axes))
        whole = (np.broadcast_to(line, is_read.shape) for line in lines)
        return [np.where(is_read, x, shape.filled(x)) for x in whole]

    @cached_property
    def balanced(self) -> Cells:
        """For a field with a flux through the wall."""
        apertures = [self.own(self.shape.openings(i)[1])[:, None] for i in self._axes]
        gain = _inverse(self.fractions)[:, None]
        return Cells(apertures, gain, apertures, gain, [np.ones((1, 1))] * len(apertures))

    @cached_property
    def linked(self) -> Cells:
        """For a field with a value on the wall."""
        lengths = [self.own(self.shape.lengths(i))[:, None] for i in self._axes]
        gain, inside = self.own(self.shape.calming)[:, None], 1.0 * self.inside[:, None]
        carrying = [1.0 * (each > 0) for each in lengths]
        return Cells([_inverse(each) for each in lengths], gain, carrying, inside, lengths)

    def below(self, axis: int, linked: bool) -> tuple[Array, Array]:
        """Return `conducting`, and `carrying` times `lengths`, for the face below each point."""
        if not linked:
            return (self._open_below[axis],) * 2
        return _inverse(self.lengths_below[axis]), self.lengths_below[axis]

    @cached_property
    def lengths_below(self) -> list[Array]:
        """As `linked.lengths`, for the face below each point."""
        return [self.own(np.roll(self.shape.lengths(i), 1, i))[:, None] for i in self._axes]

    @cached_property
    def _open_below(self) -> list[Array]:
        return [self.own(self.shape.openings(i)[0])[:, None] for i in self._axes]

    @cached_property
    def off_centre(self) -> dict[tuple[int, int, int], Array]:
        """By axis, another axis and a side: the weight of the next face at a face's open part."""
        found = {}
        for i, j in permutations(self._axes, 2):
            gaps = self.shape.axes[j].gaps
            for sign, gap in (-1, gaps[:-1]), (1, gaps[1:]):
                way = (sign * self.shape.off_centre[i, j]).clip(0)
                found[i, j, sign] = self.own(way * self.shape.along(j, _inverse(gap)))[:, None]
        return found

    def side(self, axis: int, upper: bool) -> Array:
        """Return the open share of each own point's face on a side of the box."""
        return self.own(self.shape.apertures[axis].take([-1 if upper else 0], axis))

    @cached_property
    def held_at(self) -> list[Array]:
        return [self.own(x)[self.outside, None] for x in self.shape.held_at]

    @cached_property
    def ends(self) -> list[Ends]:
        found = []
        for i, links in enumerate(self.shape.links):
            points, mine = self._among(links.lower)
            outer = [each[mine] for each in links.lower]
            outer[i] = (outer[i] + links.rises[mine]) % len(self.shape.axes[i])
            held_at = [x[tuple(outer)][:, None] for x in self.shape.held_at]
            sign = np.where(links.rises[mine], 1.0, -1.0)[:, None]
            found.append(Ends(points, sign, [x[mine, None] for x in links.place], held_at))
        return found

    @cached_property
    def towards_wall(self) -> Array:
        """By axis, the weights of the differences to the points below and above, on the whole grid.

        They give a cut cell's value at its wall, from the neighbours that are the most open to it.
        """
        shape, (index, cuts) = self.shape, self.shape.wall
        weights = np.zeros((len(shape.axes), 2, len(cuts.area)))
        for i, axis in enumerate(shape.axes):
            below, above = (each[index] for each in shape.openings(i))
            way = cuts.centre[i] - axis.points[index[i]]
            weights[i, 0] = -way * _inverse(axis.gaps[index[i]]) * (below > above)
            weights[i, 1] = way * _inverse(axis.gaps[index[i] + 1]) * (above >= below) * (above > 0)
        weights /= np.maximum(weights.sum(axis=(0, 1)) / _MOST_WEIGHT, 1.0)
        whole = np.zeros((*weights.shape[:2], *shape.inside.shape))
        whole[(..., *index)] = weights
        return whole

    def over_wall(self, continues: bool) -> Array:
        """Return the weights of an integral over the wall, which may read only points inside."""
        areas = np.zeros(self.shape.inside.shape)
        areas[self.shape.wall[0]] = self.shape.wall[1].area
        weights = areas.copy()
        for i, pair in enumerate(self.towards_wall):
            for move, part in zip((-1, 1), areas * pair, strict=True):
                weights += np.roll(part, move, i) - part
        return self.from_inside(weights) if continues else self.own(weights)

    def from_inside(self, weights: Array) -> Array:
        """Return this rank's weights for a sum over a field that is continued beyond the wall."""
        return self.own((self.shape.continuation.T @ weights.ravel()).reshape(weights.shape))

    @cached_property
    def through_wall(self) -> list[Array]:
        """By axis, kept because an observer reads it at every step."""
        return [self._through_wall(i) for i in self._axes]

    def _through_wall(self, axis: int) -> Array:
        """Return the weight of each rise along an axis in the integral of du/dn over the wall.

        A link has the slope of half a gap from its point, however long it is, which is extrapolated
        with the gap behind. If it is so short that its point is calmed, the next two gaps serve.
        """
        shape, along = self.shape, self.shape.axes[axis]
        links, lengths = shape.links[axis], shape.lengths(axis) * shape.along(axis, along.gaps[1:])
        inward = np.where(links.rises, -1, 1)
        faces: list[Any] = [[*links.lower] for _ in range(3)]
        for k, face in enumerate(faces):
            face[axis] = (face[axis] + k * inward) % len(along)
        cut, behind, further = (lengths[tuple(face)] for face in faces)
        is_whole = shape.lengths(axis)[tuple(faces[1])] == 1
        is_whole &= shape.lengths(axis)[tuple(faces[2])] == 1
        reach = (2 * cut + behind) * _inverse(behind + further)
        extrapolated = 0 * cut, (1 + reach) * _inverse(behind), -reach * _inverse(further)
        beyond = links.share - 0.5
        with_link = (1 + beyond) / cut, -beyond * _inverse(behind), 0 * cut
        inner = [*links.lower]
        inner[axis] = (inner[axis] + ~links.rises) % len(along)
        shares = np.where(shape.calming[tuple(inner)] == 1, with_link, extrapolated)
        plain = 1 / (cut + behind), (behind > 0) / (cut + behind), 0 * cut
        others = [each.volumes[i] for each, i in zip(shape.axes, links.lower, strict=True)]
        others[axis] = along.area_at(links.place[axis])
        weights = np.zeros(lengths.shape)
        for face, share in zip(faces, np.where(is_whole, shares, plain), strict=True):
            np.add.at(weights, tuple(face), -inward * share * np.prod(others, axis=0))
        return self.own(weights)[:, None]

    def _among(self, index: tuple[Indices, ...]) -> tuple[Indices, Mask]:
        """Return this rank's among some points of the grid, by their places here, and a mask."""
        pairs = list(zip(index, self._mesh.slices, strict=True))
        mine = np.all([(part.start <= i) & (i < part.stop) for i, part in pairs], axis=0)
        local = tuple(i[mine] - part.start for i, part in pairs)
        return np.ravel_multi_index(local, self._mesh.shape), mine


def _inverse(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)
