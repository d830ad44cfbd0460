"""Run a traced function: a list of instructions, each on a block of values that fits the cache.

A *pass* takes its instructions through all rows of some arrays, block by block. Values that only
the pass itself needs stay in *registers*, and those for later passes go to *buffers*. Both lie in
one array, the `room`. As everywhere, a row has a value for each member of the batch.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from .._base.types import Array, Indices
from .columns import from_colours
from .compiler import (
    BATCH,
    BATCH_OUT,
    INDICES,
    INDICES_OUT,
    INT,
    VECTOR,
    VECTOR_OUT,
    Intrinsic,
    compiled,
    shared,
)
from .lanes import LANES, ROW, address, load_row, root, spread_row, store_row, where
from .operators import product_of_rows

# An instruction is its operation, a register, and `FIELDS - 2` more numbers. The first operations
# act on one to three operands. An operand is a register, or else -1 - k for the k-th constant.
ADD, SUBTRACT, MULTIPLY, DIVIDE, CHAIN, MAXIMUM, MINIMUM, LESS, AT_MOST, EQUAL = range(10)
ABSOLUTE, SQRT, WHERE = range(10, 13)
CALL = 13  # two operands; the addresses of one of NumPy's loops and of its data; its arguments
LOAD = 14  # a place; the first row there; the step between rows
STORE = 15  # as LOAD
DATA = 16  # where a value for each row starts among the constants
PRODUCT = 17  # a base; a place and its first row; the first and last run; whether it is centred
FIELDS = 8
TIME, STATE, DIRECTION, BUFFERS, RESULT = range(5)  # the places
_BLOCK = 736  # values. Shorter loops end too often, and many such registers outgrow the first cache


class Program(NamedTuple):
    code: Annotated[Indices, INT[:, ::1]]
    passes: Annotated[Indices, INT[:, ::1]]  # the first instruction, the end, and the rows of each
    constants: Annotated[Array, VECTOR_OUT]  # each number `ROW` times, and then the data
    # The runs of all sparse matrices, as in `operators.Runs`:
    bounds: Annotated[Indices, INDICES_OUT]
    starts: Annotated[Indices, INDICES_OUT]
    columns: Annotated[Indices, INDICES_OUT]
    weights: Annotated[Array, VECTOR_OUT]
    registers: Annotated[int, INT]
    longest: Annotated[int, INT]  # the most rows of a pass
    buffered: Annotated[int, INT]  # the rows of all buffers


@shared
def register_size(program: Program, width: int) -> int:
    """It never falls as the batch widens, so a room serves all narrower batches too."""
    values = min(max(_BLOCK, width), program.longest * width)
    return (values + ROW - 1) // ROW * ROW


@shared
def first_buffer(program: Program, width: int) -> int:
    """Before the buffers come a gap that aligns the registers, and those with two to spare."""
    return ROW + (program.registers + 2) * register_size(program, width)


@shared
def room_for(program: Program, width: int) -> Array:
    return np.zeros(first_buffer(program, width) + program.buffered * width)


@Intrinsic
def _call_loop(context: Any, loop: Any, data: Any, count: Any, arrays: Any, strides: Any) -> Any:
    """Call an inner loop of a ufunc, given a tuple of three addresses and one of their strides."""
    from llvmlite import ir
    from numba import types
    from numba.core.cgutils import alloca_once_value, voidptr_t

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [voidptr_t] * 4)
        tables = [values[3], values[2], values[4]]
        arguments = [builder.bitcast(alloca_once_value(builder, x), voidptr_t) for x in tables]
        arguments.append(builder.inttoptr(values[1], voidptr_t))
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.void(types.intp, types.intp, types.intp, arrays, strides), emit


@shared
def _operand(number: int, registers: Any, size: int, constants: Any) -> tuple[Any, int]:
    """Return an operand's address, and 1 if that moves on with the values or 0 if it stays."""
    if number >= 0:
        return address(registers, number * size), 1
    return address(constants, ROW * (-1 - number)), 0


