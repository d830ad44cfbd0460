"""Descriptions of grids and their boundaries. They hold no data and need no MPI."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array


@dataclass(frozen=True)
class Dirichlet:
    """A boundary on which the solution is prescribed.

    Parameters
    ----------
    value : float or callable, optional
        A number, or a function of ``(t, *x)`` that broadcasts over arrays. With several fields
        it may give a list with one value each. By default the boundary keeps its initial value.
    """

    value: float | Sequence[float] | Callable[..., Any] | None = None


@dataclass(frozen=True)
class Neumann:
    """A boundary on which the outward normal derivative is prescribed.

    Parameters
    ----------
    derivative : float or callable, optional
        A number, or a function of ``(t, *x)`` that broadcasts over arrays. On the lower side of
        an axis the outward derivative is minus the derivative along the axis.
    """

    derivative: float | Callable[..., Any] = 0.0


@dataclass(frozen=True)
class Periodic:
    """A pair of sides that are joined."""


Boundary = Dirichlet | Neumann | Periodic


class Grid:
    """A uniform grid on a box in 1, 2 or 3 dimensions.

    Parameters
    ----------
    shape : sequence of int
        Points along each axis: both ends, but only the lower end of a periodic axis.
    bounds : sequence of (float, float), optional
        The ends of each axis. By default the unit box.
    boundary : Dirichlet, Neumann, Periodic or sequence, optional
        One condition for all sides, or for each axis a condition or a (lower, upper) pair.
        By default the boundary keeps its initial value.
    fields : int, optional
        Unknowns at each point.

    Attributes
    ----------
    x : tuple of ndarray
        The coordinates along each axis.
    spacing : tuple of float
        The distance between points along each axis.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        bounds: Sequence[Sequence[float]] | None = None,
        boundary: Boundary | Sequence[Any] | None = None,
        fields: int = 1,
    ) -> None:
        points = np.atleast_1d(shape).tolist()
        if not 1 <= len(points) <= 3 or not all(isinstance(n, int) and n >= 3 for n in points):
            raise InputError(
                f"a grid needs 1 to 3 axes of at least 3 points each, not the shape {tuple(points)}"
            )
        self.shape: tuple[int, ...] = tuple(points)
        self.fields = _fields(fields)
        self.bounds = _bounds(bounds, len(points))
        self.boundary = _sides(Dirichlet() if boundary is None else boundary, len(points))
        self.spacing = tuple(
            (upper - lower) / (n if isinstance(sides[0], Periodic) else n - 1)
            for (lower, upper), n, sides in zip(self.bounds, points, self.boundary, strict=True)
        )

    @property
    def x(self) -> tuple[Array, ...]:
        return tuple(
            np.linspace(*ends, n, endpoint=not isinstance(sides[0], Periodic))
            for ends, n, sides in zip(self.bounds, self.shape, self.boundary, strict=True)
        )


def _fields(fields: Any) -> int:
    if not isinstance(fields, Integral) or int(fields) < 1:
        raise InputError(f"fields must be a positive integer, not {fields!r}")
    return int(fields)


def _bounds(bounds: Any, axes: int) -> tuple[tuple[float, float], ...]:
    try:
        ends = np.array([(0, 1)] * axes if bounds is None else bounds, float).reshape(axes, 2)
    except (TypeError, ValueError):
        ends = np.full((1, 2), np.nan)
    if not (np.isfinite(ends).all() and (ends[:, 0] < ends[:, 1]).all()):
        raise InputError(f"bounds must be {axes} finite pairs (lower, upper), not {bounds!r}")
    return tuple((lower, upper) for lower, upper in ends.tolist())


def _sides(boundary: Any, axes: int) -> tuple[tuple[Boundary, Boundary], ...]:
    given = boundary if isinstance(boundary, list | tuple) else [boundary] * axes
    if axes == 1 and len(given) == 2:
        given = [given]
    pairs = [tuple(pair) if isinstance(pair, list | tuple) else (pair, pair) for pair in given]
    kinds = all(len(pair) == 2 and all(isinstance(s, Boundary) for s in pair) for pair in pairs)
    if len(pairs) != axes or not kinds:
        raise InputError(
            "boundary must be Dirichlet(...), Neumann(...) or Periodic(), "
            f"or a (lower, upper) pair of them for each of the {axes} axes"
        )
    if any(isinstance(lower, Periodic) != isinstance(upper, Periodic) for lower, upper in pairs):
        raise InputError("a periodic axis must be Periodic() on both of its sides")
    return tuple((lower, upper) for lower, upper in pairs)
