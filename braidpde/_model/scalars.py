"""Lumped unknowns, which have no position."""

import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._base.errors import InputError
from .conditions import Robin, conditions_in, functions_of, with_functions
from .grid import Grid
from .named import ARGUMENTS, Offer, check_named, fault_of_name, wanted_by


@dataclass(frozen=True)
class Scalar:
    """An unknown s with no position, for the `scalars` of `Problem.on_grid`: mass s' = rate.

    A function of the problem receives it, with one value for each member of the batch, if it has
    an argument with the scalar's name after its usual ones.

    Parameters
    ----------
    initial : float or callable
        The value at the start, or a function that names parameters alone and returns it. That of
        a constraint is only a guess.
    rate : callable
        ``rate(t, u, patch)`` gives one value for each member, as `Patch.integral`, `Patch.inflow`
        and `Patch.at` do.
    mass : float, optional
        With 0 the equation is the constraint rate = 0, which must determine s.
    """

    initial: complex | Callable[..., complex]
    rate: Callable[..., Any]
    mass: float = 1.0

    def __post_init__(self) -> None:
        if not callable(self.initial):
            check_start(self.initial)
        if not callable(self.rate):
            raise InputError(
                f"the rate of a Scalar must be a function of (t, u, patch), not {self.rate!r}"
            )
        if not (isinstance(self.mass, Real) and np.isfinite(float(self.mass))):
            raise InputError(
                f"the mass of a Scalar must be one finite real number, not {self.mass!r}"
            )


def check_start(value: Any) -> None:
    number = np.asarray(None if isinstance(value, list | tuple) else value)
    if number.ndim or number.dtype.kind not in "iufc" or not np.isfinite(number):
        raise InputError(f"the initial value of a Scalar must be one finite number, not {value!r}")


def scalars_of(given: Any, fault_of: Callable[[Any], str | None]) -> dict[str, Scalar]:
    """Read a mapping from names to scalars. `fault_of` says why results cannot have a name."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"scalars must map names to Scalars, not be a {type(given).__name__}: give "
            'scalars={"name": braidpde.Scalar(initial, rate)}'
        )
    for name, scalar in given.items():
        if fault := fault_of_name(name) or fault_of(name):
            raise InputError(f"the name of the scalar {name!r} {fault}: rename it")
        if not isinstance(scalar, Scalar):
            raise InputError(
                f"the scalar {name!r} must be a braidpde.Scalar(initial, rate), not {scalar!r}"
            )
    return dict(given)


def check_functions(scalars: Mapping[str, Scalar], parameters: Collection[str]) -> None:
    names = [*parameters, *scalars]
    for name, scalar in scalars.items():
        check_named(scalar.rate, ARGUMENTS[:3], f"the rate of the scalar {name!r}", names)
        if callable(scalar.initial):
            check_named(scalar.initial, (), f"the initial value of the scalar {name!r}", parameters)


def check_boundary(grid: Grid, scalars: Collection[str], parameters: Collection[str]) -> None:
    """Refuse boundary data that need other values than these, which a `Grid` could not know."""
    axes = tuple(axis.name for axis in grid._axes)
    names = [*parameters, *scalars]
    for side in conditions_in(vars(grid)):
        arguments = side._arguments(axes)
        for function in functions_of(side):
            check_named(function, arguments, f"a function of {type(side).__name__}", names)
        # Its points would be unknowns at some times, and functions of the scalars at others.
        if isinstance(side, Robin) and callable(side.b) and _names_any(side, axes, scalars):
            raise InputError(
                "a Robin side whose b is a function cannot depend on a scalar: divide the "
                "condition by b, or write it as a Flux"
            )


def depends_on(grid: Grid, kind: type, names: Collection[str]) -> bool:
    """Tell whether any side of this kind names one of some values."""
    axes = tuple(axis.name for axis in grid._axes)
    sides = conditions_in(vars(grid))
    return any(isinstance(side, kind) and _names_any(side, axes, names) for side in sides)


def _names_any(side: Any, axes: tuple[str, ...], names: Collection[str]) -> bool:
    count = len(side._arguments(axes))
    return any(wanted_by(function, count, names) for function in functions_of(side))


def bound_grid(grid: Grid, offer: Offer) -> Grid:
    """Return the grid whose boundary data take their usual arguments alone."""
    axes = tuple(axis.name for axis in grid._axes)
    other = copy.copy(grid)
    vars(other).update(with_functions(vars(grid), axes, offer.bound))
    return other
