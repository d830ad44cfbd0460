"""Turn an exception on one rank into an exception on all, or else abort the job."""

import contextlib
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from types import TracebackType
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI

from .._base.errors import ECHO, BraidError, Disproved, InputError, is_echo
from .._base.text import put_line

# After a failure, a rank that may be stuck in a collective is given this long to leave.
_GRACE_SECONDS = 4.0
# One that can only be busy with a step of its own is given this long.
_PATIENCE_SECONDS = 600.0
# A wait spins for as long as a partner in lockstep may lag, and then naps. A nap is a small share
# of the time waited so far, which bounds both the delay and the load on a shared core.
_SPIN_SECONDS = 1e-3
_NAP_SHARE = 1 / 50
_LONGEST_NAP = 2e-3
# A rank that has waited this long asks the one before it for a sign of life, and gives it as long
# again. Few steps take so long, and few people wait longer before they give up.
SILENCE_SECONDS = 8.0
_LATE_FACTOR = 4  # times that, for a rank that may be drawing or writing between solves
# Tags on the watch's line. An alarm's says whether its sender has passed an even or an odd number
# of barriers.
_ALARMS = (0, 1)
_ROLL_CALL = 2
_LEFT = 1  # the tag by which a rank tells its team that it has left the computation
_NOTHING = np.zeros(0)
_abandoned: list[Any] = []  # MPI may still touch the buffers of requests that never completed


class _PeerFailed(BaseException):
    """Another rank raised. Not an `Exception`, so that no user code swallows it."""


