"""The entry function."""

import shlex
from collections.abc import Callable, Mapping
from typing import Any

from .._base.errors import BraidError, InputError
from .._base.types import Array
from .._model.problem import Problem
from .._parallel.startup import petsc_words_to_options, start
from .options import Wish
from .solution import Solution


def solve(
    problem: Problem,
    *,
    comm: Any = None,
    petsc_options: Mapping[str, Any] | str | None = None,
    monitor: Callable[[float, Array], Any] | None = None,
    **options: Any,
) -> Solution:
    """Integrate a problem in parallel in time. All ranks of `comm` must call this alike.

    Parameters
    ----------
    problem : Problem
        What to solve.
    comm : mpi4py or PETSc communicator, optional
        The ranks to use. By default, all.
    petsc_options : mapping or str, optional
        PETSc options for this solve alone, as ``{"pc_type": "lu"}`` or ``"-pc_type lu"``.
    monitor : callable, optional
        ``monitor(t, u)`` is called once for each output time, with final values, on the ranks
        that own it. With several space ranks, each gets its own part of `u`.
    **options
        The solver flags of the command line, with underscores: ``tol``, ``method``,
        ``space_ranks``, ``save_at``, ``output`` and so on. ``python -m braidpde --help`` lists
        them. ``estimate_error=True`` tells how wrong the answer is, and ``accuracy=EPS`` makes it
        that right. Progress is shown only with ``verbose=True`` or ``quiet=False``.

    Returns
    -------
    Solution

    Raises
    ------
    BraidError
        If the solve does not converge, or a file cannot be written. It carries the solution
        as far as it got.
    ValueError
        For bad input.

    Examples
    --------
    >>> solution = braidpde.solve(braidpde.load_problem("heat", p=2), tol=1e-8)
    >>> solution.u.shape
    (51, 257)
    """
    return solve_with(problem, comm, petsc_options, monitor, options, Wish())


def solve_with(
    problem: Problem,
    comm: Any,
    petsc_options: Mapping[str, Any] | str | None,
    monitor: Callable[[float, Array], Any] | None,
    keywords: Mapping[str, Any],
    wish: Wish,
) -> Solution:
    """As `solve`, with more say in the output."""
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    start(comm=comm)
    from mpi4py import MPI

    from .job import run_job  # only now, as importing PETSc starts it

    if isinstance(petsc_options, str):
        petsc_options = petsc_words_to_options(shlex.split(petsc_options))
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem, not {problem!r}: see braidpde.load_problem")
    if monitor is not None and not callable(monitor):
        raise InputError(f"monitor must be a function of (t, u), not {monitor!r}")
    comm = MPI.COMM_WORLD if comm is None else comm
    outcome = run_job(problem, comm, petsc_options or {}, monitor, keywords, wish)
    solution = Solution._of(outcome, comm, wish.states)
    if solution.stats["status"] != "converged":
        raise BraidError(solution.stats["message"], solution)
    return solution
