"""Signals that ask a run to stop, which are noted and obeyed when no work would be lost."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator, Sequence

STOPPING = signal.SIGTERM, signal.SIGINT, signal.SIGUSR1
WARNING = (signal.SIGUSR1,)  # a scheduler's notice of its time limit, which is no order to die


@contextlib.contextmanager
def noting(
    numbers: Sequence[int], note: Callable[[int], None] = lambda number: None
) -> Iterator[None]:
    """Pass these signals to `note`, in place of their usual effect."""
    earlier = {}
    try:
        if threading.current_thread() is threading.main_thread():  # Python's rule for handlers
            for number in numbers:
                earlier[number] = signal.signal(number, lambda number, frame: note(number))
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def ignore(numbers: Sequence[int]) -> None:
    """Ignore these signals for good. A handler would be removed before Python has ended."""
    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
