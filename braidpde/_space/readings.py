"""What is read off a field as one number: each is a weighted sum over some points.

The weights need no messages. A rank that has none of the points adds nothing to the sum.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Indices
from .._model.axis import Axis
from .._model.conditions import Dirichlet
from .differences import Formula

if TYPE_CHECKING:  # importing this starts MPI and PETSc
    from .mesh import Mesh

# The operators that sum over all ranks. Every equation may then depend on every point.
READINGS = frozenset({"integral", "inflow", "at"})

_NODES = 4  # of a probe on each axis. A cubic's error is of the order that extrapolation leaves
_OUTSIDE = 1e-12  # of the larger end of an axis: a probe no further out has only been rounded
_ON_A_POINT = 1e-10  # of the gap that a probe lies in: likewise, for its distance from a point


class Side(NamedTuple):
    axis: int
    upper: bool


class Weights(NamedTuple):
    """Some of this rank's points, by their place in a flat field, and the weight of each."""

    points: Indices | slice
    values: Array


def side_named(name: Any, mesh: Mesh, operator: str) -> Side:
    """Read a side's name, in which an axis has its own letter or the one that results give it."""
    axes = mesh.axes
    if mesh.cut is not None and isinstance(name, str) and name == "wall":
        return Side(len(axes), False)
    sides = {
        letter + sign: Side(i, sign == "+")
        for i, axis in enumerate(axes)
        for letter in ("xyz"[i], axis.name)
        for sign in "-+"
    }
    side = sides.get(name) if isinstance(name, str) else None
    if side is not None and not axes[side.axis].periodic:
        return side
    cause = "which the grid does not have" if side is None else "but that axis is periodic"
    known = ", ".join(repr(key) for key, each in sides.items() if not axes[each.axis].periodic)
    known = ", ".join(filter(None, [known, "'wall'" * bool(mesh.cut)]))
    cure = f"give one of {known}" if known else "a grid that is periodic all round has no sides"
    raise InputError(f"patch.{operator} got the side {name!r}, {cause}: {cure}")


def place_of(x: Sequence[Any], axes: Sequence[Axis]) -> Array:
    """Read the coordinates of a probe."""
    if len(x) != len(axes):
        names = ", ".join(axis.name for axis in axes)
        raise InputError(
            f"patch.at got {len(x)} coordinates for {len(axes)} axes: "
            f"call it as patch.at(v, {names})"
        )
    for given, axis in zip(x, axes, strict=True):
        number = np.asarray(None if isinstance(given, list | tuple) else given)
        if number.size != 1 or number.dtype.kind not in "iuf" or not np.isfinite(number).all():
            what = f"an array of shape {number.shape}" if number.size != 1 else repr(given)
            raise InputError(
                f"patch.at got {what} as its {axis.name}: give one finite real number, which "
                "serves all members of the batch"
            )
    return np.array([np.asarray(given).item() for given in x], float)


def over_side(mesh: Mesh, side: Side) -> Weights:
    """The area that each point has of a side."""
    if (cut := mesh.cut) is not None and side.axis == len(mesh.axes):
        # Where a field has a value on the wall, the points outside do not continue it.
        has_values = any(isinstance(each[0][0], Dirichlet) for each in mesh.grid._walls.values())
        return _nonzero(cut.over_wall(continues=has_values))
    along = mesh.axes[side.axis]
    lines = [axis.volumes for axis in mesh.axes]
    lines[side.axis] = np.zeros(len(along))
    end = -1 if side.upper else 0
    lines[side.axis][end] = along.areas[end]
    points, areas = _product(mesh, lines)
    return Weights(points, areas if cut is None else areas * cut.side(*side)[points])


def at_place(mesh: Mesh, place: Sequence[float]) -> Weights:
    """The weights of interpolation."""
    lines = [_lagrange(axis, x) for axis, x in zip(mesh.axes, place, strict=True)]
    if (cut := mesh.cut) is None:
        return _product(mesh, lines)
    if not cut.shape.touches(place):
        raise InputError(
            f"patch.at got the place {tuple(place)}, which is outside the domain: give one where "
            "`inside` is not negative"
        )
    return _nonzero(cut.from_inside(reduce(np.multiply.outer, lines)))


def faces_behind(axis: Axis, upper: bool) -> list[tuple[Formula, Formula]]:
    """Return for the two faces next to an end their mean of k, and its factor in k du/dn there.

    The end's cell gains at the same rate as its neighbour's, as in `second_difference`. What does
    not come to it through the first face must then have come through the side.
    """
    n = len(axis)
    cells = n - 1 - np.arange(3) if upper else np.arange(3)
    ratio = axis.volumes[cells[0]] / axis.volumes[cells[1]]

    def at_the_end(pair: Indices, factors: Array) -> Formula:
        formula = Formula(np.arange(n)[:, None].repeat(2, axis=1), np.zeros((n, 2)))
        formula.points[cells[0]] = pair
        formula.weights[cells[0]] = factors
        return formula

    faces = []
    for pair, share in ((cells[:2], 1 + ratio), (cells[1:], -ratio)):
        face = pair.max()
        factor = share * axis.areas[face] / axis.gaps[face] / axis.areas[-1 if upper else 0]
        faces.append(
            (at_the_end(pair, np.full(2, 0.5)), at_the_end(pair, np.array([factor, -factor])))
        )
    return faces


def _nonzero(weights: Array) -> Weights:
    return Weights(np.flatnonzero(weights), weights[weights != 0])


def _product(mesh: Mesh, lines: Sequence[Array]) -> Weights:
    """Multiply a weight for each index of each axis. Points whose weight is zero are not read."""
    own = [line[part] for line, part in zip(lines, mesh.slices, strict=True)]
    used = [np.flatnonzero(line) for line in own]
    points = np.ravel_multi_index(np.ix_(*used), mesh.shape)
    values = reduce(np.multiply.outer, (line[i] for line, i in zip(own, used, strict=True)))
    return Weights(np.ravel(points), values.ravel())


def _lagrange(axis: Axis, x: float) -> Array:
    """Return the weight of each point of an axis in the polynomial through those around x."""
    lower, upper = axis.ends
    slack = _OUTSIDE * max(abs(lower), abs(upper))
    if not lower - slack <= x <= upper + slack:
        raise InputError(
            f"patch.at got {axis.name} = {x!r}, which is outside the grid: give a place from "
            f"{lower!r} to {upper!r}"
        )
    x = min(max(x, lower), upper)
    n = len(axis)
    first = int(axis.points.searchsorted(x, side="right")) - _NODES // 2
    if axis.periodic:
        turns, index = np.divmod(first + np.arange(_NODES), n)
        nodes = axis.points[index] + turns * (upper - lower)
    else:
        index = max(min(first, n - _NODES), 0) + np.arange(min(_NODES, n))
        nodes = axis.points[index]
    distances = np.abs(x - nodes)
    nearest, second = distances.argsort()[:2]
    if distances[nearest] <= _ON_A_POINT * distances[second]:
        x = nodes[nearest]
    others = [np.delete(nodes, j) for j in range(len(nodes))]
    weights = [np.prod((x - rest) / (own - rest)) for own, rest in zip(nodes, others, strict=True)]
    return np.bincount(index, weights, n)  # a short periodic axis has a point twice
