"""Further solves of a job's problem, at other tolerances and on other grids."""

import contextlib
import copy
import os
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from math import prod
from signal import Signals
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..._base.errors import InputError, Stopped, is_echo
from ..._model.equations import GridEquations
from ..._model.grid import Grid
from ..._model.problem import Problem
from ..._model.regridding import on_other_points
from ..._parallel import signals
from ..._parallel.failure import Watch, wait_quietly
from ..._parallel.partition import share_out
from ..._policy import accuracy
from ..._policy.crossings import is_beside_a_jump
from ..._run.files.results import Outcome
from ..._run.files.rows import Rows
from ..._run.progress import Progress
from ..._systems.ties import Ties
from ..hindsight import Hindsight
from ..options import Options, Wish
from .answers import Answer, Meter, answer_of
from .keywords import Variant, keywords_for

# (problem, communicator, PETSc options, monitor, keywords, wish, progress) -> a job's outcome
Run = Callable[
    [Problem, MPI.Comm, Mapping[str, Any], None, Mapping[str, Any], Wish, Progress], Outcome
]
_SUMS = "step_evaluations", "function_calls", "jacobians", "factorisations"
_PATHS = "critical_path_steps", "critical_path_calls"


class Job(NamedTuple):
    """What a user has asked for."""

    problem: Problem
    options: Options
    given: Mapping[str, Any]  # those of the options that the user has chosen
    petsc_options: Mapping[str, Any]
    wish: Wish
    ties: Ties

    @property
    def starts_as_given(self) -> bool:
        """Whether the state at the start is the initial value, and so has no error."""
        return not (self.ties.algebraic or self.options.periodic)


class Unsolved(Exception):
    """A companion has no answer. The message says which, and why. All ranks raise it alike."""


