"""Messages of any size between the ranks of a communicator, whose waits all hear the alarm."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.types import Array
from .failure import Watch, abandon

# Counts are C ints before MPI 4, and several MPIs also keep a message's bytes in one.
MOST_BYTES = 2**30
# The smallest eager limit of the usual transports. A longer message moves only while its sender
# is inside MPI.
_EAGER_BYTES = 4000
_FREE_PADDING = 2**18  # bytes, which take less time than a message from each rank
_DATA = 0
_READY = 1
_NOTHING = np.zeros(0)


def pieces(array: Array) -> list[Array]:
    """Cut a contiguous array into views that any MPI can send."""
    flat = array.reshape(-1)
    most = MOST_BYTES // array.itemsize
    return [flat[first : first + most] for first in range(0, flat.size, most)]


class _Send(NamedTuple):
    message: Array
    requests: list[MPI.Request]
    ready: MPI.Request | None  # completes when the receiver has begun to wait


class Post:
    """Sends that never wait for a busy receiver, and never keep an idle one waiting.

    MPI need not move a long message while its sender computes, which would run the ranks of a
    chain one after another. So a receiver says when it waits, and the sender then finishes that
    message before it computes on.
    """

    def __init__(self, comm: MPI.Comm, watch: Watch) -> None:
        self._comm = comm
        self._watch = watch
        self.pending: list[_Send] = []

    def send(self, message: Array, rank: int) -> None:
        """Start to send an array, which must not change afterwards."""
        requests = [self._comm.Isend(piece, rank, _DATA) for piece in pieces(message)]
        long = message.nbytes > _EAGER_BYTES
        ready = self._comm.Irecv(_NOTHING, rank, _READY) if long else None
        self.pending.append(_Send(message, requests, ready))
        self.attend()

    def receive(self, message: Array, rank: int) -> None:
        requests = [self._comm.Irecv(piece, rank, _DATA) for piece in pieces(message)]
        if message.nbytes > _EAGER_BYTES:
            requests.append(self._comm.Isend(_NOTHING, rank, _READY))
        for request in requests:
            self._watch.wait(request, message, requests)

    def attend(self) -> None:
        """Finish the sends that are waited for, and let go of all finished ones."""
        self.pending = [send for send in self.pending if not self._finished(send)]

    def flush(self) -> None:
        """Finish all sends."""
        for send in self.pending:
            for request in [*send.requests, *([] if send.ready is None else [send.ready])]:
                self._watch.wait(request)
        self.pending = []

    def abandon(self) -> None:
        abandon(self.pending)

    def _finished(self, send: _Send) -> bool:
        if send.ready is None:
            return bool(MPI.Request.Testall(send.requests))
        # Open MPI's test reports what it knew before it looked for news, so ask twice.
        if not (send.ready.Test() or send.ready.Test()):
            return False
        for request in send.requests:
            self._watch.wait(request)
        return True


def broadcast(comm: MPI.Comm, watch: Watch, array: Array, root: int) -> None:
    """Overwrite an array by the root's."""
    for piece in pieces(array):
        watch.wait(comm.Ibcast(piece, root), piece)


def reduce(comm: MPI.Comm, watch: Watch, array: Array, operation: MPI.Op) -> None:
    """Overwrite an array by its reduction over the ranks."""
    if comm.size > 1:
        for piece in pieces(array):
            watch.wait(comm.Iallreduce(MPI.IN_PLACE, piece, operation), piece)


def concatenate(
    comm: MPI.Comm, watch: Watch, mine: Array, sizes: Array | None = None
) -> list[Array]:
    """Return every rank's flat array. All have the same type.

    `Iallgatherv` would fit, but mpi4py frees its copy of the counts as soon as the call returns,
    and an MPI may read them until the request ends.
    """
    if sizes is None:
        sizes = np.empty(comm.size, int)
        size = np.array([mine.size])
        watch.wait(comm.Iallgather(size, sizes), size, sizes)
    padded_bytes = comm.size * sizes.max() * mine.itemsize
    if padded_bytes <= min(2 * sizes.sum() * mine.itemsize + _FREE_PADDING, MOST_BYTES):
        rows = np.zeros((comm.size, sizes.max()), mine.dtype)
        rows[comm.rank, : mine.size] = mine
        watch.wait(comm.Iallgather(MPI.IN_PLACE, rows), rows)
        return [row[:size] for row, size in zip(rows, sizes, strict=True)]
    parts = [np.empty(size, mine.dtype) for size in sizes]
    parts[comm.rank][:] = mine
    requests = [
        comm.Ibcast(piece, root) for root, part in enumerate(parts) for piece in pieces(part)
    ]
    for request in requests:
        watch.wait(request, parts, requests)
    return parts
