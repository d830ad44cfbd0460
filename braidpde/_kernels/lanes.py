"""Arithmetic on `LANES` neighbouring entries at once.

The compiler will not vectorise a recurrence whose stride it does not know, or the short rows of a
sparse matrix, so those loops spell their vectors out with these. They check no bounds.
"""

from functools import cache
from typing import Any

from .compiler import Intrinsic

LANES = 4


def _vector() -> Any:
    from llvmlite import ir

    return ir.VectorType(ir.DoubleType(), LANES)


@cache
def _lanes() -> Any:
    """Numba's type for such a vector, which lives in a register."""
    from numba import types
    from numba.extending import models, register_model

    class Lanes(types.Type):
        pass

    register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _vector()))
    return Lanes("lanes")


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _vector().as_pointer())


@Intrinsic
def load(context: Any, x: Any, j: Any) -> Any:
    """Return the entries of a C array from its flat index j on."""
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, x, *values), align=8)

    return _lanes()(x, types.intp), emit


@Intrinsic
def store(context: Any, x: Any, j: Any, lanes: Any) -> Any:
    """Undo `load`."""
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, x, *values[:2]), align=8)
        return context.get_dummy_value()

    return types.void(x, types.intp, lanes), emit


@Intrinsic
def spread(context: Any, number: Any) -> Any:
    """Return a number in every lane."""
    from llvmlite import ir
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = ir.IntType(32)
        first = builder.insert_element(_vector()(ir.Undefined), values[0], index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))

    return _lanes()(types.float64), emit


@Intrinsic
def times(context: Any, a: Any, b: Any) -> Any:
    """Return a b."""
    return a(a, b), lambda context, builder, signature, values: builder.fmul(*values)


def _fused(operation: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(*values[1:], flags=["contract"])
        return getattr(builder, operation)(values[0], product, flags=["contract"])

    return emit


@Intrinsic
def plus(context: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total + a b."""
    return total(total, a, b), _fused("fadd")


@Intrinsic
def minus(context: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total - a b."""
    return total(total, a, b), _fused("fsub")


@Intrinsic
def over(context: Any, a: Any, b: Any) -> Any:
    """Return a / b."""
    return a(a, b), lambda context, builder, signature, values: builder.fdiv(*values)
