"""Events: functions of the solution whose zeros are wanted."""

from collections.abc import Callable, Collection, Sequence
from inspect import ismethod, signature
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .arrays import name_of
from .named import check_named


class Event(NamedTuple):
    """A function with SciPy's attributes, and with `reset`."""

    function: Callable[..., Any]
    direction: int = 0  # 1 counts only rises through zero, and -1 only falls
    terminal: int = 0  # the run ends at this crossing, counted from 1; 0 is never
    reset: Callable[..., Any] | None = None  # gives the state from which the run goes on


def events_of(
    given: Any, arguments: Sequence[str], names: Collection[str] = ()
) -> tuple[Event, ...] | None:
    """Read one function or several, which must take these arguments and may name some values."""
    if given is None:
        return None
    functions = given if np.iterable(given) else [given]
    return tuple(
        each if isinstance(each, Event) else _event(each, arguments, names) for each in functions
    )


def _event(function: Any, arguments: Sequence[str], names: Collection[str]) -> Event:
    check_named(function, arguments, "an event", names)
    terminal, direction = (getattr(function, name, None) or 0 for name in ("terminal", "direction"))
    if not (
        isinstance(terminal, int | float | np.number | np.bool_)
        and terminal >= 0
        and float(terminal).is_integer()
    ):
        raise InputError(
            f"The `terminal` attribute of the event {name_of(function)} is {terminal!r}: "
            "make it True, False, or the number of crossings after which to stop"
        )
    if not isinstance(direction, Real):
        raise InputError(
            f"The `direction` attribute of the event {name_of(function)} is {direction!r}: "
            "make it 1 for rises, -1 for falls, or 0 for both"
        )
    if (reset := getattr(function, "reset", None)) is not None:
        # An event that is an object may have long had a method of this name for its own ends.
        if ismethod(reset) and not signature(reset).parameters:
            reset = None
        else:
            check_named(reset, arguments, f"the reset of the event {name_of(function)}", names)
    return Event(function, int(np.sign(float(direction))), int(terminal), reset)
