"""Learn what a user's function does, by running it again with its operators' results replayed.

With those results fixed, a well-formed function acts point by point. A replay needs no messages.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Indices, Mask, Times
from .boundary import ROUNDING
from .calculus import Calculus, Call, Interceptor
from .patch import Patch
from .spy import STATE, TIME, Spy

# (the times; the state, with the field axis first; a patch) -> values in the shape of the state
Function = Callable[[Times, Array, Patch], Array]
_KEPT_APART = 3  # points: most move, so a mean does, and a narrow source still has one that is kept
_SWAMPING = 2.0**80  # a result this many times larger leaves no trace of an equation's other terms


class Run(NamedTuple):
    """One run of a function."""

    calls: list[Call]
    results: list[Array]  # of the calls
    values: Array  # of the function


class Layer(NamedTuple):
    """A function's input on some points, which ranks can pass to each other."""

    box: list[slice]
    u: Array
    results: list[Array]  # of its operators


@contextmanager
def intercepting(calculus: Calculus, intercept: Interceptor) -> Iterator[None]:
    outer = calculus.intercept
    calculus.intercept = intercept
    try:
        yield
    finally:
        calculus.intercept = outer


class Role(NamedTuple):
    """What a function does with the result of one call."""

    factors: Array  # by which each equation multiplies it; NaN where it does anything else with it
    is_nested: bool  # whether another operator reads it


