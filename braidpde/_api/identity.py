"""Whether a checkpoint belongs to the job that wants to resume it."""

import json
import zlib
from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._base.errors import InputError
from .._base.text import TERMINAL
from .._base.types import Array
from .._methods.known import Known
from .._model.problem import Problem
from .._parallel.partition import balanced
from .._run import samples
from .._run.files.checkpoint import (
    Identity,
    has_past,
    read_crossings,
    read_domain,
    read_samples,
    read_states,
)
from .._run.files.results import to_json
from .._run.record import Record
from .._run.resets import resets_in
from .._run.snapshot import Iterate
from .options import FIELDS, Options, flag

# Raising a limit is a reason to resume. The other options here do not shape the answer.
_FREE = (
    {"max_iter", "step_limit"}
    | {
        name
        for name, option in FIELDS.items()
        if option.metadata["group"] in ("ranks", "results", "restart", "error")
        and name not in ("save_at", "observe_at")
    }
    | {"sensitivities", "adjoint"}
)
SEARCH = "periodic state"  # the entry of a job that tells what its search has found
_CURE = "resume with the problem and the flags of the first run"
# What another machine or layout may change: a share of the values, and one of the tolerance.
_SAME_INITIAL = 1e-12, 1e-3
_SAME_PROBE = 1e-6, 1.0
_RESETS_COMPARED = 12  # spread over the past, besides each event's last
_SAME_POINTS = 1e-12  # of the largest coordinate


