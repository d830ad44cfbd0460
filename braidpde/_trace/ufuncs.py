"""NumPy's elementwise functions, on values that are real, complex or true and false."""

import math
import operator
import sys
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._kernels import tape as ops
from .derivative import PARTIALS, call
from .graph import CONSTANT, Node
from .loops import loop_of

_HIGHEST_PRODUCT = 8  # a whole power up to this is a few products, and rounds no worse for it


# The kinds of value, each of which can hold those before it. Short integers would wrap around.
TRUTH, SHORT_INTEGER, INTEGER, FLOAT = range(4)
_KEEP_INTEGERS = {
    *"add subtract multiply negative positive conjugate square power absolute sign".split(),
    *"maximum minimum fmax fmin floor ceil trunc".split(),
}
_DIVIDE_AS_INTEGERS = "reciprocal", "floor_divide", "remainder", "fmod"


class Value(NamedTuple):
    """A node, or two for a complex number. True and false are 1 and 0."""

    re: Node
    im: Node | None = None
    kind: int = FLOAT

    @property
    def rows(self) -> int:
        return max(self.re.rows, self.im.rows if self.im else 0)

    def mapped(self, function: Callable[[Node], Node]) -> "Value":
        """Apply a linear function to the real part, and then to any imaginary part."""
        return Value(function(self.re), self.im and function(self.im), self.kind)


def applied(ufunc: np.ufunc, values: list[Value]) -> Value | None:
    """Return a ufunc's result, or None if it is not one that can be traced."""
    name = _OTHER_NAMES.get(ufunc.__name__, ufunc.__name__)
    if getattr(np, ufunc.__name__, None) is not ufunc and not _is_special(ufunc):
        return None
    if values[0].im or values[-1].im:
        return _COMPLEX[name](*values) if name in _COMPLEX else None
    nodes = [value.re for value in values]
    kinds = values[0].kind, values[-1].kind
    if max(kinds) == TRUTH:
        name = _ON_TRUTHS.get(name, name)
    if name in _TESTS:
        return Value(_TESTS[name](*nodes), None, TRUTH)
    if (kind := FLOAT if FLOAT in kinds else _kind_without_floats(name, kinds)) is None:
        return None
    if name in _REAL:
        return Value(_REAL[name](*nodes), None, kind)
    return Value(call(ufunc, *nodes), None, kind) if name in PARTIALS and loop_of(ufunc) else None


def _kind_without_floats(name: str, kinds: tuple[int, int]) -> int | None:
    """Return that of a result, unless NumPy's would not be the one that doubles give."""
    if name == "divide":
        return FLOAT
    if max(kinds) == TRUTH or SHORT_INTEGER in kinds or name in _DIVIDE_AS_INTEGERS:
        return None
    return INTEGER if name in _KEEP_INTEGERS else FLOAT


def chosen(test: Value, one: Value, other: Value) -> Value:
    """As `np.where`."""
    graph = test.re.graph
    condition = _either(test.re, test.im) if test.im else test.re
    re = graph.apply(ops.WHERE, condition, one.re, other.re)
    im = (one.im or other.im) and graph.apply(ops.WHERE, condition, one.im or 0, other.im or 0)
    kinds = one.kind, other.kind
    return Value(re, im, SHORT_INTEGER if set(kinds) == {SHORT_INTEGER, INTEGER} else max(kinds))


def _is_special(ufunc: np.ufunc) -> bool:
    return getattr(sys.modules.get("scipy.special"), ufunc.__name__, None) is ufunc


def _native(op: int) -> Callable[..., Node]:
    return lambda x, *others: x.graph.apply(op, x, *others)


_less, _at_most, _equal, _where = map(_native, (ops.LESS, ops.AT_MOST, ops.EQUAL, ops.WHERE))
_maximum, _minimum, _sqrt, _abs = map(_native, (ops.MAXIMUM, ops.MINIMUM, ops.SQRT, ops.ABSOLUTE))


def _either(x: Node, y: Node) -> Node:
    return _where(x, 1, 1 - _equal(y, 0))


def _whole_exponent(p: Value | Node) -> int | None:
    node = p if isinstance(p, Node) else p.re if p.im is None else None
    if node is None or node.op != CONSTANT or not 1 <= abs(node.detail) <= _HIGHEST_PRODUCT:
        return None
    return int(node.detail) if node.detail.is_integer() else None