@shared
def _elementwise(op: int, out: Any, a: Any, i: int, b: Any, k: int, count: int) -> None:
    """Registers have room for whole vectors. The commonest operations have loops of their own."""
    if op == ADD:
        for j in range(0, count, ROW):
            store_row(out, j, ROW, load_row(a, i * j, ROW) + load_row(b, k * j, ROW))
    elif op == SUBTRACT:
        for j in range(0, count, ROW):
            store_row(out, j, ROW, load_row(a, i * j, ROW) - load_row(b, k * j, ROW))
    elif op == MULTIPLY:
        for j in range(0, count, ROW):
            store_row(out, j, ROW, load_row(a, i * j, ROW) * load_row(b, k * j, ROW))
    else:
        for j in range(0, count, ROW):
            store_row(out, j, ROW, _rarer(op, load_row(a, i * j, ROW), load_row(b, k * j, ROW)))


@shared
def _rarer(op: int, x: Any, y: Any) -> Any:
    if op == CHAIN:  # a derivative times a change, where no change has no effect even on infinity
        return where(y, x * y, 0.0)
    if op == DIVIDE:
        return x / y
    if op == ABSOLUTE:
        return abs(x)
    if op == SQRT:
        return root(x)
    if op == MAXIMUM:  # a NaN on either side wins, as in NumPy
        return where(x == x, where(x >= y, x, y), x)
    if op == MINIMUM:
        return where(x == x, where(x <= y, x, y), x)
    return x < y if op == LESS else x <= y if op == AT_MOST else x == y


@shared
def _move(source: Any, step: int, target: Any, stride: int, rows: int, width: int) -> None:
    """Copy rows of up to `ROW` values. The step and the stride count values."""
    for i in range(rows):
        store_row(target, i * stride, width, load_row(source, i * step, width))


@shared
def _copy(source: Any, step: int, target: Any, stride: int, rows: int, width: int) -> None:
    """Copy rows that lie `step` rows apart to rows that lie `stride` apart.

    A loop is several times faster if the compiler knows its width, so the usual ones are named.
    """
    if step == stride == 1:
        whole, rest = divmod(rows * width, ROW)
        _move(source, ROW, target, ROW, whole, ROW)
        _move(address(source, whole * ROW), 0, address(target, whole * ROW), 0, min(rest, 1), rest)
        return
    for j in range(0, width, ROW):
        one, other, left = address(source, j), address(target, j), width - j
        if left == LANES:
            _move(one, step * width, other, stride * width, rows, LANES)
        elif left == 6:
            _move(one, step * width, other, stride * width, rows, 6)
        elif left == 1:
            _move(one, step * width, other, stride * width, rows, 1)
        else:
            _move(one, step * width, other, stride * width, rows, left)


@shared
def _residual(f: Any, steps: Any, d: Any, out: Any, count: int) -> None:
    """Set out = d - steps f."""
    whole = count - count % ROW
    for j in range(0, whole, ROW):
        store_row(out, j, ROW, load_row(d, j, ROW) - load_row(steps, j, ROW) * load_row(f, j, ROW))
    for j in range(whole, count):
        out[j] = d[j] - steps[j] * f[j]


