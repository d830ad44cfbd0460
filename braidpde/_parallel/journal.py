"""What a rank has done between its messages along time, from which a run can be replayed."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

SEND, RECEIVE, MEET, GO_ON = "send", "receive", "meet", "go on"
_SCHEDULER = "/proc/thread-self/schedstat"  # its second number is the wait for a core, in ns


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


class Stopwatch:
    """Runs while this thread computes or sleeps, so that ranks may share cores."""

    def __init__(self, stopped: Callable[[], float]) -> None:
        """`stopped` gives further seconds to leave out."""
        self._stopped = stopped
        self._file: int | None = None
        with contextlib.suppress(OSError):  # only Linux has it
            self._file = os.open(_SCHEDULER, os.O_RDONLY)

    def __call__(self) -> float:
        queued = 0 if self._file is None else int(os.pread(self._file, 100, 0).split()[1])
        return time.perf_counter() - 1e-9 * queued - self._stopped()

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
