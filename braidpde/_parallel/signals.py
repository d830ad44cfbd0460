"""Signals that ask a run to stop, which are noted and obeyed when no work would be lost."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator, Sequence

STOPPING = signal.SIGTERM, signal.SIGINT, signal.SIGUSR1
WARNING = (signal.SIGUSR1,)  # a scheduler's notice of its time limit, which is no order to die
_noted: list[int] = []  # for each `noting` that is in force, the last signal since it began


@contextlib.contextmanager
def noting(
    numbers: Sequence[int], note: Callable[[int], None] = lambda number: None
) -> Iterator[None]:
    """Pass these signals to `note`, in place of their usual effect.

    One that an outer call has noted is passed on at once.
    """

    def handle(number: int, frame: object = None) -> None:
        _noted[:] = [number] * len(_noted)
        note(number)

    if threading.current_thread() is not threading.main_thread():  # Python's rule for handlers
        yield
        return
    earlier = {}
    _noted.append(0)
    try:
        for number in numbers:
            earlier[number] = signal.signal(number, handle)
        if _noted[0] in numbers:
            handle(_noted[0])
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _noted.pop()


def last_noted() -> int:
    """Return the last signal since the outermost `noting` began, or 0."""
    return _noted[0] if _noted else 0


def ignore(numbers: Sequence[int]) -> None:
    """Ignore these signals for good. A handler would be removed before Python has ended."""
    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
