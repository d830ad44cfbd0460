"""One sentence on which part of the error is larger, and on what would balance them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .richardson import SCHEME

_BALANCED = 3.0  # the ratio of two parts, up to which a change would gain little
_MOST_CHANGE = 1e6  # of an error: no rule of thumb holds further


class Parts(NamedTuple):
    """The sizes of the error."""

    in_time: float
    in_space: float | None
    order: float | None  # in space
    is_steady: bool  # whether that order can be relied on


def advice(
    parts: Parts, shape: Sequence[int], tol: float | None, steps: int | None, order: int
) -> str:
    """`tol` is None if there are several. `steps` are those of a fixed grid, of this `order`."""
    in_time, in_space = parts.in_time, parts.in_space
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
    factor = ratio ** (1 / (parts.order or SCHEME))
    points = " x ".join(_rounded(n * factor) for n in shape)
    return (
        f"The grid makes most of the error: about {points} points would bring it down to that of "
        f"the steps, or {change} would balance them at less cost."
    )


def _steps(factor: float, tol: float | None, steps: int | None, order: int) -> str:
    """Name the change that multiplies the error in time by a factor."""
    if steps is not None:
        return f"--steps {_rounded(max(steps / factor ** (1 / order), 1))}"
    return f"{factor:.1g} times the tolerances" if tol is None else f"--tol {tol * factor:.0e}"


def _rounded(count: float) -> str:
    return f"{float(f'{count:.2g}'):.0f}"
