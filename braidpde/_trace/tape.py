"""Lay an expression out as instructions for `_kernels.tape`, and run them."""

from itertools import pairwise
from typing import Any

import numpy as np

from .._base.types import Array, Batch, Times
from .._kernels import tape as kernel
from .._kernels.lanes import ROW
from .._kernels.operators import Runs
from .._kernels.tape import BUFFERS, CALL, DATA, FIELDS, LOAD, PRODUCT, RESULT, STORE, Program
from .graph import CONSTANT, INPUT, PARAMETER, Expression, Node, Output
from .loops import loop_of

_NO_STEPS = np.zeros(0)
_NO_RUNS = Runs(np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros(0))
_NOTHING = [0] * FIELDS


class Tape:
    """Evaluates an expression for batches of any width. Collective if the expression is."""

    def __init__(self, expression: Expression, rows: int) -> None:
        """The expression's value has so many rows."""
        writer = _Writer(expression)
        self.program = writer.program()
        self._rows = rows
        self._pauses = writer.pauses
        named, starts = expression.graph.parameters.items(), writer.data_starts
        self._parameters = {
            name: slice(starts[node], starts[node] + node.rows)
            for name, node in named
            if node in starts
        }
        self._room = np.zeros(0)
        self._width = 0  # that the room is made for

    @property
    def cost(self) -> tuple[int, int]:
        """The instructions in all, and the values that they make for each member."""
        passes = self.program.passes
        return len(self.program.code), int((passes[:, 1] - passes[:, 0]) @ passes[:, 2])

    def put(self, name: str, values: Any) -> None:
        """Give other values to a parameter of the graph, if the expression reads it."""
        if name in self._parameters:
            self.program.constants[self._parameters[name]] = np.ravel(values)

    def evaluate(self, t: Times, u: Batch, direction: Batch | None = None) -> Batch:
        """Return the value. That of a derivative needs its direction."""
        out = np.empty((self._rows, len(t)))
        self._run(t, u, u if direction is None else direction, _NO_STEPS, out)
        return out

    def residual(self, t: Times, u: Batch, d: Batch, h: Array, out: Batch) -> None:
        """Set out = d - h f(t, u), with a step size for each member."""
        self._run(t, u, d, np.ascontiguousarray(h), out)

    def _run(self, t: Times, u: Batch, v: Batch, h: Array, out: Batch) -> None:
        program, width = self.program, len(t)
        if width > self._width:
            self._room = kernel.room_for(program, width)
            self._width = width
        t, u, v = map(np.ascontiguousarray, (t, u, v))
        first = 0
        for last, row, node in self._pauses:
            kernel.run(program, first, last, t, u, v, h, self._room, out)
            buffers = self._room[kernel.first_buffer(program, width) :]
            rows = node.rows + node.detail.ghosts
            node.detail.act(buffers[row * width :][: rows * width].reshape(rows, width))
            first = last
        kernel.run(program, first, len(program.passes), t, u, v, h, self._room, out)


def depths_of(nodes: list[Node], collectives: list[Node]) -> dict[Node, int]:
    """Count the passes that must follow each node's. Each is made as late as it can be.

    Another row of a node can be read only once its pass is over. Collectives keep their order.
    """
    depths = dict.fromkeys(nodes, 0)
    earlier = {later: one for one, later in pairwise(collectives)}
    for node in reversed(nodes):
        depth = depths[node]
        moves = node.op in (LOAD, PRODUCT)
        for argument in node.arguments:
            late = depth + (moves or argument in collectives)
            depths[argument] = max(depths[argument], late)
            moves = False  # the second argument of a product is its base
        if node in earlier:
            depths[earlier[node]] = max(depths[earlier[node]], depth + 1)
    return depths


