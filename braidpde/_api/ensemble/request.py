"""What a scan is asked to do. Bad input is refused here, before any member is solved."""

import hashlib
import json
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..._base.errors import InputError
from ..._base.memory import require_memory
from ..._methods.choice import AUTO
from ..._model.problem import Problem
from ..._parallel.failure import Watch, together
from ..._run.files.atomic import check_writable
from ..._run.files.results import to_json
from ..._systems.ensemble import Values
from .. import admission, agreement
from ..options import Options, Wish, flag, given_options, resolve

# These steer the scan as a whole, and its members have none of them.
_OF_THE_SCAN = "checkpoint", "checkpoint_every", "resume", "quiet", "verbose", "parameters"
# Raising a limit is a reason to resume a solve, but it would not reach a member that is finished.
_FREE = *_OF_THE_SCAN, "space_ranks", "stage_ranks", "compile", "space_coarsening"
_FILES = "output", "json", "plot", "journal"


class Family(NamedTuple):
    """Members that differ in their parameters alone. A rank makes the problem if it needs it."""

    make: Callable[[], Problem]
    members: Iterable[Mapping[str, Any]]
    label: str = ""  # which tells it from the others, in messages and checkpoints


class Request:
    """The members count through all families. Each has values for all that vary in its own."""

    def __init__(
        self, families: Sequence[Family], petsc_options: Mapping[str, Any],
        keywords: Mapping[str, Any], watch: Watch, keeps_states: bool,
    ) -> None:  # fmt: skip
        """Collective."""
        self.petsc_options = petsc_options
        self._families = families
        given = _given(keywords)
        self._common = given.get("parameters")
        self.keywords = {name: v for name, v in given.items() if name not in _OF_THE_SCAN}
        first = families[0].make()._with_parameters(self._common)
        agreement.check_jobs(first, first._defaults | given, Wish(), watch)
        admission.check_times(first, keywords, 1)
        self.options = resolve(given, first._defaults, first.t_span)
        self._members = [_listed(family.members) for family in families]
        self._ends = list(accumulate(map(len, self._members)))
        self.count = self._ends[-1]
        watch.stepping = True  # so that a refusal gives the others time to hear of it
        self._values = {0: self._checked(0, first)}
        for k in range(1 + watch.comm.rank, len(families), watch.comm.size):
            self._checked(k, self.problem(k))
        self.job = self._described(first)
        watch.barrier()
        if watch.comm.bcast(self.job["list of members"]) != self.job["list of members"]:
            raise InputError(
                f"rank {watch.comm.rank} has other members than rank 0: give all ranks the whole "
                "list, which they share out, or give each its own with comm=MPI.COMM_SELF"
            )
        if (path := self.options.checkpoint) is not None and watch.comm.rank == 0:
            check_writable(path, "--checkpoint", seekable=True)
        watch.barrier()
        if keeps_states:
            each = 8 * first._unknowns * len(self.options.save_at)
            # States may stay on their rank, but every rank gets all sensitivities.
            varied = [first._parameters.values.get(name, 0) for name in self.options.sensitivities]
            each *= 1 + watch.comm.size * sum(map(np.size, varied))
            cure = "give fewer output times with save_at, or fewer members at a time"
            sharers = watch.comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
            require_memory(each * self.count / watch.comm.size, "the output", cure, sharers)
        watch.barrier()

    def family_of(self, member: int) -> int:
        return bisect_right(self._ends, member)

    def problem(self, family: int) -> Problem:
        try:
            return self._families[family].make()._with_parameters(self._common)
        except InputError as error:
            raise self._refusal(family, error) from None

    def values(self, member: int, problem: Problem) -> Values:
        """Return those of a member, given the problem of its family."""
        family = self.family_of(member)
        if family not in self._values:
            self._values[family] = self._values_of(family, problem)
        return self._values[family][member - self._ends[family]]

    def options_for(self, problem: Problem) -> Options:
        return resolve(self.keywords, problem._defaults, problem.t_span)

    def _checked(self, family: int, problem: Problem) -> list[Values]:
        try:
            with together(MPI.COMM_SELF) as alone:
                admission.check_job(problem, self.options_for(problem), self.keywords, alone)
        except InputError as error:
            raise self._refusal(family, error) from None
        return self._values_of(family, problem)

    def _values_of(self, family: int, problem: Problem) -> list[Values]:
        members, parameters = self._members[family], problem._parameters
        complete = []
        for k, member in enumerate(members, self._ends[family] - len(members)):
            try:
                complete.append(parameters.changed(member))
            except InputError as error:
                raise InputError(f"member {k}: {error}") from None
        named = {name for member in members for name in member}
        varied = [name for name in parameters.values if name in named]
        return [{name: each[name] for name in varied} for each in complete]

    def _refusal(self, family: int, error: InputError) -> InputError:
        label = self._families[family].label
        return InputError(f"with {label}: {error}") if label else error

    def _described(self, first: Problem) -> dict[str, Any]:
        """Return what a checkpoint knows the scan by."""
        digest = hashlib.sha256(repr([each.label for each in self._families]).encode())
        for name in self._values[0][0] if self._values[0] else ():
            digest.update(name.encode())
            digest.update(np.array([each[name] for each in self._values[0]], "<c16").tobytes())
        options = {flag(k): v for k, v in self.options.plain().items() if k not in _FREE}
        values = {f"value of {k}": v for k, v in first._parameters.described().items()}
        job = {"number of members": self.count, "list of members": digest.hexdigest()[:16]}
        job |= first._origin | {"start": first.t_span[0]} | values | options
        return json.loads(to_json(job))


def _listed(members: Any) -> list[Any]:
    if isinstance(members, Mapping | str) or not isinstance(members, Iterable):
        raise InputError(
            f"the members must be a list of mappings, not a {type(members).__name__}: give "
            '[{"name": value}, ...], with one mapping for each solve'
        )
    return list(members)


def _given(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options, and refuse those that only a single solve can obey."""
    if keywords.get("monitor") is not None:
        raise InputError(
            "a scan has no monitor, which could not tell the members apart: read each solution "
            "afterwards, or pose the problem with observe={...}"
        )
    given = given_options({name: v for name, v in keywords.items() if name != "monitor"})
    for name in _FILES:
        if name in given:
            raise InputError(
                f"{flag(name)} writes the file of one solve, and a scan has many: drop it, and "
                "solve a member by itself to get its file"
            )
    if given.get("adjoint"):
        raise InputError(
            "--adjoint keeps a solve alive on its ranks, which a scan cannot do for all its "
            "members: call solve for each, or ask for sensitivities"
        )
    for name in ("space_ranks", "stage_ranks"):
        if given.pop(name, 1) not in (1, AUTO):
            raise InputError(
                f"{flag(name)} has no meaning in a scan, in which each member has one rank: drop "
                "it, or call solve for each member"
            )
    return given
