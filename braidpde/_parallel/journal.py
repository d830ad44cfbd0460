"""What a rank has done between its messages along time, from which a run can be replayed."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

SEND, RECEIVE, MEET, GO_ON = "send", "receive", "meet", "go on"
_SCHEDULER = "/proc/thread-self/schedstat"  # nanoseconds on a core, and in the queue for one


class Tally(NamedTuple):
    """A rank's work so far. That on a coarser grid counts by its share of the unknowns."""

    calls: float = 0.0  # of the right-hand side, one for each state
    solves: float = 0.0  # of linear systems, one for each stage
    batches: int = 0  # times that the right-hand side was evaluated on the problem's own grid
    rounds: int = 0  # times that a linear solver was applied there


class Entry(NamedTuple):
    """Some work, and what has ended it: a message, a meeting of all ranks, or another phase."""

    phase: str
    work: Tally
    seconds: float  # without any wait for another rank or for a core
    action: str
    peer: int  # the time rank that a message is for, or from
    size: int  # of this rank's message, in bytes


Journals = Sequence[Sequence[Entry]]  # one for each time rank


class Stopwatch:
    """Runs while this thread computes or sleeps, so that ranks may share cores."""

    def __init__(self, stopped: Callable[[], float]) -> None:
        """`stopped` gives further seconds to leave out."""
        self._stopped = stopped
        self._file: int | None = None
        with contextlib.suppress(OSError):  # only Linux has it
            self._file = os.open(_SCHEDULER, os.O_RDONLY)
        self._running, self._queued = self._scheduled()
        self._was_stopped = stopped()
        self._twice = 0.0

    def __call__(self) -> float:
        now, running, queued = self._read()
        ran, waited = running - self._running, queued - self._queued
        # Stopped seconds have their share of the waits in them, which must not be left out twice.
        stopped = self._stopped()
        if waited:
            self._twice += min((stopped - self._was_stopped) * waited / (ran + waited), waited)
        self._running, self._queued, self._was_stopped = running, queued, stopped
        return now - queued - stopped + self._twice

    def _read(self) -> tuple[float, float, float]:
        """Return the time, and the seconds that this thread has had a core and waited for one.

        A thread often loses its core just as it has asked. The time would then have a wait in it
        that the count has not, so the count must be the same before and after.
        """
        before = self._scheduled()
        while True:
            now, after = time.perf_counter(), self._scheduled()
            if after[1] == before[1]:
                return now, *after
            before = after

    def _scheduled(self) -> tuple[float, float]:
        if self._file is None:
            return 0.0, 0.0
        running, queued = os.pread(self._file, 100, 0).split()[:2]
        return 1e-9 * int(running), 1e-9 * int(queued)

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None


class Journal:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.entries: list[Entry] = []
        self._clock = clock
        self._time = clock()
        self._tally = Tally()

    def enter(self, phase: str, tally: Tally, action: str, peer: int = 0, size: int = 0) -> None:
        """Close the work since the last entry."""
        now = self._clock()
        work = Tally._make(a - b for a, b in zip(tally, self._tally, strict=True))
        self.entries.append(Entry(phase, work, max(now - self._time, 0.0), action, peer, size))
        self._time = now
        self._tally = tally

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        """Leave a wait out of the work that is going on."""
        begun = self._clock()
        yield
        self._time += self._clock() - begun
