"""Share members among the ranks, which meet now and then to report, to save and to stop."""

import contextlib
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from mpi4py import MPI

from ... import _kernels
from ..._parallel import signals
from ..._parallel.failure import Watch
from ..._run.files.results import Outcome
from ..._run.progress import Progress
from ..._systems.ensemble import Values
from ..parts import working
from .checkpoints import Checkpoints
from .request import Family, Request
from .solver import Solver, no_outcome

_MEETING_SECONDS = 0.5  # between meetings, at least: prompt to a person who watches the progress
_WORK_FOR_A_WAIT = 30.0  # times the longest wait at a meeting, before the next is worth its own


class Scan(NamedTuple):
    """How a scan has ended. Each rank has the outcomes of some members, finished or not."""

    outcomes: dict[int, Outcome]
    members: int  # on all ranks
    stop: str | None  # why it has not finished, if so


class _Interrupted(BaseException):
    """A signal ends this rank's work. Not an `Exception`, which would fail a member."""


def run_scan(
    families: Sequence[Family], comm: MPI.Comm, petsc_options: Mapping[str, Any],
    keywords: Mapping[str, Any], reduced: Callable[[Outcome], Outcome] | None = None,
    replaces_finished: bool = False,
) -> Scan:  # fmt: skip
    """Solve all members, and keep their outcomes, or only what is `reduced` from each.

    A finished scan in the file to resume from is no obstacle to another that `replaces_finished`.
    """
    with working(comm) as watch, contextlib.ExitStack() as stack:
        request = Request(families, petsc_options, keywords, watch, reduced is None)
        options = request.options
        _kernels.start()
        line = comm.Dup()  # the watch takes any message for an alarm
        checkpoints = Checkpoints(request, watch, line, "states" if reduced is None else "values")
        finished, outcomes = checkpoints.resumed(replaces_finished)
        mine = [k for k in range(request.count) if k not in finished][comm.rank :: comm.size]
        shown = comm.rank == 0 and (options.verbose or keywords.get("quiet") is False)
        say = stack.enter_context(contextlib.closing(Progress(shown, options.verbose)))
        if finished:
            say(f"{len(finished)} of {request.count} members are in {options.resume} already")
        team = _Team(request, watch, checkpoints, outcomes, say)
        if options.checkpoint is not None:
            stack.enter_context(signals.noting(signals.STOPPING, team.note_signal))
        watch.stepping = True  # so that a failure gives the others time to hear of it
        with contextlib.suppress(_Interrupted):
            for family, members in groupby(mine, request.family_of):
                problem = request.problem(family)
                values = {member: request.values(member, problem) for member in members}
                _work(Solver(request, problem, team), values, reduced, team)
        stop = team.finish()
        for member, outcome in _unfinished(request, [k for k in mine if k not in outcomes], stop):
            outcomes[member] = outcome if reduced is None else reduced(outcome)
        line.Free()
    for warning in team.warnings.values() if comm.rank == 0 else ():
        warnings.warn(warning, stacklevel=3)
    return Scan(outcomes, request.count, stop)


def _work(
    solver: Solver, values: Mapping[int, Values], reduced: Callable[[Outcome], Outcome] | None,
    team: "_Team",
) -> None:  # fmt: skip
    with contextlib.closing(solver.outcomes(values)) as found:
        for member, outcome in found:
            while solver.warnings:
                warning = solver.warnings.pop(0)
                team.warnings.setdefault(f"{warning}", warning)
            team.add(member, outcome if reduced is None else reduced(outcome))


def _unfinished(
    request: Request, members: list[int], stop: str | None
) -> Iterator[tuple[int, Outcome]]:
    for family, own in groupby(members, request.family_of):
        problem = request.problem(family)
        options = request.options_for(problem)
        for member in own:
            values = request.values(member, problem)
            yield member, no_outcome(problem, options, values, "not_converged", f"{stop}")


class _Team(Progress):
    """Takes the place of the members' progress, so that it is heard between any two legs.

    A rank therefore waits at a meeting for a leg of another's steps, and not for a whole member.
    """

    def __init__(
        self, request: Request, watch: Watch, checkpoints: Checkpoints,
        outcomes: dict[int, Outcome], say: Progress,
    ) -> None:  # fmt: skip
        super().__init__(shown=False, verbose=False)
        self._request = request
        self._watch = watch
        self._checkpoints = checkpoints
        self._outcomes = outcomes
        self._say = say
        self._failed = sum(each.stats["status"] != "converged" for each in outcomes.values())
        self._signal = 0
        self._finished = 0  # members, on all ranks
        self._due = time.monotonic() + min(_MEETING_SECONDS, request.options.checkpoint_every)
        self.warnings: dict[str, Warning] = {}

    def note_signal(self, number: int) -> None:
        self._signal = number

    def add(self, member: int, outcome: Outcome) -> None:
        self._outcomes[member] = outcome
        self._failed += outcome.stats["status"] != "converged"
        self("")

    def __call__(self, text: str) -> None:
        if self._watch.comm.size > 1:
            self._watch.listen()
        if not self._signal and time.monotonic() > self._due:
            self._meet(is_done=False)
        if self._signal:
            raise _Interrupted

    def finish(self) -> str | None:
        """Meet until all ranks are done, and say why members are left, if any are."""
        while not self._meet(is_done=True):
            pass
        comm, count = self._watch.comm, self._request.count
        self._checkpoints.save(self._outcomes)
        if comm.size > 1:
            for texts in comm.allgather([*self.warnings]):
                self.warnings |= {x: UserWarning(x) for x in texts if x not in self.warnings}
        if self._finished == count:
            return None
        name = signal.Signals(self._signal).name
        return f"stopped by {name} after {self._finished} of {count} members; {self._checkpoints}"

    def _meet(self, is_done: bool) -> bool:
        """Tell whether all ranks are done."""
        watch, checkpoints, begun = self._watch, self._checkpoints, time.monotonic()
        watch.barrier()
        waited = 0.0 if is_done else time.monotonic() - begun
        mine = len(self._outcomes), self._failed, is_done, self._signal, waited, checkpoints.is_due
        finished, failed, done, signalled, waits, due = zip(
            *watch.comm.allgather(mine), strict=True
        )
        self._finished = sum(finished)
        self._signal = max(*signalled, self._signal)
        failures = f", {sum(failed)} without converging" * any(failed)
        self._say(f"{self._finished} of {self._request.count} members are finished{failures}")
        if any(due) and not all(done):
            checkpoints.save(self._outcomes)
        pause = max(_MEETING_SECONDS, _WORK_FOR_A_WAIT * max(waits))
        self._due = time.monotonic() + min(pause, self._request.options.checkpoint_every)
        watch.stepping = not all(done)
        return all(done)
