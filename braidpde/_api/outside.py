"""What users see of a shape has NaN at the points outside, whatever the solver keeps there."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.types import Array, Mask
from .._run.files.results import Errors, Outcome
from .._run.files.rows import Rows
from .._systems.block import Block


def with_nan_outside(outcome: Outcome, inside: Mask) -> Outcome:
    def masked(rows: Rows) -> Rows:
        block = rows.block
        runs = [
            (i, block.flatten(_masked(block.unflatten(u), inside, block))) for i, u in rows.runs
        ]
        return replace(rows, runs=runs)

    crossings, dense, errors = outcome.crossings, outcome.dense, outcome.errors
    return outcome._replace(
        u=masked(outcome.u),
        crossings=crossings and [(t, masked(rows)) for t, rows in crossings],
        dense=dense and dense._replace(u=masked(dense.u)),
        errors=errors and Errors(*map(masked, errors)),
    )


def shown_inside(monitor: Callable[[float, Array], Any], inside: Mask, block: Block) -> Any:
    return lambda t, u: monitor(t, _masked(u, inside, block))


def _masked(states: Array, inside: Mask, block: Block) -> Array:
    return np.where(inside[block.slices[-inside.ndim :]], states, np.nan)
