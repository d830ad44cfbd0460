"""Tell an exception that a trial state causes from one that only some ranks have.

The first is a failed step. The second, such as a file that one node lacks, would fail every step of
that rank for ever. So the other ranks try the same call, and it counts only if it fails on all.
"""

import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from . import messages
from .failure import Watch


class Doubts:
    """The last exception that this rank has forgiven, until the ranks next meet."""

    def __init__(self) -> None:
        self._last: tuple[Any, Exception] | None = None
        self._meetings = 0

    def note(self, question: Any, error: Exception) -> None:
        """Keep an exception, and a description of its call that can be pickled."""
        self._last = question, error

    def bid(self, comm: MPI.Comm) -> int:
        """Return a number whose largest over the ranks names one with a doubt, each in its turn."""
        self._meetings += 1
        return 0 if self._last is None else 1 + (comm.rank + self._meetings) % comm.size

    def resolve(
        self, bid: int, comm: MPI.Comm, watch: Watch, raises: Callable[[Any], bool]
    ) -> None:
        """Raise the winning rank's exception, unless its call `raises` on all. Collective."""
        witness = (bid - 1 - self._meetings) % comm.size
        mine = self._last if comm.rank == witness else None
        sent = np.frombuffer(pickle.dumps(mine[0]) if mine else b"", np.uint8)
        question = pickle.loads(messages.concatenate(comm, watch, sent)[witness].data)
        everywhere = np.array([mine is not None or raises(question)])
        messages.reduce(comm, watch, everywhere, MPI.LAND)
        if mine is not None:
            self._last = None
            if not everywhere[0]:
                raise mine[1]
        elif not everywhere[0]:
            watch.leave()
