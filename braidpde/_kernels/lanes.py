"""Arithmetic on `LANES` neighbouring entries at once.

The compiler will not vectorise a recurrence whose stride it does not know, so the triangular
solves spell their vectors out with these. They check no bounds.
"""

from typing import Any

from .compiler import Intrinsic

LANES = 4


def _update(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the code of both functions below. Each argument is a pair: its type, and itself."""
    from llvmlite import ir

    vector = ir.VectorType(ir.DoubleType(), LANES)
    x, factors, j, k, *product = zip(signature.args, arguments, strict=True)

    def address(array: Any, index: Any) -> Any:
        data = context.make_array(array[0])(context, builder, array[1]).data
        return builder.bitcast(builder.gep(data, [index[1]]), vector.as_pointer())

    def load(array: Any, index: Any) -> Any:
        return builder.load(address(array, index), align=8)

    first = builder.fmul(*(load(array, j) for array in product)) if product else load(x, j)
    second = builder.fmul(load(factors, j), load(x, k), flags=["contract"])
    result = builder.fsub(first, second, flags=["contract"])
    builder.store(result, address(x, j), align=8)
    return context.get_dummy_value()


@Intrinsic
def eliminate(context: Any, x: Any, factors: Any, j: Any, k: Any) -> Any:
    """Set x[j] -= factors[j] * x[k]."""
    from numba import types

    return types.void(x, factors, types.intp, types.intp), _update


@Intrinsic
def substitute(context: Any, x: Any, factors: Any, j: Any, k: Any, a: Any, b: Any) -> Any:
    """Set x[j] = a[j] * b[j] - factors[j] * x[k]."""
    from numba import types

    return types.void(x, factors, types.intp, types.intp, a, b), _update
