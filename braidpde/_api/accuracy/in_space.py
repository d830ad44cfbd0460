"""The error in space, from the answers on a sequence of grids."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._model.grid import Grid
from ..._model.regridding import carry, carry_difference
from ..._policy import accuracy
from ..._policy.richardson import ROUGH, SCHEME, Expansion, expand, expand_erratic
from .answers import FIELD, OBSERVED, Answer, Quantity
from .companions import Companions
from .in_time import Units
from .keywords import Variant

_USUAL_ERROR = 0.3  # tolerances, of a solve by the fastest method
_NOISE = 3.0  # errors in time: the most that they add to a difference, or to one of extrapolations


class Converging(NamedTuple):
    """One quantity on a sequence of grids."""

    differences: list[Array]  # between each two, from the coarsest on
    expansion: Expansion | None  # of the error on the finest; None if no other grid has it too
    unseen: float = 0.0  # the error that may lie between the points at which they were compared


def converging(
    companions: Companions, variants: Sequence[Variant], common: int,
    noise: Mapping[Quantity, float],
) -> dict[Quantity, Converging]:  # fmt: skip
    """Compare variants on successive levels. All is given at the points of the level `common`."""
    companions.prepare(*variants)
    answers = [companions.answer(variant) for variant in variants]
    shapes = [companions.shape_at(variant.level) or () for variant in variants]
    spacings = [accuracy.spacing_of(shape, companions.periodic) for shape in shapes]
    # Events may end the coarser ones earlier, or cross more or less often there.
    whole = max(
        (k + 1 for k, a in enumerate(answers) if a.reached < answers[-1].reached), default=0
    )
    whole *= companions.job.options.accuracy is not None
    has_jumps = accuracy.has_jumps(answers[-2].roughness, answers[-1].roughness, min(shapes[-2]))
    scheme = ROUGH if has_jumps else companions.job.ties.order
    is_erratic = scheme == SCHEME and bool(companions.grid and companions.grid._domain)
    may_jump = companions.straddle_a_reset(answers[-1], answers[-2])
    found = {}
    for q, count in answers[-1].counts.items():
        first = max((k + 1 for k, each in enumerate(answers) if each.counts[q] != count), default=0)
        first = max(first, whole)
        differences = [
            _difference(companions, q, coarse, fine, common)
            for coarse, fine in pairwise(answers[first:])
        ]
        expansion = None
        if differences:
            sequence = differences, spacings[first:], companions.meter, noise.get(q, 0.0)
            expansion = expand_erratic(*sequence) if is_erratic else expand(*sequence, scheme)
        unseen = 0.0
        if q.kind == FIELD and variants[-1].level == 0:
            unseen = accuracy.UNSEEN * _between(
                companions, answers[-1].values[q], answers[-2].points
            )
        if may_jump and q.kind in (FIELD, OBSERVED):  # all grids may be on the wrong side of it
            unseen = max(unseen, companions.meter(answers[-1].values[q]))
        found[q] = Converging(differences, expansion, unseen)
    return found


def _between(companions: Companions, field: Array, coarse: Grid | None) -> float:
    """Return the size of what the coarser grid cannot hold of a field on the user's.

    That may be a short wave which is 0 at all of its points. Some of the output times suffice.
    """
    assert coarse and companions.grid
    t = companions.job.options.save_at
    first = companions.comm.exscan(len(field)) or 0
    count = companions.comm.allreduce(len(field))
    is_periodic = companions.job.options.periodic
    picked = [0] * bool(count and (is_periodic or t[0] > companions.outcome.grid[0])) + [
        2**k for k in range(40)
    ]
    rows = [k - first for k in {*picked, max(count - 1, 1)} if 0 <= k - first < len(field)]
    some = field[rows]
    return companions.meter(
        some - carry(carry(some, companions.grid, coarse), coarse, companions.grid)
    )


def _difference(
    companions: Companions, q: Quantity, coarse: Answer, fine: Answer, common: int
) -> Array:
    if not q.has_points:
        return coarse.values[q] - fine.values[q]
    points = companions.grid_at(common)
    assert coarse.points and fine.points and points
    difference = coarse.values[q] - carry(fine.values[q], fine.points, coarse.points)
    t = companions.job.options.save_at
    starts = q.kind == FIELD and len(t) and t[0] == companions.outcome.grid[0]
    if starts and companions.comm.rank == 0 and companions.job.starts_as_given:
        difference[0] = 0.0  # the initial value is exact, however badly it interpolates
    return carry_difference(difference, coarse.points, points)


def noise_levels(
    companions: Companions, units: Units, time_errors: Mapping[Quantity, float], scale: float
) -> dict[Quantity, float]:
    """Return what the steps at a scale may add to a difference between grids, for each quantity."""
    own = companions.answer(companions.subject)
    noise = {}
    for q, values in own.values.items():
        size = units.sizes[q] if q.kind == FIELD else companions.meter(values)
        unit = units.tolerances.get(q, size / max(units.largest, 1.0))
        usual = max(time_errors.get(q, 0.0), _USUAL_ERROR * unit if unit < np.inf else 0.0)
        noise[q] = _NOISE * scale * usual + accuracy.ROUND_OFF * size
    return noise
