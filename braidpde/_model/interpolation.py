"""Piecewise polynomial interpolation along the axes of a grid."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Indices


class Weights(NamedTuple):
    """For each place, a row of the points that give its value and one of their weights."""

    points: Indices
    weights: Array
    known: int  # how many points there are

    def __call__(self, values: Array) -> Array:
        return (self.weights * values[self.points]).sum(axis=1)

    def matrix(self) -> Any:
        from scipy import sparse  # slow to import

        rows, width = self.points.shape
        entries = self.weights.flatten(), self.points.flatten(), width * np.arange(rows + 1)
        matrix = sparse.csr_matrix(entries, (rows, self.known))
        matrix.eliminate_zeros()
        return matrix


def weights_at(x: Array, nodes: Array, width: int, period: float | None = None) -> Weights:
    """Interpolate at x by Lagrange's polynomial through the nearest `width` of the rising nodes."""
    count = len(nodes)
    width = min(width, count)
    first = nodes.searchsorted(x, side="right") - 1 - (width - 1) // 2
    first = first if period else first.clip(0, count - width)
    turns, points = np.divmod(first[:, None] + np.arange(width), count)
    near = nodes[points] + turns * (period or 0.0)
    weights = np.ones(near.shape)
    for j in range(width):
        gaps = near - near[:, [j]]
        gaps[:, j] = 1.0
        factors = (x[:, None] - near[:, [j]]) / gaps
        factors[:, j] = 1.0
        weights *= factors
    return Weights(points, weights, count)


def places(count: int, within: int, periodic: bool) -> Array:
    """Return where the points of one axis lie in the index of another, which has `within`."""
    return np.arange(count) * (within - (not periodic)) / (count - (not periodic))


def by_index(count: int, within: int, periodic: bool, width: int) -> Weights:
    """Interpolate from `within` points to `count`, with both equally spaced along one axis."""
    period = within if periodic else None
    return weights_at(places(count, within, periodic), np.arange(float(within)), width, period)


def along_axes(matrices: Sequence[Any], values: Array, order: Iterable[int]) -> Array:
    """Multiply along each of the leading axes. Only the first of them needs no copy."""
    for i in order:
        lines = values.swapaxes(0, i)
        product = matrices[i] @ lines.reshape(len(lines), -1)
        values = product.reshape(len(product), *lines.shape[1:]).swapaxes(0, i)
    return values
