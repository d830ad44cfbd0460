"""Start MPI and PETSc, and refuse installations that would give wrong results."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.errors import InputError

# What launchers tell each task: (its rank, the number of tasks).
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_started_alone: list[bool] = []


def launched_as() -> tuple[int, int]:
    """Return this process's rank and the number of ranks, as the launcher sees them."""
    for rank, size in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank, 0)), int(os.environ[size])
    return 0, 1


def start(arguments: Sequence[str] = (), comm: Any = None) -> None:
    """Initialise MPI and PETSc, unless the caller's program already has.

    `comm` has the ranks that are here, if the caller has named them.
    """
    import petsc4py
    from mpi4py import MPI

    from .failure import together, wait_for_all

    world = MPI.COMM_WORLD
    wait_for_all(
        comm or world, "call braidpde too", "To solve on one rank, give comm=MPI.COMM_SELF"
    )
    # PETSc's start is collective on its world. So each rank starts alone if some are missing, or
    # have started alone before.
    alone = comm is not None and comm.size < world.size
    started = "petsc4py.PETSc" in sys.modules
    if not alone and (any(_started_alone) or not started):
        alone = world.allreduce(started, MPI.LOR)
    if not started:
        words = [sys.argv[0] or "braidpde", "-no_signal_handler", *arguments]
        petsc4py.init(words, comm=MPI.COMM_SELF if alone else None)
        _started_alone.append(alone)
    from petsc4py import PETSc

    sees_all = world.size > 1 and (PETSc.COMM_WORLD.size > 1 or any(_started_alone))
    if comm is None and launched_as()[1] > 1 and not sees_all:
        _doubt_the_launcher()
    if np.dtype(PETSc.ScalarType) != np.float64:
        with together(comm or world):  # so that one rank speaks
            raise InputError(
                f"this PETSc computes in {np.dtype(PETSc.ScalarType)}: "
                "use one built with real, double-precision scalars"
            )


def _doubt_the_launcher() -> None:
    rank, size = launched_as()
    cure = (
        "use the launcher of the MPI that mpi4py and PETSc were built with "
        "(`python -m braidpde doctor` names it)"
    )
    if any(size_name in os.environ for _, size_name in _LAUNCHERS[:-1]):
        raise InputError(f"the launcher started {size} ranks but MPI sees 1: {cure}")
    # srun also starts independent programs, such as the cases of a parameter scan.
    if rank == 0:
        text = (
            f"srun started {size} tasks, and each solves by itself. If they should share one solve"
        )
        warnings.warn(f"{text}, {cure}", stacklevel=5)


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
