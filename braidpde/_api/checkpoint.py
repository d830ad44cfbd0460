"""When checkpoints are written and read, and what the user is told of them."""

import contextlib
import json
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._model.problem import Problem
from .._parallel.failure import Watch
from .._run.files import hdf
from .._run.files.atomic import set_aside
from .._run.files.checkpoint import has_past, is_finished, read_snapshot, write_snapshot
from .._run.front import Front
from .._run.observations import joined
from .._run.record import Record
from .._run.snapshot import Iterate, Snapshot
from .._strategies.tools import Tools
from .hindsight import Hindsight
from .identity import SEARCH, Identifier
from .options import Options

_UNFINISHED = "is the checkpoint of an unfinished run"


def read_ahead(given: Mapping[str, Any], hindsight: Hindsight, watch: Watch) -> dict[str, str]:
    """Learn what a checkpoint has found, and return its method as a default for this run.

    This is where the first rank checks the whole file for damage, before anything is set up.
    """
    if (path := given.get("resume")) is None:
        return {}
    defaults = {}
    disproved = "{}"
    if watch.comm.rank == 0 and not _is_first_start(path, given.get("checkpoint")):
        with hdf.reading(path, "checkpoint") as file:
            defaults["method"] = json.loads(file.attrs["job"])["--method"]
            disproved = file.attrs.get("disproved", disproved)
    watch.barrier()
    hindsight.learn(watch.comm.bcast(disproved))
    return watch.comm.bcast(defaults)


def _is_first_start(resume: str, checkpoint: str | None) -> bool:
    """Tell whether a run is to resume from its own checkpoint, and has not yet written one."""
    return _are_one_file(resume, checkpoint) and not os.path.exists(resume)


def _are_one_file(path: str | None, other: str | None) -> bool:
    return bool(path and other and os.path.realpath(path) == os.path.realpath(other))


