"""Difference formulas along one axis. They need no ranks, and know no boundary data."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array, Indices
from .._model.axis import Axis

Ends = tuple[bool, bool]  # something that holds or not at the lower and the upper end
_NEAREST = -1, 0, 1


class Formula(NamedTuple):
    """At each point i, the sum over j of weights[i, j] u[points[i, j]]."""

    points: Indices
    weights: Array
    offsets: tuple[int, ...] = ()  # of the points from i, away from the ends


def second_difference(axis: Axis, closed: Ends) -> Formula:
    """div(grad u), as the balance of each cell, with no flux through a `closed` end.

    An open end takes its neighbour's value, which on equal steps is that of the parabola through
    the last three points.
    """
    left = axis.conductances[:-1] / axis.volumes
    right = axis.conductances[1:] / axis.volumes
    formula = Formula(_neighbours(axis), np.column_stack([left, -(left + right), right]), _NEAREST)
    for end, inner, shut in zip((0, -1), (1, -2), closed, strict=True):
        if not (shut or axis.periodic):
            formula.points[end] = formula.points[inner]
            formula.weights[end] = formula.weights[inner]
    return formula


def first_difference(axis: Axis, prescribed: Ends) -> Formula:
    """The slope of the parabola through three points; but zero at an end where it is prescribed."""
    points = _neighbours(axis)
    a = axis.gaps[:-1].copy()
    b = axis.gaps[1:].copy()
    x = np.zeros(len(axis))  # of the point, from the middle one of its three
    if not axis.periodic:
        for table in (points, a, b):
            table[[0, -1]] = table[[1, -2]]
        x[0] = -a[0]
        x[-1] = b[-1]
    left = (2 * x - b) / (a * (a + b))
    right = (2 * x + a) / (b * (a + b))
    weights = np.column_stack([left, -(left + right), right])
    weights[[end for end, known in zip((0, -1), prescribed, strict=True) if known]] = 0.0
    return Formula(points, weights, _NEAREST)


def shifted(axis: Axis, offset: int, mirrored: bool) -> Formula:
    """u[i + offset]. Beyond the end, a mirror image or the parabola through the last points."""
    n = len(axis)
    target = np.arange(n) + offset
    points = np.repeat(target[:, None] % n, 3, axis=1)
    weights = np.tile([1.0, 0, 0], (n, 1))
    beyond = ((target < 0) | (target >= n)) & (not axis.periodic)
    edge, inward = (n - 1, -1) if offset > 0 else (0, 1)
    k = np.abs(target[beyond] - edge)[:, None]
    if mirrored:
        points[beyond] = edge + inward * k
    else:
        points[beyond] = edge + inward * np.arange(3)
        weights[beyond] = np.hstack([(k + 1) * (k + 2) / 2, -k * (k + 2), k * (k + 1) / 2])
    return Formula(points, weights, (offset,))


def each_neighbour(axis: Axis) -> Formula:
    """The points below and above, with weights of 1."""
    return Formula(_neighbours(axis)[:, ::2], np.ones((len(axis), 2)), _NEAREST)


def _neighbours(axis: Axis) -> Indices:
    n = len(axis)
    line = np.arange(-1, n + 1)
    line[0], line[-1] = (n - 1, 0) if axis.periodic else (0, n - 1)
    return np.column_stack([line[:-2], line[1:-1], line[2:]])
