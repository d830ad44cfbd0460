"""A solve that is to be differentiated, and how to lay its problem out again."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from ..._base.errors import Disproved, InputError, Stopped
from ..._base.memory import require_memory
from ..._base.types import Array
from ..._methods.choice import RADAU
from ..._model.equations import GridEquations, OdeEquations
from ..._model.problem import Problem
from ..._parallel.crew import Replicas
from ..._parallel.database import Database
from ..._parallel.failure import Watch, wait_quietly
from ..._run.pauses import Pauses
from ..._run.progress import Progress
from ..._solvers.shifted import Context
from ..._strategies.tools import Tools
from ..._systems.findings import Findings
from ..._systems.state import DiscreteProblem
from ..accuracy.keywords import scaled
from ..hindsight import Hindsight
from ..options import Options, Wish
from ..parts import parts_of, working

Result = TypeVar("Result")
_COPIES = 3  # of the sensitivities, while they are put together
# The options that pose the problem, or limit the work. The others are those of plain Radau steps.
_KEPT = "norm", "t_end", "max_step", "breakpoints", "step_limit", "compile", "save_at"


def admit(problem: Problem, options: Options) -> None:
    """Refuse, before any work, to differentiate what has no derivative here."""
    if not (options.sensitivities or options.adjoint):
        return
    asked = "--sensitivities" if options.sensitivities else "--adjoint"
    equations = problem._equations
    if not isinstance(equations, OdeEquations | GridEquations):
        what = "a stepper of your own" if problem._has_stepper else "a TS"
        raise InputError(
            f"{asked} cannot see into {what}, which has no parameters: pose the equations with "
            "Problem(...) or Problem.on_grid"
        )
    problem._parameters.require(options.sensitivities)
    for name in options.sensitivities:
        if np.iscomplexobj(problem._parameters.values[name]):
            raise complex_parameter(name)
    entries = sum(np.size(problem._parameters.values[name]) for name in options.sensitivities)
    need = 8.0 * _COPIES * problem._unknowns * len(options.save_at) * entries
    cure = "use adjoint=True, or ask for fewer output times"
    require_memory(need, f"the output of {entries} sensitivities", cure)
    if any(event.reset for event in equations.events or ()):
        raise InputError(
            f"{asked} cannot follow an event with a reset, whose time moves with the parameters: "
            "take differences of solves, as solve_many gives them"
        )
    if options.until_steady:
        raise InputError(
            f"{asked} cannot go with --until-steady, as the derivatives may still change when the "
            "solution is steady: give a --t-end by which both are"
        )
    if options.accuracy is not None:
        raise InputError(
            f"{asked} cannot go with --accuracy, whose answer combines several solves: choose the "
            "grid, and give --tol"
        )


def complex_parameter(name: str) -> InputError:
    return InputError(
        f"the parameter {name} is complex: make its real and imaginary parts two parameters"
    )


def fingerprint_of(state: DiscreteProblem) -> Array:
    """Return this rank's initial value and a sample of its equations, without counting the call."""
    with state.aside():
        return np.append(state.initial, state.probe())


@dataclass(frozen=True)
class Subject:
    problem: Problem
    options: Options
    petsc_options: Mapping[str, Any]
    comm: MPI.Comm
    space_ranks: int
    faults: Mapping[type[Disproved], str]  # that the solve has found
    fingerprint: Array | None  # if a gradient may be asked for
    progress: Progress

    @property
    def place(self) -> tuple[int, int]:
        """The number of this rank's space group, and their count."""
        return self.comm.rank // self.space_ranks, self.comm.size // self.space_ranks

    def in_groups(self, task: Callable[["Group"], Result]) -> Result:
        """Run a task on each space group by itself. If any is `Stopped`, all are. Collective."""
        comm, stop = self.comm, None
        with working(comm) as whole:
            own = comm if self.place[1] == 1 else comm.Split(self.place[0])
            try:
                with (
                    working(own) as watch,
                    contextlib.closing(Database(self.petsc_options)) as base,
                ):
                    try:
                        result = task(Group(self, watch, base))
                    except Stopped as error:
                        stop = f"{error}", error.status
            finally:
                self.progress.close()
            if own is not comm:
                own.Free()
                whole.barrier()
                wait_quietly(comm)
                stop = next(filter(None, comm.allgather(stop)), None)
        if stop is not None:
            raise Stopped(*stop)
        return result


@dataclass(frozen=True)
class Group:
    """One space group's share of the work."""

    subject: Subject
    watch: Watch
    database: Database

    @contextlib.contextmanager
    def laid_out(
        self, scale: float, parameters: Mapping[str, Any] | None = None
    ) -> Iterator[tuple[Tools, Context]]:
        """Yield the tools for sequential Radau steps, at so many times the tolerances."""
        subject, watch, given = self.subject, self.watch, self.subject.options
        options = replace(
            Options(**{name: getattr(given, name) for name in _KEPT}),
            tol=scaled(given.tol, scale), rtol=scaled(given.rtol, scale), method=RADAU,
            strategy="sequential", space_ranks=watch.comm.size, stage_ranks=1,
            space_coarsening="off",
        )  # fmt: skip
        problem = subject.problem._with_parameters(parameters)
        hindsight = Hindsight(dict(subject.faults))
        stop = None
        with parts_of(
            problem, options, Wish(events=False), self.database, watch, hindsight, None
        ) as parts:
            layout, discretisation, allowance, steppers, database = parts
            pauses = Pauses(layout, options.checkpoint_every)
            tools = Tools(
                options.settings(), layout, discretisation, allowance, steppers, pauses,
                subject.progress,
            )  # fmt: skip
            alone = Replicas(MPI.COMM_SELF, watch)
            try:
                yield tools, Context(discretisation, Findings(), database, "", alone, True)
            except Stopped as error:  # all ranks raise it alike, so they can clean up in order
                stop = error
        if stop is not None:
            raise stop
