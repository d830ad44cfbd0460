"""The real quantities in a results file, by the names that pictures and exports give them."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array
from ..._systems.block import Dmda, Domain
from .results import Results

_AXIS_LABELS = {"cartesian": "xyz", "cylindrical": "rz", "spherical": "r"}


class Quantity(NamedTuple):
    """One field, or one real part of it."""

    name: str
    field: str
    place: tuple[int, ...]  # of the field within a state
    part: Callable[[Array], Array] = np.real

    def read(self, states: Any, time: int | slice, *where: Any) -> Array:
        """Read only what is asked for, as the states may be on disk."""
        return self.part(states[(time, *self.place, *where)])


class _DmdaStates:
    """The states of a DMDA, read one time at a time in the order of a `Grid`: field, x, y, z."""

    def __init__(self, states: Any, dmda: Dmda) -> None:
        fields = [dmda.dof] if dmda.dof > 1 else []
        self._states = states
        self.shape = (states.shape[0], *fields, *dmda.sizes)
        self.dtype = states.dtype

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        return self._states[index[0]].reshape(self.shape[:0:-1]).T[index[1:]]


def on_grid(results: Results) -> Results:
    """Show the results of a TS on a DMDA as those of a `Grid`. Others stay as they are."""
    if (dmda := results.domain.dmda) is None:
        return results
    lines = dmda.coordinates or [list(range(size)) for size in dmda.sizes]
    coordinates = {axis: np.array(line, float) for axis, line in zip("xyz", lines, strict=False)}
    domain = Domain(coordinates, tuple(dmda.names))
    return results._replace(u=_DmdaStates(results.u, dmda), domain=domain, sketch=None)


def axis_labels(results: Results) -> str:
    return _AXIS_LABELS[results.domain.geometry][: len(results.domain.coordinates)]


def fields_of(results: Results, most_unknowns: float = 0) -> list[Quantity]:
    """List the fields. Without a grid each of a few unknowns is one, and else the whole state."""
    shape = results.u.shape[1:]
    domain = results.domain
    if not domain.coordinates:
        places = list(np.ndindex(shape)) if prod(shape) <= most_unknowns else [()]
        names = [f"u[{','.join(map(str, place))}]" if place else "u" for place in places]
    elif len(shape) == len(domain.coordinates):
        places = [()]
        names = list(domain.names or ["u"])
    else:
        places = list(np.ndindex(shape[0]))
        names = list(domain.names) or [f"u[{i}]" for (i,) in places]
    return [Quantity(name, name, place) for name, place in zip(names, places, strict=True)]


def in_parts(fields: list[Quantity], results: Results, parts: dict[str, Any]) -> list[Quantity]:
    """Split complex fields into `parts`, whose keys are patterns for their names."""
    if results.u.dtype.kind != "c":
        return fields
    return [
        field._replace(name=pattern.replace("*", field.name), part=part)
        for field in fields
        for pattern, part in parts.items()
    ]


def curves_of(results: Results, parts: dict[str, Any]) -> dict[str, Array]:
    """Return the observed values, then their errors. Complex ones are split as in `in_parts`."""
    if (observed := results.observed) is None:
        return {}
    errors = {f"{name}_error": error for name, error in (observed.errors or {}).items()}
    curves = observed.values | errors | observed.values  # a user's own name wins
    if results.u.dtype.kind != "c":
        return curves
    return {
        pattern.replace("*", name): part(curve)
        for name, curve in curves.items()
        for pattern, part in parts.items()
    }
