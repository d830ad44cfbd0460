"""NumPy's other functions on traced arrays. Each takes the tracer, and then NumPy's arguments."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._kernels.operators import Runs
from .array import FUNCTIONS, MIXES, Traced, alike, elementwise
from .graph import Operator
from .tables import MOVES_POINTS
from .ufuncs import FLOAT, chosen

if TYPE_CHECKING:
    from .tracer import Tracer

_LONGEST_FOLD = 16  # entries of an axis that are joined one by one
_LARGEST_DENSE = 4096  # entries of a matrix: BLAS is faster on a larger one
_TOO_DENSE = "multiplies by a large dense matrix, which NumPy does faster"


def _traces(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(stand_in: Callable[..., Any]) -> Callable[..., Any]:
        FUNCTIONS.update(dict.fromkeys(functions, stand_in))
        return stand_in

    return register


for _name in "shape", "ndim", "size", "real", "imag":
    _traces(getattr(np, _name))(lambda tracer, a, name=_name: getattr(tracer.lift(a), name))
_traces(np.iscomplexobj)(lambda tracer, a: a.dtype == complex)
_traces(np.isrealobj)(lambda tracer, a: a.dtype != complex)
_traces(np.copy)(lambda tracer, a: a.copy().as_array())
_traces(np.ravel)(lambda tracer, a: a.reshape(-1))
_traces(np.reshape)(lambda tracer, a, shape: a.reshape(shape))
_traces(np.atleast_1d)(lambda tracer, a: a if a.ndim else a.reshape(1))
_traces(np.angle)(lambda tracer, z: np.arctan2(z.imag, z.real))
_traces(np.empty_like)(lambda tracer, a, dtype=None: _full_like(tracer, a, np.nan, dtype))
_traces(np.zeros_like)(lambda tracer, a, dtype=None: _full_like(tracer, a, 0.0, dtype))
_traces(np.ones_like)(lambda tracer, a, dtype=None: _full_like(tracer, a, 1.0, dtype))


@_traces(np.full_like)
def _full_like(tracer: Tracer, a: Traced, value: Any, dtype: Any = None) -> Traced:
    return tracer.lift(value).astype(dtype or a.dtype).spread_to(a.extent).copy().as_array()


@_traces(np.broadcast_to)
def _broadcast_to(tracer: Tracer, a: Traced, shape: Any) -> Traced:
    return a.with_alias(a.spread_to(tracer.lift(np.broadcast_to(0.0, shape)).extent))


@_traces(np.where)
def _where(tracer: Tracer, test: Any, *choices: Any) -> Traced:
    if not choices:
        tracer.refuse("picks entries by their values")
    return elementwise(tracer, lambda values: chosen(*values), [test, *choices]).as_array()


@_traces(np.select)
def _select(tracer: Tracer, tests: Any, choices: Any, default: Any = 0) -> Any:
    for test, choice in [*zip(tests, choices, strict=True)][::-1]:
        default = _where(tracer, test, choice, default)
    return default


@_traces(np.clip)
def _clip(tracer: Tracer, a: Any, min: Any = None, max: Any = None, **names: Any) -> Any:
    low, high = names.pop("a_min", min), names.pop("a_max", max)
    a = a if low is None else np.maximum(a, low, **names)
    return a if high is None else np.minimum(a, high, **names)


@_traces(np.polyval)
def _polyval(tracer: Tracer, coefficients: Any, x: Any) -> Any:
    return reduce(lambda total, c: total * x + c, coefficients, np.zeros_like(tracer.lift(x)))


@_traces(np.stack)
def _stack(tracer: Tracer, arrays: Any, axis: int = 0) -> Traced:
    arrays = [tracer.lift(each) for each in arrays]
    return tracer.stacked(arrays, arrays[0].own_axis(axis, more=1))


@_traces(np.concatenate)
def _concatenate(tracer: Tracer, arrays: Any, axis: int = 0) -> Traced:
    arrays = alike([tracer.lift(each) for each in arrays])
    tables = [array.table() for array in arrays]
    return Traced.of_table(tracer, np.concatenate(tables, arrays[0].own_axis(axis)))


@_traces(np.hstack)
def _hstack(tracer: Tracer, arrays: Any) -> Traced:
    arrays = [np.atleast_1d(tracer.lift(each)) for each in arrays]
    return _concatenate(tracer, arrays, min(arrays[0].ndim - 1, 1))


@_traces(np.vstack)
def _vstack(tracer: Tracer, arrays: Any) -> Traced:
    arrays = [tracer.lift(each) for each in arrays]
    return _concatenate(tracer, [a if a.ndim > 1 else a.reshape(1, -1) for a in arrays])


@_traces(np.append)
def _append(tracer: Tracer, a: Any, more: Any, axis: int | None = None) -> Traced:
    arrays = [tracer.lift(each) for each in (a, more)]
    return _concatenate(tracer, [x.reshape(-1) if axis is None else x for x in arrays], axis or 0)


@_traces(np.split)
def _split(tracer: Tracer, a: Traced, parts: Any, axis: int = 0) -> list[Traced]:
    return [a.viewed(part) for part in np.split(a.table(), parts, a.own_axis(axis))]


@_traces(np.roll)
def _roll(tracer: Tracer, a: Traced, shift: int, axis: int | None = None) -> Traced:
    if axis is None and tracer.batch:
        tracer.refuse(MIXES)
    return a.viewed(np.roll(a.table(), shift, axis if axis is None else a.own_axis(axis)))


@_traces(np.flip)
def _flip(tracer: Tracer, a: Traced, axis: int | None = None) -> Traced:
    axes = range(a.ndim) if axis is None else [axis]
    return a.viewed(np.flip(a.table(), [a.own_axis(each) for each in axes]))


@_traces(np.transpose)
def _transpose(tracer: Tracer, a: Traced) -> Traced:
    if tracer.batch and a.extent:
        tracer.refuse("moves the last axis, which is the batch")
    return a.viewed(a.table().T)


@_traces(np.pad)
def _pad(tracer: Tracer, a: Traced, width: Any, mode: str = "constant", **values: Any) -> Traced:
    fill = tracer.lift(values.pop("constant_values", 0.0))
    fill = fill.as_kind_of(a.sample)
    if tracer.batch or fill.ndim or values or a.sample.kind != FLOAT:
        tracer.refuse("calls pad in a way that cannot be traced")
    if mode not in ("constant", "edge", "reflect", "wrap"):
        tracer.refuse("calls pad in a way that cannot be traced")
    named = {"constant_values": fill.table()} if mode == "constant" else {}
    return Traced.of_table(tracer, np.pad(a.table(), width, mode, **named))  # type: ignore


@_traces(np.diff)
def _diff(tracer: Tracer, a: Traced, n: int = 1, axis: int = -1) -> Traced:
    before = (slice(None),) * a.own_axis(axis)
    for _ in range(n):
        later, earlier = a[(*before, slice(1, None))], a[(*before, slice(-1))]
        a = later != earlier if a.dtype == bool else later - earlier
    return a


def _folding(ufunc: np.ufunc) -> Callable[..., Traced]:
    def fold(tracer: Tracer, a: Any, axis: int | None = None, keepdims: bool = False) -> Traced:
        a = tracer.lift(a)
        a = a.astype(int) if a.dtype == bool and ufunc in (np.add, np.multiply) else a
        if axis is None and not keepdims:
            a, axis = a.reshape(-1), 0
        own = a.own_axis(axis)
        table = np.moveaxis(a.table(), own, 0)
        if len(table) <= _LONGEST_FOLD:
            total = reduce(ufunc, [a.viewed(table[k, ...]) for k in range(len(table))]).copy()
        elif ufunc is np.add:
            total = _dot(tracer, np.ones(len(table)), a.viewed(table)).as_kind_of(a.sample)
        else:
            tracer.refuse(f"takes the {ufunc.__name__} of many entries")
        return total.viewed(np.expand_dims(total.table(), own)) if keepdims else total

    return fold


_sum = _traces(np.sum)(_folding(np.add))
_traces(np.prod)(_folding(np.multiply))
_traces(np.max, np.amax)(_folding(np.maximum))
_traces(np.min, np.amin)(_folding(np.minimum))


@_traces(np.mean)
def _mean(tracer: Tracer, a: Traced, axis: int | None = None, keepdims: bool = False) -> Traced:
    total = _sum(tracer, a, axis, keepdims)
    return total / (a.size // total.size)


@_traces(np.linalg.norm)
def _norm(tracer: Tracer, a: Any, *, axis: int | None = None, keepdims: bool = False) -> Any:
    return np.sqrt(_sum(tracer, abs(tracer.lift(a)) ** 2, axis, keepdims))


@_traces(np.cross)
def _cross(tracer: Tracer, a: Any, b: Any) -> Traced:
    a, b = tracer.lift(a), tracer.lift(b)
    if a.shape != (3,) or b.shape != (3,):
        tracer.refuse("calls cross on other than two vectors")
    return tracer.stacked([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


@_traces(np.dot)
def _dot(tracer: Tracer, a: Any, b: Any) -> Traced:
    """A constant matrix becomes one node. Any other product is a sum of products."""
    is_constant = sparse.issparse(a) or (type(a) is np.ndarray and a.dtype != object)
    b = tracer.lift(b)
    if b.sample.kind != FLOAT and (a if is_constant else tracer.lift(a)).dtype.kind not in "fc":
        tracer.refuse("multiplies matrices that have no floats")
    if is_constant and a.ndim <= 2 and b.ndim <= 2 and b.extent and tracer.points is None:
        return _matrix_times(tracer, a, b)
    if tracer.batch:
        if not (type(a) is np.ndarray and a.ndim == b.ndim == 2):
            tracer.refuse(MOVES_POINTS if tracer.points else MIXES)
        return _sum(tracer, a[..., None] * b, 1) if len(b) > 1 else a * b[0]
    a = tracer.lift(a)
    if not (1 <= a.ndim <= 2 and 1 <= b.ndim <= 2):
        tracer.refuse("calls dot on other than vectors and matrices")
    if any(x.ndim == 2 and x.size > _LARGEST_DENSE for x in (a, b)):
        tracer.refuse(_TOO_DENSE)
    return _sum(tracer, a * b, -1) if b.ndim == 1 else _sum(tracer, a[..., None] * b, -2)


def _matrix_times(tracer: Tracer, a: Any, b: Traced) -> Traced:
    if a.shape[-1] != b.extent[0]:
        raise ValueError("the shapes of a product do not fit")
    if a.dtype.kind == "c":
        return _matrix_times(tracer, a.real, b) + 1j * _matrix_times(tracer, a.imag, b)
    if sparse.issparse(a):
        matrix = sparse.csr_matrix(a)
        csr = matrix.indptr, matrix.indices, matrix.data
    else:
        rows = np.atleast_2d(a)
        if len(rows) > 1 and np.count_nonzero(rows) > max(_LARGEST_DENSE, rows.size / 8):
            tracer.refuse(_TOO_DENSE)
        used = rows != 0
        csr = np.append(0, used.sum(axis=1).cumsum()), np.nonzero(used)[1], rows[used]
    operator = Operator(Runs.of(csr[0].astype(int), csr[1].astype(int), csr[2].astype(float)))
    if len(b.extent) == 1:
        product = b.times(operator)
    else:
        product = tracer.stacked([b[:, k].times(operator) for k in range(b.extent[1])], 1)
    return product if a.ndim == 2 else product[0]
