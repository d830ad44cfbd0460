"""One call of a user's function with arrays that hold no numbers."""

from __future__ import annotations

import gc
import linecache
import math
import traceback
from collections.abc import Callable, Iterable, Sequence
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from .._base.types import Array, Indices
from .._kernels import tape as ops
from . import (
    functions,  # noqa: F401 - it teaches NumPy's functions to the arrays
    leftovers,
)
from .array import ALIASED, Shape, Traced, alike
from .graph import READS_STATE, READS_TIME, Collective, Expression, Graph, Node, Output
from .path import is_the_users
from .tables import Tables
from .tape import Tape
from .ufuncs import FLOAT, INTEGER, SHORT_INTEGER, TRUTH, Value
from .unbatched import Unbatched

_KINDS = {float: FLOAT, np.float64: FLOAT, int: INTEGER, bool: TRUTH}
_MOST_SCALARS = 100  # entries of a result that are stored one by one, however few its pieces are


class Untraceable(Exception):
    """Says what a function does that needs numbers, and at which of its lines."""


class Tracer:
    """Hands out the arguments, and turns whatever the function meets into `Traced` arrays.

    If the function takes batches, its arrays have a last axis of length 1, which it must leave
    alone. `points` is the shape of a field, if it is on a grid.
    """

    def __init__(self, t: float, u: Array, batched: bool, points: Shape | None = None) -> None:
        """The time and the state serve only an array that the function keeps beyond its call."""
        self.graph = Graph()
        self.tables = Tables(self.graph, len(u), points is not None, self.refuse)
        self.batch = (1,) * batched
        self.points = points
        self.walls: dict[int, Indices] = {}  # the sets of points that may be picked, by their id
        self.alive = 0  # arrays
        self.lent: list[tuple[Array, list[Traced]]] = []  # arrays of objects, and what they held
        self.is_over = False
        self._sample = np.array([t]), u[:, None]
        self._state = self.graph.input(ops.STATE, len(u), READS_STATE)
        self.collectives: list[Node] = []
        self._refusal: Untraceable | None = None

    def run(self, call: Callable[[], Any]) -> Any:
        """Make the call, which must return no `Traced` array. Any failure is `Untraceable`."""
        try:
            result = call()
        except Exception as error:
            what = f"raises {type(error).__name__} without numbers"
            what = _located([*traceback.walk_tb(error.__traceback__)][::-1], what)
            self._refusal = self._refusal or Untraceable(what)
        if any(x is not y for now, held in self.lent for x, y in zip(now, held, strict=True)):
            self._refusal = self._refusal or Untraceable(f"it {ALIASED}")
        self.lent.clear()
        self.is_over = True
        if self.alive:
            gc.collect(1)
        if self.alive:
            kept = [x for x in gc.get_referrers(self) if type(x) is Traced]
            leftovers.replace(kept, [self.numbers_of(x) for x in kept])
            what = "it keeps an argument or a result beyond its call"
            self._refusal = self._refusal or Untraceable(what)
        if self._refusal is not None:  # even if the function has caught it
            raise Untraceable(*self._refusal.args)
        return result

    def refuse(self, what: str) -> NoReturn:
        self._refusal = self._refusal or Untraceable(_located(traceback.walk_stack(None), what))
        raise Untraceable(*self._refusal.args)

    def time(self) -> Any:
        return Traced(self, (), Value(self.graph.input(ops.TIME, 1, READS_TIME)))

    def parameter(self, name: str, value: Any) -> Any:
        """Return what a function gets for a parameter whose values the tape is to be given."""
        if np.iscomplexobj(value) or np.asarray(value).dtype.kind == "b":
            self.refuse(f"takes the parameter {name}, which has no real numbers")
        node = self.graph.parameter(name, np.array(value, float).ravel())
        array = Traced(self, np.shape(value), Value(node))
        return Unbatched(array) if self.batch and array.extent else array

    def unknowns(self, shape: Shape, first: int, step: int, is_complex: bool) -> Traced:
        """Return every step-th unknown. A complex one has its imaginary part in the next."""
        parts = (self.graph.take(self._state, first + k, step, math.prod(shape)) for k in (0, 1))
        return Traced(self, shape, Value(next(parts), next(parts) if is_complex else None))

    def outputs(self, array: Traced, first: int, step: int, is_complex: bool) -> list[Output]:
        """Undo `unknowns`."""
        if array.is_mixed and self.points is None and self._is_of_scalars(array):
            entries = enumerate(array.table().ravel().tolist())
            pieces = [(self.tables.entry(number), first + i * step, 1) for i, number in entries]
        else:
            pieces = [(array.value(), first, array.size)]
        outputs = []
        for value, start, rows in pieces:
            if value.im and not is_complex:
                self.refuse("returns complex numbers")
            outputs.append(Output(self.graph.spread(value.re, rows), start, step))
            if is_complex:
                imaginary = value.im or self.graph.constant(0)
                outputs.append(Output(self.graph.spread(imaginary, rows), start + 1, step))
        return outputs

    def expression(self, outputs: list[Output], part: slice = slice(None)) -> Expression:
        """Return the outputs with a part of the collectives so far."""
        return Expression(self.graph, outputs, self.collectives[part])

    def collective(self, op: int, node: Node, collective: Collective) -> Node:
        self.collectives.append(self.graph.collective(op, node, collective))
        return self.collectives[-1]

    def lift(self, thing: Any) -> Traced:
        """Take a number, an array, or a nested list of those and of traced arrays."""
        kind = type(thing)
        if kind is Traced:
            if thing.tracer is not self:
                self.refuse("uses an array that it has kept from an earlier call")
            return thing
        if kind is Unbatched:
            return self.lift(thing.in_batch())
        if kind in _KINDS:
            return Traced(self, (), Value(self.graph.constant(thing), None, _KINDS[kind]))
        if kind in (list, tuple) or (kind is np.ndarray and thing.dtype == object):
            if kind is np.ndarray and not thing.ndim:
                return self.lift(thing.item())
            if has_traced(thing):
                return self.stacked([self.lift(each) for each in thing])
        elif not (kind is np.ndarray or isinstance(thing, np.generic | complex | float | int)):
            self.refuse(f"computes with a {kind.__name__}")
        return self._numbers(np.asarray(thing))

    def stacked(self, arrays: Sequence[Traced], axis: int = 0) -> Traced:
        arrays = alike(arrays)
        if not any(array.extent for array in arrays):
            numbers = [self.tables.number_of(array.value()) for array in arrays]
            return Traced.of_table(self, np.array(numbers))
        tables = np.broadcast_arrays(*(array.table() for array in arrays))
        return Traced.of_table(self, np.stack(tables, axis))

    def numbers_of(self, array: Traced) -> Any:
        """Return what an array would have held. That is known only once the call is over."""
        if not self.is_over:
            self.refuse("needs a number, as a branch, the module math or an array of floats does")
        is_complex = array.dtype == complex
        outputs = self.outputs(array, 0, 1 + is_complex, is_complex)
        tape = Tape(Expression(self.graph, outputs, []), array.size * (1 + is_complex))
        values = tape.evaluate(*self._sample).ravel().view(complex if is_complex else float)
        return values.astype(array.dtype).reshape(array.shape)[()]

    def _is_of_scalars(self, array: Traced) -> bool:
        is_small = array.size <= _MOST_SCALARS
        return is_small or 2 * len(self.tables.values_in(array.table())) > array.size

    def _numbers(self, numbers: Array) -> Traced:
        if numbers.dtype.kind not in "biufc":
            self.refuse(f"computes with an array of {numbers.dtype}")
        if self.batch and numbers.ndim:
            if numbers.shape[-1] != 1:
                self.refuse("has an array that varies along the axis of the batch")
            numbers = numbers[..., 0]

        def node(part: Array) -> Node:
            flat = part.astype(float).ravel()  # a copy, as the function may change the array
            if len(flat) > 1 and (flat != flat[0]).any():
                return self.graph.data(flat)
            return self.graph.constant(flat[0] if len(flat) else 0)

        im = node(numbers.imag) if numbers.dtype.kind == "c" else None
        return Traced(self, numbers.shape, Value(node(numbers.real), im, _kind_of(numbers.dtype)))


def _kind_of(dtype: np.dtype[Any]) -> int:
    if dtype.kind in "iu":
        return INTEGER if dtype == np.int64 else SHORT_INTEGER
    return TRUTH if dtype.kind == "b" else FLOAT


def has_traced(thing: Any) -> bool:
    if type(thing) is np.ndarray:
        return thing.dtype == object
    if type(thing) in (list, tuple):
        return any(map(has_traced, thing))
    return type(thing) in (Traced, Unbatched)


def _located(frames: Iterable[tuple[FrameType, int]], what: str) -> str:
    """Name the innermost line that is the user's."""
    for frame, line in frames:
        if is_the_users(frame):
            path = frame.f_code.co_filename
            text = linecache.getline(path, line).strip()
            return f"line {line} of {path}{f' (`{text}`)' * bool(text)} {what}"
    return f"it {what}"
