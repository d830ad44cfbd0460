"""The quick way: members share one lay-out, and their checks share calls."""

import contextlib
import time
from collections.abc import Collection, Generator, Iterator, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._base.errors import InputError
from ..._methods import choice
from ..._methods.factory import Factory
from ..._methods.steppers import compilable
from ..._model.equations import GridEquations, OdeEquations
from ..._model.problem import Problem
from ..._parallel.database import SOLVER_OPTION, Database
from ..._parallel.partition import batches
from ..._run.files.results import Observed, Outcome
from ..._run.files.rows import Rows
from ..._run.pauses import Pauses
from ..._run.progress import Progress
from ..._strategies.ensemble.in_turn import InTurn
from ..._strategies.ensemble.lockstep import Lockstep
from ..._strategies.ensemble.starts import Run, Shared
from ..._strategies.tools import Tools
from ..._systems.ensemble import Inseparable, Values, takes_batches
from ..._systems.ensemble_observers import BatchedObservers
from ..._systems.members import Lender, can_be_lent
from ..._systems.pde import GridSystem
from .. import summary
from ..hindsight import Hindsight
from ..options import Options, Wish
from ..parts import Parts, parts_of, working
from .request import Request

# The options that the quick way obeys. With any other, each member has a solve of its own.
_OBEYED = {
    "tol", "rtol", "norm", "method", "strategy", "controller", "t_end", "min_step", "max_step",
    "first_step", "breakpoints", "step_limit", "save_at", "observe_at", "compile",
}  # fmt: skip
_CHUNK_VALUES = 4_000_000  # of output, for the members that are under way together
_NARROWEST = 16  # columns in a batch: with fewer, the arithmetic outweighs what they share
# Calls of a compiled solve, from which it is quicker, set-up and all, than a member of a batch. By
# whether the function takes many states in one call.
_COMPILED_WINS = {True: 3000, False: 600}


def may_be_quick(problem: Problem, options: Options, request: Request) -> bool:
    equations = problem._equations
    if not isinstance(equations, GridEquations | OdeEquations) or equations.events is not None:
        return False
    is_plain = options.strategy != "paper" and options.method != choice.IMEX
    return is_plain and _OBEYED.issuperset(request.keywords) and not request.petsc_options


@contextlib.contextmanager
def laid_out(
    problem: Problem, options: Options, petsc_options: Mapping[str, Any],
    varied: Collection[str] = (),
) -> Iterator[Parts]:  # fmt: skip
    """Build a problem's parts on this rank, with a trace that takes some parameters as inputs."""
    with contextlib.ExitStack() as stack:
        watch = stack.enter_context(working(MPI.COMM_SELF))
        database = stack.enter_context(contextlib.closing(Database(petsc_options)))
        with problem._parameters.varied(varied):
            built = parts_of(problem, options, Wish(), database, watch, Hindsight(), None)
            parts = stack.enter_context(built)
        yield parts


class Quick:
    """`problem` has the values of the pilot, and `pilot` is the summary of its solve."""

    def __init__(
        self, problem: Problem, options: Options, pilot: dict[str, Any], progress: Progress
    ) -> None:
        self._problem = problem
        self._options = options
        self._pilot = pilot
        self._progress = progress
        observed = options.save_at if options.observe_at is None else options.observe_at
        self._times = np.union1d(options.save_at, observed)
        self._is_saved = np.isin(self._times, options.save_at)
        self._is_observed = np.isin(self._times, observed)
        self._observers: BatchedObservers | None = None

    def outcomes(self, members: Mapping[int, Values]) -> Generator[tuple[int, Outcome], None, None]:
        """Yield those of the members that it can serve."""
        numbers, values = [*members], [*members.values()]
        with contextlib.ExitStack() as stack:
            try:
                parts = stack.enter_context(
                    laid_out(self._problem, self._options, {}, [*values[0]])
                )
            except InputError:  # as with --compile on, if a trace needs the parameters' numbers
                return
            shared = self._shared(parts, [*values[0]])
            if shared is None or (way := self._way(shared, values[0])) is None:
                return
            system = shared.lender.system
            like = self._pilot | {"compiled": isinstance(way, InTurn)}
            width = min(system.width, max(_CHUNK_VALUES // (system.size * len(self._times) + 1), 1))
            with contextlib.suppress(Inseparable):
                for chunk in batches(len(values), width):
                    own, begun, found = values[chunk], time.perf_counter(), []
                    try:
                        for k, run in way.runs(own):
                            if (outcome := self._outcome(run, own[k], like, shared)) is not None:
                                found.append(outcome.stats)
                                yield numbers[chunk.start + k], outcome
                    finally:
                        _share_out(time.perf_counter() - begun, found)

    def _shared(self, parts: Parts, names: list[str]) -> Shared | None:
        layout, discretisation, allowance, steppers, database = parts
        is_tuned = any(map(SOLVER_OPTION.search, database.given))
        if is_tuned or not can_be_lent(discretisation.state, names):
            return None
        system, options = discretisation.system, self._options
        pauses = Pauses(layout, np.inf)
        tools = Tools(
            options.settings(), layout, discretisation, allowance, steppers, pauses, self._progress
        )
        if isinstance(system, GridSystem) and system.observed:
            self._observers = BatchedObservers(system)
        factory = Factory(discretisation, allowance, database, layout, True)
        return Shared(tools, factory, Lender(system, names), options.method, self._times)

    def _way(self, shared: Shared, values: Values) -> InTurn | Lockstep | None:
        system, pilot = shared.lender.system, self._pilot
        is_compiled = compilable(shared.tools.steppers.get("fine", pilot["method"])) is not None
        if is_compiled and system.claimed is None:  # a claim was checked for the pilot alone
            return InTurn(shared)
        if self._options.compile == "on" or system.width < _NARROWEST:
            return None
        has_a_loop = pilot["method"] in choice.EXPLICIT or choice.is_radau(pilot["method"])
        if pilot["compiled"] and has_a_loop and not system.has_mass:
            at_once = takes_batches(system) and not any(v.ndim for v in values.values())
            if pilot["function_calls"] > _COMPILED_WINS[at_once]:
                return None
        return Lockstep(shared)

    def _outcome(
        self, run: Run, values: Values, like: dict[str, Any], shared: Shared
    ) -> Outcome | None:
        system, output = shared.lender.system, run.output
        reached = slice(len(output.t))
        stats = summary.of_member(like, run, shared.tools, 0.0)
        observed = None
        with system.parameters.at(values):
            parameters = system.parameters.values
            stats["parameters"] = system.parameters.described()
            if self._observers is not None:
                t, u = output.where(self._is_observed[reached])
                try:
                    columns = self._observers.values(t, u).T.copy()
                except Exception:  # its own solve will tell why
                    return None
                observed = Observed(t, dict(zip(system.observed, columns, strict=True)))
        t, u = output if self._options.observe_at is None else output.where(self._is_saved[reached])
        rows = Rows(len(t), system.block, [(0, u)])
        return Outcome(
            t.copy(), rows, run.grid, stats, None, None, None, observed, parameters=parameters
        )


def _share_out(seconds: float, summaries: list[dict[str, Any]]) -> None:
    """Members that were under way together get shares of the time, by their calls."""
    calls = sum(stats["function_calls"] for stats in summaries)
    for stats in summaries:
        stats["solve_seconds"] = seconds * stats["function_calls"] / max(calls, 1)
