"""Take arrays and functions from users, with messages that name their source."""

import inspect
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import numpy as np

from .._base.errors import InputError, SignatureError
from .._base.types import Array


def name_of(function: Callable[..., Any]) -> str:
    """Name a user's function for a message."""
    return f"`{getattr(function, '__name__', type(function).__name__)}`"


def number_array(value: Any, what: str) -> Array:
    """Convert what a user gave or returned to real numbers, or to complex ones if it has any."""
    if value is None:
        raise InputError(f"{what} is None: it must be an array of numbers")
    try:
        return np.asarray(value, dtype=complex if np.iscomplexobj(value) else float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers: {error}") from None


def real_array(value: Any, what: str, cure: str = "give real numbers") -> Array:
    """As `number_array`, refusing complex numbers."""
    if (array := number_array(value, what)).dtype == complex:
        raise InputError(f"{what} is complex, not real: {cure}")
    return array


def state_array(value: Any, what: str, complex_state: bool) -> Array:
    """As `number_array`, for something that is added to the state."""
    if complex_state:
        return number_array(value, what)
    return real_array(value, what, "make the initial value complex to solve a complex problem")


def check_signature(
    function: Any, arguments: Sequence[str], what: str, keywords: Sequence[str] = ()
) -> None:
    """Refuse a function that cannot be called with these arguments and keywords."""
    if not callable(function):
        raise InputError(f"{what} must be a function of ({', '.join(arguments)}), not {function!r}")
    if isinstance(function, FunctionType) and function.__code__.co_argcount == len(arguments):
        return  # the usual case, for which `inspect` is slow
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may have none
        return
    try:
        signature.bind(*arguments, **dict.fromkeys(keywords))
    except TypeError:
        raise SignatureError(
            f"{what}, {name_of(function)}, takes ({', '.join(signature.parameters)}): "
            f"it must take ({', '.join(arguments)})"
        ) from None
