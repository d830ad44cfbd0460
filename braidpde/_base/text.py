"""Text as users' editors save it, and as their scripts expect it."""

import codecs
import os
import re
from pathlib import Path
from typing import TextIO

from .errors import InputError

ONE_PROBLEM = (
    "All ranks share one solve, so they must pose one problem, with any random numbers seeded "
    "alike. To solve another on each rank, give comm=MPI.COMM_SELF"
)
TERMINAL = "A termination event occurred."  # SciPy's words, which scripts compare with


def read_text(path: str | os.PathLike[str], what: str) -> str:
    """Return a file's text, whatever its byte-order mark and line ends."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {what} {path} ({error.strerror}): check the path") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def put_line(text: str, stream: TextIO) -> None:
    """Write a line at once and in one piece.

    Under `python -u`, `print` writes the line's end apart. Open MPI 5 holds back a line without
    one, and joins it to whatever the rank writes next, even on the other stream.
    """
    stream.write(text + "\n")
    stream.flush()


def with_e_exponent(word: str) -> str:
    """Rewrite a Fortran number such as 1d-7. Any other word stays as it is."""
    return re.sub(r"^([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d+)$", r"\1e\2", word)


def with_times_reversed(text: str) -> str:
    """Negate each time in a message. A backward problem is solved forward in -t."""
    number = r"(?<=\bt = )-?\d+(\.\d+)?(e[-+]\d+)?"
    return re.sub(number, lambda found: f"{0.0 - float(found[0]):.10g}", text)
