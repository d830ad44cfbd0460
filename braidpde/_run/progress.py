"""Progress on standard error: one live line on a terminal, plain lines in a log file."""

import shutil
import sys
import time

from .._base.text import put_line, with_times_reversed

_LIVE_SECONDS = 0.1
_LOG_SECONDS = 5.0


class Progress:
    """Shows the latest of the lines that it is given, or all of them if `verbose`."""

    def __init__(self, shown: bool, verbose: bool, time_sign: float = 1.0) -> None:
        self._shown = shown
        self._verbose = verbose
        self._backward = time_sign < 0
        self._live = shown and not verbose and sys.stderr.isatty()
        self._begun = time.monotonic()
        self._next = 0.0
        self.topic = ""  # which starts each line

    def __call__(self, text: str) -> None:
        if not self._shown:
            return
        elapsed = time.monotonic() - self._begun
        if self._verbose or elapsed >= self._next:
            self._next = elapsed + (_LIVE_SECONDS if self._live else _LOG_SECONDS)
            text = with_times_reversed(text) if self._backward else text
            line = f"[{elapsed:7.1f} s] {self.topic}{text}"
            if self._live:
                line = f"\r\033[K{line[: shutil.get_terminal_size().columns - 1]}"
                print(line, end="", file=sys.stderr, flush=True)
            else:
                put_line(line, sys.stderr)

    def close(self) -> None:
        if self._live:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