class Checkpoints:
    """Writes and reads the checkpoints of one run."""

    def __init__(
        self, problem: Problem, options: Options, tools: Tools, record: Record, hindsight: Hindsight
    ) -> None:
        self._hindsight = hindsight
        self._time_sign = problem._time_sign
        self._options = options
        self._tools = tools
        self._record = record
        self._identifier = Identifier(problem, options, record)
        self._latest: tuple[str, float] | None = None  # a file that has this run, and its front
        self._failure: str | None = None  # why the last write failed, if it did
        self.search: dict[str, Any] | None = None  # what one for a periodic state has ended with

    def go_on_with(self, tools: Tools, search: dict[str, Any] | None) -> None:
        """Save, from here on, the period that follows a search for a periodic state."""
        self._tools = tools
        self.search = search

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Resume if asked to. Then save on the timer, and let signals stop the run."""
        tools = self._tools
        if self._options.resume is not None:
            self._resume(self._options.resume)
        for name in ("output", "json", "plot", "journal"):
            if (path := getattr(self._options, name)) is not None:
                self._make_room(path, name)
        try:
            if (path := self._options.checkpoint) is not None:
                if not (
                    self._hindsight.owns_checkpoint or _are_one_file(path, self._options.resume)
                ):
                    self._make_room(path, "checkpoint")
                self._hindsight.owns_checkpoint = True
                tools.pauses.write = self._write
                tools.pauses.save()
                tools.layout.interruptible = True
            yield
        finally:
            tools.layout.interruptible = False

    def report(self, stats: dict[str, Any]) -> None:
        """Add to a summary what has been saved, and how a stopped run can go on. Collective."""
        path = self._options.checkpoint
        if path is None and self._options.resume is None:
            return
        world = self._tools.layout.world
        stats["function_calls"] += world.bcast(self._identifier.calls)
        if path is None:
            return
        if self._failure is None:
            stats["files"].append(path)
        if stats["status"] != "not_converged":
            return
        if self._failure is None:
            stats["message"] += f"; --resume {path} goes on from here"
            return
        left = "there is nothing to resume from"
        if self._latest is not None and world.bcast(os.path.isfile(self._latest[0])):
            earlier, t = self._latest
            left = f"--resume {earlier} goes back to t = {0.0 + self._time_sign * t:.10g}"
        stats["message"] += f"; the checkpoint {path} was not written ({self._failure}), so {left}"

    def _make_room(self, path: str, option: str) -> None:
        """Keep a file that has another run's unfinished work, under another name."""
        layout = self._tools.layout
        what = _worth_keeping(path) if layout.world.rank == 0 else None
        if what == _UNFINISHED or (what and option == "checkpoint"):
            try:
                kept = set_aside(path)
            except OSError as error:
                raise InputError(
                    f"{path} {what}, and cannot be moved aside ({error.strerror}): "
                    f"give --{option} another name"
                ) from None
            self._warn(
                f"{path} {what}, so it is kept as {kept}, and this run does not use it. To go on "
                f"from its own checkpoint whenever there is one, a run needs --resume {path}"
            )
        layout.watch.barrier()

    def _write(self, iterate: Iterate | None) -> None:
        """A failure to write does not end the run."""
        tools, record, path = self._tools, self._record, self._options.checkpoint
        assert path is not None
        front, output = record.front, record.output
        snapshot = Snapshot(
            front.grid, front.u, front.ending, tools.steppers.method, record.ledger, output.pieces,
            output.knots, record.events.crossings if record.events else [], iterate,
            holds=record.events.holds if record.events else None,
        )  # fmt: skip
        with tools.layout.uninterrupted():
            if record.observations is not None:
                values = joined(record.observations.pieces, tools.state, tools.layout)
                at_front = tools.state.observe(np.array([front.t]), front.u[None])
                snapshot = snapshot._replace(observed=(values, at_front))
            identity = self._identifier.describe(iterate, self._hindsight.to_json(), self.search)
            try:
                write_snapshot(path, snapshot, identity, tools.state.block, tools.layout)
            except OSError as error:
                self._failure = error.strerror or f"{error}"
                text = f"cannot write the checkpoint {path}: {self._failure}"
                self._warn(f"{text}; any earlier one is whole")
            else:
                self._failure = None
                self._latest = path, front.t

    def _resume(self, path: str) -> None:
        tools, record, block = self._tools, self._record, self._tools.state.block
        # The ranks must agree, even if their nodes' views of the folder do not.
        if tools.layout.world.bcast(_is_first_start(path, self._options.checkpoint)):
            self._warn(f"there is no checkpoint {path} yet, so the run starts from the beginning")
            return
        with hdf.reading(path, "checkpoint", check_datasets=False) as file:  # see `read_ahead`
            tools.layout.watch.barrier()
            self._identifier.check(path, file)
            snapshot = read_snapshot(file, block, tools.layout)
            # Without a past nothing shows that the equations are the same, so the front is a guess.
            self.search = json.loads(file.attrs["job"]).get(SEARCH) if has_past(file) else None
        tools.layout.watch.barrier()  # nobody may replace the file while another rank reads it
        record.front = Front(snapshot.grid, snapshot.front, snapshot.ending)
        record.ledger = snapshot.ledger
        tools.pauses.iterate = snapshot.iterate
        record.output.pieces = snapshot.output
        record.output.knots = snapshot.knots
        if record.observations is not None and snapshot.observed and tools.layout.rank == 0:
            record.observations.pieces = [snapshot.observed[0]]
        if record.events is not None:
            record.add_crossings(snapshot.crossings, snapshot.holds or {})
        if self._options.method == "auto":
            tools.steppers.method = snapshot.method or tools.steppers.method
        self._latest = path, record.front.t

    def _warn(self, text: str) -> None:
        if self._tools.layout.world.rank == 0:
            warnings.warn(text, stacklevel=1)


def _worth_keeping(path: str) -> str | None:
    """Say why a file may hold work that a checkpoint must not replace, if it may."""
    if not os.path.isfile(path) or not os.path.getsize(path):
        return None
    try:
        with hdf.reading(path, "checkpoint", check_datasets=False) as file:
            unfinished = has_past(file) and not is_finished(file)
    except InputError:  # it may be a newer release's, or one that can be mended
        return "is not a checkpoint that this braidpde can read"
    return _UNFINISHED if unfinished else None
