"""The derivative of an expression in a direction, by the chain rule from the state forwards."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from .._kernels import tape as ops
from .graph import CONSTANT, HALO, INPUT, READS_STATE, SUM_OVER_RANKS, Expression, Node, Output

Partial = Node | float | None  # None is a zero
CHOICES = ops.WHERE, ops.MAXIMUM, ops.MINIMUM


def call(ufunc: np.ufunc, *arguments: Node | float) -> Node:
    graph = next(x.graph for x in arguments if isinstance(x, Node))
    return graph.apply(ops.CALL, *arguments, ufunc=ufunc)


def _sqrt(x: Node) -> Node:
    return x.graph.apply(ops.SQRT, x)


def _of_power(f: Node, x: Node, p: Node) -> tuple[Partial, Partial]:
    by_base = p * call(np.power, x, p.detail - 1 if p.op == CONSTANT else p - 1)
    return by_base, f.graph.apply(ops.CHAIN, call(np.log, x), f)


# For each ufunc that a tape calls: its partial derivatives, given its value and its arguments.
PARTIALS: dict[str, Callable[..., tuple[Partial, ...]]] = {
    "exp": lambda f, x: (f,),
    "exp2": lambda f, x: (math.log(2) * f,),
    "expm1": lambda f, x: (call(np.exp, x),),
    "log": lambda f, x: (1 / x,),
    "log2": lambda f, x: (1 / math.log(2) / x,),
    "log10": lambda f, x: (1 / math.log(10) / x,),
    "log1p": lambda f, x: (1 / (1 + x),),
    "cbrt": lambda f, x: (1 / (3 * f * f),),
    "sin": lambda f, x: (call(np.cos, x),),
    "cos": lambda f, x: (-call(np.sin, x),),
    "tan": lambda f, x: (1 + f * f,),
    "arcsin": lambda f, x: (1 / _sqrt(1 - x * x),),
    "arccos": lambda f, x: (-1 / _sqrt(1 - x * x),),
    "arctan": lambda f, x: (1 / (1 + x * x),),
    "sinh": lambda f, x: (call(np.cosh, x),),
    "cosh": lambda f, x: (call(np.sinh, x),),
    "tanh": lambda f, x: ((1 - f) * (1 + f),),
    "arcsinh": lambda f, x: (1 / _sqrt(x * x + 1),),
    "arccosh": lambda f, x: (1 / _sqrt(x * x - 1),),
    "arctanh": lambda f, x: (1 / (1 - x * x),),
    "erf": lambda f, x: (2 / math.sqrt(math.pi) * call(np.exp, -x * x),),
    "erfc": lambda f, x: (-2 / math.sqrt(math.pi) * call(np.exp, -x * x),),
    "expit": lambda f, x: (f * (1 - f),),
    "power": _of_power,
    "hypot": lambda f, x, y: (x / f, y / f),
    "arctan2": lambda f, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    "logaddexp": lambda f, x, y: (call(np.exp, x - f), call(np.exp, y - f)),
    "remainder": lambda f, x, y: (1.0, (f - x) / y),
    "fmod": lambda f, x, y: (1.0, (f - x) / y),
    **dict.fromkeys(["sign", "floor", "ceil", "trunc", "rint"], lambda f, x: (None,)),
    **dict.fromkeys(["heaviside", "floor_divide"], lambda f, x, y: (None, None)),
}


def derivative(expression: Expression) -> Expression:
    """Return J v, with v as the input `DIRECTION`. Sums over the grid are held fixed."""
    graph = expression.graph
    states = (node for node in graph.nodes if node.op == INPUT and node.reads & READS_STATE)
    state = next(states)
    return _forward(expression, {state: graph.input(ops.DIRECTION, state.rows)}, [HALO])


def change_of(name: str) -> str:
    """Name the parameter of `by_parameters` that is the change of another."""
    return f"change of {name}"


def by_parameters(expression: Expression) -> Expression:
    """Return the derivative in the direction of the parameters `change_of` each."""
    graph = expression.graph
    given = [(name, node) for name, node in graph.parameters.items() if name.isidentifier()]
    seeds = {node: graph.parameter(change_of(name), np.zeros(node.rows)) for name, node in given}
    return _forward(expression, seeds, [HALO, SUM_OVER_RANKS])


def _forward(expression: Expression, seeds: Mapping[Node, Node], passed: list[int]) -> Expression:
    """Follow the changes of some leaves, through the kinds of collective that are `passed`."""
    graph = expression.graph
    changes: dict[Node, Node | None] = {}
    collectives = list(expression.collectives)
    for node in expression.nodes():
        moved = [changes[argument] for argument in node.arguments]
        # On other ranks a collective may change, even if it does not here.
        if node.op in passed and (node.detail.act or moved[0]):
            change = graph.spread(moved[0] or graph.constant(0), node.rows)
            collectives.append(graph.collective(node.op, change, node.detail))
            changes[node] = collectives[-1]
        elif node in seeds:
            changes[node] = seeds[node]
        else:
            found = _change_of(node, moved) if any(moved) else None
            changes[node] = found and graph.spread(found, node.rows)
    outputs = [
        Output(changes[node] or graph.spread(graph.constant(0), node.rows), start, step)
        for node, start, step in expression.outputs
    ]
    return Expression(graph, outputs, collectives)


def _change_of(node: Node, moved: list[Node | None]) -> Node | None:
    graph, op = node.graph, node.op
    if op == ops.LOAD:
        start, step = node.detail
        return moved[0] and graph.take(moved[0], start, step, node.rows)
    if op == ops.PRODUCT:
        source = moved[0] or graph.spread(graph.constant(0), node.arguments[0].rows)
        return graph.product(node.detail, source, moved[1])
    if op in CHOICES:
        if not any(moved[-2:]):
            return None
        return graph.apply(ops.WHERE, test_of(node), moved[-2] or 0.0, moved[-1] or 0.0)
    if op == ops.SUBTRACT and moved[0] and moved[1]:
        return moved[0] - moved[1]
    total = None
    for partial, change in zip(partials(node), moved, strict=True):
        if partial is not None and change is not None:
            term = change if partial == 1.0 else chained(partial, change)
            total = term if total is None else total + term
    return total


def test_of(choice: Node) -> Node:
    """Return what is true where one of the `CHOICES` takes its last argument but one."""
    x, y = choice.arguments[:2]
    if choice.op == ops.WHERE:
        return x
    return choice.graph.apply(ops.LESS, *((x, y) if choice.op == ops.MINIMUM else (y, x)))


def chained(partial: Node | float, change: Node) -> Node:
    if isinstance(partial, Node) and partial.op != CONSTANT:
        return change.graph.apply(ops.CHAIN, partial, change)
    return change * partial


def partials(node: Node) -> tuple[Partial, ...]:
    x, y = node.arguments[0], node.arguments[-1]
    match node.op:
        case ops.ADD:
            return 1.0, 1.0
        case ops.SUBTRACT:
            return 1.0, -1.0
        case ops.MULTIPLY:
            return y, x
        case ops.DIVIDE:
            return 1 / y, -node / y
        case ops.SQRT:
            return (0.5 / node,)
        case ops.ABSOLUTE:
            return (node.graph.apply(ops.LESS, 0, x) - node.graph.apply(ops.LESS, x, 0),)
        case ops.CALL:
            return PARTIALS[node.detail.__name__](node, *node.arguments)
    return (None,) * len(node.arguments)  # a comparison, or a sum over the ranks
