"""See whether a function reduces over an axis or is not linear, whatever the values are.

Its arguments are arrays that pass themselves on to all that is computed from them, and note each
operation. What leaves NumPy, or goes through `np.asarray`, is lost from sight.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._base.types import Array

CONSTANT, TIME, STATE = 0, 1, 2  # what an array depends on; as bits, which add up
_SUMS = np.add, np.subtract, np.negative, np.positive, np.conjugate
_PRODUCTS = np.multiply, np.matmul, np.dot, np.einsum
_BENDS = np.clip, np.interp
_SHAPES = np.zeros_like, np.ones_like, np.empty_like, np.full_like, np.broadcast_arrays
_SEARCHES = np.nonzero, np.flatnonzero, np.argwhere  # whose results are masks in another form


class Spy:
    """Watches one run of a function. `nonlinear` means other than a constant matrix times u."""

    def __init__(self) -> None:
        self.nonlinear = False
        self._sizes: set[tuple[int, int]] = set()  # of an argument, and of a result

    def watch(self, array: Array, depends: int) -> Array:
        """Return a view of an array, which reports to this spy."""
        view = array.view(_Watched)
        view.spy = self
        view.depends = depends
        return view

    def watch_product(self, result: Array, factors: Sequence[Any]) -> Array:
        """As `watch`, for the result of an operator that is linear in each of its arguments."""
        self.nonlinear |= not _is_linear(np.multiply, factors)
        return self.watch(result, _depends(factors))

    def saw_loss_of(self, length: int) -> bool:
        """Tell whether any operation has removed axes that have so many entries together."""
        return any(before % length == 0 and after % length for before, after in self._sizes)

    def _follow(self, source: Array, result: Any, depends: int) -> Any:
        if type(result) in (tuple, list):
            return type(result)(self._follow(source, each, depends) for each in result)
        if isinstance(result, np.ndarray | np.floating | np.complexfloating | np.bool_):
            self._sizes.add((source.size, result.size))
        return self.watch(result, depends) if type(result) is np.ndarray else result


class _Watched(np.ndarray):
    spy: Any
    depends: int

    def __array_finalize__(self, source: Any) -> None:
        self.spy = getattr(source, "spy", None)
        self.depends = getattr(source, "depends", CONSTANT)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        result = getattr(ufunc, method)(*_plain(inputs), **_plain(keywords))
        self.spy.nonlinear |= not _is_linear(ufunc, inputs)
        return self.spy._follow(self, result, _depends(inputs))

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        result = function(*_plain(arguments), **_plain(keywords))
        if function in _SEARCHES or (function is np.where and len(arguments) == 1):
            return result
        self.spy.nonlinear |= not _is_linear(function, arguments)
        return self.spy._follow(
            self, result, CONSTANT if function in _SHAPES else _depends(arguments)
        )

    def __getitem__(self, index: Any) -> Any:
        result = self.view(np.ndarray)[_plain(index)]
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, np.ndarray) for part in parts):  # a mask picks any number
            return result
        return self.spy._follow(self, result, self.depends)


def _is_linear(operation: Any, arguments: Sequence[Any]) -> bool:
    """Tell whether an operation is linear in the state, with constant coefficients."""
    if not _depends(arguments) & STATE:
        return True
    if operation in _PRODUCTS:
        return sum(_depends(each) != CONSTANT for each in arguments) == 1
    if operation is np.divide:
        return _depends(arguments[1]) == CONSTANT
    if operation is np.where:
        return _depends(arguments[0]) == CONSTANT
    # Most of NumPy's other functions only move values about.
    return operation in _SUMS if isinstance(operation, np.ufunc) else operation not in _BENDS


def _depends(value: Any) -> int:
    bits = CONSTANT
    for array in _watched_in(value):
        bits |= array.depends
    return bits


def _watched_in(value: Any) -> Iterator[_Watched]:
    if isinstance(value, _Watched):
        yield value
    elif type(value) in (tuple, list):
        for each in value:
            yield from _watched_in(each)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map(_plain, value))
    return value.view(np.ndarray) if isinstance(value, _Watched) else value
