"""What an expression proves: whether it is linear, and which unknowns each equation reads."""

import numpy as np

from .._base.types import Indices
from .._kernels import tape as ops
from .._kernels.operators import Runs
from .graph import (
    HALO,
    INPUT,
    PARAMETER,
    READS_STATE,
    READS_TIME,
    SUM_OVER_RANKS,
    Expression,
    Node,
    Offsets,
)

_ALWAYS_LINEAR = ops.ADD, ops.SUBTRACT, ops.LOAD, ops.PRODUCT, HALO, INPUT, SUM_OVER_RANKS
_COMPARISONS = ops.LESS, ops.AT_MOST, ops.EQUAL
_JUMPING = "sign floor ceil trunc rint heaviside floor_divide remainder fmod arctan2".split()
_NONE = -1  # fills up a table of columns
_WIDEST = 64  # columns in all rows of a table, for each unknown: a denser one is not worth finding


def is_linear(expression: Expression) -> bool:
    """Tell whether it is a constant matrix times u, plus a source that may depend on t."""

    def keeps_it(node: Node) -> bool:
        fixed = [not argument.reads for argument in node.arguments]
        if node.op == ops.MULTIPLY:
            return any(fixed)
        if node.op in (ops.DIVIDE, ops.WHERE):
            return fixed[node.op == ops.DIVIDE]
        return node.op in _ALWAYS_LINEAR

    return all(keeps_it(node) for node in expression.nodes() if node.reads & READS_STATE)


def may_jump(expression: Expression) -> bool:
    """Tell whether it may jump as the state or a parameter changes. A kink is no jump."""
    return bool(_moving_nodes(expression, READS_STATE, _COMPARISONS))


def is_smooth(expression: Expression) -> bool:
    """Tell whether it has no jump and no kink, in the time, the state or a parameter."""
    rough = *_COMPARISONS, ops.MAXIMUM, ops.MINIMUM, ops.ABSOLUTE
    return not _moving_nodes(expression, READS_STATE | READS_TIME, rough)


def _moving_nodes(expression: Expression, reads: int, kinds: tuple[int, ...]) -> list[Node]:
    """Return those of some kinds, and the calls that jump, if they read so or read a parameter."""
    moving: set[Node] = set()
    for node in expression.nodes():
        if node.op == PARAMETER or node.reads & reads or moving.intersection(node.arguments):
            moving.add(node)
    return [
        node
        for node in moving
        if node.op in kinds or (node.op == ops.CALL and node.detail.__name__ in _JUMPING)
    ]


def offsets_read(expression: Expression, axes: int) -> dict[tuple[int, int], Offsets]:
    """On a grid, return the offsets at which each component's equation reads each component.

    What an equation reads through a sum over the ranks, such as an integral, is left out.
    """
    here = frozenset([(0,) * axes])
    found: dict[Node, dict[int, Offsets]] = {}
    for node in expression.nodes():
        parts = [found[argument] for argument in node.arguments]
        if node.op == INPUT and node.reads & READS_STATE:
            parts = [{0: here}]
        elif node.op == ops.LOAD and node.arguments[0].op == INPUT and parts[0]:
            parts = [{node.detail[0]: here}]
        elif node.op == SUM_OVER_RANKS:
            parts = []
        elif node.op == ops.PRODUCT and node.detail.offsets is not None:
            parts[0] = {k: _moved(each, node.detail.offsets) for k, each in parts[0].items()}
        found[node] = {}
        for part in parts:
            for k, each in part.items():
                found[node][k] = found[node].get(k, each) | each
    return {
        (start, k): each for node, start, _ in expression.outputs for k, each in found[node].items()
    }


def _moved(offsets: Offsets, moves: Offsets) -> Offsets:
    return frozenset(tuple(map(sum, zip(a, b, strict=True))) for a in offsets for b in moves)


def columns_read(expression: Expression, unknowns: int) -> tuple[Indices, Indices] | None:
    """Return the rows and columns of the Jacobian's entries, unless there are very many."""
    tables: dict[Node, Indices] = {}  # a row of columns for each of a node's rows
    for node in expression.nodes():
        parts = [tables[argument] for argument in node.arguments if argument in tables]
        if node.op == INPUT and node.reads & READS_STATE:
            parts = [np.arange(unknowns)[:, None]]
        elif node.op == ops.LOAD and parts:
            start, step = node.detail
            parts = [parts[0][start + step * np.arange(node.rows)]]
        elif node.op == ops.PRODUCT and node.arguments[0] in tables:
            if len(node.detail.runs.columns) > _WIDEST * unknowns:
                return None
            columns = _table_of(node.detail.runs)
            if columns.size * parts[0].shape[1] > _WIDEST**2 * unknowns:
                return None
            read = np.where(columns[..., None] == _NONE, _NONE, parts[0][columns])
            parts[0] = _joined([read.reshape(node.rows, -1)])
        if parts:
            same = all(part is parts[0] for part in parts)
            tables[node] = parts[0] if same else _joined(parts)
            if tables[node].size > _WIDEST * unknowns:
                return None
    pairs = [np.zeros((2, 0), int)]
    for node, start, step in expression.outputs:
        if node in tables:
            rows, places = np.nonzero(tables[node] != _NONE)
            pairs.append(np.array([start + step * rows, tables[node][rows, places]]))
    rows, columns = np.hstack(pairs)
    return rows, columns


def _table_of(runs: Runs) -> Indices:
    run = np.repeat(np.arange(len(runs.bounds) - 1), np.diff(runs.bounds))
    lengths = np.diff(runs.starts)[run, None]
    places = np.arange(lengths.max())
    columns = runs.columns[np.minimum(runs.starts[run, None] + places, len(runs.columns) - 1)]
    moves = np.arange(len(run)) - runs.bounds[run]
    return np.where(places < lengths, columns + moves[:, None], _NONE)


def _joined(tables: list[Indices]) -> Indices:
    """Put tables side by side, and keep each column once in a row."""
    table = np.sort(np.hstack(tables), axis=1)
    table[:, :-1][table[:, :-1] == table[:, 1:]] = _NONE
    table.sort(axis=1)
    return table[:, (table != _NONE).any(axis=0)]


def gates(expression: Expression) -> list[Node]:
    """Return the numbers that depend on the time alone, as they enter the rest."""

    def is_gate(node: Node) -> bool:
        return node.reads == READS_TIME and node.rows == 1

    rest = [node for node in expression.nodes() if not is_gate(node)]
    entering = [
        *(x for node in rest for x in node.arguments),
        *(x.node for x in expression.outputs),
    ]
    return [node for node in dict.fromkeys(entering) if is_gate(node)]
