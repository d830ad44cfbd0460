"""One sentence on which part of the error is larger, and on what would balance them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .richardson import SCHEME

_BALANCED = 3.0  # the ratio of two parts, up to which a change would gain little
_MOST_CHANGE = 1e6  # of an error: no rule of thumb holds further
_SATURATED = 0.05  # of the solution: a larger error no longer follows the tolerance
_LOOSEST = 1e-3  # of the solution, for an error in time that is recommended
_MOST_POINTS = 1e7  # that are recommended


class Parts(NamedTuple):
    """The sizes of the error."""

    in_time: float
    in_space: float | None
    order: float | None  # in space
    is_steady: bool  # whether that order can be relied on
    solution: float = math.inf


def advice(
    parts: Parts, shape: Sequence[int], tol: float | None, steps: int | None, order: int
) -> str:
    """`tol` is None if there are several. `steps` are those of a fixed grid, of this `order`."""
    in_time, in_space = parts.in_time, parts.in_space
    if in_time > max(_SATURATED * parts.solution, in_space or 0.0):
        more = "more --steps" if steps else "ever tighter tolerances"
        return f"The steps make an error that is nearly as large as the solution: try {more}."
    if in_space is None:
        change = _steps(0.1, tol, steps, order)
        return f"The steps make all of the error: {change} would leave a tenth."
    if in_space <= _BALANCED * in_time and in_time <= _BALANCED * in_space:
        return "The grid and the steps make about as much error: to lower it, refine both."
    ratio = min(max(in_space / in_time if in_time else math.inf, 1 / _MOST_CHANGE), _MOST_CHANGE)
    change = _steps(ratio, tol, steps, order)
    if in_time > in_space:
        return f"The steps make most of the error: {change} would bring it down to the grid's."
    if not parts.is_steady:
        return "The grid makes most of the error: put more points where the solution is steep."
    power = 1 / (parts.order or SCHEME)
    factor, gain = ratio**power, "bring it down to that of the steps"
    if math.prod(shape) * factor ** len(shape) > _MOST_POINTS:
        factor, gain = 10**power, "leave a tenth"
    text = f"about {' x '.join(_rounded(n * factor) for n in shape)} points would {gain}"
    if max(in_space, (tol or 0.0) * ratio) <= _LOOSEST * parts.solution:
        text += f", or {change} would balance them at less cost"
    return f"The grid makes most of the error: {text}."


def _steps(factor: float, tol: float | None, steps: int | None, order: int) -> str:
    """Name the change that multiplies the error in time by a factor."""
    if steps is not None:
        return f"--steps {_rounded(max(steps / factor ** (1 / order), 1))}"
    return f"{factor:.1g} times the tolerances" if tol is None else f"--tol {tol * factor:.0e}"


def _rounded(count: float) -> str:
    return f"{float(f'{count:.2g}'):.0f}"
