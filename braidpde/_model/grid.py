"""Descriptions of grids. They hold no solution and need no MPI."""

import copy
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .arrays import check_signature
from .axis import Axis
from .conditions import (
    Condition,
    Dirichlet,
    Flux,
    Neumann,
    Periodic,
    Robin,
    Sides,
    check_data,
    sides_of,
)
from .shape import Shape

# The names of the axes, and the power with which areas grow along the first.
_GEOMETRIES = {"cartesian": ("xyz", 0), "cylindrical": ("rz", 1), "spherical": ("r", 2)}
_RESERVED = "t", "x", "y", "z"  # results use them for the coordinates
_EQUAL = 1e-12  # of an axis's reach: gaps that differ by less have only been rounded


class Grid:
    """A grid on a box, a cylinder, a ball or a part of one, in 1, 2 or 3 dimensions.

    Printing a grid shows which condition each side has.

    Parameters
    ----------
    shape : int or sequence of int
        Equally spaced points along each axis: both ends, but only the lower end of a periodic one.
    bounds : sequence of (float, float), optional
        The ends of each axis. By default the unit box, or the ends of `points`.
    boundary : condition, sequence or mapping, optional
        One of `Dirichlet`, `Neumann`, `Robin`, `Flux` and `Periodic` for all sides, or for each
        axis a condition or a (lower, upper) pair. A mapping gives each named field its own. By
        default the boundary keeps its initial value.
    fields : int or sequence of str, optional
        The unknowns at each point: their number, or their names.
    points : sequence of array_like, optional
        In place of `shape`: any increasing coordinates for each axis.
    geometry : {"cartesian", "cylindrical", "spherical"}, optional
        The axes of a cylinder are r, or r and z. A sphere has r alone. A radial axis may start at
        0, where ``Neumann(0)`` states the symmetry.
    inside : callable, optional
        ``inside(*x)`` is positive in the domain, which is then only a part of the box, and passes
        through 0 at its wall. Results hold NaN at the points outside.
    wall : condition or mapping
        With `inside`: the condition on that wall, or one for each named field. `boundary` still
        serves the sides of the box.

    Attributes
    ----------
    x : tuple of ndarray
        The coordinates along each axis.
    spacing : tuple
        For each axis the distance between its points: a number, or an array if they are unequal.
    fields : int
        The number of fields.
    names : tuple of str
        Their names, if they have any.
    """

    def __init__(
        self,
        shape: int | Sequence[int] | None = None,
        bounds: Sequence[Sequence[float]] | None = None,
        boundary: Condition | Sequence[Any] | Mapping[str, Any] | None = None,
        fields: int | Sequence[str] = 1,
        *,
        points: Sequence[Any] | None = None,
        geometry: str = "cartesian",
        inside: Callable[..., Any] | None = None,
        wall: Condition | Mapping[str, Condition] | None = None,
    ) -> None:
        lines = None if points is None else _lines(points)
        self.shape = _shape(shape, lines)
        self.geometry = geometry
        labels, power = _axis_names(geometry, len(self.shape))
        self.fields, self.names = _fields(fields)
        given = self._read_boundary(boundary, labels)
        ends = None if bounds is None else _bounds(bounds, len(labels))
        self._axes = tuple(
            _axis(
                label, self.shape[i], lines and lines[i], ends and ends[i],
                _is_periodic(given, i, label), power if i == 0 else 0,
            )
            for i, label in enumerate(labels)
        )  # fmt: skip
        # What each name in a mapping has, or under None what all fields have.
        self._given = {name: self._with_symmetry(sides, name) for name, sides in given.items()}
        self.boundary: Any = self._given.get(None, self._given)
        self.bounds = tuple(axis.ends for axis in self._axes)
        self.spacing: tuple[Any, ...] = _spacing(self._axes)
        self._walls = self._read_wall(inside, wall, labels)  # by name, as `_given`
        self._domain = None if inside is None else Shape(inside, self._axes)

    @property
    def x(self) -> tuple[Array, ...]:
        return tuple(axis.points.copy() for axis in self._axes)

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.shape))
        return f"<Grid: {size} points, {self.geometry}; {'; '.join(self._describe_sides())}>"

    def _resampled(self, shape: tuple[int, ...]) -> "Grid":
        """Return the grid of the same domain and conditions with other numbers of points."""
        other = copy.copy(self)
        other.shape = shape
        other._axes = tuple(map(Axis.resampled, self._axes, shape))
        other.spacing = _spacing(other._axes)
        if self._domain is not None:
            other._domain = Shape(self._domain.function, other._axes)
        return other

    def _sides(self, field: int) -> Sides:
        """Return the conditions of one field. A shape's wall is both sides of a further axis."""

        def own(given: Mapping[str | None, Sides]) -> Sides:
            if None not in given:
                return given[self.names[field]]
            return tuple((a._of_field(field), b._of_field(field)) for a, b in given[None])

        return own(self._given) + (own(self._walls) if self._walls else ())

    def _describe_sides(self) -> list[str]:
        def text(axis: Axis, pair: tuple[Condition, Condition]) -> str:
            if axis.periodic:
                return f"Periodic in {axis.name}"
            ends = zip(pair, axis.ends, strict=True)
            return ", ".join(f"{type(s).__name__} at {axis.name} = {end:g}" for s, end in ends)

        return [
            ("" if name is None else f"{name}: ") + ", ".join(map(text, self._axes, sides))
            for name, sides in self._given.items()
        ] + [
            ("" if name is None else f"{name}: ") + f"{type(sides[0][0]).__name__} on the wall"
            for name, sides in self._walls.items()
        ]

    def _read_wall(
        self, inside: Any, wall: Any, labels: tuple[str, ...]
    ) -> dict[str | None, Sides]:
        if inside is None and wall is None:
            return {}
        if inside is None or wall is None:
            raise InputError(
                "inside= and wall= go together: give the function that is positive in the domain, "
                "and the condition where it is 0, such as wall=Flux(0)"
            )
        check_signature(inside, labels, "`inside`")
        walls = {}
        for name, given in self._by_field(wall, "wall").items():
            where = f"on the wall{_whose(name)}"
            if not isinstance(given, Dirichlet | Neumann | Robin | Flux):
                raise InputError(
                    f"the condition {where} must be Dirichlet(...), Neumann(...), Robin(...) or "
                    f"Flux(...), not {given!r}: let its data depend on the place"
                )
            check_data(given, labels, self.fields if name is None else 1, where)
            if isinstance(given, Dirichlet) and given.value is None:
                raise InputError(f"Dirichlet {where} has no point to keep a value at: give one")
            if isinstance(given, Robin) and callable(given.b):
                raise InputError(f"Robin {where} needs a number as its b: divide the others by it")
            walls[name] = sides_of(given, ["wall"])
        return walls

    def _read_boundary(self, boundary: Any, labels: tuple[str, ...]) -> dict[str | None, Sides]:
        boundary = self._by_field(Dirichlet() if boundary is None else boundary, "boundary")
        given = {name: sides_of(each, labels, _whose(name)) for name, each in boundary.items()}
        for name, sides in given.items():
            for label, pair in zip(labels, sides, strict=True):
                for side in pair:
                    where = f"on the axis {label}{_whose(name)}"
                    check_data(side, labels, self.fields if name is None else 1, where)
        return given

    def _by_field(self, given: Any, what: str) -> Mapping[str | None, Any]:
        if not isinstance(given, Mapping):
            return {None: given}
        if not self.names:
            raise InputError(f"a {what} for each field needs their names: give fields=(...)")
        if odd := [name for name in given if name not in self.names]:
            raise InputError(
                f"the {what} names {odd[0]!r}, which is no field: use {', '.join(self.names)}"
            )
        if missing := [name for name in self.names if name not in given]:
            raise InputError(f"the {what} has no condition for the field {missing[0]!r}: add one")
        return given

    def _with_symmetry(self, sides: Sides, name: str | None) -> Sides:
        """A condition for a whole radial axis is meant for the surface, and not for the centre."""
        (centre, surface), *others = sides
        if not self._axes[0].has_centre:
            return sides
        if centre is not surface and (isinstance(centre, Dirichlet) or not centre._is_zero()):
            raise InputError(
                f"the axis r{_whose(name)} has {type(centre).__name__} at r = 0, which is the "
                "centre and no boundary: give Neumann(0) there"
            )
        return ((Neumann(), surface), *others)


