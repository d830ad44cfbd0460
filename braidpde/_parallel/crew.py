"""Two ways for ranks to share the columns of one batch: as replicas, or as a lent crew."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.types import Array, Batch, Times
from . import messages
from .failure import Watch
from .partition import balanced

Evaluate = Callable[[Times, Batch, Batch | None], Batch]  # (t, u, u' or None) -> a value a column

LARGEST_CREW = 4  # ranks, the leader included: one for each stage of the usual method
# A round trip to a waiting rank takes about this many seconds, and this many more for each value.
_TRIP = 2e-4
_TRIP_PER_VALUE = 2e-8
_EVIDENCE = 3  # consecutive expensive calls, so that a pause of the machine is not taken for one
_TAG = 1  # states that pass along time use the same communicator, with the tag 0
_DISMISSED = 0  # in place of a count of columns


def is_expensive(seconds: float, unknowns: int, columns: int) -> bool:
    """Tell whether a call that took this long would have gained from other ranks."""
    return seconds / columns > _TRIP + _TRIP_PER_VALUE * unknowns


class Replicas(NamedTuple):
    """Ranks that run the same program on the same numbers, and each do a share of its columns."""

    comm: MPI.Comm
    watch: Watch

    def shares(self, columns: int) -> bool:
        return 1 < self.comm.size <= columns

    def part(self, columns: int) -> slice:
        """Return this rank's columns. Where there are too few to share, all ranks do all."""
        if not self.shares(columns):
            return slice(0, columns)
        return slice(*balanced(columns, self.comm.size)[self.comm.rank :][:2])

    def join(self, own: Batch, columns: int) -> Batch:
        """Return the columns of all ranks."""
        if not self.shares(columns):
            return own
        n = len(own)
        bounds = balanced(columns, self.comm.size)
        parts = messages.concatenate(self.comm, self.watch, np.ravel(own), n * np.diff(bounds))
        joined = np.empty((n, columns))
        for first, last, part in zip(bounds, bounds[1:], parts, strict=False):
            _place(part.reshape(n, -1), joined[:, first:last])
        return joined

    def evaluate(self, function: Evaluate, t: Times, u: Batch, rate: Batch | None) -> Batch:
        if not self.shares(len(t)):  # one computes for all, as replicas must agree to the last bit
            values = (
                np.array(function(t, u, rate), order="C")
                if self.comm.rank == 0
                else np.empty(u.shape)
            )
            messages.broadcast(self.comm, self.watch, values, 0)
            return values
        return self.join(function(*_columns(self.part(len(t)), t, u, rate)), len(t))


class Crew:
    """Idle ranks that evaluate an expensive function for their leader, rank 0 of `comm`.

    Only a clock can tell that a function is expensive. So that a run stays repeatable, the crew is
    used only if it gives the very bits that the leader gets by itself.
    """

    def __init__(
        self, comm: MPI.Comm, watch: Watch, function: Evaluate, unknowns: int, hired: bool
    ) -> None:
        """A crew that is `hired` from the start is one that the user has asked for."""
        self._comm = comm
        self._watch = watch
        self._function = function
        self._unknowns = unknowns
        self.size = min(comm.size, LARGEST_CREW)
        self.hired = hired
        self._expensive_calls = 0
        self._unfit = False

    def evaluate(self, t: Times, u: Batch, rate: Batch | None) -> Batch:
        """On the leader: return the function's values, with help if that pays."""
        if self._unfit or len(t) == 1:
            return self._function(t, u, rate)
        if self.hired:
            return self._share(t, u, rate)
        begun = time.perf_counter()
        values = self._function(t, u, rate)
        expensive = is_expensive(time.perf_counter() - begun, *u.shape)
        self._expensive_calls = self._expensive_calls + 1 if expensive else 0
        if self._expensive_calls == _EVIDENCE:
            values = values.copy()
            self.hired = np.array_equal(values, self._share(t, u, rate), equal_nan=True)
            self._unfit = not self.hired
        return values

    def dismiss(self) -> None:
        """On the leader: end `serve` on the others."""
        for rank in range(1, self.size):
            self._send(np.array([_DISMISSED, 0]), rank)

    def serve(self) -> None:
        """On the other ranks: evaluate what the leader sends, until dismissed."""
        while self._comm.rank < self.size:
            columns, with_rate = self._receive(np.empty(2, int), 0)
            if columns == _DISMISSED:
                return
            t = self._receive(np.empty(columns), 0)
            shape = (self._unknowns, columns)
            u = self._receive(np.empty(shape), 0)
            rate = self._receive(np.empty(shape), 0) if with_rate else None
            self._send(np.ascontiguousarray(self._function(t, u, rate)), 0)

    def _share(self, t: Times, u: Batch, rate: Batch | None) -> Batch:
        bounds = balanced(len(t), min(self.size, len(t)))
        own, *parts = map(slice, bounds[:-1], bounds[1:])
        for rank, part in enumerate(parts, 1):
            self._send(np.array([part.stop - part.start, rate is not None]), rank)
            for array in _columns(part, t, u, rate):
                if array is not None:
                    self._send(np.ascontiguousarray(array), rank)
        values = np.empty(u.shape)
        _place(self._function(*_columns(own, t, u, rate)), values[:, own])
        for rank, part in enumerate(parts, 1):
            _place(self._receive(np.empty(values[:, part].shape), rank), values[:, part])
        return values

    def _send(self, message: Array, rank: int) -> None:
        self._watch.wait(self._comm.Isend(message, rank, _TAG), message)

    def _receive(self, message: Array, rank: int) -> Array:
        self._watch.wait(self._comm.Irecv(message, rank, _TAG), message)
        return message


def _columns(
    part: slice, t: Times, u: Batch, rate: Batch | None
) -> tuple[Times, Batch, Batch | None]:
    def own(batch: Batch) -> Batch:
        return _as_items(np.ascontiguousarray(batch)[:, part]).copy().view(float)

    return t[part], own(u), None if rate is None else own(rate)


def _place(columns: Batch, target: Batch) -> None:
    _as_items(target)[...] = _as_items(np.ascontiguousarray(columns))


def _as_items(columns: Batch) -> Array:
    """View each row as one item, because NumPy is slow on short rows."""
    return columns.view(f"V{columns.itemsize * columns.shape[1]}")