@compiled(Program, INT, INT, VECTOR, BATCH, BATCH, VECTOR, VECTOR_OUT, BATCH_OUT, allocates=False)
def run(
    program: Program, first: int, last: int, t: Array, u: Array, v: Array, h: Array, room: Array,
    out: Array,
) -> None:  # fmt: skip
    """Make some passes for f(t, u), or for its derivative in the direction v.

    If there are step sizes h, the result is v - h f.
    """
    code, width = program.code, len(t)
    size = register_size(program, width)
    block = max(_BLOCK // width, 1) if program.longest * width > _BLOCK else program.longest
    registers = address(room, -(np.intp(room.ctypes.data) // 8) % ROW)
    constants = address(program.constants, 0)
    buffers = address(room, first_buffer(program, width))
    places = address(t, 0), address(u, 0), address(v, 0), buffers, address(out, 0)
    steps = address(registers, program.registers * size)
    spare = address(steps, size)
    if len(h):
        _copy(address(h, 0), 0, steps, 1, min(block, program.longest), width)
    for p in range(first, last):
        for row in range(0, program.passes[p, 2], block):
            rows = min(block, program.passes[p, 2] - row)
            count = rows * width
            for n in range(program.passes[p, 0], program.passes[p, 1]):
                op, x, y, z = code[n, 0], code[n, 2], code[n, 3], code[n, 4]
                own = address(registers, code[n, 1] * size)
                if op <= CALL:
                    a, i = _operand(x, registers, size, constants)
                    b, k = _operand(y, registers, size, constants)
                    if op < WHERE:
                        _elementwise(op, own, a, i, b, k, count)
                    elif op == WHERE:
                        c, m = _operand(z, registers, size, constants)
                        for j in range(0, count, ROW):
                            test, one = load_row(a, i * j, ROW), load_row(b, k * j, ROW)
                            store_row(own, j, ROW, where(test, one, load_row(c, m * j, ROW)))
                    elif code[n, 6] == 1:
                        _call_loop(z, code[n, 5], count, (a, own, own), (8 * i, 8, 8))
                    else:
                        _call_loop(z, code[n, 5], count, (a, b, own), (8 * i, 8 * k, 8))
                elif op == LOAD:
                    _copy(address(places[x], (y + row * z) * width), z, own, 1, rows, width)
                elif op == STORE:
                    there = (y + row * z) * width
                    target = address(places[x], there)
                    if x != RESULT or not len(h):
                        _copy(own, 1, target, z, rows, width)
                    elif z == 1:
                        _residual(own, steps, address(v, there), target, count)
                    else:
                        _copy(address(v, there), z, spare, 1, rows, width)
                        _residual(own, steps, spare, spare, count)
                        _copy(spare, 1, target, z, rows, width)
                elif op == DATA:
                    for i in range(rows):
                        value = spread_row(constants[x + row + i])
                        for j in range(0, width, ROW):
                            store_row(own, i * width + j, width - j, value)
                else:
                    if x != code[n, 1]:
                        base, i = _operand(x, registers, size, constants)
                        for j in range(0, count, ROW):
                            store_row(own, j, ROW, load_row(base, i * j, ROW))
                    bounds = program.bounds[code[n, 5] : code[n, 6]]
                    product_of_rows(
                        bounds, program.starts[code[n, 5] :], program.columns, program.weights,
                        code[n, 7] == 1, address(places[y], z * width), width, row, row + rows, own,
                    )  # fmt: skip


@compiled(Program, VECTOR, VECTOR, INDICES, INT, INDICES, INDICES, BATCH_OUT)
def jacobian(
    program: Program, t: Array, u: Array, colours: Array, count: int, starts: Array,
    columns: Array, entries: Array,
) -> None:  # fmt: skip
    """Find the entries of J at one state, from its products with each of `count` colours.

    `program` gives those products. `starts` and `columns` are J's pattern.
    """
    n = len(u)
    width = min(count, ROW)
    room, times, nothing = room_for(program, width), np.full(width, t[0]), np.zeros(0)
    states, seeds, out = np.empty((n, width)), np.empty((n, width)), np.empty((n, width))
    products = np.empty((count, n, 1))
    numbers = load_row(np.arange(0.0, ROW), 0, ROW)
    for first in range(0, count, width):
        for i in range(n):
            store_row(states, i * width, width, spread_row(u[i]))
            store_row(seeds, i * width, width, numbers == colours[i] - first)
        run(program, 0, len(program.passes), times, states, seeds, nothing, room, out)
        for k in range(min(width, count - first)):
            for i in range(n):
                products[first + k, i, 0] = out[i, k]
    from_colours(starts, columns, colours, products, entries)
