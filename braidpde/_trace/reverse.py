"""The gradient of an expression by its parameters, by the chain rule from its value backwards.

Each node hands its *cotangent*, the derivative of v . f by its rows, on to its arguments. That
costs a few evaluations of f, however many parameters there are (Griewank and Walther, Evaluating
Derivatives, chapter 3).
"""

import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from .._kernels import tape as ops
from .._kernels.operators import Runs
from .derivative import CHOICES, chained, partials, test_of
from .graph import HALO, SUM_OVER_RANKS, Collective, Expression, Node, Operator, Output


def gradient(expression: Expression, rows: int, names: Sequence[str]) -> Expression:
    """Return the gradient of v . f, where v is the input `DIRECTION` and has so many rows.

    The entries of the parameters with these names follow each other. Each space rank gets a share,
    and the gradient is the sum of those.
    """
    graph = expression.graph
    nodes = expression.nodes()
    leaves = [graph.parameters[name] for name in names]
    # All ranks make the same collectives, so they pass through any that another rank may need.
    active = {*leaves, *(node for node in expression.collectives if node.detail.act)}
    for node in nodes:
        if active.intersection(node.arguments):
            active.add(node)
    shares: dict[Node, list[Node]] = defaultdict(list)
    for node, start, step in expression.outputs:
        shares[node].append(graph.take(graph.input(ops.DIRECTION, rows), start, step, node.rows))

    collectives = list(expression.collectives)
    for node in reversed([node for node in nodes if node in active and node.arguments]):
        if node.op in (HALO, SUM_OVER_RANKS):
            collectives.append(_exchanged(node, shares[node]))
            shares[node.arguments[0]].append(graph.take(collectives[-1], 0, 1, node.rows))
        elif shares[node]:
            for argument, share in _handed_on(node, _sum(node, shares[node], node.rows), active):
                shares[argument].append(share)
    firsts = np.cumsum([0, *(leaf.rows for leaf in leaves)]).tolist()
    totals = [_sum(leaf, shares[leaf], leaf.rows) for leaf in leaves]
    return Expression(graph, list(map(Output, totals, firsts)), collectives)


def _sum(node: Node, shares: list[Node], rows: int) -> Node:
    graph = node.graph
    return graph.spread(reduce(operator.add, shares) if shares else graph.constant(0), rows)


def _exchanged(node: Node, shares: list[Node]) -> Node:
    """Return the transpose of a collective, on a node that has rows for the ghosts."""
    act, ghosts, transposed = node.detail
    rows = node.rows + ghosts
    padding = Operator(_runs(sparse.eye(rows, node.rows)))
    whole = [each if each.rows == rows else node.graph.product(padding, each) for each in shares]
    return node.graph.collective(node.op, _sum(node, whole, rows), Collective(transposed or act))


def _handed_on(node: Node, cotangent: Node, active: set[Node]) -> Iterator[tuple[Node, Node]]:
    """Yield the active arguments of a node, each with its share of the cotangent."""
    graph, arguments = node.graph, node.arguments
    if node.op in (ops.LOAD, ops.PRODUCT):
        matrix = _matrix_of(node)
        if arguments[0] in active:
            yield arguments[0], graph.product(Operator(_runs(matrix.T)), cotangent)
        if node.op == ops.PRODUCT and arguments[1] in active:
            yield arguments[1], cotangent * graph.data(1.0 * (np.diff(matrix.indptr) == 0))
    elif node.op in CHOICES:
        zero = graph.constant(0)
        for argument, choices in zip(
            arguments[-2:], [(cotangent, zero), (zero, cotangent)], strict=True
        ):
            if argument in active:
                yield argument, graph.apply(ops.WHERE, test_of(node), *choices)
    else:
        for argument, partial in zip(arguments, partials(node), strict=True):
            if partial is not None and argument in active:
                yield argument, cotangent if partial == 1.0 else chained(partial, cotangent)


def _matrix_of(node: Node) -> sparse.csr_matrix:
    """Return the matrix by which a node multiplies its first argument, ghosts included."""
    source, rows = node.arguments[0], np.arange(node.rows)
    shape = node.rows, source.rows + (source.detail.ghosts if source.op == HALO else 0)
    if node.op == ops.LOAD:
        start, step = node.detail
        entries = np.ones(node.rows), start + step * rows, np.arange(node.rows + 1)
        return sparse.csr_matrix(entries, shape)
    runs = node.detail.runs
    run = np.repeat(np.arange(len(runs.bounds) - 1), np.diff(runs.bounds))
    lengths = np.diff(runs.starts)[run]
    starts = np.append(0, np.cumsum(lengths))
    kept = np.arange(starts[-1]) + np.repeat(runs.starts[run] - starts[:-1], lengths)
    columns = runs.columns[kept] + np.repeat(rows - runs.bounds[run], lengths)
    matrix = sparse.csr_matrix((runs.weights[kept], columns, starts), shape)
    if runs.centred:
        matrix -= sparse.diags(matrix @ np.ones(shape[1]), 0, shape)
    return matrix


def _runs(matrix: sparse.spmatrix) -> Runs:
    rows = sparse.csr_matrix(matrix)
    return Runs.of(rows.indptr.astype(int), rows.indices.astype(int), rows.data)
