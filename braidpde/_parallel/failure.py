"""Turn an exception on one rank into an exception on all, or else abort the job."""

import contextlib
import sys
import time
import traceback
from collections.abc import Iterator
from types import TracebackType
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.errors import ECHO, BraidError, InputError, is_echo

_GRACE_SECONDS = 4.0
_abandoned: list[Any] = []  # MPI may still touch the buffers of requests that never completed


class _PeerFailed(BaseException):
    """Another rank raised. Not an `Exception`, so that no user code swallows it."""


class Watch:
    """An alarm line between all ranks, heard whenever a rank waits or takes a step."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm.Dup()
        self._culprits: set[int] = set()

    def listen(self) -> None:
        """Leave the computation if another rank has failed."""
        if self.comm.Iprobe():
            raise _PeerFailed

    def wait(self, request: MPI.Request, *buffers: Any) -> None:
        """Complete a request. Long waits sleep, leaving shared cores to ranks with work."""
        begun = time.perf_counter()
        try:
            while not request.Test():
                waited = time.perf_counter() - begun
                if waited > 1e-3:
                    self.listen()
                    time.sleep(min(waited / 50, 2e-3))
        except BaseException:
            abandon(request, buffers)
            raise

    def barrier(self) -> None:
        """Wait for all ranks, after which a blocking collective cannot hang."""
        self.wait(self.comm.Ibarrier())

    def settle(self, error: BaseException, line: MPI.Comm) -> int:
        """Spread a failure, wait on `line` for all ranks, and return the first that failed."""
        rank = self.comm.rank
        if not isinstance(error, _PeerFailed):
            self._culprits.add(rank)
            alarm = np.zeros(0)
            abandon(alarm, [self.comm.Isend(alarm, r) for r in range(self.comm.size) if r != rank])
        mine, first = np.array([rank if self._culprits else self.comm.size]), np.zeros(1, int)
        request = line.Iallreduce(mine, first, MPI.MIN)
        begun, status = time.monotonic(), MPI.Status()
        while not request.Test():
            while self.comm.Iprobe(status=status):
                self.comm.Recv(np.zeros(0), status.source)
                self._culprits.add(status.source)
            speaker = min(self._culprits, default=-1) == rank
            if time.monotonic() - begun > _GRACE_SECONDS * (1 if speaker else 2):
                # Some rank is stuck inside a collective that this one will never join.
                if speaker:
                    traceback.print_exception(error, limit=0 if _is_input(error) else None)
                    sys.stderr.flush()
                self.comm.Abort(2 if _is_input(error) else 1)
            time.sleep(1e-3)
        return int(first[0])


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
    watch, line = Watch(comm), comm.Dup()
    try:
        yield watch
        watch.barrier()
    except BaseException as error:
        if comm.size == 1:
            _free(watch.comm, line)
            raise
        first = watch.settle(error, line)
        bad_input, text = line.bcast((_is_input(error), f"{error}"), first)
        if first == comm.rank:
            raise
        echo = error
        if isinstance(error, _PeerFailed):
            echo = InputError(text) if bad_input else BraidError(f"rank {first} failed: {text}")
        raise _as_echo(echo) from None
    _free(watch.comm, line)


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
