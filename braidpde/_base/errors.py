"""The exceptions that cross the public interface."""

from typing import Any

ECHO = "_braidpde_echo"


class BraidError(RuntimeError):
    """A solve ended without a converged answer.

    Attributes
    ----------
    solution : Solution or None
        The solution as far as it got, marked ``not_converged`` or ``failed``. It is None on
        a rank that was stopped by an exception on another rank.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class StepFailed(Exception):
    """Raised by a user's stepper to ask for a shorter step."""


class InputError(ValueError):
    """Bad input, as opposed to a `ValueError` from inside a user's function."""


class SignatureError(InputError, TypeError):
    """A function takes the wrong arguments. Python and SciPy call that a `TypeError`."""


class CannotSplit(InputError):
    """The problem cannot be laid out on several space ranks. All of them raise it alike."""


class Stopped(Exception):
    """The end of a run that has not converged. All ranks raise it at the same point."""

    def __init__(self, message: str, status: str = "not_converged") -> None:
        super().__init__(message)
        self.status = status


def is_echo(error: BaseException) -> bool:
    """Tell whether another rank reports this failure."""
    return getattr(error, ECHO, False)
