"""Turn a tolerance, in any form that `solve` takes, into one for each of a rank's unknowns."""

from collections.abc import Mapping
from math import prod

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._systems.block import Block
from .options import Tolerance, flag


def for_each_unknown(tolerance: Tolerance, name: str, block: Block) -> float | Array:
    """Return a number as it is, and otherwise this rank's part, laid out as its states are."""
    if not isinstance(tolerance, Mapping | np.ndarray):
        return tolerance
    visible = block.visible
    whole = on_the_state(tolerance, flag(name), visible)
    mine = whole[visible.slices]
    if block.hidden:  # a scalar that has no value of its own takes the strictest
        given = tolerance if isinstance(tolerance, Mapping) else {}
        points = block.local_shape[1:]
        own = [np.full(points, given.get(key, whole.min())) for key in block.domain.scalars]
        mine = np.concatenate([mine.reshape(-1, *points), own])
    mine = mine[None]
    return block.flatten(mine * (1 + 1j) if block.complex else mine)[0]


def on_the_state(tolerance: Mapping[str, float] | Array, what: str, block: Block) -> Array:
    dmda, shape = block.domain.dmda, block.shape
    names = dmda.names if dmda else block.domain.names
    fields = dmda.dof if dmda else shape[0] if block.fields_first else 1
    on_grid = bool(dmda or block.domain.coordinates)
    if isinstance(tolerance, Mapping) and block.domain.scalars:
        tolerance = {key: v for key, v in tolerance.items() if key not in block.domain.scalars}
        names = names or ["u"] * (fields == 1)  # as results call it
    values = (
        _in_order(tolerance, what, list(names)) if isinstance(tolerance, Mapping) else tolerance
    )
    if values.shape in (shape, (prod(shape),)):
        return values.reshape(shape)
    if on_grid and values.shape == (fields,):
        if dmda:  # whose fields take turns
            return np.resize(values, shape)
        return np.broadcast_to(values.reshape(fields, *(1,) * (len(shape) - 1)), shape)
    found = f"{values.size} tolerances" if values.ndim == 1 else f"the shape {values.shape}"
    if on_grid:
        raise InputError(
            f"{what} has {found} for {fields} field{'s' * (fields > 1)}: give a number, one for "
            f"each field, or an array of the state's shape {shape}"
        )
    raise InputError(f"{what} has {found} for {prod(shape)} unknowns: give a number, or one each")


def _in_order(tolerance: Mapping[str, float], what: str, names: list[str]) -> Array:
    if not names:
        raise InputError(f"{what} names fields, but this problem has no named ones: give a list")
    if odd := [name for name in tolerance if name not in names]:
        raise InputError(f"{what} names {odd[0]!r}, which is no field: use {', '.join(names)}")
    if missing := [name for name in names if name not in tolerance]:
        raise InputError(f"{what} has no value for the field {missing[0]!r}: add one")
    return np.array([tolerance[name] for name in names])
