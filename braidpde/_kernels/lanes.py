"""Short vectors that live in registers.

The compiler will not vectorise a recurrence whose stride it does not know, or a loop over a few
stages, so such kernels spell their vectors out. `load` gives `LANES` neighbouring entries of an
array, and `load_row` up to `ROW` of them. Vectors have the arithmetic operators and `abs`, and a
number beside one stands for itself in every lane. A comparison gives 1 or 0 in each lane.

An array may also be an `address`. Nothing here checks bounds. A kernel that passes arrays to
helpers in a loop should allocate none, or it counts references to them all the time.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from .compiler import Intrinsic, before_compiling

LANES = 4
ROW = 8
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}


@cache
def _kind() -> Any:
    """Return Numba's class for the types of such vectors."""
    from llvmlite import ir
    from numba import types
    from numba.extending import models, register_model

    class Lanes(types.Type):
        def __init__(self, dtype: Any, count: int) -> None:
            self.dtype = dtype
            self.count = count
            super().__init__(f"{count} x {dtype}")

    def model(manager: Any, kind: Any) -> Any:
        element = manager[kind.dtype].get_value_type()
        return models.PrimitiveModel(manager, kind, ir.VectorType(element, kind.count))

    register_model(Lanes)(model)
    return Lanes


def _teach_operators() -> None:
    from numba import types
    from numba.extending import lower_builtin, type_callable

    lanes = _kind()

    def teach(function: Any, emit: Callable[..., Any]) -> None:
        def typer(a: Any, b: Any) -> Any:
            return next((each for each in (a, b) if isinstance(each, lanes)), None)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *_as_vectors(context, builder, signature, values))

        type_callable(function)(lambda context: typer)
        for pair in (lanes, lanes), (lanes, types.Number), (types.Number, lanes):
            lower_builtin(function, *pair)(lower)

    for name, instruction in _ARITHMETIC.items():
        for function in getattr(operator, name), getattr(operator, f"i{name}"):
            teach(function, lambda b, x, y, i=instruction: getattr(b, i)(x, y, flags=["contract"]))
    for name, sign in _COMPARISONS.items():
        teach(
            getattr(operator, name),
            lambda b, x, y, sign=sign: b.uitofp(b.fcmp_ordered(sign, x, y), x.type),
        )
    type_callable(abs)(lambda context: lambda a: a if isinstance(a, lanes) else None)
    lower_builtin(abs, lanes)(lambda context, b, signature, values: _llvm(b, "fabs", *values))


before_compiling(_teach_operators)


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Bring all arguments to the type of the result."""
    kind = signature.return_type
    return [
        value
        if isinstance(given, _kind())
        else _spread(builder, context.cast(builder, value, given, kind.dtype), kind.count)
        for given, value in zip(signature.args, values, strict=True)
    ]


def _spread(builder: Any, number: Any, count: int) -> Any:
    from llvmlite import ir

    nothing = ir.VectorType(number.type, count)(ir.Undefined)
    return _picked(builder, builder.insert_element(nothing, number, ir.IntType(32)(0)), [0] * count)


def _picked(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """Return some lanes. Those past the vector's end are zero."""
    from llvmlite import ir

    indices = [min(lane, vector.type.count) for lane in lanes]
    mask = ir.VectorType(ir.IntType(32), len(lanes))(indices)
    return builder.shuffle_vector(vector, vector.type(None), mask)


def _llvm(builder: Any, name: str, vector: Any) -> Any:
    """Call one of LLVM's elementwise functions."""
    from llvmlite import ir
    from numba.core.cgutils import get_or_insert_function

    kind = vector.type
    full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    function = get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), full_name)
    return builder.call(function, [vector])


def _pointer(context: Any, builder: Any, kind: Any, values: Any, count: int) -> Any:
    """Return the address of x[j] as that of a vector. The `values` start with x and j."""
    from llvmlite import ir
    from numba import types

    x, j = values[:2]
    data = (
        context.make_array(kind)(context, builder, x).data if isinstance(kind, types.Array) else x
    )
    vector = ir.VectorType(context.get_value_type(kind.dtype), count)
    return builder.bitcast(builder.gep(data, [j]), vector.as_pointer())


