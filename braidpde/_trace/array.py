"""What a traced function gets in place of NumPy's arrays."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .._base.types import Indices
from .._kernels.operators import Runs
from .._kernels.tape import DATA
from .graph import CONSTANT, Node, Operator
from .ufuncs import FLOAT, INTEGER, TRUTH, Value, applied, chosen

if TYPE_CHECKING:
    from .tracer import Tracer

Shape = tuple[int, ...]
MIXES = "reduces over the last axis, which is the batch, or picks from it"
FUNCTIONS: dict[Any, Callable[..., Any]] = {}  # which `functions` fills
ALIASED = "writes into an array that it also has under another type"
_MOST_OBJECTS = 200  # entries that `np.asarray` gives one by one
_METHODS = "sum", "mean", "prod", "max", "min", "clip", "dot", "ravel", "squeeze", "transpose"


class _Memory:
    """What an array shares with its views: one value, or a table, or both while they agree."""

    __slots__ = "has_alias", "is_scalar", "table", "value", "writes"

    def __init__(self, value: Value | None, table: Indices | None) -> None:
        self.value = value
        self.table = table
        self.writes = 0
        self.has_alias = False  # whether NumPy would share it with an array that has other memory
        self.is_scalar = True  # if it has no axis: whether it is a number, and no array


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Traced, *other: Any) -> Any:
        return _ufunc_of(self.tracer, ufunc, (*other, self) if reflected else (self, *other))

    return method


def _operators(ufunc: np.ufunc) -> tuple[Callable[..., Any], ...]:
    """Return the method for x + y, that for y + x, and that for x += y."""

    def in_place(self: Traced, other: Any) -> Any:
        result = _ufunc_of(self.tracer, ufunc, (self, other))
        if self.tracer.is_over or (not self.ndim and self._view is None and self._memory.is_scalar):
            return result  # a number is replaced, and not changed
        self[...] = result
        return self

    return _operator(ufunc), _operator(ufunc, reflected=True), in_place


class Traced:
    """An array whose entries are rows of values. Its own `extent` leaves out the batch's axis.

    One that the function keeps beyond its call acts as the numbers that it would have held.
    """

    __slots__ = "_memory", "_seen", "_view", "extent", "tracer"
    __array_priority__ = 1e3  # SciPy's matrices then leave a product to us
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, tracer: Tracer, extent: Shape, value: Value | None) -> None:
        self.tracer = tracer
        self.extent = extent
        self._memory = _Memory(value, None)
        self._view: Indices | None = None  # into the memory's table, unless it is all of that
        self._seen: tuple[int, Value] | None = None  # a view's value, after so many writes
        tracer.alive += 1

    def __del__(self) -> None:
        self.tracer.alive -= 1

    @classmethod
    def of_table(cls, tracer: Tracer, table: Indices) -> Traced:
        """Return a new array, which takes the table for its own."""
        array = cls(tracer, table.shape, None)
        array._memory.table = np.require(table, requirements=["C", "W"]).reshape(-1)
        return array

    def value(self) -> Value:
        """Return the entries as the rows of one value, or as one row if they are all alike."""
        memory = self._memory
        if self._view is not None:
            if self._seen is None or self._seen[0] != memory.writes:
                self._seen = memory.writes, self.tracer.tables.value_of(self._view.ravel())
            return self._seen[1]
        if memory.value is None:
            assert memory.table is not None
            memory.value = self.tracer.tables.value_of(memory.table)
        return memory.value

    def table(self) -> Indices:
        memory = self._memory
        if memory.table is None:
            assert memory.value is not None
            memory.table = self.tracer.tables.table_of(memory.value, self.size)
        return memory.table.reshape(self.extent) if self._view is None else self._view

    def viewed(self, table: Indices) -> Traced:
        """Return the array of a table that has been made from this one's, as a view or a copy."""
        if not np.may_share_memory(table, self.table()):
            return Traced.of_table(self.tracer, table)
        view = Traced(self.tracer, table.shape, None)
        view._memory = self._memory
        view._view = table
        return view

    def times(self, operator: Operator, base: Traced | None = None) -> Traced:
        """Multiply a sparse matrix into the flat array. Its empty rows give those of `base`."""
        graph, value = self.tracer.graph, self.value()
        under = None if base is None else base.value()

        def part(node: Node | None, below: Node | None) -> Node:
            source = node or graph.constant(0)
            return graph.product(operator, graph.spread(source, self.size), below)

        re = part(value.re, under and under.re)
        im = part(value.im, under and under.im) if value.im or (under and under.im) else None
        return Traced(self.tracer, (re.rows,), Value(re, im))

    def as_kind_of(self, other: Value) -> Traced:
        """Return the entries as values of another's kind, and complex only if that is."""
        own, zero = self.sample, self.tracer.graph.constant(0)
        if own.kind == other.kind and bool(own.im) == bool(other.im):
            return self

        def converted(z: list[Value]) -> Value:
            return Value(z[0].re, other.im and (z[0].im or zero), other.kind)

        return elementwise(self.tracer, converted, [self])

    def with_alias(self, other: Traced) -> Traced:
        """Return an array that would be a view of this one. Neither may be written into."""
        self._memory.has_alias = other._memory.has_alias = True
        return other

    def as_array(self) -> Traced:
        """Return itself, as one that `+=` changes even if it has no axis."""
        self._memory.is_scalar = False
        return self

    def own_axis(self, axis: int, more: int = 0) -> int:
        """Check an axis, among ours and some more, and count it from the front."""
        axis = np.arange(self.ndim + more)[axis].item()
        if axis >= len(self.extent) + more:
            self.tracer.refuse(MIXES)
        return axis

    # What NumPy's arrays have:

    @property
    def shape(self) -> Shape:
        return self.extent + self.tracer.batch

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.extent)

    @property
    def sample(self) -> Value:
        """A value of the entries' kind. All are of one, and all or none are complex."""
        if self.is_mixed and self.size:
            return self.tracer.tables.owner(int(self.table().flat[0]))
        return self.value()

    @property
    def dtype(self) -> np.dtype[Any]:
        sample = self.sample
        return np.dtype(complex if sample.im else {TRUTH: bool, FLOAT: float}.get(sample.kind, int))

    @property
    def is_mixed(self) -> bool:
        """Whether its entries may be rows of several values."""
        return self._view is not None or self._memory.value is None

    @property
    def real(self) -> Traced:
        if not self.sample.im:
            return self
        return self.with_alias(elementwise(self.tracer, lambda z: Value(z[0].re), [self]))

    @property
    def imag(self) -> Traced:
        zero = self.tracer.graph.constant(0)
        return self.with_alias(elementwise(self.tracer, lambda z: Value(z[0].im or zero), [self]))

    @property
    def T(self) -> Traced:
        return np.transpose(self)  # type: ignore

    def conj(self) -> Traced:
        return _ufunc_of(self.tracer, np.conjugate, (self,)) if self.sample.im else self

    conjugate = conj

    def copy(self, order: str = "C") -> Traced:
        if self.is_mixed:
            other = Traced.of_table(self.tracer, self.table().copy())
        else:
            other = Traced(self.tracer, self.extent, self.value())
        other._memory.is_scalar = self._memory.is_scalar
        return other

    def flatten(self) -> Traced:
        return self.copy().reshape(-1)

    def astype(self, dtype: Any, copy: bool = True) -> Traced:
        wanted, zero = np.dtype(dtype), self.tracer.graph.constant(0)
        if wanted == self.dtype and wanted.kind != "i":
            return self.copy() if copy else self
        if wanted not in (float, complex) and not (wanted == np.int64 and self.dtype == bool):
            self.tracer.refuse(f"converts an array to {wanted}")
        kind = INTEGER if wanted.kind == "i" else FLOAT
        return self.as_kind_of(Value(zero, zero if wanted.kind == "c" else None, kind))

    def reshape(self, *shape: Any) -> Traced:
        extent = np.empty(self.shape, "V0").reshape(*shape).shape
        if self.tracer.batch:
            if extent[-1:] != (1,):
                self.tracer.refuse(MIXES)
            extent = extent[:-1]
        if self._view is not None:
            view = self.viewed(self._view.reshape(extent))
            view._seen = self._seen if view._memory is self._memory else None
            return view
        view = Traced(self.tracer, extent, None)
        view._memory = self._memory
        return view

    def __len__(self) -> int:
        if not self.ndim:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        tracer = self.tracer
        if tracer.is_over:
            return tracer.numbers_of(self)[index]
        if id(index) in tracer.walls:
            return self.times(Operator(Runs.of(np.arange(len(index) + 1), index, 1.0 + 0 * index)))
        if type(index) is int and len(self.extent) == 1 and not tracer.batch:
            return Traced(tracer, (), tracer.tables.entry(int(self.table()[index])))
        part = self.table()[self._index(index)]
        is_view = part.ndim or tracer.batch or any(x is ... for x in np.index_exp[index])
        return self.viewed(part) if is_view else Traced.of_table(tracer, part.copy())

    def __setitem__(self, index: Any, new: Any) -> None:
        tracer = self.tracer
        new, own = tracer.lift(new), self.sample
        if self._memory.has_alias:
            tracer.refuse(ALIASED)
        if new.sample.kind > own.kind or (new.sample.im and not own.im):
            tracer.refuse(f"writes {new.dtype} into an array of {self.dtype}")
        new = new.as_kind_of(own)
        if id(index) in tracer.walls:
            starts = np.append(0, np.cumsum(np.bincount(index, minlength=self.size)))
            rows = np.arange(len(index))
            onto = Operator(Runs.of(starts, rows, np.ones(len(rows))))
            index, new = ..., new.spread_to(index.shape).times(onto, self).reshape(self.shape)
        elif type(index) is Traced and index.extent == self.extent and not new.extent:
            index, new = ..., elementwise(tracer, lambda x: chosen(*x), [index, new, self])
        self._memory.writes += 1
        if index is ... and self._view is None and new.extent == self.extent and not new.is_mixed:
            self._memory.value = value = new.value()
            if self._memory.table is not None:
                self._memory.table[:] = tracer.tables.table_of(value, self.size)
            return
        table = self.table()
        table[self._index(index)] = new.table()
        self._memory.value = None

    def spread_to(self, extent: Shape) -> Traced:
        """As `np.broadcast_to`, without the batch's axis."""
        if extent == self.extent:
            return self
        if not self.is_mixed:
            value = self.value()
            if value.rows <= 1 and np.broadcast_shapes(self.extent, extent) == extent:
                return Traced(self.tracer, extent, value)
            if all(node is None or node.op in (DATA, CONSTANT) for node in value[:2]):
                spread = value.mapped(lambda node: self._spread_data(node, extent))
                return Traced(self.tracer, extent, spread)
        return Traced.of_table(self.tracer, np.broadcast_to(self.table(), extent))

    def _spread_data(self, node: Node, extent: Shape) -> Node:
        if node.op == CONSTANT:
            return node
        return node.graph.data(np.broadcast_to(node.detail.reshape(self.extent), extent).ravel())

    def _index(self, index: Any) -> tuple[Any, ...]:
        """Return an index for the table, which gives an array even for a single entry."""
        parts = list(index) if isinstance(index, tuple) else [index]
        if any(type(part) is Traced for part in parts):
            self.tracer.refuse("picks entries by their values")
        if not any(part is ... for part in parts):
            parts.append(...)
        if not self.tracer.batch:
            return tuple(parts)
        used = sum(_axes_taken(part) for part in parts)
        if parts[-1] is ... and used == self.ndim:
            parts.pop()
        elif parts[-1] is ...:
            return tuple(parts)
        last = parts.pop()
        if isinstance(last, np.ndarray) and last.dtype == bool and last.ndim > 1:
            parts.append(last[..., 0])
        elif not (isinstance(last, slice) and last == slice(None)):
            self.tracer.refuse(MIXES)
        return (*parts, *[...] * (not any(part is ... for part in parts)))

    # What needs numbers:

    def __bool__(self) -> bool:
        return bool(self.tracer.numbers_of(self))

    def __float__(self) -> float:
        return float(self.item())

    def __int__(self) -> int:
        return int(self.item())

    def __complex__(self) -> complex:
        return complex(self.item())

    def item(self) -> Any:
        return self.tracer.numbers_of(self).item()

    def __format__(self, form: str) -> str:
        return format(self.tracer.numbers_of(self), form)

    def __repr__(self) -> str:
        return f"{self}"

    def __reduce__(self) -> Any:
        return self.tracer.numbers_of(self).__reduce__()

    # NumPy's protocols:

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        """Pass through `np.array` and `np.asarray` as objects: one for each entry, or for all."""
        tracer = self.tracer
        if tracer.is_over or np.dtype(dtype or object) != object or self.sample.kind == TRUTH:
            return np.asarray(tracer.numbers_of(self), dtype)
        # SciPy's matrices leave a product to us if they get a single object.
        is_scipys = sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse")
        is_small = not (tracer.batch or is_scipys) and self.size <= _MOST_OBJECTS
        objects = np.empty(self.size if is_small else 1, object)
        if is_small and self.extent:
            for k, number in enumerate(self.table().ravel().tolist()):
                objects[k] = Traced(tracer, (), tracer.tables.entry(number))
        else:
            objects[0] = self.copy() if copy else self
        if self.ndim and not (is_scipys or copy):
            self._memory.has_alias = True
            tracer.lent.append((objects, objects.tolist()))
        return objects.reshape(self.extent if is_small else ())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        tracer = self.tracer
        if tracer.is_over:
            return getattr(ufunc, method)(*_as_numbers(inputs), **keywords)
        (out,) = keywords.pop("out", [None])
        if method != "__call__" or keywords:
            self._refuse(f"{ufunc.__name__}.{method}" if method != "__call__" else ufunc.__name__)
        result = _ufunc_of(tracer, ufunc, inputs)
        if out is None:
            return result
        if type(out) is not Traced and out.dtype != object:
            tracer.refuse("writes into an array of floats: make that with np.zeros_like(u)")
        out[...] = result if type(out) is Traced else [*result]
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if self.tracer.is_over:
            return function(*_as_numbers(arguments), **keywords)
        if function not in FUNCTIONS:
            self._refuse(function.__name__)
        return FUNCTIONS[function](self.tracer, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if self.tracer.is_over:
            return getattr(self.tracer.numbers_of(self), name)
        # A ufunc looks for a method of its own name on the entries of an array of objects.
        if name in _METHODS or isinstance(getattr(np, name, None), np.ufunc):
            return lambda *arguments, **keywords: getattr(np, name)(self, *arguments, **keywords)
        self.tracer.refuse(f"uses .{name}, which cannot be traced")

    def _refuse(self, name: str) -> NoReturn:
        self.tracer.refuse(f"calls {name} in a way that cannot be traced")

    __add__, __radd__, __iadd__ = _operators(np.add)
    __sub__, __rsub__, __isub__ = _operators(np.subtract)
    __mul__, __rmul__, __imul__ = _operators(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _operators(np.divide)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operators(np.floor_divide)
    __mod__, __rmod__, __imod__ = _operators(np.remainder)
    __pow__, __rpow__, __ipow__ = _operators(np.power)
    __and__, __rand__, __iand__ = _operators(np.bitwise_and)
    __or__, __ror__, __ior__ = _operators(np.bitwise_or)
    __xor__, __rxor__, __ixor__ = _operators(np.bitwise_xor)
    __matmul__, __rmatmul__, _ = _operators(np.matmul)
    __neg__, __pos__ = _operator(np.negative), _operator(np.positive)
    __abs__, __invert__ = _operator(np.absolute), _operator(np.invert)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)  # type: ignore[assignment]


def elementwise(tracer: Tracer, function: Callable[[list[Value]], Value], inputs: Any) -> Traced:
    """Apply a function to arrays that broadcast. On a grid, it takes one field at a time."""
    arrays = [tracer.lift(each) for each in inputs]
    extent = arrays[0].extent
    for array in arrays:
        if array.extent and array.extent != extent:
            extent = np.broadcast_shapes(extent, array.extent) if extent else array.extent
    if tracer.points is not None and len(extent) > len(tracer.points):
        arrays = [x.reshape((1,) * (len(extent) - len(x.extent)) + x.shape) for x in arrays]
        fields = ([x[min(k, len(x) - 1)] for x in arrays] for k in range(extent[0]))
        return tracer.stacked([elementwise(tracer, function, each) for each in fields])
    values = [(x.spread_to(extent) if x.extent else x).value() for x in arrays]
    return Traced(tracer, extent, function(values))


def alike(arrays: Sequence[Traced]) -> Sequence[Traced]:
    """Return some arrays as values of one kind, which can hold them all."""
    widest = max((array.sample for array in arrays), key=lambda x: (bool(x.im), x.kind))
    return [array.as_kind_of(widest) for array in arrays]


def _ufunc_of(tracer: Tracer, ufunc: np.ufunc, inputs: tuple[Any, ...]) -> Any:
    if tracer.is_over:
        return ufunc(*_as_numbers(inputs))
    if ufunc is np.matmul:
        return FUNCTIONS[np.dot](tracer, *inputs)

    def function(values: list[Value]) -> Value:
        found = applied(ufunc, values)
        return found or tracer.refuse(f"calls {ufunc.__name__} in a way that cannot be traced")

    return elementwise(tracer, function, inputs)


def _axes_taken(part: Any) -> int:
    if part is None or part is ...:
        return 0
    return np.ndim(part) if np.asarray(part).dtype == bool else 1


def _as_numbers(thing: Any) -> Any:
    if type(thing) in (list, tuple):
        return type(thing)(map(_as_numbers, thing))
    return thing.tracer.numbers_of(thing) if type(thing) is Traced else thing
