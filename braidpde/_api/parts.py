"""Build the parts of a solve on some ranks, and take them apart again."""

import contextlib
import importlib
import os
import sys
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from .._base.errors import CannotSplit, InputError, MixesMembers, NotAsTraced, NotLinear
from .._methods.choice import AUTO
from .._methods.consistent import made_consistent
from .._methods.factory import Factory
from .._methods.selection import first_method
from .._methods.steppers import Lending, Steppers
from .._model.equations import GridEquations
from .._model.problem import Problem
from .._parallel.crew import LARGEST_CREW
from .._parallel.database import Database
from .._parallel.failure import Watch, together
from .._parallel.journal import Journal
from .._parallel.layout import Layout
from .._policy.cost import space_ranks_for, stage_ranks_for, stage_ranks_in_flight
from .._policy.flights import coarse_shape
from .._solvers.accuracy import Allowance
from .._solvers.multigrid import Multigrid
from .._solvers.petsc import PetscSolver
from .._systems.assumptions import Assumptions
from .._systems.discretisation import Discretisation
from .._systems.lay_out import lay_out
from .._systems.pde import GridSystem
from .._systems.state import DiscreteProblem
from .._systems.system import System
from . import admission, agreement
from .hindsight import Hindsight
from .options import Options, Wish

_THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"


class Parts(NamedTuple):
    """What a job has built for its solve."""

    layout: Layout
    discretisation: Discretisation
    allowance: Allowance
    steppers: Steppers
    database: Database


@contextlib.contextmanager
def working(comm: MPI.Comm) -> Iterator[Watch]:
    """Have all ranks hear of a failure on any, and set the libraries up for a solve."""
    # Trial steps may overflow. Every result is checked, so warnings would only be noise.
    with together(comm) as watch, _unwrapped(), _one_thread(), np.errstate(all="ignore"):
        yield watch


@contextlib.contextmanager
def parts_of(
    problem: Problem, options: Options, wish: Wish, database: Database, watch: Watch,
    hindsight: Hindsight, journal: Journal | None,
) -> Iterator[Parts]:  # fmt: skip
    """Build what needs collective clean-up. After a failure, only a lone rank can do that."""
    layouts: list[Layout] = []
    built: list[Callable[[], None]] = []
    orderly = False
    try:
        state = _laid_out(problem, options, watch, layouts, hindsight, journal)
        state = state if wish.events else state.with_facts(events=None)
        built.append(lambda: state.destroy())  # the last copy has all that the others have
        state.work.elsewhere += [(1.0, earlier) for earlier in hindsight.work]
        hindsight.work = [state.work] * (state.comm.rank == 0)  # space ranks share their calls
        layout = layouts[-1]
        norm = admission.checked_norm(options, state)
        _agree_on_compiling(state, options, layout)
        if watch.comm.rank >= layout.space.size:
            database.hide_views()
        layout.tally = state.work.tally
        layout.doubts = state.doubts
        layout.raises = lambda call: state.raises(call)
        discretisation = agreement.start_alike(Discretisation(state, norm), layout)
        if isinstance(state, System) and state.algebraic:
            discretisation = made_consistent(discretisation)
        state = discretisation.state
        allowance = admission.allowance_for(options, state, norm)
        factory = Factory(discretisation, allowance, database, layout, options.steps is None)
        method = first_method(factory, options.method)
        shape = _coarse_shape(state, options)
        lending = _share_stages(factory, method, options, shape is not None)
        steppers = Steppers(factory, method, options.method == AUTO, lending, shape)
        built.append(steppers.destroy)
        yield Parts(layout, discretisation, allowance, steppers, database)
        orderly = True
    finally:
        for layout in layouts:
            if orderly or layout.space.size == 1:
                for destroy in reversed(built):
                    destroy()
                PETSc.garbage_cleanup(layout.space)
            if orderly:
                layout.close()
            else:
                layout.abandon()


def _agree_on_compiling(state: DiscreteProblem, options: Options, layout: Layout) -> None:
    """What a step costs decides what the ranks do, so all of them must have a trace, or none."""
    if options.compile == "on" and state.trace is None:
        raise InputError(
            f"--compile on cannot trace the problem, because {state.untraced}: rewrite that, or "
            "use --compile auto"
        )
    if options.compile != "off" and layout.world.size > 1:
        mine = isinstance(state, System) and state.trace and (state.trace.whole, state.linear)
        if layout.anywhere(mine != layout.broadcast(mine)):
            raise NotAsTraced("the ranks have traced the function differently")


