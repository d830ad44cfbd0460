"""Boundary conditions, and the forms in which users assign them to the sides of a grid."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Times
from .named import check_named

Datum = complex | Sequence[complex] | Callable[..., Any]


class _Condition:
    """What operators ask of a side. There, `t` is a row, each of `x` a column, and `u` a matrix."""

    def _of_field(self, field: int) -> Any:
        """Return the condition of one field, where a datum may list a value for each."""
        names = [datum.name for datum in fields(self)]  # type: ignore[arg-type]
        picked = {name: _entry(getattr(self, name), field) for name in names}
        return _plain(replace(self, **picked))  # type: ignore[type-var]

    def _linearised(self) -> Any:
        """Return the condition that the difference of two solutions meets."""
        return type(self)()

    def _is_zero(self) -> bool:
        """Tell whether the side adds nothing to an operator."""
        return True

    def _gradient(self, t: Times, u: Array, x: list[Array]) -> Any:
        """Return du/dn, on a side that prescribes it."""
        raise NotImplementedError

    def _arguments(self, x: tuple[str, ...]) -> tuple[str, ...]:
        """Name the arguments of a datum that is a function."""
        return ("t", *x)


@dataclass(frozen=True)
class Dirichlet(_Condition):
    """A boundary on which the solution is prescribed.

    Parameters
    ----------
    value : float or callable, optional
        A number, or a function of ``(t, *x)`` that broadcasts over arrays. With several fields
        it may give a list with one value each. By default the boundary keeps its initial value.
    """

    value: Datum | None = None


@dataclass(frozen=True)
class Neumann(_Condition):
    """A boundary on which the outward normal derivative is prescribed.

    Parameters
    ----------
    derivative : float or callable, optional
        A number, or a function of ``(t, *x)`` that broadcasts over arrays. On the lower side of
        an axis the outward derivative is minus the derivative along the axis.
    """

    derivative: Datum = 0.0

    def _is_zero(self) -> bool:
        return _vanishes(self.derivative)

    def _gradient(self, t: Times, u: Array, x: list[Array]) -> Any:
        return value_of(self.derivative, t, *x)


@dataclass(frozen=True)
class Robin(_Condition):
    """A boundary on which a u + b du/dn = value, with n the outward normal.

    Parameters
    ----------
    a, b, value : float or callable
        Numbers, or functions of ``(t, *x)`` that broadcast over arrays. A body of conductivity k
        that a fluid at the temperature T cools with the coefficient h has ``Robin(h, k, h * T)``.
        Where and while b is 0, the side is a `Dirichlet` one with u = value / a.
    """

    a: Datum
    b: Datum
    value: Datum = 0.0

    def _linearised(self) -> "Robin":
        return Robin(self.a, self.b)

    def _is_zero(self) -> bool:
        return _vanishes(self.a) and _vanishes(self.value)

    def _gradient(self, t: Times, u: Array, x: list[Array]) -> Any:
        a, b, value = (value_of(datum, t, *x) for datum in (self.a, self.b, self.value))
        if callable(self.b):  # where it is 0 the derivative is not prescribed, and is not used
            b = np.where(b == 0, 1.0, b)
        return (value - a * u) / b


@dataclass(frozen=True)
class Flux(_Condition):
    """A boundary through which the total flux into the domain is prescribed.

    For diffusion alone that is k du/dn = q. No term of the field's equation carries anything
    else through the side, so ``Flux(0)`` closes it to advection and drift too.

    Parameters
    ----------
    q : float or callable, optional
        A number, or a function of ``(t, u, *x)``, where `u` is the field on that side.
    """

    q: Datum = 0.0

    def _is_zero(self) -> bool:
        return _vanishes(self.q)

    def _arguments(self, x: tuple[str, ...]) -> tuple[str, ...]:
        return ("t", "u", *x)


@dataclass(frozen=True)
class Periodic(_Condition):
    """A pair of sides that are joined."""


Condition = Dirichlet | Neumann | Robin | Flux | Periodic
Sides = tuple[tuple[Condition, Condition], ...]  # the lower and the upper side of each axis


def value_of(datum: Any, *arguments: Any) -> Any:
    return datum(*arguments) if callable(datum) else datum


def sides_of(boundary: Any, axes: Sequence[str], whose: str = "") -> Sides:
    """Read one condition for all sides, or for each axis a condition or a (lower, upper) pair."""
    given = boundary if isinstance(boundary, list | tuple) else [boundary] * len(axes)
    if len(axes) == 1 and len(given) == 2:
        given = [given]
    if len(given) != len(axes):
        raise InputError(
            f"the boundary{whose} lists {len(given)} conditions for {len(axes)} axes: give one "
            f"for all sides, or for each of {', '.join(axes)} a condition or a (lower, upper) pair"
        )
    pairs = [tuple(pair) if isinstance(pair, list | tuple) else (pair, pair) for pair in given]
    for name, pair, entry in zip(axes, pairs, given, strict=True):
        if len(pair) != 2 or not all(isinstance(side, _Condition) for side in pair):
            raise InputError(
                f"the boundary{whose} on the axis {name} must be Dirichlet(...), Neumann(...), "
                f"Robin(...), Flux(...) or Periodic(), or a (lower, upper) pair, not {entry!r}"
            )
        if isinstance(pair[0], Periodic) != isinstance(pair[1], Periodic):
            raise InputError(
                f"the periodic axis {name}{whose} must be Periodic() on both of its sides"
            )
    return tuple((_plain(lower), _plain(upper)) for lower, upper in pairs)


def check_data(condition: Condition, axes: tuple[str, ...], count: int, where: str) -> None:
    """Refuse a condition whose data are neither numbers nor functions, on a grid of some fields."""
    for entry in fields(condition):
        datum = getattr(condition, entry.name)
        what = f"the {entry.name} of {type(condition).__name__} {where}"
        if callable(datum):  # the problem checks what it names, once that is known
            check_named(datum, condition._arguments(axes), what, None)
        elif datum is not None or not isinstance(condition, Dirichlet):
            listed = isinstance(datum, list | tuple)
            if listed and len(datum) < count:
                raise InputError(f"{what} lists {len(datum)} values: give one for each field")
            if not all(map(_is_finite, datum if listed else [datum])):
                raise InputError(f"{what} must be a finite number or a function, not {datum!r}")
    if isinstance(condition, Robin) and _vanishes(condition.a) and _vanishes(condition.b):
        raise InputError(f"Robin {where} has a = b = 0, which says nothing: make one non-zero")


def _plain(condition: Any) -> Any:
    """A Robin condition without a derivative is Dirichlet's."""
    if not (isinstance(condition, Robin) and _vanishes(condition.b)) or _vanishes(condition.a):
        return condition
    if isinstance(condition.a, list | tuple) or isinstance(condition.value, list | tuple):
        return condition  # until each field has taken its own
    return Dirichlet(_Quotient(condition.value, condition.a))


