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


class Disproved(InputError):
    """An assumption about the user's functions is false.

    A solve starts again without it where it can, and `instead` says how. Otherwise it is refused.
    """

    instead: str


class CannotSplit(Disproved):
    """The problem cannot be laid out on several space ranks. All of them raise it alike."""

    instead = "without a split in space"


class MixesMembers(Disproved):
    """A function's value for one member of a batch depends on the others."""

    instead = "with one state at a time, which is slower"


class NotLinear(Disproved):
    """A right-hand side that is said to be linear is not."""

    instead = "as a nonlinear one"


class NotAsTraced(Disproved):
    """A function gives other values than its trace, or some ranks alone can trace it."""

    instead = "without compiling"


class Stopped(Exception):
    """The end of a run that has not converged. All ranks raise it at the same point."""

    def __init__(self, message: str, status: str = "not_converged") -> None:
        super().__init__(message)
        self.status = status


def is_echo(error: BaseException) -> bool:
    """Tell whether another rank reports this failure."""
    return getattr(error, ECHO, False)
