"""The split of the ranks into space and time groups, and all messages along time."""

import pickle
import signal
import time
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.errors import InputError, Stopped
from .._base.types import Array
from .failure import Watch, abandon
from .partition import overlaps


class Layout:
    """A time x space arrangement of ranks. `rank` and `size` count along time.

    Every message carries `clock`, the longest chain of step evaluations that led to it.
    Sends never block, so work that only flows forward in time pipelines by itself.
    """

    def __init__(self, watch: Watch, space_ranks: int) -> None:
        world = watch.comm
        if world.size % space_ranks:
            raise InputError(
                f"space_ranks = {space_ranks} does not divide the {world.size} ranks: "
                "choose a divisor, or change the number of ranks"
            )
        watch.barrier()
        self.rank, space_rank = divmod(world.rank, space_ranks)
        self.size = world.size // space_ranks
        # Neighbours in space talk most, so they get consecutive ranks, which share a node.
        self.space = world.Split(self.rank, space_rank)
        self._time = world.Split(space_rank, self.rank)
        self.world = world.Dup()  # for files; the watch takes any message on its own for an alarm
        self.watch = watch
        self.clock = 0
        self.evaluations = 0
        self.interruptible = False
        self.signal = 0  # a signal handler puts its number here
        self._sends: list[tuple[MPI.Request, Array]] = []
        self._next_listen = 0.0

    def count(self, evaluations: int) -> None:
        """Record step evaluations, and attend to messages between them."""
        self.clock += evaluations
        self.evaluations += evaluations
        while self._sends and self._sends[0][0].Test():
            del self._sends[0]
        if time.monotonic() > self._next_listen:
            self._next_listen = time.monotonic() + 0.05
            self.watch.listen()

    def halted(self) -> int:
        """Return the signal, if any, that a rank of this space group has had.

        A halted group fails all its steps at once, but sends and receives as usual. So it soon
        reaches a `gather`, where all ranks stop together with no message in flight.
        """
        return self.space.allreduce(self.signal, MPI.MAX) if self.interruptible else 0

    def anywhere(self, condition: bool) -> bool:
        """Tell whether a condition holds on any rank at all."""
        return any(self.gather(self.space.allreduce(condition, MPI.LOR)))

    def send(self, rows: Array, rank: int) -> None:
        """Send a copy of `rows` to a time rank."""
        message = np.append(rows, self.clock)
        self._sends.append((self._time.Isend(message, rank), message))

    def receive(self, rows: Array, rank: int) -> None:
        """Fill `rows` from a time rank."""
        message = np.empty(rows.size + 1)
        self.watch.wait(self._time.Irecv(message, rank), message)
        rows[...] = message[:-1].reshape(rows.shape)
        self.clock = max(self.clock, int(message[-1]))

    def redistribute(self, rows: Array, have: Array, want: Array) -> Array:
        """Move rows from one partition to another. Rows past the end of `want` are dropped."""
        me = self.rank
        moved = np.empty((want[me + 1] - want[me], rows.shape[1]))
        outgoing = dict(overlaps(have[me], have[me + 1], want))
        for rank, part in outgoing.items():
            if rank != me:
                self.send(rows[part], rank)
        for rank, part in overlaps(want[me], want[me + 1], have):
            if rank == me:
                moved[part] = rows[outgoing[me]]
            else:
                self.receive(moved[part], rank)
        return moved

    def gather(self, value: Any) -> list[Any]:
        """Return every time rank's `value`. For decisions, once a cycle at most."""
        mine = np.frombuffer(pickle.dumps((self.clock, self.halted(), value)), np.uint8)
        size, sizes = np.array([mine.size]), np.empty(self.size, int)
        self.watch.wait(self._time.Iallgather(size, sizes), size, sizes)
        everything = np.empty(sizes.sum(), np.uint8)
        self.watch.wait(self._time.Iallgatherv(mine, [everything, sizes]), mine, everything)
        parts = np.split(everything, np.cumsum(sizes)[:-1])
        clocks, signals, values = zip(*(pickle.loads(part.data) for part in parts), strict=True)
        self.clock = max(clocks)
        if any(signals):
            self.interruptible = False
            raise Stopped(f"stopped by {signal.Signals(max(signals)).name}")
        return list(values)

    def join(self, values: Array) -> Array:
        """Concatenate the time ranks' arrays."""
        return np.concatenate(self.gather(values))

    def close(self) -> None:
        """Finish the sends and free the communicators."""
        for request, message in self._sends:
            self.watch.wait(request, message)
        for comm in (self._time, self.space, self.world):
            comm.Free()

    def abandon(self) -> None:
        """Give up messages in flight. Their communicator must then never be reused."""
        if self.watch.comm.size == 1:
            self.close()
        else:
            abandon(self._sends)
