"""The moments at which a run can be saved."""

import time
from collections.abc import Callable

from .._parallel.layout import Layout
from .snapshot import Iterate


class Pauses:
    """Keeps the latest iterate, and saves on a timer. It never alters the work itself.

    Without `write` it does nothing, and sends no message.
    """

    def __init__(self, layout: Layout, every: float) -> None:
        self._layout = layout
        self._every = every
        self._due = 0.0
        self.write: Callable[[Iterate | None], None] | None = None
        self.iterate: Iterate | None = None

    def offer(self, iterate: Iterate | None) -> None:
        """Mark a point from which a restart could go on: an iterate, or else the front."""
        if iterate is None:
            self.iterate = None
        if self.write is not None:
            # A signal that has spoilt the iterate stops the run here.
            due = self._layout.anywhere(time.monotonic() > self._due)
            self.iterate = iterate
            if due:
                self.save()

    def save(self) -> None:
        if self.write is not None:
            self.write(self.iterate)
            self._due = time.monotonic() + self._every