def _by_length(builder: Any, count: Any, move: Callable[[int], None]) -> None:
    """Emit a move for each length of a row. A loop soon learns which way this branches."""
    end = builder.append_basic_block()
    switch = builder.switch(count, otherwise := builder.append_basic_block())
    for length in range(1, ROW + 1):
        block = otherwise if length == ROW else builder.append_basic_block()
        if length < ROW:
            switch.add_case(length, block)
        builder.position_at_end(block)
        move(length)
        builder.branch(end)
    builder.position_at_end(end)


@Intrinsic
def address(context: Any, x: Any, j: Any) -> Any:
    """Return a pointer to the flat index j of a C array, or to so far beyond another pointer."""
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, x, values, 1)
        return builder.bitcast(pointer, context.get_value_type(signature.return_type))

    return types.CPointer(x.dtype)(x, types.intp), emit


@Intrinsic
def scratch(context: Any, like: Any) -> Any:
    """Return the address of room for `ROW` rows, with zeros of a number's type, on the stack."""
    from llvmlite import ir
    from numba import types
    from numba.core.cgutils import alloca_once_value

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        room = alloca_once_value(builder, ir.ArrayType(values[0].type, ROW * ROW)(None))
        return builder.bitcast(room, context.get_value_type(signature.return_type))

    return types.CPointer(like)(like), emit


@Intrinsic
def raveled(context: Any, x: Any) -> Any:
    """As x.reshape(-1) for a C array. That calls a helper, which takes as long as a small step."""
    from numba.core.imputils import impl_ret_borrowed
    from numba.np.arrayobj import populate_array

    kind = x.copy(ndim=1)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = context.make_array(x)(context, builder, *values)
        view = context.make_array(kind)(context, builder)
        size = given.itemsize
        populate_array(view, given.data, [given.nitems], [size], size, given.meminfo)
        return impl_ret_borrowed(context, builder, kind, view._getvalue())

    return (kind(x), emit) if x.layout == "C" else None


@Intrinsic
def load(context: Any, x: Any, j: Any) -> Any:
    """Return `LANES` entries of a C array, from its flat index j on."""
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, x, values, LANES), align=4)

    return _kind()(x.dtype, LANES)(x, types.intp), emit


@Intrinsic
def store(context: Any, x: Any, j: Any, lanes: Any) -> Any:
    """Store a whole vector of the array's precision."""
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, x, values, lanes.count), align=4)
        return context.get_dummy_value()

    return types.void(x, types.intp, lanes), emit


@Intrinsic
def load_row(context: Any, x: Any, j: Any, count: Any) -> Any:
    """Return `ROW` lanes, with `count` entries from j on and then zeros. More count as `ROW`."""
    from numba import types
    from numba.core.cgutils import alloca_once

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = alloca_once(builder, context.get_value_type(signature.return_type))

        def move(length: int) -> None:
            entries = builder.load(_pointer(context, builder, x, values, length), align=4)
            builder.store(_picked(builder, entries, list(range(ROW))), row)

        _by_length(builder, values[2], move)
        return builder.load(row)

    return _kind()(x.dtype, ROW)(x, types.intp, types.intp), emit


@Intrinsic
def store_row(context: Any, x: Any, j: Any, count: Any, row: Any) -> Any:
    """Undo `load_row`."""
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def move(length: int) -> None:
            entries = _picked(builder, values[3], list(range(length)))
            builder.store(entries, _pointer(context, builder, x, values, length), align=4)

        _by_length(builder, values[2], move)
        return context.get_dummy_value()

    return types.void(x, types.intp, types.intp, row), emit


@Intrinsic
def spread(context: Any, number: Any) -> Any:
    """Return a number in each of `LANES` lanes."""
    return _kind()(number, LANES)(number), lambda c, b, s, values: _spread(b, values[0], LANES)


