"""Arithmetic on `LANES` neighbouring entries at once.

The compiler will not vectorise a recurrence whose stride it does not know, so the triangular
solves spell their vectors out with these. They check no bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _update(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    x, factors, j, k, *product = zip(signature.args, arguments, strict=True)

    def load(array: Any, index: Any) -> Any:
        return builder.load(_address(context, builder, *array, index[1]), align=8)

    first = builder.fmul(*(load(array, j) for array in product)) if product else load(x, j)
    second = builder.fmul(load(factors, j), load(x, k), flags=["contract"])
    result = builder.fsub(first, second, flags=["contract"])
    builder.store(result, _address(context, builder, *x, j[1]), align=8)
    return context.get_dummy_value()


@intrinsic
def eliminate(context: Any, x: Any, factors: Any, j: Any, k: Any) -> Any:
    """Set x[j] -= factors[j] * x[k]."""
    return types.void(x, factors, types.intp, types.intp), _update


@intrinsic
def substitute(context: Any, x: Any, factors: Any, j: Any, k: Any, a: Any, b: Any) -> Any:
    """Set x[j] = a[j] * b[j] - factors[j] * x[k]."""
    return types.void(x, factors, types.intp, types.intp, a, b), _update
