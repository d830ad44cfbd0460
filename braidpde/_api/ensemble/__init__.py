"""Many solves of one problem, which differ in their parameters.

`request` checks them, and `scan` shares them among the ranks, with progress and checkpoints. Each
rank has a `solver` for its own. `sharing` then gives every rank all solutions.
"""

import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from ..._base.errors import BraidError, InputError
from ..._model.problem import Problem
from ..._parallel.startup import petsc_words_to_options, start
from ..solution import Solution


def solve_many(
    problem: Problem,
    members: Iterable[Mapping[str, Any]],
    *,
    comm: Any = None,
    petsc_options: Mapping[str, Any] | str | None = None,
    **options: Any,
) -> list[Solution]:
    """Solve a problem for many values of its parameters. All ranks of `comm` must call this alike.

    The members are shared among the ranks. Each takes steps of its own and meets the tolerance as
    in `solve`, but the set-up is paid once.

    Parameters
    ----------
    problem : Problem
        What to solve. It has been posed with ``parameters=``.
    members : iterable of mappings
        For each solve, the parameters that differ from the problem's.
    comm : mpi4py or PETSc communicator, optional
        The ranks to use. By default, all.
    petsc_options : mapping or str, optional
        PETSc options, as for `solve`.
    **options
        Those of `solve`, for all members. ``checkpoint`` and ``resume`` name a file with the
        members that are finished. There is no ``monitor``, ``adjoint``, ``output``, ``json``,
        ``plot`` or ``journal``, and a member has one rank.

    Returns
    -------
    list of Solution
        One for each member, in their order, on every rank. A member that blows up, or whose
        function raises, has ``stats["status"] == "failed"`` and the cause as its ``"message"``.
        Above 128 MB in all, a member's states stay on its rank until their first use, which all
        ranks must then make.

    Raises
    ------
    ValueError
        For bad input. A bad member is named, before any is solved.
    BraidError
        If a signal stops a scan that has a checkpoint. Its ``solution`` is the list, in which the
        unfinished members are ``not_converged``.

    Examples
    --------
    >>> problem = braidpde.Problem(lambda t, u, k: -k * u, [1.0], (0, 1), parameters={"k": 1.0})
    >>> solutions = braidpde.solve_many(problem, [{"k": k} for k in (0.5, 1, 2)])
    >>> [round(float(each.u[-1, 0]), 4) for each in solutions]
    [0.6065, 0.3679, 0.1353]
    """
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    start(comm=comm)
    from mpi4py import MPI

    from .request import Family
    from .scan import run_scan  # only now, as importing PETSc starts it
    from .sharing import solutions_everywhere

    if isinstance(petsc_options, str):
        petsc_options = petsc_words_to_options(shlex.split(petsc_options))
    if not isinstance(problem, Problem):
        raise InputError(f"solve_many needs a Problem, not {problem!r}: see braidpde.load_problem")
    comm = MPI.COMM_WORLD if comm is None else comm
    scan = run_scan([Family(lambda: problem, members)], comm, petsc_options or {}, options)
    solutions = solutions_everywhere(scan.outcomes, scan.members, comm)
    if scan.stop is not None:
        raise BraidError(scan.stop, solutions)
    return solutions