@Intrinsic
def spread_row(context: Any, number: Any) -> Any:
    """Return a number in each of `ROW` lanes."""
    return _kind()(number, ROW)(number), lambda c, b, s, values: _spread(b, values[0], ROW)


@Intrinsic
def lane(context: Any, v: Any, k: Any) -> Any:
    """Return one number of a vector."""
    from numba import types

    return v.dtype(v, types.intp), lambda c, builder, s, values: builder.extract_element(*values)


@Intrinsic
def lower_half(context: Any, row: Any) -> Any:
    """Return the first `LANES` of a row."""
    lanes = list(range(LANES))
    return _kind()(row.dtype, LANES)(row), lambda c, b, s, values: _picked(b, values[0], lanes)


@Intrinsic
def upper_half(context: Any, row: Any) -> Any:
    """Return the last `LANES` of a row."""
    lanes = list(range(LANES, ROW))
    return _kind()(row.dtype, LANES)(row), lambda c, b, s, values: _picked(b, values[0], lanes)


@Intrinsic
def joined(context: Any, lower: Any, upper: Any) -> Any:
    """Return the row that has these halves."""
    from llvmlite import ir

    lanes = ir.VectorType(ir.IntType(32), ROW)(list(range(ROW)))
    kind = _kind()(lower.dtype, ROW)
    return kind(lower, upper), lambda c, builder, s, values: builder.shuffle_vector(*values, lanes)


@Intrinsic
def swap_pairs(context: Any, v: Any) -> Any:
    """Exchange the lanes 0 and 1, 2 and 3, and so on: the parts of complex numbers."""
    lanes = [k ^ 1 for k in range(v.count)]
    return v(v), lambda c, builder, s, values: _picked(builder, values[0], lanes)


@Intrinsic
def twice_real(context: Any, v: Any) -> Any:
    """Put the real part of each complex number into both of its lanes."""
    lanes = [k & ~1 for k in range(v.count)]
    return v(v), lambda c, builder, s, values: _picked(builder, values[0], lanes)


@Intrinsic
def twice_imaginary(context: Any, v: Any) -> Any:
    """As `twice_real`."""
    lanes = [k | 1 for k in range(v.count)]
    return v(v), lambda c, builder, s, values: _picked(builder, values[0], lanes)


@Intrinsic
def in_single(context: Any, v: Any) -> Any:
    """Round a vector to single precision."""
    from numba import types

    kind = _kind()(types.float32, v.count)
    return kind(v), lambda c, builder, s, values: builder.fptrunc(*values, c.get_value_type(kind))


@Intrinsic
def in_double(context: Any, v: Any) -> Any:
    """Undo `in_single`."""
    from numba import types

    kind = _kind()(types.float64, v.count)
    return kind(v), lambda c, builder, s, values: builder.fpext(*values, c.get_value_type(kind))


@Intrinsic
def root(context: Any, v: Any) -> Any:
    """Return the square root of each lane."""
    return v(v), lambda c, builder, s, values: _llvm(builder, "sqrt", *values)


@Intrinsic
def where(context: Any, condition: Any, a: Any, b: Any) -> Any:
    """Take a where a condition is not 0, and else b."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        test, one, other = _as_vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_unordered("!=", test, test.type(None)), one, other)

    return condition(condition, a, b), emit


def _folded(builder: Any, vector: Any, join: Callable[[Any, Any], Any]) -> Any:
    """Join the halves of a vector until one number is left."""
    from llvmlite import ir

    while (half := vector.type.count // 2) > 0:
        lanes = list(range(2 * half))
        vector = join(*(_picked(builder, vector, part) for part in (lanes[:half], lanes[half:])))
    return builder.extract_element(vector, ir.IntType(32)(0))


@Intrinsic
def total(context: Any, v: Any) -> Any:
    """Return the sum of the lanes."""
    return v.dtype(v), lambda c, builder, s, values: _folded(builder, values[0], builder.fadd)


@Intrinsic
def top(context: Any, v: Any) -> Any:
    """Return the largest of the lanes, which must not be NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", a, b), a, b)

        return _folded(builder, values[0], larger)

    return v.dtype(v), emit