@dataclass(frozen=True, eq=False)
class _Quotient:
    """The value of such a side. Unlike a closure, it shows the user's functions."""

    value: Any
    a: Any

    def __call__(self, *arguments: Any) -> Any:
        return value_of(self.value, *arguments) / value_of(self.a, *arguments)


def conditions_in(held: Any) -> Iterator[Any]:
    """Yield the conditions in some nested dictionaries and tuples."""
    if isinstance(held, _Condition):
        yield held
    elif type(held) in (dict, tuple):
        for each in held.values() if isinstance(held, dict) else held:
            yield from conditions_in(each)


def functions_of(condition: Any) -> Iterator[Callable[..., Any]]:
    """Yield the user's functions among the data of a condition."""
    for datum in vars(condition).values():
        if isinstance(datum, _Quotient):
            yield from functions_of(datum)
        elif callable(datum):
            yield datum


def with_functions(held: Any, axes: tuple[str, ...], change: Callable[[Any, int], Any]) -> Any:
    """Copy nested conditions, with change(datum, count of its arguments) for each datum."""

    def changed(owner: Any, count: int) -> Any:
        data = {
            name: changed(datum, count) if isinstance(datum, _Quotient) else change(datum, count)
            for name, datum in vars(owner).items()
        }
        return replace(owner, **data)

    if isinstance(held, _Condition):
        return changed(held, len(held._arguments(axes)))
    if type(held) is dict:
        return {key: with_functions(each, axes, change) for key, each in held.items()}
    if type(held) is tuple:
        return tuple(with_functions(each, axes, change) for each in held)
    return held


def _entry(datum: Any, field: int) -> Any:
    def pick(values: Any) -> Any:
        return values[field] if isinstance(values, list | tuple) or np.ndim(values) == 3 else values

    return (lambda *arguments: pick(datum(*arguments))) if callable(datum) else pick(datum)


def _vanishes(datum: Any) -> bool:
    return isinstance(datum, int | float | complex | np.number) and bool(datum == 0)


def _is_finite(datum: Any) -> bool:
    return np.asarray(datum).dtype.kind in "biufc" and bool(np.isfinite(datum).all())