class Inspection:
    """A function, and its `first` run, on one state."""

    def __init__(self, function: Function, t: Times, u: Array, patch: Patch) -> None:
        self._t = t
        self._function = function
        self._u = u
        self._patch = patch
        self.first = self._run(u, patch, lambda i, call: call.compute())

    def influence(self, i: int) -> tuple[list[int], list[int]]:
        """Return the later calls, and the fields' equations, that read the result of call i."""
        results = [*self.first.results]
        results[i] = 1.5 * results[i] + 1.0
        again = self.replay(results=results)
        pairs = enumerate(zip(again.calls, self.first.calls, strict=False))
        calls = [j for j, (a, b) in pairs if differ(a.arguments[0], b.arguments[0])]
        return calls, [f for f, old in enumerate(self.first.values) if differ(again.values[f], old)]

    def show(self, spy: Spy) -> None:
        """Run the function once more, for a spy to watch."""

        def answer(i: int, call: Call) -> Array:
            return spy.watch_product(self.first.results[i], call.arguments)

        self._run(spy.watch(self._u, STATE), self._patch, answer, spy.watch(self._t, TIME))

    def last_layer(self, split: Sequence[bool]) -> Layer:
        """Return what the function was given on the last points along the `split` axes."""
        inner = [slice(-1, None) if cut else slice(None) for cut in split]
        box = [
            slice(b.stop - 1, b.stop) if cut else b
            for b, cut in zip(self._patch._box, split, strict=True)
        ]

        def part(array: Array) -> Array:
            return array[(..., *inner, slice(None))] if np.ndim(array) > 1 else array

        return Layer(box, part(self._u), [part(result) for result in self.first.results])

    def computed_on(self, layer: Layer) -> list[Array]:
        """Return all that the function computes outside the operators, on any rank's layer."""
        patch = self._patch._on(layer.box)
        again = self._run(layer.u, patch, lambda i, call: layer.results[i])
        return [values for values, _ in _pairs(again, again)]

    def replay(self, u: Array | None = None, results: Sequence[Array] | None = None) -> Run:
        """Run the function on another state, or with other results of its operators."""
        answers = self.first.results if results is None else results
        return self._run(self._u if u is None else u, self._patch, lambda i, call: answers[i])

    def role(self, i: int) -> Role:
        """Find how the result of call i enters the equations, from two large changes of it."""
        results = [*self.first.results]
        values = self.first.values
        size = _SWAMPING * max(np.abs(np.nan_to_num(results[i])).max(), 1.0)
        slopes = []
        is_nested = False
        with np.errstate(all="ignore"):
            for change in (size, -3 * size):
                results[i] = self.first.results[i] + change
                try:
                    again = self.replay(results=results)
                    is_nested |= any(differ(*pair) for pair in _arguments(again, self.first))
                except Exception:  # a sum of terms would have borne these values
                    return Role(np.full_like(values, np.nan), True)
                slopes.append(np.where(np.isfinite(values), (again.values - values) / change, 0.0))
            up, down = slopes
            linear = np.isfinite(up) & np.isclose(up, down, rtol=ROUNDING, atol=0.0)
        return Role(np.where(linear, up, np.nan), is_nested)

    def is_pointwise(self, split: Sequence[bool]) -> bool:
        """Tell whether the values at a point are the same in any box, along the `split` axes."""
        try:
            return self._agrees_on_a_smaller_box(split)
        except Exception:  # it may keep arrays of the first patch's shape, which is no fault
            return self.ignores_other_points(split, 1.01 * self._u, self.first)

    def ignores_other_points(self, split: Sequence[bool], u: Array, other: Run) -> bool:
        """Tell whether some points keep their values when all others get those of another run.

        They take the state u, and the results of that run's operators. Readings stay as they are.
        """
        kept = kept_points(np.indices(self._u.shape[1:-1]), split)
        calls = [[call.operator for call in each.calls] for each in (self.first, other)]
        theirs = other.results if calls[0] == calls[1] else self.first.results

        def mixed(own: Array, new: Array) -> Array:
            return np.where(kept[..., None], own, new) if np.ndim(own) > 1 else own

        again = self._run(
            mixed(self._u, u), self._patch, lambda i, call: mixed(self.first.results[i], theirs[i])
        )
        pairs = [(new, old) for new, old in _pairs(again, self.first) if np.ndim(old) > 1]
        return not any(differ(new[..., kept, :], old[..., kept, :]) for new, old in pairs)

    def _agrees_on_a_smaller_box(self, split: Sequence[bool]) -> bool:
        boxes = zip(self._patch._box, split, strict=True)
        trims = [(box, int(cut and box.stop - box.start > 2)) for box, cut in boxes]
        inner = tuple(slice(k, box.stop - box.start - k) for box, k in trims)
        smaller = self._patch._on([slice(b.start + k, b.stop - k) for b, k in trims])

        def part(array: Array) -> Array:
            return array[(..., *inner, slice(None))] if np.ndim(array) > 1 else array

        again = self._run(part(self._u), smaller, lambda i, call: part(self.first.results[i]))
        return not any(differ(new, part(old)) for new, old in _pairs(again, self.first))

    def _run(
        self, u: Array, patch: Patch, answer: Callable[[int, Call], Array], t: Times | None = None
    ) -> Run:
        calls: list[Call] = []
        results: list[Array] = []

        def intercept(call: Call) -> Array:
            results.append(answer(len(calls), call))
            calls.append(call._replace(arguments=tuple(map(np.array, call.arguments))))
            return results[-1].copy()  # the function may work on it in place

        with intercepting(patch._calculus, intercept):
            return Run(calls, results, self._function(self._t if t is None else t, u, patch))


def kept_points(index: Indices, split: Sequence[bool]) -> Mask:
    """Pick points that are spread over a box, and whole lines along axes that are not split."""
    return index[np.array(split)].sum(axis=0) % _KEPT_APART == 0


def _pairs(new: Run, old: Run) -> Iterator[tuple[Array, Array]]:
    """Yield all that two runs have computed outside the operators."""
    yield from _arguments(new, old)
    yield new.values, old.values


def _arguments(new: Run, old: Run) -> Iterator[tuple[Array, Array]]:
    for a, b in zip(new.calls, old.calls, strict=True):
        yield from zip(a.arguments, b.arguments, strict=True)


def differ(a: Array, b: Array) -> bool:
    return not np.allclose(a, b, rtol=ROUNDING, atol=0.0, equal_nan=True)