def _spacing(axes: tuple[Axis, ...]) -> tuple[Any, ...]:
    return tuple(axis.step or np.diff(axis.points) for axis in axes)


def _whose(name: str | None) -> str:
    return "" if name is None else f" of the field {name!r}"


def _lines(points: Any) -> list[Array]:
    try:
        return [np.array(line, float) for line in ([points] if np.ndim(points[0]) == 0 else points)]
    except (TypeError, ValueError, IndexError, KeyError):
        raise InputError("points must list the coordinates of each axis: points=[x, y]") from None


def _shape(shape: Any, lines: list[Array] | None) -> tuple[int, ...]:
    if (shape is None) == (lines is None):
        raise InputError("a grid needs either its shape or its points: give one of them")
    counts = np.atleast_1d(shape).tolist() if lines is None else [line.size for line in lines]
    if not 1 <= len(counts) <= 3 or not all(isinstance(n, int) and n >= 3 for n in counts):
        raise InputError(
            f"a grid needs 1 to 3 axes of at least 3 points each, not the shape {tuple(counts)}"
        )
    return tuple(counts)


def _axis_names(geometry: Any, count: int) -> tuple[tuple[str, ...], int]:
    if not isinstance(geometry, str) or geometry not in _GEOMETRIES:
        raise InputError(f"geometry must be one of {', '.join(_GEOMETRIES)}, not {geometry!r}")
    names, power = _GEOMETRIES[geometry]
    if count > len(names):
        raise InputError(
            f"a {geometry} grid has no axis beyond {' and '.join(names)}: give fewer than {count}"
        )
    return tuple(names[:count]), power


