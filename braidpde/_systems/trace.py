"""A system's right-hand side as a trace: its tapes, and what it proves."""

from functools import cached_property

import numpy as np

from .._base.types import Times
from .._trace import dependence
from .._trace.derivative import derivative
from .._trace.graph import READS_TIME, Expression, Output
from .._trace.tape import Tape

_MOST_GATES, _MOST_TIMES, _MOST_TELLING = 64, 4096, 8  # so that an audit stays short


class Trace:
    """The expression of f, with its `parts` if it is the sum of an implicit and an explicit term.

    It is `whole` if the system calls nothing else of the user's to take a step. `constraint` then
    gives the state with its prescribed values, if any of those change.
    """

    def __init__(self, expressions: list[Expression], unknowns: int) -> None:
        self.expression = expressions[0]
        self.parts = [Trace([each], unknowns) for each in expressions[1:]]
        self.whole = True
        self.constraint: Trace | None = None
        self._unknowns = unknowns

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.expression, self._unknowns)

    @cached_property
    def derivative(self) -> Tape:
        """Gives J v."""
        return Tape(derivative(self.expression), self._unknowns)

    @cached_property
    def is_linear(self) -> bool:
        return dependence.is_linear(self.expression)

    def telling_times(self, grid: Times) -> Times:
        """Return the points of a grid at which a factor of time alone is least or largest.

        A term that a pulse switches on for a while shows there.
        """
        if self.gates is None:
            return grid[:0]
        t = grid[:: -(-len(grid) // _MOST_TIMES)]
        values = np.nan_to_num(self.gates.evaluate(t, np.zeros((0, len(t)))))
        extremes = np.column_stack([values.argmax(axis=1), values.argmin(axis=1)]).ravel()
        inside = dict.fromkeys(k for k in extremes.tolist() if 0 < k < len(t) - 1)
        return t[[*inside][:_MOST_TELLING]]

    @cached_property
    def gates(self) -> Tape | None:
        """Gives the factors that depend on the time alone, if there are any."""
        found = dependence.gates(self.expression)[:_MOST_GATES]
        # A sum over the grid would need the other ranks.
        if not found or any(node.reads == READS_TIME for node in self.expression.collectives):
            return None
        outputs = [Output(node, k) for k, node in enumerate(found)]
        return Tape(Expression(self.expression.graph, outputs, []), len(found))
