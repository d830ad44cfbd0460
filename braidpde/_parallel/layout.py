"""The split of the ranks into time, stage and space groups, and all messages along time."""

import contextlib
import pickle
import signal
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.errors import InputError, Stopped
from .._base.types import Array
from . import messages
from .doubts import Doubts
from .failure import Watch
from .journal import GO_ON, MEET, RECEIVE, SEND, Journal, Tally
from .partition import overlaps

_LISTEN_SECONDS = 0.05  # between looks for an alarm: prompt to a person, and free beside a step


class Layout:
    """A time x stage x space arrangement of ranks. `rank` and `size` count along time.

    The ranks that take a step together are a `team`: `stage.size` replicas of a `space` group.
    Replicas run the same program on the same numbers, and only replica 0 has output.

    Every message carries two clocks: `clock` is the longest chain of step evaluations that led to
    it, and `call_clock` the longest chain of calls of the right-hand side. Sends never block, so
    work that only flows forward in time pipelines by itself.

    `gather`, `join`, `broadcast`, `reduce` and `anywhere` are collective over all ranks.
    In each, all ranks raise `Stopped` together if any has had a signal.
    """

    def __init__(self, watch: Watch, space_ranks: int, journal: Journal | None = None) -> None:
        world = watch.comm
        if world.size % space_ranks:
            raise InputError(
                f"space_ranks = {space_ranks} does not divide the {world.size} ranks: "
                "choose a divisor, or change the number of ranks"
            )
        self.watch = watch
        self._made: list[MPI.Comm] = []
        watch.barrier()
        # Neighbours in space talk most, so they get consecutive ranks, which share a node.
        self.space = self._split(world.rank // space_ranks)
        self.world = self._split(0)  # for files: the watch takes any message for an alarm
        self.stage = MPI.COMM_SELF
        self.team = self.space
        self.replica = 0
        self._lay_along_time()
        self.clock = self.evaluations = 0
        self.call_clock = self._calls_seen = 0.0
        self.tally: Callable[[], Tally] = Tally  # of this rank
        self.journal = journal
        watch.timing = journal.waiting if journal else None
        self._phase = "set-up"
        self.doubts = Doubts()
        self.raises: Callable[[Any], bool] = bool  # repeats a call that another rank has doubts on
        self.interruptible = False
        self.signal = 0  # the last that this rank has had
        self._next_listen = 0.0

    @property
    def time_ranks(self) -> int:
        """The ranks over the space ranks, as users count them: stage ranks included."""
        return int(self.size * self.stage.size)

    def split_stages(self, replicas: int) -> None:
        """Regroup the time ranks, once, into groups of this many replicas."""
        if self.size % replicas:
            raise InputError(
                f"stage_ranks = {replicas} does not divide the {self.size} time ranks: "
                "choose a divisor, or change the number of ranks"
            )
        if replicas == 1:
            return
        self._post.flush()
        self.watch.barrier()
        group, self.replica = divmod(self.rank, replicas)
        self.team = self._split(group)
        self.stage = self._split(group * self.space.size + self.space.rank)
        self._lay_along_time()

    def _lay_along_time(self) -> None:
        self.time = self._split(self.team.rank)
        self.rank = self.time.rank
        self.size = self.time.size
        self._post = messages.Post(self.time, self.watch)
        self.watch.team = range(self.rank * self.team.size, (self.rank + 1) * self.team.size)

    def _split(self, colour: int) -> MPI.Comm:
        self._made.append(self.watch.comm.Split(colour))
        return self._made[-1]

    def count(self, evaluations: int) -> None:
        """Record step evaluations, and attend to messages."""
        self.clock += evaluations
        self.evaluations += evaluations
        self.watch.stepping = True
        if self._post.pending:
            self._post.attend()
        # One of a team that left alone would strand the others inside PETSc. They hear the alarm
        # at their next wait.
        if self.team.size == 1 and time.monotonic() > self._next_listen:
            self._next_listen = time.monotonic() + _LISTEN_SECONDS
            self.watch.listen()

    def begin(self, phase: str) -> None:
        """Name the work from here on, for the journal."""
        if phase != self._phase:
            self._tick(GO_ON)
            self._phase = phase

    def note_signal(self, number: int) -> None:
        self.signal = number

    def halted(self) -> int:
        """Return the signal, if any, that a rank of this team has had. Collective over the team.

        A halted team fails all its steps at once, but sends and receives as usual. So it soon
        reaches a collective, where all ranks stop together with no message in flight.
        """
        mine = self.signal if self.interruptible else 0
        if self.team.size == 1 or (self.size == 1 and not self.interruptible):
            return mine
        news = np.array([mine, self.size > 1 and self.watch.rang()])
        messages.reduce(self.team, self.watch, news, MPI.MAX)
        if news[1]:
            self.watch.leave()
        return int(news[0])

    @contextlib.contextmanager
    def uninterrupted(self) -> Iterator[None]:
        """Put off signals, for work that looks for them itself."""
        before = self.interruptible
        self.interruptible = False
        try:
            yield
        finally:
            self.interruptible = before

    def in_team(self, condition: bool) -> bool:
        """Tell whether a condition holds on any rank of this team. Collective over the team."""
        if self.team.size == 1:
            return condition
        messages.reduce(self.team, self.watch, news := np.array([condition]), MPI.LOR)
        return bool(news[0])

    def send(self, rows: Array, rank: int) -> None:
        """Send a copy of `rows` to a time rank."""
        self._tick(SEND, rank, rows.nbytes)
        self._post.send(np.append(rows, (float(self.clock), self.call_clock)), rank)

    def receive(self, rows: Array, rank: int) -> None:
        """Fill `rows` from a time rank."""
        self._tick(RECEIVE, rank, rows.nbytes)
        message = np.empty(rows.size + 2)
        self._post.receive(message, rank)
        rows[...] = message[:-2].reshape(rows.shape)
        self.clock = max(self.clock, int(message[-2]))
        self.call_clock = max(self.call_clock, float(message[-1]))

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

    def anywhere(self, condition: bool) -> bool:
        """Tell whether a condition holds on any rank at all."""
        return bool(self._meet(int(condition)))

    def broadcast(self, value: Any, root: int = 0) -> Any:
        """Return the value, of any type, that the time rank `root` gives."""
        if self.size == 1:
            self._meet()
            return value
        mine = pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if self.rank == root else b""
        # The longest in the root's team will do, as unpickling ignores what follows.
        data = np.zeros(self._meet(len(mine), len(mine)), np.uint8)
        data[: len(mine)] = np.frombuffer(mine, np.uint8)
        messages.broadcast(self.time, self.watch, data, root)
        return value if self.rank == root else pickle.loads(data.data)

    def from_first(self, value: Any) -> Any:
        """Return the value that the very first rank gives."""
        if self.rank == 0 and self.team.size > 1:
            mine = np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)
            value = pickle.loads(messages.concatenate(self.team, self.watch, mine)[0].data)
        return self.broadcast(value)

    def reduce(self, values: Any, operation: MPI.Op = MPI.SUM) -> Array:
        """Combine the time ranks' arrays, of one shape and type, entry by entry."""
        total = np.array(values, order="C")
        self._meet(size=total.nbytes)
        messages.reduce(self.time, self.watch, total, operation)
        return total

    def largest(self, values: Any) -> Array:
        """As `reduce`, for the largest of each entry."""
        return self.reduce(values, MPI.MAX)

    def gather(self, value: Any) -> list[Any]:
        """Return every time rank's `value`. For what all ranks need whole, or few have at all."""
        if self.size == 1:
            self._meet()
            return [value]
        mine = np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)
        self._meet(size=mine.nbytes)
        parts = messages.concatenate(self.time, self.watch, mine)
        return [pickle.loads(part.data) for part in parts]

    def join(self, values: Array) -> Array:
        """Concatenate the time ranks' arrays, which have one type."""
        self._meet(size=values.nbytes)
        if self.size == 1:
            return values
        parts = messages.concatenate(self.time, self.watch, np.ravel(values))
        return np.concatenate(parts).reshape(-1, *values.shape[1:])

    def _meet(self, number: int = 0, size: int = 0) -> int:
        """Agree on the clocks, signals and doubts, and return the largest `number` of all ranks.

        This rank is about to share `size` bytes.
        """
        self._tick(MEET, 0, size)
        signalled = self.signal if self.interruptible else 0
        bid = self.doubts.bid(self.world) if self.world.size > 1 else 0
        news = [self.clock, self.call_clock, signalled, number, bid]
        if self.world.size > 1:
            shared = np.array(news, float)
            messages.reduce(self.team, self.watch, shared, MPI.MAX)
            messages.reduce(self.time, self.watch, shared, MPI.MAX)
            news = shared.tolist()
            self._post.attend()
        self.call_clock = news.pop(1)
        self.clock, signalled, number, bid = map(int, news)
        if bid:
            self.doubts.resolve(bid, self.world, self.watch, self.raises)
        if signalled:
            self.interruptible = False
            raise Stopped(f"stopped by {signal.Signals(signalled).name}")
        return number

    def _tick(self, action: str, peer: int = 0, size: int = 0) -> None:
        tally = self.tally()
        self.call_clock += tally.calls - self._calls_seen
        self._calls_seen = tally.calls
        if self.journal is not None:
            self.journal.enter(self._phase, tally, action, peer, size)

    def close(self) -> None:
        """Finish the sends and free the communicators."""
        self._post.flush()
        for comm in self._made:
            comm.Free()

    def abandon(self) -> None:
        """Give up messages in flight. Their communicator must then never be reused."""
        if self.watch.comm.size == 1:
            self.close()
        else:
            self._post.abandon()
