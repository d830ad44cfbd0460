"""Carry values and problems between a grid and the same one with more or fewer points.

The differences between such grids are of second order. So that interpolation does not disturb
them, it is of a much higher one.
"""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from .._base.types import Array
from .axis import Axis
from .equations import GridEquations
from .grid import Grid
from .interpolation import along_axes, by_index, weights_at

_VALUES = 8  # points of an interpolation, where no later step can see its error
_DIFFERENCES = 6  # a wider one would magnify their roughness near a side
_NEAREST = 2
_ON_SHAPES = 4  # which reach no further beyond the wall than a field is continued
# Of an array's range: what a grid of half the points may lose. A jump loses a half, and a wave with
# eight points to its length about this.
_SMOOTH = 0.03
_REMEMBERED = 8  # arrays, which a function that is not traced passes in every call


def carry(values: Array, source: Grid, target: Grid, width: int = _VALUES) -> Array:
    """Return values at the points of the target. The grid's axes are the last ones.

    Outside a shape they are not read, and come out as 0.
    """
    if source._domain is not None and source.shape != target.shape:
        values, width = source._domain.continued(values), min(width, _ON_SHAPES)
    pairs = zip(source._axes, target._axes, strict=True)
    return within(
        target, _apply([_in_space(a, b, width) for a, b in pairs], values, source, target)
    )


def within(grid: Grid, values: Array) -> Array:
    """Return values that are 0 outside the grid's shape, if it has one."""
    return values if grid._domain is None else np.where(grid._domain.inside, values, 0.0)


def carry_difference(values: Array, source: Grid, target: Grid) -> Array:
    """As `carry`, for an error of the scheme, which is as smooth in the index as the spacing is."""
    width = _DIFFERENCES
    if source._domain is not None:  # there it is rough beside the wall
        values, width = source._domain.filled(values), _NEAREST
    pairs = zip(source._axes, target._axes, strict=True)
    weights = [by_index(len(b), len(a), a.periodic, width) for a, b in pairs]
    return within(target, _apply(weights, values, source, target))


def is_smooth(array: Array, grid: Grid) -> bool:
    """Tell whether a user's array would survive a grid of half the points."""
    array = array if grid._domain is None else grid._domain.filled(array)
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        return False
    array = array + 0.0
    half = grid._resampled(tuple(n if n < 2 * _DIFFERENCES else (n + 1) // 2 for n in grid.shape))
    lost = np.abs(carry(carry(array, grid, half), half, grid) - within(grid, array))
    bends = [np.diff(array, 2, -i - 1) for i, n in enumerate(grid.shape[::-1]) if n < 2 * _VALUES]
    axes = tuple(range(-len(grid.shape), 0))
    mean = array.mean(axes, keepdims=True)
    span = 2 * np.abs(array - mean).max(axes) + 1e-9 * np.abs(array).max(axes)
    is_sharp = any((np.abs(bend).max(axes) > span / 3).any() for bend in bends)
    return not is_sharp and bool((lost.max(axes) <= _SMOOTH * span).all())


def vagueness(array: Array, grid: Grid) -> float:
    """Return how far interpolants of a smooth array differ between its points, over its size."""
    finer = grid._resampled(tuple(2 * len(axis) - (not axis.periodic) for axis in grid._axes))
    width = min(_VALUES, *grid.shape)
    other = _VALUES + 2 if min(grid.shape) >= _VALUES + 2 else max(width - 1, _NEAREST)
    change = carry(array + 0.0, grid, finer) - carry(array + 0.0, grid, finer, other)
    return float(np.sqrt(np.mean(np.abs(change / (np.abs(array + 0.0).max() or 1.0)) ** 2)))


class Carrier:
    """Gives a user's arrays, which cover the `source`, at the points of another grid."""

    def __init__(self, source: Grid, target: Grid) -> None:
        self.source = source
        self._target = target
        self._recent: list[tuple[Array, Array]] = []

    def __call__(self, array: Array) -> Array:
        """Interpolate it if it is smooth. If not, the nearest values at least make no new ones."""
        for given, carried in self._recent:
            if np.array_equal(given, array):
                return carried.copy()
        # A mask or an index that is the same everywhere is smooth, and must keep its type.
        if is_smooth(array, self.source) and (array != array.flat[0]).any():
            carried = carry(array, self.source, self._target)
        else:
            carried = self.nearest(array)
        self._recent = [(array.copy(), carried), *self._recent[:_REMEMBERED]]
        return carried.copy()

    def nearest(self, array: Array) -> Array:
        return array[(..., *np.ix_(*map(_nearest, self.source._axes, self._target._axes)))]


def initial_arrays(equations: GridEquations) -> list[Array | None]:
    """Return the initial value, or each field's, over the whole grid; None if it is no array."""
    grid, initial = equations.grid, equations.initial
    parts = initial if grid.fields > 1 and isinstance(initial, list | tuple) else [initial]

    def spread(part: Any) -> Array | None:
        shape = () if callable(part) else np.shape(part)
        if len(shape) < len(grid.shape) or (part is initial and shape == (grid.fields,)):
            return None
        return np.broadcast_to(part, shape[: -len(grid.shape)] + grid.shape) + 0.0

    return [spread(part) for part in parts]


def on_other_points(equations: GridEquations, shape: tuple[int, ...]) -> GridEquations:
    """Return the same problem on a grid of another shape."""
    source = equations.grid
    target = source._resampled(shape)
    arrays = initial_arrays(equations)
    given = equations.initial if len(arrays) > 1 else [equations.initial]
    parts = [
        part if array is None else carry(array, source, target)
        for part, array in zip(given, arrays, strict=True)
    ]
    initial = parts if len(parts) > 1 else parts[0]
    return replace(equations, grid=target, initial=initial, arrays_from=source)


def _in_space(source: Axis, target: Axis, width: int) -> Any:
    if source.step is not None:
        return by_index(len(target), len(source), source.periodic, width)
    period = source.ends[1] - source.ends[0] if source.periodic else None
    return weights_at(target.points, source.points, width, period)


def _nearest(source: Axis, target: Axis) -> Array:
    points, weights, _ = by_index(len(target), len(source), source.periodic, _NEAREST)
    return points[np.arange(len(target)), weights.argmax(axis=1)]


def _apply(weights: list[Any], values: Array, source: Grid, target: Grid) -> Array:
    if source.shape == target.shape:
        return values
    leading = values.shape[: -len(source.shape)]
    matrices = [each.matrix() for each in weights]
    axes = range(len(matrices))
    order = axes if prod(target.shape) < prod(source.shape) else axes[::-1]
    columns = values.reshape(prod(leading), prod(source.shape)).T
    if not columns.size:
        return np.empty(leading + target.shape, values.dtype)
    columns = along_axes(matrices, columns.reshape(*source.shape, -1), order)
    return np.moveaxis(columns, -1, 0).reshape(leading + target.shape)
