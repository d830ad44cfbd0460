"""Start MPI and PETSc, and refuse installations that would give wrong results."""

import os
import re
import sys
from collections.abc import Sequence

import numpy as np

from .._base.errors import InputError

# What launchers tell each task: (its rank, the number of tasks).
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


def launched_as() -> tuple[int, int]:
    """Return this process's rank and the number of ranks, as the launcher sees them."""
    for rank, size in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank, 0)), int(os.environ[size])
    return 0, 1


def start(arguments: Sequence[str] = ()) -> None:
    """Initialise MPI and PETSc, unless the caller's program already has."""
    import petsc4py
    from mpi4py import MPI

    if "petsc4py.PETSc" not in sys.modules:
        petsc4py.init([sys.argv[0] or "braidpde", "-no_signal_handler", *arguments])
    from petsc4py import PETSc

    expected = launched_as()[1]
    if expected > 1 and 1 in (MPI.COMM_WORLD.size, PETSc.COMM_WORLD.size):
        raise InputError(
            f"the launcher started {expected} ranks but MPI sees 1: use the launcher of the MPI "
            "that mpi4py and PETSc were built with (`python -m braidpde doctor` names it)"
        )
    if np.dtype(PETSc.ScalarType) != np.float64:
        from .failure import together

        with together(MPI.COMM_WORLD):  # so that one rank speaks
            raise InputError(
                f"this PETSc computes in {np.dtype(PETSc.ScalarType)}: "
                "use one built with real, double-precision scalars"
            )


def is_petsc_option(word: str) -> bool:
    """Tell a PETSc option from a value, which may be a negative number."""
    return bool(re.match(r"-(?!(inf|infinity|nan)$)[a-z]", word, re.IGNORECASE))


def petsc_words_to_options(words: Sequence[str]) -> dict[str, str | None]:
    """Pair each of PETSc's options with its value, if it has one."""
    options: dict[str, str | None] = {}
    for before, word in zip(["", *words], words, strict=False):
        if is_petsc_option(word):
            options[word[1:]] = None
        elif is_petsc_option(before):
            options[before[1:]] = word
        else:
            raise InputError(f"{word!r} is not a PETSc option: write them as -name value")
    return options