class Identifier:
    """Describes a job for its checkpoints, and compares it with one. All methods are collective.

    `calls` counts this rank's calls of the user's function. They are kept out of the run's own
    counts, on which decisions rest, as a timer decides when they are made.
    """

    def __init__(self, problem: Problem, options: Options, record: Record) -> None:
        self._problem = problem
        self._options = options
        self._record = record
        self.calls = 0

    def describe(
        self, iterate: Iterate | None, disproved: str, search: dict[str, Any] | None = None
    ) -> Identity:
        """Return the identity of the run so far, with any unsettled work."""
        record = self._record
        grid = record.front.grid
        if iterate is not None:  # which a resumed run will trust, and so is a part of the past
            grid = np.append(grid, iterate.t[iterate.t > grid[-1]])
        states = {"initial": record.state.initial, "probe": self._probe}
        taken = None
        if len(grid) > 1:
            with record.state.aside() as work:
                held = self._held(iterate)
                steps = samples.spread_steps(grid)
                taken = samples.take(grid, steps, held, record.state, record.norm, record.layout)
            self.calls += work.calls
            record.layout.watch.barrier()  # where the others hear of it if the user's code raises
        job = self._job if search is None else self._job | {SEARCH: search}
        return Identity(to_json(job), states, taken, self._directions, self._solvers, disproved)

    def check(self, path: str, file: Any) -> None:
        """Refuse an open checkpoint whose past would not have been this job's."""
        self._compare_job(path, json.loads(file.attrs["job"]))
        if what := self._difference(file):
            raise InputError(f"{path} is a checkpoint of {what}: {_CURE}")

    def _held(self, iterate: Iterate | None) -> list[Known]:
        """Return the states of the run that this rank has."""
        record = self._record
        layout = record.layout
        held = [*record.output.pieces, *record.output.waypoints]
        if layout.rank == 0:
            ends = np.array([record.front.start, record.front.t])
            held.append(Known(ends, np.array([record.state.initial, record.front.u])))
        if iterate is not None:
            first = balanced(len(iterate.c) - 1, layout.size)[layout.rank]
            held.append(Known(iterate.t[iterate.c[first + 1 :][: len(iterate.u)]], iterate.u))
        return held

    @cached_property
    def _job(self) -> dict[str, Any]:
        state = self._record.state
        options = {flag(k): v for k, v in self._options.plain().items() if k not in _FREE}
        job = {**self._problem._origin, "start": state.span[0], "shape": state.block.shape}
        job |= {
            "kind of output": self._record.output.kind,
            "count of events": len(state.events or ()),
        }
        job |= {f"value of {k}": v for k, v in self._problem._parameters.described().items()}
        if self._record.observations is not None:
            job["list of observers"] = state.observed
        return json.loads(to_json(job | options))

    @cached_property
    def _probe(self) -> Array:
        """The one sample that a checkpoint without `samples` has, and that the format requires."""
        return self._record.state.probe()

    @property
    def _directions(self) -> list[int]:
        return [event.direction for event in self._record.state.events or ()]

    @cached_property
    def _solvers(self) -> int:
        options = sorted(PETSc.Options().getAll().items())
        facts = self._record.layout.space.size, PETSc.Sys.getVersion(), options
        return zlib.crc32(ascii(facts).encode())

    def _compare_job(self, path: str, saved: dict[str, Any]) -> None:
        saved.pop(SEARCH, None)
        for name in saved:  # what a later release adds has no say about older checkpoints
            ours = self._job.get(name)
            # Stage ranks turn `auto` into `radau`, and the layout is free to change.
            same_method = name == "--method" and {saved[name], ours} == {"auto", "radau"}
            if saved[name] != ours and not same_method:
                raise InputError(
                    f"{path} is a checkpoint of another problem or other flags: its {name} is "
                    f"{f'{saved[name]}'[:60]}, not {f'{ours}'[:60]}; {_CURE}"
                )

    def _difference(self, file: Any) -> str | None:
        if self._record.layout.anywhere(not self._has_the_grid_of(file)):
            return "a grid with other coordinates or another geometry"
        if self._differ(file["initial"], self._record.state.initial, *_SAME_INITIAL):
            return "another initial value"
        if not has_past(file):
            return None
        if not self._ends_as(file):
            return "other terminal events"
        if not self._resets_as(file):
            return "other resets"
        if "observed" in file and not self._observes_as(file):
            return "other observers"
        if "samples" not in file:
            differs = self._differ(file["probe"], self._probe, *_SAME_PROBE)
            return "other equations" if differs else None
        if file["samples/directions"][()].tolist() != self._directions:
            return "events with other directions"
        found = None
        if samples.is_sampler(self._record.layout):
            found = self._compare_samples(file)
        self._record.layout.watch.barrier()
        return self._record.layout.world.bcast(found)

    def _compare_samples(self, file: Any) -> str | None:
        record = self._record
        saved = read_samples(file, record.state.block)
        same_solvers = file["samples/solvers"][()] == self._solvers
        with record.state.aside() as work:
            until = saved.t[-1] + saved.h[-1]
            found = samples.first_difference(saved, record.state, record.norm, same_solvers, until)
        self.calls += work.calls
        # The output has no other trace of these states, and the next checkpoint needs them.
        record.output.waypoints.append(Known(saved.t, saved.u))
        return found and f"{found[0]}, as seen at t = {self._problem._time_sign * found[1]:.6g}"

    def _has_the_grid_of(self, file: Any) -> bool:
        saved = read_domain(file)
        ours = self._record.state.block.domain
        if not saved.coordinates:
            return True
        if saved.geometry != ours.geometry or saved.coordinates.keys() != ours.coordinates.keys():
            return False
        return all(
            np.abs(x - ours.coordinates[name]).max() <= _SAME_POINTS * np.abs(x).max()
            for name, x in saved.coordinates.items()
        )

    def _observes_as(self, file: Any) -> bool:
        """Tell whether the saved values, whose states are gone, would have been this job's."""
        state = self._record.state
        front = read_states(file["front"], slice(0, 1), state.block)
        ours, saved = state.observe(file["grid"][-1:], front), file["observed/front"][()]
        scale = np.abs(np.nan_to_num(file["observed/values"][()])).max(axis=0, initial=0.0)
        share = _SAME_PROBE[0]
        same = np.isclose(ours, saved, share, share * scale, equal_nan=True)
        return not self._record.layout.anywhere(not same.all())

    def _ends_as(self, file: Any) -> bool:
        """Tell whether this job's events would have ended the run where the saved ones did."""
        crossed = file["events/index"][()].tolist() if "events" in file else []
        events = self._record.events.each if self._record.events else ()
        counts: Counter[int] = Counter()
        was_ended = file.attrs.get("ending") == TERMINAL
        for number, event in enumerate(crossed, 1):
            counts[event] += 1
            if counts[event] == events[event].terminal:
                return was_ended and number == len(crossed)
        return not was_ended

    def _resets_as(self, file: Any) -> bool:
        """Tell whether this job's events would have reset the saved states as they were."""
        record, events = self._record, self._record.events
        if events is None or not (events.resetting or "events/after" in file):
            return True
        crossings = read_crossings(file, record.state.block)
        end = crossings[-1].t if file.attrs.get("ending") == TERMINAL else np.inf  # has no reset
        if any((x.after is None) == (x.event in events.resetting) for x in crossings if x.t < end):
            return False
        resets = resets_in(crossings)
        chosen = {*range(0, len(resets), len(resets) // _RESETS_COMPARED + 1)}
        chosen.update({i: k for k, each in enumerate(resets) for i in each.events}.values())
        same = True
        with record.state.aside() as work:
            for t, which, before, after in (resets[k] for k in sorted(chosen)):
                ours = events.resetter.state_after(which, t, before)
                same &= bool(record.norm((ours - after)[None], after[None])[0] <= 1)
        self.calls += work.calls
        return not record.layout.anywhere(not same)

    def _differ(self, dataset: Any, ours: Array, relative: float, tolerances: float) -> bool:
        layout = self._record.layout
        saved = read_states(dataset, slice(0, 1), self._record.state.block)[0]
        size = layout.world.allreduce(np.abs(ours[np.isfinite(ours)]).max(initial=0.0), max)
        bound = relative * size + tolerances * self._record.norm.unit
        return layout.anywhere(not np.allclose(saved, ours, 0, bound, equal_nan=True))
