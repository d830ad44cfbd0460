"""Sparse Jacobians from a few directional derivatives, one for each colour of columns."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI

from .._base.types import Array, Batch, Entries, Indices, Times
from .._kernels import columns
from .ghosts import Ghosts
from .norm import EPS
from .pattern import Pattern

Derivative = Callable[[Times, Batch, Batch], Batch]  # (t, u, v) -> J v
# A small unknown moves as if it were this share of the largest, all in units of their tolerances.
# Its effect on the others is then a thousand times their round-off.
_LEAST_SHARE = 1e-5
_SIZE_OF_NOTHING = 1e3  # tolerances, for a state that is zero


class Colouring:
    """Columns of one colour share no row, so one product J v holds all their entries."""

    def __init__(self, pattern: Pattern, ghosts: Ghosts, colours: Indices, count: int) -> None:
        """Take the ghosts of the pattern's columns, and the colours of this rank's unknowns."""
        self.own = np.ascontiguousarray(colours, np.int64)
        self._ghosts = ghosts
        self.count = count
        self._starts = pattern.starts
        self._with_ghosts = self.own
        if ghosts.is_shared:
            self._with_ghosts = ghosts.extend(colours[:, None].astype(float))[:, 0].astype(np.int64)

    @cached_property
    def alternation(self) -> Batch:
        """Factors near 1 and -1 in turn within each colour, whose sum there is zero.

        Moves with these cancel in a sum over many unknowns, so differences leave such a term out.
        Otherwise all of it would be put down to the few entries of the pattern.
        """
        order = np.argsort(self.own, kind="stable")
        counts = np.bincount(self.own)
        place = np.argsort(order) - (np.cumsum(counts) - counts)[self.own]
        count = counts[self.own]
        return np.where(place % 2, -(count - count // 2) / np.maximum(count // 2, 1), 1.0)[:, None]

    def compress(self, derivative: Derivative, t: Times, u: Batch, width: int) -> Entries:
        """Return the entries of J, given its products with up to `width` columns at once."""
        zero, one = np.zeros(u.shape), np.ones(u.shape)

        def product(first: int, count: int) -> Batch:
            v = columns.move_colours(self.own, first, count, zero, one)
            return derivative(tiled(t, count), tiled(u, count), v)

        return self._entries(self._by_colour(product, u.shape, width, self.count))

    def differences(
        self, f: Callable[[Times, Batch], Batch], t: Times, u: Batch, delta: Batch, width: int
    ) -> Entries:
        """Return the entries of J, from f's changes when each unknown moves by its `delta`."""
        u, delta = np.ascontiguousarray(u), np.ascontiguousarray(delta)

        def moved(first: int, count: int) -> Batch:
            return f(tiled(t, count), columns.move_colours(self.own, first, count, u, delta))

        # No unknown has the colour after the last, which so gives f at u itself.
        values = self._by_colour(moved, u.shape, width, self.count + 1)
        values[:-1] -= values[-1]
        return self._entries(values) / self._ghosts.gather(delta)

    def _by_colour(
        self, function: Callable[[int, int], Batch], shape: tuple[int, ...], width: int, count: int
    ) -> Array:
        """Collect function(first colour, number of colours), in calls of up to `width` columns."""
        n, members = shape
        values = np.empty((count, n, members))
        group = max(1, width // members)
        for first in range(0, count, group):
            k = min(group, count - first)
            values[first : first + k] = function(first, k).reshape(n, k, members).transpose(1, 0, 2)
        return values

    def _entries(self, products: Array) -> Entries:
        entries = np.empty((self._starts[-1], products.shape[2]))
        columns.from_colours(self._starts, self._ghosts.local, self._with_ghosts, products, entries)
        return entries


def tiled(batch: Array, copies: int) -> Array:
    """Repeat the members of a batch."""
    if copies == 1:
        return batch
    return (
        batch.repeat(copies, -1) if batch.shape[-1] == 1 else np.concatenate([batch] * copies, -1)
    )


def increments(u: Batch, tolerances: Array, groups: int | None, comm: MPI.Comm) -> Batch:
    """Return difference steps for u that floating point represents exactly.

    They scale with each unknown and its tolerance, never with another's units. Where the unknowns
    take turns among some `groups`, as fields do, each moves as the largest of its group does.
    """
    u = np.ascontiguousarray(u)
    largest = columns.largest_by_group(u, tolerances, groups or 1)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    overall = largest.max(axis=0, keepdims=True)
    least = np.where(overall > 0, _LEAST_SHARE * overall, _SIZE_OF_NOTHING)
    least = least if groups is None else np.maximum(largest, least)
    return columns.exact_moves(u, tolerances, least, EPS**0.5)


def greedy_colours(pattern: Pattern) -> Indices:
    """Colour the columns of a whole pattern."""
    if np.diff(pattern.starts).max() == pattern.size:
        return np.arange(pattern.size)
    by_column = pattern.matrix(np.ones(len(pattern))).tocsc()
    transpose = by_column.indptr.astype(int), by_column.indices.astype(int)
    return columns.first_fit(pattern.starts, pattern.columns, *transpose)