class Companions(contextlib.AbstractContextManager["Companions"]):
    """Solves variants of a job, and keeps their answers. All methods are collective.

    `outcome` is that of the solve which is judged, and `subject` is the variant that stands for it.
    """

    subject = Variant(0, 1.0, as_asked=True)

    def __init__(
        self, job: Job, outcome: Outcome, watch: Watch, run: Run, progress: Progress
    ) -> None:
        self.job = job
        self.outcome = outcome
        self.comm = watch.comm.Dup()
        self.meter = Meter(self.comm)
        equations = job.problem._equations
        self.grid = equations.grid if isinstance(equations, GridEquations) else None
        self.scale = 1.0  # of the subject, over the tolerances of the options
        self._grids: dict[int, Grid] = {}  # kept, as the cells of a shape take time to measure
        self._run = run
        self._progress = progress
        self._answers: dict[Variant, Answer | str] = {}
        self._work = Counter({name: outcome.stats[name] for name in (*_SUMS, *_PATHS)})
        self._checkpoints: set[str] = set()
        self._first_seconds = outcome.stats["solve_seconds"]
        self._clock = Hindsight()
        self._clock.start_clock()
        # Grids are extrapolated together with their events. Otherwise only the subject has any,
        # unless some reset the state. Those shape the solution, but no companion may end early.
        self._are_peers = self.grid is not None and job.options.accuracy is not None

    def __exit__(self, kind: Any, *details: Any) -> None:
        """Remove the companions' checkpoints, unless the job may be resumed."""
        if kind is None:
            for path in self._checkpoints if self.comm.rank == 0 else ():
                with contextlib.suppress(OSError):
                    os.remove(path)
            self.comm.Free()

    @property
    def has_no_output(self) -> bool:
        observed = self.outcome.observed
        return not len(self.outcome.t) and not (observed and len(observed.t))

    @property
    def periodic(self) -> list[bool]:
        return [axis.periodic for axis in self.grid._axes] if self.grid else []

    def shape_at(self, level: int) -> tuple[int, ...] | None:
        return accuracy.shape_at(level, self.grid.shape, self.periodic) if self.grid else ()

    def grid_at(self, level: int) -> Grid | None:
        if level and self.grid and level not in self._grids and (shape := self.shape_at(level)):
            self._grids[level] = self.grid._resampled(shape)
        return self._grids.get(level, self.grid)

    def unknowns_at(self, level: int) -> int:
        block = self.outcome.u.block
        fields = self.grid.fields if self.grid else prod(block.shape)
        return block.parts * fields * prod(self.shape_at(level) or ())

    def answer(self, variant: Variant) -> Answer:
        """Return the answer of a variant, or raise `Unsolved`."""
        self.prepare(variant)
        if isinstance(found := self._answers[variant], str):
            raise Unsolved(found)
        return found

    def straddle_a_reset(self, better: Answer, worse: Answer) -> bool:
        """Tell whether two answers leave it open if an output is from before a reset or after."""
        options, own = self.job.options, self.outcome
        times = options.save_at if self._are_peers else own.t
        times = times if options.observe_at is None else np.union1d(times, options.observe_at)
        end = min(better.steps[-1], worse.steps[-1])
        pairs = zip(better.resets, worse.resets, strict=True)
        return any(is_beside_a_jump(times[times <= end], *pair) for pair in pairs)

    def prepare(self, *variants: Variant) -> None:
        """Solve those that are new, side by side if there are time ranks."""
        if self.subject not in self._answers:
            self._answers[self.subject] = self._dealt(self.subject, self.outcome)
        new = [variant for variant in dict.fromkeys(variants) if variant not in self._answers]
        if new:
            events = self._are_peers or self.outcome.stats["resets"] is not None
            wish = Wish(events=events, roughness=True, endings=self._are_peers)
            for variant, found in zip(new, self._solved(new, wish), strict=True):
                is_solved = isinstance(found, Outcome)
                self._answers[variant] = self._dealt(variant, found) if is_solved else found

    def tighten(self, scale: float) -> None:
        """Replace the subject by one at this scale, or raise `Unsolved`."""
        variant = Variant(0, scale, as_asked=True)
        (found,) = self._solved([variant], self.job.wish._replace(roughness=True), is_subject=True)
        if isinstance(found, str):
            raise Unsolved(found)
        self.outcome = found._replace(stats=found.stats | {"files": self.outcome.stats["files"]})
        self.scale *= scale
        self._answers = {}

    def with_their_work(self, stats: dict[str, Any]) -> dict[str, Any]:
        """Return a summary whose counts and seconds cover all solves."""
        seconds, loading = self._clock.seconds()
        seconds = self._first_seconds + self.comm.allreduce(seconds - loading, MPI.MAX)
        counts = {name: int(np.ceil(round(count, 6))) for name, count in self._work.items()}
        return stats | counts | {"solve_seconds": seconds}

    def _dealt(self, variant: Variant, outcome: Any) -> Answer:
        options, own = self.job.options, self.outcome
        times = len(options.save_at if self._are_peers else own.t)
        observed = len(own.observed.t) if own.observed else 0
        if self._are_peers:
            observed = times if options.observe_at is None else len(options.observe_at)
        grid, points = self.grid_at(variant.level), self.grid_at(min(variant.level, 0))
        if points and points._domain:
            self.meter.shares[points.shape] = points._domain.inside.mean()
        return answer_of(outcome, times, observed, grid, points, self._are_peers, self.comm)

    def _solved(self, variants: list[Variant], wish: Wish, is_subject: bool = False) -> list[Any]:
        """Return the outcome of each variant, or else why it has none."""
        comm = self.comm
        space = self.outcome.stats["space_ranks"]
        sizes = [self.unknowns_at(variant.level) / self.unknowns_at(0) for variant in variants]
        groups = share_out(sizes, comm.size // space)
        colour = next(i for i, (ranks, _) in enumerate(groups) if comm.rank // space in ranks)
        self._heed_signals()
        crew = comm.Split(colour) if len(groups) > 1 else comm
        mine = {i: self._solve(variants[i], wish, is_subject, crew) for i in groups[colour][1]}
        if comm.size > 1:
            wait_quietly(comm)
        if len(groups) > 1:
            crew.Free()
        self._heed_signals()
        found: list[Any] = [None] * len(variants)
        paths = []
        for ranks, members in groups:
            paths.append(Counter[str]())
            for i in members:
                found[i] = self._known_to_all(mine.get(i), ranks[0] * space)
                for name in (*_SUMS, *_PATHS) if isinstance(found[i], Outcome) else ():
                    counts = paths[-1] if name in _PATHS else self._work
                    counts[name] += sizes[i] * found[i].stats[name]
        self._work.update({name: max(path[name] for path in paths) for name in _PATHS})
        return found

    def _known_to_all(self, mine: Any, first: int) -> Outcome | str:
        """Give the ranks outside a solve its outcome, without any states."""
        if self.comm.size == 1:
            return mine
        is_solved = isinstance(mine, Outcome)
        hollow = self.comm.bcast(_hollow(mine) if is_solved else mine, first)
        return hollow if mine is None or isinstance(hollow, str) else mine

    def _solve(self, variant: Variant, wish: Wish, is_subject: bool, comm: MPI.Comm) -> Any:
        job = self.job
        grid = self.grid_at(variant.level)
        size = " x ".join(map(str, grid.shape)) if grid else ""
        scale = self.scale * variant.scale
        what = f"a solve on {size} points" if variant.level else "a solve at a tighter tolerance"
        self._progress.topic = f"for the error, {what}: "
        problem = copy.copy(job.problem)
        problem._defaults = {}
        is_open = is_subject or self._are_peers
        keywords = keywords_for(job, self.outcome, variant, self.scale, grid, is_open)
        if job.options.checkpoint is not None:
            ending = f".{size.replace(' ', '')}{'-' * bool(size)}{scale:.3g}"
            keywords |= self._restart(ending + "a" * variant.as_asked, comm)
        try:
            if (
                isinstance(equations := problem._equations, GridEquations)
                and grid
                and variant.level
            ):
                problem._equations = on_other_points(equations, grid.shape)
                problem._unknowns = grid.fields * float(prod(grid.shape))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the first solve has given them
                outcome = self._attempt(problem, comm, keywords, wish)
        except (Exception, SystemExit) as error:
            own = None if is_echo(error) else _described(error)
            return f"{what} {next(filter(None, comm.allgather(own)), _described(error))}"
        if outcome.stats["status"] != "converged":
            return f"{what} did not converge ({outcome.stats['message']})"
        return outcome

    def _attempt(self, problem: Problem, comm: MPI.Comm, keywords: Any, wish: Wish) -> Outcome:
        def run() -> Outcome:
            petsc_options = self.job.petsc_options
            return self._run(problem, comm, petsc_options, None, keywords, wish, self._progress)

        try:
            return run()
        except InputError:  # a checkpoint that another job has left, or a damaged one
            if keywords.pop("resume", None) is None:
                raise
        return run()

    def _restart(self, ending: str, comm: MPI.Comm) -> dict[str, Any]:
        """Return the keywords for a checkpoint beside the job's own."""
        options = self.job.options
        path = f"{options.checkpoint}{ending}"
        self._checkpoints.add(path)
        earlier = options.resume and f"{options.resume}{ending}"
        resume = earlier if comm.bcast(bool(earlier and os.path.isfile(earlier))) else None
        return {"checkpoint": path, "checkpoint_every": options.checkpoint_every, "resume": resume}

    def _heed_signals(self) -> None:
        if (path := self.job.options.checkpoint) is None:
            return
        self._checkpoints = set().union(*self.comm.allgather(self._checkpoints))
        if number := self.comm.allreduce(signals.last_noted(), MPI.MAX):
            self._checkpoints = set()  # they are needed
            raise Stopped(
                f"stopped by {Signals(number).name} before the error was known; --resume {path} "
                "goes on from here"
            )


def _described(error: BaseException) -> str:
    if isinstance(error, InputError):
        return f"was refused ({error})"
    return f"raised {type(error).__name__} ({error})"


def _hollow(outcome: Outcome) -> Outcome:
    def hollow(rows: Rows) -> Rows:
        return Rows(rows.count, rows.block.whole, [])

    crossings = outcome.crossings and [(t, hollow(rows)) for t, rows in outcome.crossings]
    return outcome._replace(
        u=hollow(outcome.u), crossings=crossings, sketch=None, dense=None, parameters={}
    )