class _Writer:
    """Writes pass after pass, and hands each register on as soon as its value is dead."""

    def __init__(self, expression: Expression) -> None:
        self._code: list[int] = []
        self._passes: list[tuple[int, int, int]] = []
        self._runs: list[Runs] = [_NO_RUNS]
        self._bounds = 0  # of all those
        self._registers = 0
        self._buffers: dict[Node, int] = {}  # the first row of each
        self._buffered = 0
        self.pauses: list[tuple[int, int, Node]] = []  # after a pass: a buffer, and its collective
        self._outputs: dict[Node, list[Output]] = {}
        for output in expression.outputs:
            self._outputs.setdefault(output.node, []).append(output)

        nodes = expression.nodes()
        numbers = [node for node in nodes if node.op == CONSTANT]
        self._constants = {node: -1 - k for k, node in enumerate(numbers)}
        self._data = [np.array([node.detail for node in numbers]).repeat(ROW)]
        self.data_starts: dict[Node, int] = {}
        self._write(nodes, expression.collectives)

    def program(self) -> Program:
        runs = self._runs[-1]
        if len(self._runs) > 2:
            ends = np.cumsum([0, *(len(each.columns) for each in self._runs)])
            moved = [
                r._replace(starts=r.starts + k) for r, k in zip(self._runs, ends, strict=False)
            ]
            runs = Runs._make([*(np.concatenate([r[i] for r in moved]) for i in range(4)), False])
        return Program(
            np.array(self._code, np.int64).reshape(-1, FIELDS),
            np.array(self._passes, np.int64),
            np.concatenate(self._data),
            *runs[:4],
            self._registers,
            max(rows for _, _, rows in self._passes),
            self._buffered,
        )

    def _write(self, nodes: list[Node], collectives: list[Node]) -> None:
        depths = depths_of(nodes, collectives)
        passes: dict[tuple[int, int], list[Node]] = {}
        self._kept = set(collectives)  # the nodes that other passes read
        for node in nodes:
            key = depths[node], node.rows
            for k, argument in enumerate(node.arguments):
                moves = k == 0 and node.op in (LOAD, PRODUCT)
                if moves or not (_is_leaf(argument) or depths[argument] == key[0]):
                    self._kept.add(argument)
            passes.setdefault(key, []).append(node)
        for key in sorted(passes, reverse=True):
            own = [node for node in passes[key] if self._is_made(node)]
            if own:
                self._write_pass(own, key[1])
            for node in collectives:
                if node.detail.act and (depths[node], node.rows) == key:
                    self.pauses.append((len(self._passes), self._buffers[node], node))

    def _is_made(self, node: Node) -> bool:
        """A leaf is fetched anew by each pass that needs it."""
        stored = node in self._outputs or (node in self._kept and node.op != INPUT)
        return stored or not _is_leaf(node)

    def _write_pass(self, nodes: list[Node], rows: int) -> None:
        first = len(self._code) // FIELDS
        self._held: dict[Node, int] = dict(self._constants)
        self._free: list[int] = []
        self._taken = 0
        last_readers = {argument: node for node in nodes for argument in _operands(node)}
        for node in nodes:
            if _is_leaf(node):
                register = self._register_of(node)
            else:
                operands = [self._register_of(argument) for argument in _operands(node)]
                dead = {a for a in _operands(node) if last_readers[a] is node and a.op != CONSTANT}
                # NumPy's loops take a slow path if their result overlaps an argument.
                register = self._new_register() if node.op == CALL else -1
                self._free += sorted(self._held[argument] for argument in dead)
                register = self._held[node] = self._new_register() if register < 0 else register
                self._compute(node, register, operands)
            self._store(node, register)
            if node not in last_readers:
                self._free.append(register)
        self._passes.append((first, len(self._code) // FIELDS, rows))
        self._registers = max(self._registers, self._taken)

    def _new_register(self) -> int:
        if self._free:
            return self._free.pop()
        self._taken += 1
        return self._taken - 1

    def _register_of(self, node: Node) -> int:
        """Return the register that has a leaf or an earlier node, and fetch that if need be."""
        if node not in self._held:
            register = self._held[node] = self._new_register()
            if node.op in (DATA, PARAMETER):
                if node not in self.data_starts:
                    self.data_starts[node] = sum(map(len, self._data))
                    self._data.append(node.detail)
                self._emit(DATA, register, self.data_starts[node])
            elif node.op == LOAD:
                place, row = self._place_of(node.arguments[0])
                self._emit(LOAD, register, place, row + node.detail[0], node.detail[1])
            else:
                self._emit(LOAD, register, *self._place_of(node), 1)
        return self._held[node]

    def _compute(self, node: Node, register: int, operands: list[int]) -> None:
        if node.op == PRODUCT:
            runs = node.detail.runs
            first = self._bounds
            self._runs.append(runs)
            self._bounds += len(runs.bounds)
            source = self._place_of(node.arguments[0])
            self._emit(PRODUCT, register, *operands, *source, first, self._bounds, runs.centred)
        elif node.op == CALL:
            loop = loop_of(node.detail)
            assert loop is not None
            self._emit(CALL, register, operands[0], operands[-1], *loop, len(operands))
        elif node.op >= 0:
            self._emit(node.op, register, *operands, *operands[:1] * (len(operands) == 1))
        elif register != operands[0]:  # a collective, which starts as a copy
            self._emit(kernel.MAXIMUM, register, *operands, *operands)

    def _store(self, node: Node, register: int) -> None:
        if node in self._kept and node.op != INPUT:
            self._buffers[node] = self._buffered
            self._buffered += node.rows + getattr(node.detail, "ghosts", 0)
            self._emit(STORE, register, BUFFERS, self._buffers[node], 1)
        for output in self._outputs.get(node, ()):
            self._emit(STORE, register, RESULT, output.start, output.step)

    def _place_of(self, node: Node) -> tuple[int, int]:
        return (node.detail, 0) if node.op == INPUT else (BUFFERS, self._buffers[node])

    def _emit(self, *numbers: int) -> None:
        self._code += numbers
        self._code += _NOTHING[len(numbers) :]


def _is_leaf(node: Node) -> bool:
    return node.op in (LOAD, CONSTANT, INPUT, DATA, PARAMETER)


def _operands(node: Node) -> tuple[Node, ...]:
    """Return the arguments that must be in registers."""
    return () if node.op == LOAD else node.arguments[1:] if node.op == PRODUCT else node.arguments
