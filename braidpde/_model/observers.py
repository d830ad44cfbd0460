"""Observers: named functions of the solution whose values are recorded."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from .._base.errors import InputError
from .equations import Function
from .named import check_named

# Results have entries or columns with these names, and to HDF5 a dot is the group itself.
_RESERVED = "t", "x", "y", "z", "u", "field", "grid", "error", "."


def observers_of(
    given: Any,
    arguments: Sequence[str],
    fields: Sequence[str],
    scalars: Collection[str] = (),
    parameters: Collection[str] = (),
) -> dict[str, Function]:
    """Read a mapping from names to functions, which must take these arguments."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"observe must map names to functions of ({', '.join(arguments)}), not be a "
            f'{type(given).__name__}: give observe={{"name": function}}'
        )
    for name, function in given.items():
        if fault := "is that of a scalar" if name in scalars else fault_of(name, fields):
            raise InputError(f"the name of the observer {name!r} {fault}: rename it")
        check_named(function, arguments, f"the observer {name!r}", [*parameters, *scalars])
    return {str(name): function for name, function in given.items()}


def fault_of(name: Any, fields: Sequence[str]) -> str | None:
    """Say why a name cannot be that of a dataset, a variable and a column, if it cannot."""
    if not (isinstance(name, str) and name and name.isprintable()):
        return "must be a string of one or more printable characters"
    if "/" in name:
        return "has a '/', which HDF5 takes for a path"
    if name in fields:
        return "is that of a field"
    if name.endswith("_error"):
        return "ends in '_error', as the names of estimates do"
    if name in _RESERVED:
        return f"is one that results use ({', '.join(map(repr, _RESERVED))})"
    return None
