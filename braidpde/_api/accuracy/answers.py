"""The output of a solve as separate quantities, with its times dealt among the ranks."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..._base.types import Array, Times
from ..._model.grid import Grid
from ..._model.regridding import carry
from ..._parallel.partition import balanced
from ..._run.files.results import Outcome

FIELD, OBSERVED, EVENT_TIMES, EVENT_STATES = "field", "observed", "event times", "event states"
_PLAIN = 1e-140  # between it and its inverse, squares neither underflow nor overflow


class Quantity(NamedTuple):
    """Something whose error has an order of its own. Without a grid, the state is one field."""

    kind: str
    which: Any  # its number, or an observer's name

    @property
    def has_points(self) -> bool:
        return self.kind in (FIELD, EVENT_STATES)


Values = dict[Quantity, Array]  # each with this rank's share of the times first


@dataclass
class Answer:
    """A solve's output. That of a finer grid than the user's has the user's points alone."""

    values: Values
    counts: dict[Quantity, int]  # of the times, over all ranks
    points: Grid | None
    stats: dict[str, Any]
    steps: Times  # the time grid
    reached: int  # of the output times and the observed ones, before an event has ended it
    roughness: Any
    resets: list[Times]  # by event

    @property
    def fields(self) -> list[Quantity]:
        return [q for q in self.values if q.kind == FIELD]


def answer_of(
    outcome: Outcome, times: int, observed_times: int, grid: Grid | None, points: Grid | None,
    events: bool, comm: MPI.Comm,
) -> Answer:  # fmt: skip
    """Deal so many times of an outcome on this `grid`, at these `points`. Collective.

    Those that it lacks, as an event has ended it, are NaN.
    """
    wholes = {Quantity(OBSERVED, name): v for name, v in _observed(outcome).items()}
    counts = dict.fromkeys(wholes, observed_times)
    states = outcome.u.dealt(comm, times)
    fields = states.swapaxes(0, 1) if outcome.u.block.fields_first else states[None]
    values = {Quantity(FIELD, i): field for i, field in enumerate(fields)}
    counts |= dict.fromkeys(values, times)
    for i, (t, rows) in enumerate(outcome.crossings or () if events else ()):
        wholes[Quantity(EVENT_TIMES, i)] = t
        values[Quantity(EVENT_STATES, i)] = rows.once().dealt(comm, len(t))
        counts |= {Quantity(kind, i): len(t) for kind in (EVENT_TIMES, EVENT_STATES)}
    if grid is not None and points is not None:
        values = {q: carry(each, grid, points) for q, each in values.items()}
    for q, whole in wholes.items():
        padded = np.append(whole, np.full(counts[q] - len(whole), np.nan))
        values[q] = padded[slice(*balanced(counts[q], comm.size)[comm.rank :][:2])]
    reached = len(outcome.t) + (len(outcome.observed.t) if outcome.observed else 0)
    pairs = zip(outcome.crossings or (), outcome.stats["resets"] or (), strict=False)
    resets = [t[:count] for (t, _), count in pairs]
    return Answer(
        values, counts, points, outcome.stats, outcome.grid, reached, outcome.roughness, resets
    )


def _observed(outcome: Outcome) -> Mapping[str, Array]:
    return {} if outcome.observed is None else outcome.observed.values


class Meter:
    """Measures dealt arrays. All methods are collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.shares: dict[tuple[int, ...], float] = {}  # of each grid's points that lie inside

    def __call__(self, *parts: Array) -> float:
        """Return the largest, over the times, of the RMS over all points of these parts."""
        sizes = np.array([rms_by_time(part) / self._share_of(part) ** 0.5 for part in parts])
        mine = rms_by_time(sizes.T)
        largest = float(mine[np.isfinite(mine)].max(initial=0.0))
        return largest if self._comm.size == 1 else self._comm.allreduce(largest, MPI.MAX)

    def of_states(self, values: Values) -> float:
        """Measure the fields together, at the output times and at the crossings of events."""
        crossings = [self(each) for q, each in values.items() if q.kind == EVENT_STATES]
        return max([self(*(each for q, each in values.items() if q.kind == FIELD)), *crossings])

    def _share_of(self, part: Array) -> float:
        return next(
            (v for shape, v in self.shares.items() if part.shape[-len(shape) :] == shape), 1.0
        )

    def whole(self, share: Array) -> Array:
        return np.concatenate(self._comm.allgather(share))


def rms_by_time(values: Array) -> Array:
    """Return the root of the mean square at each time."""
    rows = values.reshape(len(values), prod(values.shape[1:]))
    rows = np.abs(rows) if rows.dtype.kind == "c" else rows
    sizes = np.sqrt(np.einsum("ij,ij->i", rows, rows) / rows.shape[1])
    for i in np.flatnonzero((sizes < _PLAIN) | (sizes > 1 / _PLAIN)):
        if 0 < (peak := np.abs(rows[i]).max()) < np.inf:
            sizes[i] = peak * np.sqrt(np.mean((rows[i] / peak) ** 2))
    return sizes