class Watch:
    """An alarm line between all ranks, heard whenever a rank waits or takes a step.

    Only two kinds of wait are deaf to it: those among the ranks of a `team`, inside PETSc, and the
    blocking collectives that follow a `barrier`, until the ranks are `stepping` again.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm.Dup()
        self.team = range(comm.rank, comm.rank + 1)
        self.stepping = False
        self.timing: Callable[[], AbstractContextManager[None]] | None = (
            None  # goes round each wait
        )
        self._asked = MPI.Request()  # completes when the rank before this one next listens
        self._next_question = 0.0
        self._has_spoken = False
        self._parity = 0  # of the barriers passed
        self._in_barrier = False

    def rang(self) -> bool:
        """Tell whether another rank has failed. This also shows that this one is alive."""
        if not self.comm.Iprobe():
            return False
        if self.comm.Iprobe(tag=_ROLL_CALL):
            self.comm.Recv(_NOTHING, tag=_ROLL_CALL)
        # A barrier that the failed rank has passed must be passed too, as others may wait for this
        # rank in a blocking collective behind it.
        tags = [_ALARMS[self._parity]] if self._in_barrier else _ALARMS
        return any(self.comm.Iprobe(tag=tag) for tag in tags)

    def leave(self) -> NoReturn:
        """Leave the computation because another rank has failed."""
        raise _PeerFailed

    def listen(self) -> None:
        if self.rang():
            self.leave()

    def wait(self, request: MPI.Request, *buffers: Any) -> None:
        """Complete a request. Long waits sleep, leaving shared cores to ranks with work."""
        if self.timing is None:
            return self._wait(request, buffers)
        with self.timing():
            self._wait(request, buffers)

    def _wait(self, request: MPI.Request, buffers: Any) -> None:
        begun = time.perf_counter()
        try:
            while not request.Test():
                waited = time.perf_counter() - begun
                if waited > _SPIN_SECONDS:
                    _nap(waited)
                    self.listen()
                if waited > SILENCE_SECONDS and time.monotonic() > self._next_question:
                    self._call_the_roll()
        except BaseException:
            abandon(request, buffers)
            raise

    def _call_the_roll(self) -> None:
        """Say, once, if the rank before this one neither steps nor waits.

        Long waits are normal, as one rank may step alone. Around the ring of ranks, some rank that
        waits comes after one that is stuck.
        """
        other = (self.comm.rank - 1) % self.comm.size
        self._next_question = time.monotonic() + SILENCE_SECONDS
        if self._asked.Test():
            self._asked = self.comm.Issend(_NOTHING, other, _ROLL_CALL)
        elif not self._has_spoken:
            self._has_spoken = True
            say(
                f"rank {self.comm.rank} is waiting for rank {other}, which has been busy with one "
                f"thing for over {SILENCE_SECONDS:.0f} s. That may be a long step, a file or the "
                "compiler. But if one of your functions calls a collective on COMM_WORLD, it will "
                "never end, as each rank calls them at its own times: use patch.comm, or the "
                "communicator that make_ts or make_step is given"
            )

    def close(self) -> None:
        """Wait for all ranks, and leave no message behind."""
        self._next_question = np.inf
        self.wait(self._asked)
        self.barrier()

    def barrier(self) -> None:
        """Wait for all ranks, after which a blocking collective cannot hang."""
        self.stepping = False
        if self.comm.size > 1:
            self._in_barrier = True
            self.wait(self.comm.Ibarrier())
            self._in_barrier = False
            self._parity ^= 1

    def settle(self, error: BaseException, line: MPI.Comm) -> int:
        """Spread a failure, wait on `line` for all ranks, and return the first that failed."""
        comm = self.comm
        nothing = _NOTHING
        status = MPI.Status()
        culprits = set() if isinstance(error, _PeerFailed) else {comm.rank}
        others = [r for r in range(comm.size) if r != comm.rank]
        mates = [r for r in self.team if r != comm.rank]
        sends = [line.Isend(nothing, r, _LEFT) for r in mates]
        sends += [comm.Isend(nothing, r, _ALARMS[self._parity]) for r in others if culprits]
        roll_call = [line.Irecv(nothing, r, _LEFT) for r in mates]
        abandon(sends, roll_call, self._asked)
        in_collective = bool(culprits) and not self.stepping
        mine = np.array([min(culprits, default=comm.size)])
        first = np.zeros(1, int)
        request = line.Iallreduce(mine, first, MPI.MIN)
        begun = time.monotonic()
        said = False
        while not request.Test():
            while any(comm.Iprobe(tag=tag, status=status) for tag in _ALARMS):
                comm.Recv(nothing, status.source, status.tag)
                culprits.add(status.source)
            speaker = min(culprits, default=-1) == comm.rank
            stuck = in_collective or not MPI.Request.Testall(roll_call)
            limit = _GRACE_SECONDS if stuck else _PATIENCE_SECONDS
            waited = time.monotonic() - begun
            if waited > limit + (0 if speaker else _GRACE_SECONDS):
                if speaker:
                    traceback.print_exception(error, limit=0 if _is_input(error) else None)
                    sys.stderr.flush()
                comm.Abort(2 if _is_input(error) else 1)
            if speaker and waited > _GRACE_SECONDS and not said:
                said = True
                say(f"rank {comm.rank} raised {error!r}, and waits for the others' steps to end")
            time.sleep(_LONGEST_NAP)
        return int(first[0])


def say(text: str) -> None:
    """Tell the user at once, as a warning may be filtered, or held back until the job ends."""
    put_line(f"braidpde: {text}", sys.stderr)


def wait_for_all(comm: MPI.Comm, purpose: str, cure: str) -> None:
    """Be a barrier outside a solve, which says what it waits for if that takes long.

    Rank 0 is usually the one that has come alone. It is also the one that may be late for a good
    reason, so of the others only the last speaks, and only much later.
    """
    if comm.size == 1:
        return
    patience = {comm.size - 1: _LATE_FACTOR * SILENCE_SECONDS, 0: SILENCE_SECONDS}
    due = patience.get(comm.rank, np.inf)
    wait_quietly(comm, due, f"rank {comm.rank} is waiting for all other ranks to {purpose}. {cure}")


def wait_quietly(comm: MPI.Comm, due: float = np.inf, text: str = "") -> None:
    """Be a barrier that leaves the core to others, and says a text after so many seconds."""
    request, begun = comm.Ibarrier(), time.perf_counter()
    while not request.Test():
        waited = time.perf_counter() - begun
        if waited > _SPIN_SECONDS:
            _nap(waited)
        if waited > due:
            say(text)
            due = np.inf


def _nap(waited: float) -> None:
    time.sleep(min(waited * _NAP_SHARE, _LONGEST_NAP))


def abandon(*things: Any) -> None:
    """Keep alive what an unfinished MPI operation refers to."""
    _abandoned.append(things)


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[Watch]:
    """Run a block that all ranks leave alike: normally, or each with an exception.

    The first rank that failed re-raises its exception. The others raise an echo, which is not
    printed if nothing catches it. After a failure the communicators are not freed: a message
    still in flight could reach whichever communicator took their place.
    """
    watch = Watch(comm)
    line = comm.Dup()
    try:
        yield watch
        watch.close()
    except BaseException as error:
        if comm.size == 1:
            _free(watch.comm, line)
            raise
        first = watch.settle(error, line)
        echo = line.bcast(_for_other_ranks(error, comm.rank), first)
        if first == comm.rank:
            raise
        # A solve may start again after `Disproved`, which all ranks must do or none.
        if not (isinstance(error, _PeerFailed | Disproved) or isinstance(echo, Disproved)):
            echo = error
        raise _as_echo(echo) from None
    _free(watch.comm, line)


def _for_other_ranks(error: BaseException, rank: int) -> Exception:
    """Return what can be sent in place of an exception, which may be of any class."""
    if isinstance(error, Disproved):
        return type(error)(f"{error}")
    return (
        InputError(f"{error}") if _is_input(error) else BraidError(f"rank {rank} failed: {error}")
    )


def _is_input(error: BaseException) -> bool:
    return isinstance(error, InputError)


def _free(*comms: MPI.Comm) -> None:
    for comm in comms:
        comm.Free()


def _as_echo(error: BaseException) -> BaseException:
    vars(error)[ECHO] = True
    show = sys.excepthook

    def skip_echoes(
        kind: type[BaseException], value: BaseException, trace: TracebackType | None
    ) -> None:
        if not is_echo(value):
            show(kind, value, trace)

    if getattr(show, "__name__", "") != skip_echoes.__name__:
        sys.excepthook = skip_echoes
    return error
