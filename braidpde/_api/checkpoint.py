"""When checkpoints are written, and whether one belongs to the job that wants to resume it."""

import contextlib
import json
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._model.problem import Problem
from .._run.files import hdf
from .._run.files.checkpoint import read_snapshot, read_states, write_snapshot
from .._run.files.results import to_json
from .._run.front import Front
from .._run.record import Record
from .._run.snapshot import Iterate, Snapshot
from .._strategies.tools import Tools
from .options import FIELDS, Options, flag

# Raising a limit is a reason to resume. The other options here do not shape the answer.
_FREE = {"max_iter", "step_limit"} | {
    name
    for name, option in FIELDS.items()
    if option.metadata["group"] in ("ranks", "results", "restart") and name != "save_at"
}
_CURE = "resume with the problem and the flags of the first run"
# What another machine or layout may change: a share of the values, and one of the tolerance.
_SAME_INITIAL, _SAME_EQUATIONS = (1e-12, 1e-3), (1e-6, 1.0)


def saved_method(path: str | None) -> dict[str, str]:
    """Return the method of a checkpoint as a default, for a run that names none."""
    if path is None:
        return {}
    with hdf.reading(path, "checkpoint") as file:
        return {"method": json.loads(file.attrs["job"])["--method"]}


class Checkpoints:
    """Writes and reads the checkpoints of one run."""

    def __init__(self, problem: Problem, options: Options, tools: Tools, record: Record) -> None:
        self._problem, self._options, self._tools, self._record = problem, options, tools, record

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Resume if asked to. Then save on the timer, and let signals stop the run."""
        tools = self._tools
        if self._options.resume is not None:
            self._read(self._options.resume)
        try:
            if self._options.checkpoint is not None:
                tools.pauses.write = self._write
                tools.pauses.save()
                tools.layout.interruptible = True
            yield
        finally:
            tools.layout.interruptible = False

    @cached_property
    def _job(self) -> dict[str, Any]:
        state = self._tools.state
        options = {flag(k): v for k, v in self._options.plain().items() if k not in _FREE}
        job = {**self._problem._origin, "start": state.span[0], "shape": state.block.shape}
        job |= {
            "kind of output": self._record.output.kind,
            "count of events": len(state.events or ()),
        }
        return json.loads(to_json(job | options))

    @cached_property
    def _samples(self) -> dict[str, Array]:
        return {"initial": self._tools.state.initial, "probe": self._tools.state.probe()}

    def _write(self, iterate: Iterate | None) -> None:
        """A failure to write does not end the run."""
        tools, record, path = self._tools, self._record, self._options.checkpoint
        assert path is not None
        front, output = record.front, record.output
        snapshot = Snapshot(
            front.grid, front.u, front.ending, tools.steppers.method, record.ledger, output.pieces,
            output.knots, record.events.crossings if record.events else [], iterate,
        )  # fmt: skip
        try:
            with tools.layout.uninterrupted():
                job = to_json(self._job)
                write_snapshot(path, snapshot, job, self._samples, tools.state.block, tools.layout)
        except OSError as error:
            if tools.layout.world.rank == 0:
                text = f"cannot write the checkpoint {path}: {error.strerror}"
                warnings.warn(f"{text}; any earlier one is whole", stacklevel=1)

    def _read(self, path: str) -> None:
        tools, record, block = self._tools, self._record, self._tools.state.block
        with hdf.reading(path, "checkpoint") as file:
            self._compare(path, json.loads(file.attrs["job"]))
            for name, what, bounds in (
                ("initial", "another initial value", _SAME_INITIAL),
                ("probe", "other equations", _SAME_EQUATIONS),
            ):
                saved = read_states(file[name], slice(0, 1), block)[0]
                if self._differ(saved, self._samples[name], *bounds):
                    raise InputError(f"{path} is a checkpoint of {what}: {_CURE}")
            snapshot = read_snapshot(file, block, tools.layout)
        tools.layout.watch.barrier()  # nobody may replace the file while another rank reads it
        record.front = Front(snapshot.grid, snapshot.front, snapshot.ending)
        record.ledger, tools.pauses.iterate = snapshot.ledger, snapshot.iterate
        record.output.pieces, record.output.knots = snapshot.output, snapshot.knots
        if record.events is not None:
            record.events.crossings = snapshot.crossings
        if self._options.method == "auto":
            tools.steppers.method = snapshot.method or tools.steppers.method

    def _compare(self, path: str, saved: dict[str, Any]) -> None:
        for name in saved:  # what a later release adds has no say about older checkpoints
            ours = self._job.get(name)
            # Stage ranks turn `auto` into `radau`, and the layout is free to change.
            same_method = name == "--method" and {saved[name], ours} == {"auto", "radau"}
            if saved[name] != ours and not same_method:
                raise InputError(
                    f"{path} is a checkpoint of another problem or other flags: its {name} is "
                    f"{f'{saved[name]}'[:60]}, not {f'{ours}'[:60]}; {_CURE}"
                )

    def _differ(self, saved: Array, ours: Array, relative: float, tolerances: float) -> bool:
        layout = self._tools.layout
        size = layout.world.allreduce(np.abs(ours[np.isfinite(ours)]).max(initial=0.0), max)
        bound = relative * size + tolerances * self._tools.norm.unit
        return layout.anywhere(not np.allclose(saved, ours, 0, bound, equal_nan=True))
