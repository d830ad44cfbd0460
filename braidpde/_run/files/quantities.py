"""The real quantities in a results file, by the names that pictures and exports give them."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array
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


def axis_labels(results: Results) -> str:
    return _AXIS_LABELS[results.domain.geometry][: len(results.domain.coordinates)]


def fields_of(results: Results, most_unknowns: float = 0) -> list[Quantity]:
    """List the fields. Without a grid each of a few unknowns is one, and else the whole state."""
    shape, domain = results.u.shape[1:], results.domain
    if not domain.coordinates:
        places = list(np.ndindex(shape)) if prod(shape) <= most_unknowns else [()]
        names = [f"u[{','.join(map(str, place))}]" if place else "u" for place in places]
    elif len(shape) == len(domain.coordinates):
        places, names = [()], list(domain.names or ["u"])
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
