"""Values that a user's function receives by keyword, because it names them after its arguments.

    def rhs(t, u, patch, bath): ...

`wanted_by` reads the names. `Offer.bound` then makes a function of the usual arguments alone, so
that nothing which calls it needs to know.
"""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from .._base.errors import SignatureError
from .arrays import check_signature, name_of

_Kind = inspect.Parameter
_BY_POSITION = _Kind.POSITIONAL_ONLY, _Kind.POSITIONAL_OR_KEYWORD
_BY_KEYWORD = _Kind.POSITIONAL_OR_KEYWORD, _Kind.KEYWORD_ONLY
# Usual arguments. No value has such a name, so a function that wants one has too many arguments.
ARGUMENTS = "t", "u", "patch", "x", "y", "z", "r"


def _parameters(function: Any, count: int) -> tuple[list[str], list[inspect.Parameter]]:
    """Return the names that take so many usual arguments, and the parameters that are left."""
    try:
        listed = list(inspect.signature(function, follow_wrapped=False).parameters.values())
    except (TypeError, ValueError):  # compiled functions may have no signature
        return [], []
    usual = [each.name for each in listed if each.kind in _BY_POSITION][:count]
    return usual, [each for each in listed if each.kind in _BY_KEYWORD and each.name not in usual]


def wanted_by(function: Any, count: int, names: Collection[str]) -> list[str]:
    """Return those of the names that a function has after so many usual arguments."""
    return [each.name for each in _parameters(function, count)[1] if each.name in names]


def check_named(
    function: Any, arguments: Sequence[str], what: str, names: Collection[str] | None
) -> None:
    """Refuse a function that needs more than its usual arguments and the values with these names.

    None stands for names that are not known yet.
    """
    if names is not None and not names:
        return check_signature(function, arguments, what)
    usual, further = _parameters(function, len(arguments))
    needed = [each.name for each in further if each.default is each.empty]
    needed = [name for name in needed if name not in ARGUMENTS]
    check_signature(function, arguments, what, needed)
    if names is None:
        return None
    if early := [name for name in usual if name in names and name not in arguments]:
        raise SignatureError(
            f"{what}, {name_of(function)}, has {early[0]!r} in the place of a usual argument: it "
            f"must take ({', '.join(arguments)}) first, and then the scalars that it needs"
        )
    if unknown := [name for name in needed if name not in names]:
        raise SignatureError(
            f"{what}, {name_of(function)}, names {unknown[0]!r}, which is no scalar: after "
            f"({', '.join(arguments)}) it may name {', '.join(names)}"
        )
    return None


class Offer:
    """Named values, each of which `value_of(name, first argument)` makes anew for every call."""

    def __init__(self, names: Collection[str], value_of: Callable[[str, Any], Any]) -> None:
        self.names = names
        self._value_of = value_of

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Offer":
        return cls(values, lambda name, _: values[name])

    def bound(self, function: Any, count: int) -> Any:
        """Return a function of so many usual arguments. Anything else is returned as it is."""
        if not (callable(function) and (wanted := wanted_by(function, count, self.names))):
            return function
        value_of = self._value_of

        def with_values(*arguments: Any) -> Any:
            return function(*arguments, **{name: value_of(name, arguments[0]) for name in wanted})

        with_values.__name__ = name_of(function).strip("`")
        return with_values