def _power(x: Node, p: Node) -> Node:
    if (count := _whole_exponent(p)) is not None:
        product = reduce(operator.mul, [x] * abs(count))
        return product if count > 0 else 1 / product
    if p.op == CONSTANT and p.detail in (0, 0.5):
        return _sqrt(x) if p.detail else x.graph.constant(1)
    return call(np.power, x, p)


def _unless_nan(choose: Callable[..., Node]) -> Callable[..., Node]:
    return lambda x, y: _where(_equal(x, x), _where(_equal(y, y), choose(x, y), x), y)


_OTHER_NAMES = {"true_divide": "divide", "fabs": "absolute", "float_power": "power"}
_ON_TRUTHS = {
    **dict.fromkeys(["add", "maximum", "bitwise_or"], "logical_or"),
    **dict.fromkeys(["multiply", "minimum", "bitwise_and"], "logical_and"),
    "bitwise_xor": "not_equal",
    "invert": "logical_not",
}
_REAL: dict[str, Callable[..., Node]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "power": _power,
    "sqrt": _sqrt,
    "absolute": _abs,
    "maximum": _maximum,
    "minimum": _minimum,
    "fmax": _unless_nan(_maximum),
    "fmin": _unless_nan(_minimum),
    **dict.fromkeys(["deg2rad", "radians"], lambda x: x * (math.pi / 180)),
}
_TESTS: dict[str, Callable[..., Node]] = {
    "less": _less,
    "less_equal": _at_most,
    "greater": lambda x, y: _less(y, x),
    "greater_equal": lambda x, y: _at_most(y, x),
    "equal": _equal,
    "not_equal": lambda x, y: 1 - _equal(x, y),
    "logical_not": lambda x: _equal(x, 0),
    "logical_or": _either,
    "logical_and": lambda x, y: _where(x, 1 - _equal(y, 0), 0),
    "isnan": lambda x: 1 - _equal(x, x),
    "isfinite": lambda x: _less(_abs(x), math.inf),
}


def _parts(z: Value) -> tuple[Node, Node]:
    return z.re, z.im or z.re.graph.constant(0)


def _sum(a: Value, b: Value) -> Value:
    return Value(a.re + b.re, a.im + b.im if a.im and b.im else a.im or b.im)


def _negative(z: Value) -> Value:
    return Value(-z.re, z.im and -z.im)


def _product(a: Value, b: Value) -> Value:
    if a.im and b.im:
        return Value(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)
    return Value(a.re * b.re, a.im * b.re if a.im else b.im and a.re * b.im)


def _quotient(a: Value, b: Value) -> Value:
    if b.im is None:
        return Value(a.re / b.re, a.im and a.im / b.re)
    size = call(np.hypot, b.re, b.im)  # whose square could overflow
    return _quotient(_product(a, Value(b.re / size, -b.im / size)), Value(size))


def _complex_power(z: Value, p: Value) -> Value | None:
    if (count := _whole_exponent(p)) is None:
        return None
    product = reduce(_product, [z] * abs(count))
    return product if count > 0 else _quotient(Value(z.re.graph.constant(1)), product)


def _exponential(z: Value) -> Value:
    size, angle = call(np.exp, z.re), _parts(z)[1]
    return Value(size * call(np.cos, angle), size * call(np.sin, angle))


def _sine(x: Node, y: Node) -> Value:
    return Value(call(np.sin, x) * call(np.cosh, y), call(np.cos, x) * call(np.sinh, y))


def _cosine(x: Node, y: Node) -> Value:
    return Value(call(np.cos, x) * call(np.cosh, y), -call(np.sin, x) * call(np.sinh, y))


_COMPLEX: dict[str, Callable[..., Value | None]] = {
    "add": _sum,
    "subtract": lambda a, b: _sum(a, _negative(b)),
    "multiply": _product,
    "divide": _quotient,
    "negative": _negative,
    "positive": lambda z: z,
    "conjugate": lambda z: Value(z.re, -_parts(z)[1]),
    "square": lambda z: _product(z, z),
    "power": _complex_power,
    "absolute": lambda z: Value(call(np.hypot, *_parts(z))),
    "exp": _exponential,
    "sin": lambda z: _sine(*_parts(z)),
    "cos": lambda z: _cosine(*_parts(z)),
}