def _fields(fields: Any) -> tuple[int, tuple[str, ...]]:
    if isinstance(fields, Integral) and int(fields) >= 1:
        return int(fields), ()
    names = (fields,) if isinstance(fields, str) else fields
    if not (isinstance(names, list | tuple) and names and all(map(_is_name, names))):
        raise InputError(f"fields must be a positive integer or a tuple of names, not {fields!r}")
    for name in names:
        if name in _RESERVED or names.count(name) > 1:
            other = "a coordinate" if name in _RESERVED else "another field"
            raise InputError(f"the field {name!r} has the name of {other}: rename it")
    return len(names), tuple(names)


def _is_name(name: Any) -> bool:
    return isinstance(name, str) and bool(name) and name.isprintable()


def _bounds(bounds: Any, axes: int) -> list[tuple[float, float]]:
    try:
        ends = np.array(bounds, float).reshape(axes, 2)
    except (TypeError, ValueError):
        ends = np.full((1, 2), np.nan)
    if not (np.isfinite(ends).all() and (ends[:, 0] < ends[:, 1]).all()):
        raise InputError(f"bounds must be {axes} finite pairs (lower, upper), not {bounds!r}")
    return [(lower, upper) for lower, upper in ends.tolist()]


def _is_periodic(given: Mapping[str | None, Sides], axis: int, label: str) -> bool:
    joined = {name: isinstance(sides[axis][0], Periodic) for name, sides in given.items()}
    if len(set(joined.values())) > 1:
        name = next(name for name, periodic in joined.items() if not periodic)
        raise InputError(
            f"the axis {label} is periodic, but not for the field {name!r}: "
            "make it Periodic() for all fields or for none"
        )
    return all(joined.values())


def _axis(name: str, count: int, points: Any, ends: Any, periodic: bool, power: int) -> Axis:
    if points is None:
        ends = ends or (0.0, 1.0)
        step = (ends[1] - ends[0]) / (count if periodic else count - 1)
    else:
        ends, step = _fit(name, points, ends, periodic)
    if power and periodic:
        raise InputError("the axis r cannot be periodic: give its two ends a condition each")
    if power and ends[0] < 0:
        raise InputError(
            f"the axis r starts at the negative radius {ends[0]:g}: start at 0 or more"
        )
    return Axis(name, count, points, ends, periodic, power, step)


def _fit(name: str, points: Array, ends: Any, periodic: bool) -> tuple[Any, float | None]:
    """Return the ends of an axis with these points, and its step if they are equally spaced."""
    if points.ndim != 1 or not np.isfinite(points).all():
        raise InputError(f"the points of the axis {name} must be one list of finite numbers")
    if len(falling := np.flatnonzero(np.diff(points) <= 0)):
        raise InputError(
            f"the points of the axis {name} must increase, but {points[falling[0] + 1]:g} follows "
            f"{points[falling[0]]:g}: sort them, and drop repeats"
        )
    first, last = points[[0, -1]].tolist()
    step = (last - first) / (len(points) - 1)
    rounding = _EQUAL * (last - first)
    equal = np.ptp(np.diff(points)) <= rounding
    own = first, last + step * periodic
    fits = ends is None or np.allclose(ends, own, rtol=0, atol=rounding)
    if fits and (equal or not periodic):
        return own, step if equal else None
    if periodic and ends is not None and ends[0] <= first and last < ends[1]:
        return ends, None
    cure = "give its period as bounds, with all points below the upper one"
    raise InputError(
        f"the points of the axis {name} run from {first:g} to {last:g}, which leaves its ends "
        f"unclear: {cure if periodic else 'drop the bounds'}"
    )
