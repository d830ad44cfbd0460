"""Number every row of every value, so that an array of values is an array of integers.

NumPy then does all slicing, stacking and assigning on such a *table*, with views that share their
memory just as those of numbers would. Only arithmetic needs the table as one value again.
"""

from bisect import bisect_right
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from .._base.types import Indices
from .._kernels.operators import Runs
from .graph import READS_STATE, Graph, Node, Operator
from .ufuncs import Value

MOVES_POINTS = "reads other points of the grid than through the patch's operators"
# Picking entries out of order costs a tape several times what it costs NumPy, and an array of
# pieces is copied once for each.
_LARGEST, _MOST_STATES, _FEW_PIECES = 20_000, 8, 32


class Tables:
    """On a grid, no entry may leave its point. That proves how far the equations reach."""

    def __init__(
        self, graph: Graph, unknowns: int, on_grid: bool, refuse: Callable[[str], NoReturn]
    ) -> None:
        self._largest = max(_LARGEST, _MOST_STATES * unknowns)
        self._graph = graph
        self._on_grid = on_grid
        self._refuse = refuse
        self._values: list[Value] = []
        self._firsts = [0]
        self._first_of: dict[Value, int] = {}

    def number_of(self, value: Value) -> int:
        """Return that of a value's first row."""
        if value not in self._first_of:
            self._first_of[value] = self._firsts[-1]
            self._values.append(value)
            self._firsts.append(self._firsts[-1] + max(value.rows, 1))
        return self._first_of[value]

    def table_of(self, value: Value, size: int) -> Indices:
        first = self.number_of(value)
        return np.arange(first, first + size) if value.rows > 1 else np.full(size, first)

    def entry(self, number: int) -> Value:
        """Return a single row."""
        k = bisect_right(self._firsts, number) - 1
        return self._taken(self._values[k], number - self._firsts[k], 0, 1)

    def owner(self, number: int) -> Value:
        """Return the value that has a row."""
        return self._values[bisect_right(self._firsts, number) - 1]

    def values_in(self, table: Indices) -> list[Value]:
        """Return those of which a table has any row."""
        owners = np.searchsorted(self._firsts, table.ravel(), side="right") - 1
        return [self._values[k] for k in np.flatnonzero(np.bincount(owners)).tolist()]

    def value_of(self, table: Indices) -> Value:
        """Return a value whose rows are a flat table's entries, or one row if all are alike."""
        if not len(table):
            return Value(self._graph.constant(0))
        if len(table) > self._largest:
            self._refuse("has an array that is far larger than the state, where NumPy is faster")
        low, high = int(table.min()), int(table.max())
        if low == high:
            return self.entry(low)
        k = bisect_right(self._firsts, low) - 1
        step = int(table[1] - table[0])
        if high < self._firsts[k + 1] and (table[1:] - table[:-1] == step).all():
            return self._taken(self._values[k], int(table[0]) - self._firsts[k], step, len(table))
        return self._assembled(table)

    def _must_stay(self, value: Value) -> bool:
        reads = value.re.reads | (value.im.reads if value.im else 0)
        return self._on_grid and value.rows > 1 and bool(reads & READS_STATE)

    def _taken(self, value: Value, start: int, step: int, rows: int) -> Value:
        if value.rows <= 1 or (step, rows) == (1, value.rows):
            return value
        if self._must_stay(value):
            self._refuse(MOVES_POINTS)

        def part(node: Node) -> Node:
            return node if node.rows <= 1 else self._graph.take(node, start, step, rows)

        return Value(part(value.re), value.im and part(value.im), value.kind)

    def _assembled(self, table: Indices) -> Value:
        """Lay the rows of one value after another over a base of zeros."""
        graph = self._graph
        re: Node | None = None
        im: Node | None = None
        sources = self.values_in(table)
        if len(sources) > _FEW_PIECES and len(sources) * len(table) > _LARGEST:
            self._refuse("computes with an array that it has made of very many pieces")
        for value in sources:
            first = self._first_of[value]
            mine = (table >= first) & (table < first + max(value.rows, 1))
            rows = table[mine] - first
            in_place = value.rows == len(table) and np.array_equal(rows, np.flatnonzero(mine))
            if self._must_stay(value) and not in_place:
                self._refuse(MOVES_POINTS)
            operator = Operator(Runs.of(np.append(0, np.cumsum(mine)), rows, np.ones(len(rows))))
            re = graph.product(operator, graph.spread(value.re, max(value.rows, 1)), re)
            if value.im:
                im = graph.product(operator, graph.spread(value.im, max(value.rows, 1)), im)
        assert re is not None
        return Value(re, im, sources[0].kind)
