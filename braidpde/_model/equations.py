"""What a user has said of each kind of problem. `_systems` lays these out on ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .arrays import number_array
from .conditions import value_of
from .events import Event
from .grid import Grid
from .parameters import Parameters
from .scalars import Scalar

Span = tuple[float, float]
Function = Callable[..., Any]


def _no_parameters() -> Parameters:
    return Parameters({})


@dataclass(frozen=True)
class OdeEquations:
    """mass u' = fun(t, u) + explicit(t, u), as `Problem` takes them."""

    fun: Function
    initial: Any  # an array, or a function of the parameters, as `mass` may be
    jac: Any = None
    jac_sparsity: Any = None
    batched: bool = False
    mass: Any = None
    explicit: Function | None = None
    events: tuple[Event, ...] | None = None
    parameters: Parameters = field(default_factory=_no_parameters)

    @cached_property
    def u0(self) -> Array:
        return initial_vector(value_of(self.initial))


@dataclass(frozen=True)
class GridEquations:
    """mass u' = rhs(t, u, patch) + explicit(t, u, patch), as `Problem.on_grid` takes them."""

    grid: Grid
    rhs: Function
    initial: Any
    jac: Function | None = None
    linear: bool = False
    mass: Any = None
    explicit: Function | None = None
    events: tuple[Event, ...] | None = None
    observers: Mapping[str, Function] = field(default_factory=dict)
    scalars: Mapping[str, Scalar] = field(default_factory=dict)
    parameters: Parameters = field(default_factory=_no_parameters)
    # The user's own grid, for which the arrays of `patch.local` are meant, if this is another:
    arrays_from: Grid | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class TsEquations:
    """The callbacks of a PETSc TS, as `Problem.from_ts` takes them."""

    make_ts: Function


@dataclass(frozen=True)
class UserStepper:
    """A one-step method in place of equations, as `Problem.from_stepper` takes it."""

    make_step: Function
    u0: Any
    order: int


Equations = OdeEquations | GridEquations | TsEquations | UserStepper


def initial_vector(u0: Any) -> Array:
    """Return a copy of the initial value of a system of ODEs."""
    start = np.array(number_array(u0, "the initial value"), ndmin=1)
    if start.ndim != 1:
        raise InputError(f"the initial value must be a 1-D array, not one of shape {start.shape}")
    if not np.isfinite(start).all():
        raise InputError(
            "All components of the initial state `y0` must be finite. "
            f"Number {np.isfinite(start).argmin()} is not: correct it"
        )
    return start