def _coarse_shape(state: DiscreteProblem, options: Options) -> tuple[int, ...] | None:
    """Return the points of the coarser grid in space, if one may be used."""
    insisted = options.space_coarsening == "on"
    if options.space_coarsening == "off" or not isinstance(state, GridSystem):
        return None
    if state.mesh.cut is not None:  # the transfers between grids would reach through its walls
        state.notes += ["No coarser grid was used, because the domain is a shape."] * insisted
        return None
    periodic = [axis.periodic for axis in state.mesh.axes]
    shape = coarse_shape(state.mesh.grid.shape, periodic, state.comm.size, insisted)
    if insisted and (shape is None or state.algebraic):
        why = "the problem has algebraic equations" if shape else "this one has so few points"
        state.notes.append(f"No coarser grid was used, because {why}.")
    return None if state.algebraic else shape


def _share_stages(factory: Factory, method: str, options: Options, coarsens: bool) -> Lending:
    """Group the time ranks into replicas, or else leave them to be lent."""
    layout, wanted = factory.layout, options.stage_ranks
    if wanted == AUTO:
        state = factory.state
        solver = factory.coupled_solver(method) if layout.size > 1 else None
        count = stage_ranks_for(state.size / layout.space.size, solver is PetscSolver, layout.size)
        may_fly = coarsens and options.settings().allows_flights
        if may_fly and solver is Multigrid and state.trace is None:
            count = stage_ranks_in_flight(layout.size)
        layout.split_stages(count)
        return Lending.IF_EXPENSIVE if factory.state.trace is None else Lending.NEVER
    # Replicas would each repeat the whole multigrid cycle, which a crew leaves to its leader.
    one_group = 1 < wanted == layout.world.size <= LARGEST_CREW and layout.space.size == 1
    if one_group and options.leaves_cycles_open and factory.coupled_solver(method) is Multigrid:
        return Lending.ALWAYS
    layout.split_stages(wanted)
    return Lending.NEVER


def _laid_out(
    problem: Problem, options: Options, watch: Watch, layouts: list[Layout], hindsight: Hindsight,
    journal: Journal | None,
) -> DiscreteProblem:  # fmt: skip
    """Split the ranks, and lay the problem out. The layout goes into `layouts` once it exists."""
    span = problem.t_span[0], options.t_end
    assumed = Assumptions(
        batches=MixesMembers not in hindsight.faults,
        linearity=NotLinear not in hindsight.faults,
        trace=options.compile != "off" and NotAsTraced not in hindsight.faults,
        tentative_split=options.space_ranks == AUTO,
    )
    unsplit = assumed.tentative_split and CannotSplit in hindsight.faults
    space_ranks = 1 if unsplit else _space_ranks(problem, options, watch.comm)
    notes = hindsight.notes()
    while True:
        layouts.append(Layout(watch, space_ranks, journal))
        admission.check_memory(problem._unknowns, options, space_ranks, watch.comm)
        try:
            state = lay_out(problem, layouts[-1].space, span, assumed)
        except CannotSplit as refusal:
            if not assumed.tentative_split:
                raise
            notes.append(f"The grid was not split in space, because {refusal}.")
            space_ranks = 1
            watch.barrier()
            PETSc.garbage_cleanup(layouts[-1].space)
            layouts.pop().close()
        else:
            state.notes += notes
            return state


def _space_ranks(problem: Problem, options: Options, comm: MPI.Comm) -> int:
    if options.space_ranks != AUTO:
        return int(options.space_ranks)
    if not isinstance(equations := problem._equations, GridEquations):
        return 1
    ranks = comm.size // (1 if options.stage_ranks == AUTO else options.stage_ranks)
    grid = equations.grid
    return space_ranks_for(
        grid.shape, grid.fields, max(ranks, 1), options.settings().allows_flights
    )


@contextlib.contextmanager
def _unwrapped() -> Iterator[None]:
    """Raise a callback's own exception, which newer petsc4py wraps in one of its own."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        raise cause from cause.__cause__


def _one_thread() -> Any:
    """Limit BLAS to one thread a rank, unless the user has chosen a number."""
    if any(name in os.environ for name in _THREAD_VARIABLES):
        return contextlib.nullcontext()
    # SciPy's wheels bring a BLAS of their own, and only one that is loaded can be limited.
    importlib.import_module("scipy.linalg")
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Find the pools, which is slow. Only an import can have added one since the last time."""
    return ThreadpoolController()
