"""What a function that takes batches gets for an array that is a parameter.

A `Traced` array has the batch as its last axis, and a parameter has no such axis. It gains one
where it meets the time or the state, as a plain array does: its own last axis must have length 1.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from .._kernels.operators import Runs
from .array import Shape, Traced
from .graph import Operator

_MOST_WEIGHTS = 2**22  # of a dense matrix that multiplies a parameter
_ELEMENTWISE = np.where, np.clip
_REARRANGING = np.reshape, np.ravel, np.transpose, np.broadcast_to, np.repeat, np.tile, np.take


class Unbatched(NDArrayOperatorsMixin):
    """Its entries are those of a traced array, whose axis for the batch it hides."""

    __hash__ = None  # type: ignore[assignment]
    __array_priority__ = 1e3  # as that of a traced array
    dtype = np.dtype(float)

    def __init__(self, entries: Traced) -> None:
        self._entries = entries
        self._tracer = entries.tracer
        self.shape = entries.extent
        self.ndim = len(self.shape)
        self.size = entries.size

    def in_batch(self) -> Traced:
        """Return the array whose last axis is the batch."""
        if self.shape[-1] != 1:
            self._tracer.refuse("has an array that varies along the axis of the batch")
        return Traced(self._tracer, self.shape[:-1], self._entries.value())

    def reshape(self, *shape: Any) -> Any:
        return self._rearranged(lambda table: table.reshape(*shape))

    def __getitem__(self, index: Any) -> Any:
        return self._rearranged(lambda table: table[index])

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        self._tracer.refuse("needs the numbers of a parameter")

    def __bool__(self) -> bool:
        return bool(self.__array__())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method != "__call__" or keywords:
            self.__array__()
        return self._dot(*inputs) if ufunc is np.matmul else self._elementwise(ufunc, inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function in (np.shape, np.ndim, np.size, np.iscomplexobj):
            return function(np.broadcast_to(0.0, self.shape), *arguments[1:])
        if function in _REARRANGING and arguments[0] is self:
            return self._rearranged(lambda table: function(table, *arguments[1:], **keywords))
        if function in _ELEMENTWISE and not keywords:
            return self._elementwise(function, arguments)
        if function is np.interp and len(arguments) == 3 and arguments[2] is self:
            x, knots = map(np.asarray, arguments[:2])
            hats = (np.interp(x.ravel(), knots, unit, **keywords) for unit in np.eye(self.size))
            if keywords.keys() <= {"period"} and x.size * self.size <= _MOST_WEIGHTS:
                return self._times(np.column_stack([*hats]), x.shape)
        if function in (np.sum, np.mean) and len(arguments) == 1 and not keywords:
            return self._times(np.full((1, self.size), 1 / self.size ** (function is np.mean)), ())
        return self._dot(*arguments) if function is np.dot else self.__array__()

    def _of(self, flat: Traced, shape: Shape) -> Any:
        entries = Traced(self._tracer, shape, flat.value())
        return Unbatched(entries) if shape else entries

    def _rearranged(self, change: Callable[[Any], Any]) -> Any:
        table = np.array(change(self._entries.table()))
        return self._of(Traced.of_table(self._tracer, table), table.shape)

    def _elementwise(self, function: Any, inputs: Any) -> Any:
        """A single entry of a parameter is a traced array too, which reads no time or state."""
        tracer = self._tracer
        if any(type(x) is Traced and (x.extent or x.value().re.reads) for x in inputs):
            return function(*map(tracer.lift, inputs))
        shape = np.broadcast_shapes(*(np.shape(x) for x in inputs if type(x) is not Traced))

        def flat(x: Any) -> Any:
            if type(x) is Traced or not np.ndim(x):
                return x
            if type(x) is not Unbatched:
                return np.broadcast_to(x, shape).reshape(-1, 1)
            whole = x if x.shape == shape else np.broadcast_to(x, shape)
            return Traced(tracer, (whole.size,), whole._entries.value())  # type: ignore[union-attr]

        return self._of(function(*map(flat, inputs)), shape)

    def _dot(self, left: Any, right: Any) -> Any:
        matrix = left if right is self else right
        if self.ndim != 1 or type(matrix) is not np.ndarray:
            self.__array__()
        if (right is not self and matrix.ndim > 2) or matrix.size > _MOST_WEIGHTS:
            self.__array__()
        matrix = matrix if right is self else matrix.T
        return self._times(matrix.reshape(-1, self.size), matrix.shape[:-1])

    def _times(self, matrix: Any, shape: Shape) -> Any:
        if matrix.dtype.kind == "c":
            self.__array__()
        rows = sparse.csr_matrix(matrix, dtype=float)
        runs = Runs.of(rows.indptr.astype(int), rows.indices.astype(int), rows.data)
        return self._of(self._entries.times(Operator(runs)), shape)
