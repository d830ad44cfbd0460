"""One job: admit it, solve it, judge its error and store it."""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from .. import _kernels
from .._base.errors import CannotSplit, Disproved, NotAsTraced
from .._methods.choice import AUTO
from .._model.problem import Problem
from .._parallel import signals
from .._parallel.database import Database
from .._parallel.failure import Watch
from .._parallel.journal import Journal, Stopwatch
from .._run.files.results import Outcome
from .._run.progress import Progress
from .._systems.pde import GridSystem
from .._systems.roughness import roughness_of
from .._systems.ties import ties_of
from . import admission, agreement, derivatives
from .accuracy import Companions, Job, with_errors
from .checkpoint import read_ahead
from .hindsight import Hindsight
from .integration import Monitor, solve_parts
from .options import Options, Wish, given_options, resolve
from .outside import shown_inside, with_nan_outside
from .parts import parts_of, working
from .store import store


def run_job(
    problem: Problem,
    comm: MPI.Comm,
    petsc_options: Mapping[str, Any],
    monitor: Monitor,
    keywords: Mapping[str, Any],
    wish: Wish,
    progress: Progress | None = None,
) -> Outcome:
    """Solve and store. The summary's status tells how that went.

    A job within another is given that one's `progress`.
    If an assumption about the user's functions proves false, the solve starts again without it.
    """
    hindsight = Hindsight()
    while True:
        try:
            return _attempt(
                problem, comm, petsc_options, monitor, keywords, wish, hindsight, progress
            )
        except Disproved as fault:
            asked_for = isinstance(fault, CannotSplit) and keywords.get("space_ranks") != AUTO
            asked_for |= isinstance(fault, NotAsTraced) and keywords.get("compile") == "on"
            # What a monitor has been shown cannot be taken back.
            if asked_for or hindsight.monitored or type(fault) in hindsight.faults:
                raise
            hindsight.faults[type(fault)] = f"{fault}"
            keywords = {**keywords, "resume": None}  # its steps may rest on the same assumption


def _attempt(
    problem: Problem,
    comm: MPI.Comm,
    petsc_options: Mapping[str, Any],
    monitor: Monitor,
    keywords: Mapping[str, Any],
    wish: Wish,
    hindsight: Hindsight,
    progress: Progress | None,
) -> Outcome:
    with working(comm) as watch, contextlib.ExitStack() as stack:
        admission.check_times(problem, keywords, comm.size)
        given = given_options(keywords)
        problem = problem._with_parameters(given.pop("parameters", None))
        agreement.check_jobs(problem, problem._defaults | given, wish, watch)
        defaults = problem._defaults | read_ahead(given, hindsight, watch)
        options = resolve(given, defaults, problem.t_span)
        watch.barrier()
        hindsight.monitored = watch.comm.allreduce(monitor is not None and not options.accuracy) > 0
        _kernels.start()
        admission.check_job(problem, options, given, watch)
        derivatives.admit(problem, options)
        shown = comm.rank == 0 and (options.verbose or keywords.get("quiet") is False)
        progress = progress or Progress(shown, options.verbose, problem._time_sign)

        hindsight.start_clock()
        journal = _journal(options, watch, stack)
        with (
            contextlib.closing(Database(petsc_options)) as database,
            parts_of(problem, options, wish, database, watch, hindsight, journal) as parts,
        ):
            state = parts.discretisation.state
            _warn(state.warnings, comm)
            if options.verbose and options.compile != "off" and NotAsTraced not in hindsight.faults:
                progress("compiled" if state.trace else f"not compiled, because {state.untraced}")
            if options.checkpoint is not None:
                stack.enter_context(signals.noting(signals.STOPPING, parts.layout.note_signal))
            at_once = monitor if options.accuracy is None else None
            cut = state.mesh.cut if isinstance(state, GridSystem) else None
            if cut is not None and at_once is not None:
                at_once = shown_inside(at_once, cut.shape.inside, state.block.visible)
            outcome = solve_parts(problem, options, parts, at_once, wish, progress, hindsight)
            outcome = outcome if cut is None else with_nan_outside(outcome, cut.shape.inside)
            is_judged = options.estimate_error or options.accuracy is not None
            ties = ties_of(parts.discretisation) if is_judged else None
            if is_judged or wish.roughness:
                outcome = outcome._replace(roughness=roughness_of(state))
            fingerprint = derivatives.fingerprint_of(state) if options.adjoint else None
            del state, parts, cut  # further solves need their memory
        unused = outcome.stats["unused_petsc_options"]
        _warn([f"nothing used the PETSc option -{name}" for name in unused], comm)
        watch.barrier()
        if ties is not None:
            job = Job(problem, options, given, petsc_options, wish, ties)
            companions = stack.enter_context(Companions(job, outcome, watch, run_job, progress))
            outcome = with_errors(companions, monitor)
        if options.sensitivities or options.adjoint:
            subject = derivatives.Subject(
                problem, options, petsc_options, comm, outcome.stats["space_ranks"],
                hindsight.faults, fingerprint, progress,
            )  # fmt: skip
            outcome = derivatives.with_derivatives(subject, outcome)
        # The work is done, so the best answer to a warning is to finish the files.
        stack.enter_context(signals.noting(signals.WARNING))
        if options.output or options.plot or options.journal or options.json:
            watch.barrier()
            line = comm.Dup()  # the watch takes any message for an alarm
            store(options, line, outcome, problem._time_sign)
            line.Free()
    return outcome


def _journal(options: Options, watch: Watch, stack: contextlib.ExitStack) -> Journal | None:
    """Return one if any rank wants a report or a file, as all must keep one or none."""
    wanted = options.verbose or options.journal is not None
    if not (watch.comm.allreduce(wanted) if watch.comm.size > 1 else wanted):
        return None
    return Journal(stack.enter_context(contextlib.closing(Stopwatch(_kernels.seconds_loading))))


def _warn(texts: list[str], comm: MPI.Comm) -> None:
    for text in texts if comm.rank == 0 else ():
        warnings.warn(text, stacklevel=5)
