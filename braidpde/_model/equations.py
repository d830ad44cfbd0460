"""What a user has said of each kind of problem. `_systems` lays these out on ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._base.types import Array
from .events import Event
from .grid import Grid
from .scalars import Scalar

Span = tuple[float, float]
Function = Callable[..., Any]


@dataclass(frozen=True)
class OdeEquations:
    """mass u' = fun(t, u) + explicit(t, u), as `Problem` takes them."""

    fun: Function
    u0: Array
    jac: Any = None
    jac_sparsity: Any = None
    batched: bool = False
    mass: Any = None
    explicit: Function | None = None
    events: tuple[Event, ...] | None = None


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
