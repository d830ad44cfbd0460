"""Take arrays from users, with messages that name their source."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array


def name_of(function: Callable[..., Any]) -> str:
    """Name a user's function for a message."""
    return f"`{getattr(function, '__name__', type(function).__name__)}`"


def real_array(value: Any, what: str) -> Array:
    """Convert what a user gave or returned to real numbers."""
    try:
        if not np.iscomplexobj(value) and value is not None:
            return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from None
    cure = "" if value is None else ": solve for real and imaginary parts as separate unknowns"
    raise InputError(f"{what} is {'None' if value is None else 'complex'}, not real{cure}")
