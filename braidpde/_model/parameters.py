"""Parameters: the named numbers and arrays of a problem, which a solve may change."""

import difflib
import hashlib
import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .named import ARGUMENTS, Offer, fault_of_name

INITIAL = "initial"  # the name under which a gradient has that by the initial value
_MOST_LISTED = 1000  # entries of an array that a summary lists


class ByColumn(NamedTuple):
    """In place of a number: one for each member of the batches that the functions are to get."""

    numbers: Any


class Parameters:
    """The values that a problem's functions get. `at` lends them others for a while.

    A number arrives in the shape of t, except at an initial value, which has no t. An array arrives
    as it is, and is read-only. A trace takes values as constants, unless they are `varied`.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = dict(values)
        self.named: set[str] = set()  # by any function, once all are bound
        self._varied: Collection[str] = ()
        self.like_time = Offer(self.values, self._like, self.named)
        self.as_given = Offer(self.values, lambda name, _: self.values[name], self.named)

    def __len__(self) -> int:
        return len(self.values)

    @contextmanager
    def at(self, values: Mapping[str, Any]) -> Iterator[None]:
        before = self.values
        self.values = {**before, **values}
        try:
            yield
        finally:
            self.values = before

    @contextmanager
    def varied(self, names: Collection[str]) -> Iterator[None]:
        """Make these inputs of any trace that is taken meanwhile."""
        before, self._varied = self._varied, names
        try:
            yield
        finally:
            self._varied = before

    @contextmanager
    def noting(self) -> Iterator[set[str]]:
        """Yield a set, which gets the name of every value that a function receives meanwhile."""
        before, self.values = self.values, _Noting(self.values)
        try:
            yield self.values.read
        finally:
            self.values = before

    def changed(self, given: Any) -> dict[str, Any]:
        """Return all values, with those of a user's mapping in the place of some."""
        _require_mapping(given)
        self.require(given)
        new = {name: _value_of(name, value) for name, value in given.items()}
        for name, value in new.items():
            if value.shape != (shape := np.shape(self.values[name])):
                wanted = f"an array of shape {shape}" if shape else "one number"
                raise InputError(
                    f"the parameter {name} has shape {np.shape(value)}: give {wanted}, as the "
                    "problem does"
                )
        return self.values | new

    def require(self, names: Collection[Any]) -> None:
        """Refuse a name that is no parameter's."""
        for name in names:
            if name in self.values:
                continue
            if close := difflib.get_close_matches(f"{name}", self.values, 1, 0.4):
                hint = f"did you mean {close[0]}?"
            elif self.values:
                hint = f"it has {', '.join(self.values)}"
            else:
                hint = "it has none, so pose it with parameters={...}"
            raise InputError(f"the problem has no parameter {name!r}: {hint}")

    def described(self) -> dict[str, Any]:
        """Return them for JSON, with a digest in the place of a large or complex array."""
        return {name: _described(value) for name, value in self.values.items()}

    def _like(self, name: str, t: Any) -> Any:
        value = self.values[name]
        if name in self._varied and (tracer := getattr(t, "tracer", None)) is not None:
            return tracer.parameter(name, value)
        if type(value) is ByColumn:
            return value.numbers.copy()
        shape = getattr(t, "shape", ())
        if type(value) is np.ndarray or (not shape and isinstance(value, np.generic)):
            return value
        return np.full(shape, value)[()]


class _Noting(dict[str, Any]):
    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)


def parameters_of(given: Any, scalars: Collection[str] = ()) -> dict[str, Any]:
    """Read a mapping from names to numbers and arrays."""
    if given is None:
        return {}
    _require_mapping(given)
    for name in given:
        taken = "is that of a scalar" if name in scalars else None
        taken = "is that of the gradient by the initial value" if name == INITIAL else taken
        if fault := fault_of_name(name, ARGUMENTS[:3]) or taken:
            raise InputError(f"the name of the parameter {name!r} {fault}: rename it")
    return {name: _value_of(name, value) for name, value in given.items()}


def _require_mapping(given: Any) -> None:
    if not isinstance(given, Mapping):
        raise InputError(
            f"parameters must map names to values, not be a {type(given).__name__}: give "
            'parameters={"name": value}'
        )


def _value_of(name: str, value: Any) -> Any:
    """Return a number, or a copy of an array, which an optimiser may go on to change."""
    if isinstance(value, float) and math.isfinite(value):  # a scan has thousands
        return np.float64(value + 0.0)
    try:
        array = np.array(value)
    except ValueError:  # a ragged list
        array = np.array(None)
    if array.dtype.kind not in "biufc" or not array.size:
        raise InputError(
            f"the parameter {name} must be a number or an array of numbers, not {value!r:.60}"
        )
    if not np.isfinite(array).all():
        raise InputError(f"the parameter {name} is not finite: check its value")
    if not array.ndim:
        return (array + 0.0).astype(np.result_type(array, float))[()]
    array.flags.writeable = False
    return array


def _described(value: Any) -> Any:
    if np.size(value) <= _MOST_LISTED and np.isrealobj(value):
        return value.tolist()
    if not value.ndim:
        return f"{value}"
    numbers = np.ascontiguousarray(value, "<c16" if np.iscomplexobj(value) else "<f8")
    digest = hashlib.sha256(numbers.tobytes()).hexdigest()[:16]
    return f"an array of shape {value.shape} with the digest {digest}"
