"""Values that a user's function receives by keyword, because it names them after its arguments.

    def rhs(t, u, patch, d, bath): ...  # a parameter and a scalar

`wanted_by` reads the names. `Offer.bound` then makes a function of the usual arguments alone, so
that nothing which calls it needs to know.
"""

import inspect
import keyword
from collections.abc import Callable, Collection, Sequence
from typing import Any

from .._base.errors import SignatureError
from .arrays import check_signature, name_of

_Kind = inspect.Parameter
_BY_POSITION = _Kind.POSITIONAL_ONLY, _Kind.POSITIONAL_OR_KEYWORD
_BY_KEYWORD = _Kind.POSITIONAL_OR_KEYWORD, _Kind.KEYWORD_ONLY
# Usual arguments. A function that wants one which is no parameter has too many arguments.
ARGUMENTS = "t", "u", "patch", "x", "y", "z", "r"
_OFTEN_A_PARAMETER = ("r",)


def fault_of_name(name: Any, taken: Collection[str] = ARGUMENTS) -> str | None:
    """Say why no function could name a value so, if none could."""
    if not (isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)):
        return "cannot be that of a function's argument"
    return "is that of a usual argument" if name in taken else None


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
    offered = _OFTEN_A_PARAMETER if names is None else names
    needed = [name for name in needed if name not in ARGUMENTS or name in offered]
    check_signature(function, arguments, what, needed)
    if names is None:
        return None
    if early := [name for name in usual if name in names and name not in arguments]:
        raise SignatureError(
            f"{what}, {name_of(function)}, has {early[0]!r} in the place of a usual argument: it "
            f"must take ({', '.join(arguments)}) first, and then the values that it needs"
        )
    if unknown := [name for name in needed if name not in names]:
        raise SignatureError(
            f"{what}, {name_of(function)}, names {unknown[0]!r}, which is no scalar or "
            f"parameter: after ({', '.join(arguments)}) it may name {', '.join(names)}"
        )
    return None


class Offer:
    """Named values, each of which `value_of(name, first argument)` makes anew for every call."""

    def __init__(
        self,
        names: Collection[str],
        value_of: Callable[[str, Any], Any],
        taken: set[str] | None = None,
    ) -> None:
        """The names that bound functions want are added to `taken`."""
        self.names = names
        self._value_of = value_of
        self._taken = set() if taken is None else taken

    def bound(self, function: Any, count: int) -> Any:
        """Return a function that needs none of these values. Anything else is returned as it is.

        It takes so many usual arguments, and may still name the values of another offer.
        """
        wanted = wanted_by(function, count, self.names) if self.names and callable(function) else []
        if not wanted:
            return function
        self._taken.update(wanted)
        value_of = self._value_of

        def with_values(*arguments: Any, **others: Any) -> Any:
            first = arguments[0] if arguments else None
            return function(*arguments, **others, **{k: value_of(k, first) for k in wanted})

        left = inspect.signature(function, follow_wrapped=False).parameters.values()
        vars(with_values).update(
            __signature__=inspect.Signature([each for each in left if each.name not in wanted]),
            unbound=function,
            offered=(*getattr(function, "offered", ()), *wanted),
        )
        with_values.__name__ = name_of(function).strip("`")
        return with_values
