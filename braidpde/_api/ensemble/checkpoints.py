"""When the checkpoint of a scan is written and read, and whether it is this scan's."""

import json
import os
import time
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._base.errors import InputError
from ..._base.types import Array
from ..._parallel.failure import Watch, say
from ..._run.files import hdf
from ..._run.files.atomic import set_aside
from ..._run.files.results import Outcome
from ..._run.files.scan import KIND, read_scan, write_scan
from ..._systems.state import DiscreteProblem
from ..._systems.system import System
from .quick import laid_out
from .request import Request

_SAMPLED = 0.0, 0.618, 1.0  # places in the list, of the members whose equations are compared
_TIMES = 24  # at which they are
_AMPLITUDES = 1.0, 0.1, 3.0, 0.5, -1.0, 20.0  # of the states there, over the initial one
_SAME = 1e-9  # of the sum of their sizes: what another machine's rounding may change


class Checkpoints:
    """Those of one scan. All methods are collective. As text, it says how the scan can go on."""

    def __init__(self, request: Request, watch: Watch, line: MPI.Comm, content: str) -> None:
        """`content` names what is kept of each member."""
        self._request = request
        self._watch = watch
        self._line = line
        self._job = request.job | {"content": content}
        self._path, self._resume = line.bcast((request.options.checkpoint, request.options.resume))
        self._due = np.inf
        self._saved = -1  # members
        self._failure: str | None = None  # why the last write failed, if it did

    @property
    def is_due(self) -> bool:
        return time.monotonic() > self._due

    def resumed(self, replaces_finished: bool) -> tuple[set[int], dict[int, Outcome]]:
        """Return the members that are finished, and this rank's share of their outcomes."""
        finished: set[int] = set()
        outcomes: dict[int, Outcome] = {}
        path, resume, line = self._path, self._resume, self._line
        if path is None and resume is None:
            return finished, outcomes
        reads = False
        if line.rank == 0:
            is_own = bool(path and resume) and os.path.realpath(path) == os.path.realpath(resume)
            if resume is not None and (os.path.exists(resume) or not is_own):
                reads = self._is_of_this_scan(resume, replaces_finished)
            if path is not None and not is_own:
                _make_room(path)
            self._samples  # noqa: B018 - made here, and not in the midst of a member's solve
        self._watch.barrier()
        if line.bcast(reads):
            with hdf.reading(resume, KIND, check_datasets=False) as file:
                finished, outcomes = read_scan(file, line.rank, line.size)
        self._watch.barrier()  # nobody may replace the file while another rank reads it
        self.save(outcomes)
        return finished, outcomes

    def save(self, outcomes: Mapping[int, Outcome]) -> None:
        """Write the file if it lacks a member. A failure to write does not end the scan."""
        path, line = self._path, self._line
        if path is None or (count := line.allreduce(len(outcomes))) == self._saved:
            return
        samples = self._samples if line.rank == 0 else np.zeros(0)
        try:
            write_scan(path, line, json.dumps(self._job), samples, self._request.count, outcomes)
            self._failure, self._saved = None, count
        except OSError as error:
            if self._failure is None and line.rank == 0:
                cause = error.strerror or error
                say(f"cannot write the checkpoint {path}: {cause}; any earlier one is whole")
            self._failure = error.strerror or f"{error}"
        self._due = time.monotonic() + self._request.options.checkpoint_every

    def __str__(self) -> str:
        if self._failure is None:
            return f"the same scan goes on from {self._path}"
        kept = f"{self._saved} members" if self._saved > 0 else "nothing to resume from"
        return f"the checkpoint {self._path} was not written ({self._failure}), and has {kept}"

    def _is_of_this_scan(self, path: str, replaces_finished: bool) -> bool:
        with hdf.reading(path, KIND) as file:
            difference = self._difference(json.loads(file.attrs["job"]), file["samples"][()])
            has_work_left = 0 < file.attrs["finished"] < file.attrs["members"]
        if difference is not None and (has_work_left or not replaces_finished):
            raise InputError(
                f"{path} is the checkpoint of another scan: {difference}. Go on with the problem, "
                "the members and the flags of the first run, or delete it"
            )
        return difference is None

    def _difference(self, saved: dict[str, Any], samples: Array) -> str | None:
        for name, theirs in saved.items():  # what a later release adds has no say
            if theirs != (ours := self._job.get(name)):
                return f"its {name} is {f'{theirs}'[:60]}, not {f'{ours}'[:60]}"
        if samples.shape == self._samples.shape:
            sums, sizes = self._samples.T
            if (np.abs(samples[:, 0] - sums) <= _SAME * sizes).all():
                return None
        return "it has other equations, initial values, events or observers"

    @cached_property
    def _samples(self) -> Array:
        """A row for each value of a few members' functions: a weighted sum, and that of sizes."""
        request, rows = self._request, [np.zeros(2)]
        for share in _SAMPLED if request.count else ():
            member = round(share * (request.count - 1))
            problem = request.problem(request.family_of(member))
            problem = problem._with_parameters(request.values(member, problem))
            try:
                with laid_out(
                    problem, request.options_for(problem), request.petsc_options
                ) as parts:
                    rows += map(_condensed, _values_of(parts.discretisation.state))
            except Exception:  # that too is a sign of the problem
                rows.append(np.zeros(2))
        return np.array(rows)


def _values_of(state: DiscreteProblem) -> list[Any]:
    values: list[Any] = [state.initial, state.probe(), *state.block.domain.coordinates.values()]
    if not isinstance(state, System):
        return values
    values += [[event.direction, event.terminal] for event in state.events or ()]
    near = state.generic_states(1)
    for k, t in enumerate(state._times((np.arange(_TIMES) + 0.618) / _TIMES)[:, None]):
        u = _AMPLITUDES[k % len(_AMPLITUDES)] * (near + (k >= _TIMES / 2))
        try:
            state.constrain(t, u)
            found = [u, state.evaluate_here(t, u, u if state.has_mass else None).copy()]
            found += [*state.event_values(t, u), *state.observe(t, u.T).T]
            resetting = [i for i, event in enumerate(state.events or ()) if event.reset]
            values += found + [state.reset([i], t[0], u[:, 0].copy()) for i in resetting]
        except Exception:  # the state is made up
            values.append([])
    return values


def _condensed(values: Any) -> Array:
    flat = np.ravel(values).astype(complex).view(float)
    flat = np.where(np.isfinite(flat), flat, 0.0)
    return np.array([flat @ np.sin(np.arange(1.0, len(flat) + 1) ** 2), np.abs(flat).sum()])


def _make_room(path: str) -> None:
    """Keep a file that may hold unfinished work, under another name."""
    if not os.path.isfile(path) or not os.path.getsize(path):
        return
    try:
        with hdf.reading(path, KIND, check_datasets=False) as file:
            if file.attrs["finished"] in (0, file.attrs["members"]):
                return
        what = "is the checkpoint of an unfinished scan"
    except InputError:
        what = "is not the checkpoint of a scan that this braidpde can read"
    try:
        kept = set_aside(path)
    except OSError as error:
        raise InputError(
            f"{path} {what}, and cannot be moved aside ({error.strerror}): give the checkpoint "
            "another name"
        ) from None
    warnings.warn(
        f"{path} {what}, so it is kept as {kept}, and this scan does not use it. To go on from "
        f"its own checkpoint whenever there is one, a scan needs resume={path!r}",
        stacklevel=1,
    )
