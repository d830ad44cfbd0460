"""An expression as a graph. A node has some rows, each with a value for every member of a batch."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from .._base.types import Array
from .._kernels.operators import Runs
from .._kernels.tape import ADD, DATA, DIVIDE, LOAD, MULTIPLY, PRODUCT, SUBTRACT

# The operations are those of `_kernels.tape`, and these:
PARAMETER, INPUT, CONSTANT, HALO, SUM_OVER_RANKS = range(-5, 0)
READS_TIME, READS_STATE = 1, 2  # as bits

Offsets = frozenset[tuple[int, ...]]


class Operator(NamedTuple):
    """A sparse matrix. On a grid, each row reads the points at these `offsets` from its own."""

    runs: Runs
    offsets: Offsets | None = None  # None stands for the point itself


class Collective(NamedTuple):
    """What space ranks do with a node's buffer, to which they may add some `ghosts` rows."""

    act: Callable[[Array], None] | None  # None on one rank
    ghosts: int = 0
    transposed: Callable[[Array], None] | None = None  # of `act`, if that is not `act` itself


class Node:
    """An operation `op` on some `arguments`, with whatever else it needs as its `detail`."""

    __slots__ = "arguments", "detail", "graph", "number", "op", "reads", "rows"

    def __init__(
        self, graph: Graph, op: int, arguments: tuple[Node, ...], rows: int, detail: Any
    ) -> None:
        self.graph = graph
        self.op = op
        self.arguments = arguments
        self.rows = rows  # a constant has none, and fits any number of them
        self.detail = detail
        self.number = len(graph.nodes)
        self.reads = 0
        for argument in arguments:
            self.reads |= argument.reads

    def __add__(self, other: Node | float) -> Node:
        return self.graph.apply(ADD, self, other)

    def __sub__(self, other: Node | float) -> Node:
        return self.graph.apply(SUBTRACT, self, other)

    def __rsub__(self, other: float) -> Node:
        return self.graph.apply(SUBTRACT, other, self)

    def __mul__(self, other: Node | float) -> Node:
        return self.graph.apply(MULTIPLY, self, other)

    def __truediv__(self, other: Node | float) -> Node:
        return self.graph.apply(DIVIDE, self, other)

    def __rtruediv__(self, other: float) -> Node:
        return self.graph.apply(DIVIDE, other, self)

    def __neg__(self) -> Node:
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__


class Output(NamedTuple):
    """A node that gives the rows start, start + step and so on of a function's value."""

    node: Node
    start: int = 0
    step: int = 1


class Graph:
    """Makes nodes, each after its arguments. One that is asked for twice is made once."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.parameters: dict[str, Node] = {}
        self._made: dict[Any, Node] = {}
        self._self = weakref.proxy(self)  # so that large arrays of data are freed at once

    def input(self, place: int, rows: int, reads: int = 0) -> Node:
        node = self._node(INPUT, (), rows, place, place)
        node.reads = reads
        return node

    def constant(self, number: float) -> Node:
        number = float(number)
        return self._node(CONSTANT, (), 0, number, number or number.hex())  # 0 has a sign

    def data(self, values: Array) -> Node:
        """Return a constant for each row."""
        return self._node(DATA, (), len(values), values, len(self.nodes))

    def parameter(self, name: str, values: Array) -> Node:
        """As `data`, but no use is made of the values, so that a tape can be given others."""
        if name not in self.parameters:
            self.parameters[name] = self._node(PARAMETER, (), len(values), values, name)
        return self.parameters[name]

    def apply(self, op: int, *operands: Node | float, ufunc: Any = None) -> Node:
        """Return an elementwise operation. An operand with one row stands for all."""
        nodes = [x if type(x) is Node else self.constant(x) for x in operands]  # type: ignore
        rows = max([node.rows for node in nodes]) or 1
        if rows > 1:
            nodes = [self.spread(node, rows) if node.rows == 1 else node for node in nodes]
        return self._node(op, tuple(nodes), rows, ufunc, ufunc)

    def spread(self, node: Node, rows: int) -> Node:
        """Return a node with so many rows, from one that may be a constant or have a single row."""
        if node.op == CONSTANT:
            return self._node(MULTIPLY, (node, self.constant(1)), rows, None, None)
        return node if node.rows == rows else self.take(node, 0, 0, rows)

    def take(self, node: Node, start: int, step: int, rows: int) -> Node:
        """Return the rows start, start + step and so on."""
        if node.op == CONSTANT or (rows == node.rows and (step == 1 or rows == 1)):
            return node
        if node.op == LOAD:
            first, stride = node.detail
            return self.take(node.arguments[0], first + stride * start, stride * step, rows)
        return self._node(LOAD, (node,), rows, (start, step), (start, step))

    def product(self, operator: Operator, node: Node, base: Node | None = None) -> Node:
        """Return a matrix times a node. Rows without an entry are those of `base`, or zero."""
        rows = int(operator.runs.bounds[-1])
        base = self.constant(0) if base is None else base
        arguments = node, base if base.op == CONSTANT else self.spread(base, rows)
        return self._node(PRODUCT, arguments, rows, operator, id(operator))

    def collective(self, op: int, node: Node, collective: Collective) -> Node:
        """Each call makes a new one, as all ranks must, even if this one could do with less."""
        return self._node(op, (node,), node.rows, collective, len(self.nodes))

    def _node(self, op: int, arguments: tuple[Node, ...], rows: int, detail: Any, key: Any) -> Node:
        key = op, arguments, rows, key
        if (node := self._made.get(key)) is None:
            node = self._made[key] = Node(self._self, op, arguments, rows, detail)
            self.nodes.append(node)
        return node


class Expression(NamedTuple):
    """A function's value. Other ranks count on its `collectives`, whether or not it reads them."""

    graph: Graph
    outputs: list[Output]
    collectives: list[Node]

    def nodes(self) -> list[Node]:
        """Return those that it needs, each after its arguments."""
        return needed_by([*(output.node for output in self.outputs), *self.collectives])


def needed_by(roots: Iterable[Node]) -> list[Node]:
    found = set(waiting := list(roots))
    for node in waiting:
        for argument in node.arguments:
            if argument not in found:
                found.add(argument)
                waiting.append(argument)
    return sorted(found, key=lambda node: node.number)
