"""Checkpoints: the settled solution and the current iterate, for any layout of ranks."""

import contextlib
import json
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._mgrit.level import Level
from .._mgrit.transfer import Known
from .._model.problem import Problem
from .._parallel.partition import balanced
from .._run.files import hdf
from .._run.files.results import to_json
from .._run.files.rows import Rows
from .._strategies.run import Iterate, Run, Swept, Tally
from .._systems.system import Block, State
from .options import FIELDS, flag

# Raising a limit is a reason to resume. The other options here do not shape the answer.
_FREE = {"max_iter", "step_limit", "space_ranks"} | {
    name
    for name, option in FIELDS.items()
    if option.metadata["group"] in ("results", "restart") and name != "save_at"
}
_CURE = "resume with the problem and the flags of the first run"
_SIGNALS = signal.SIGTERM, signal.SIGINT, signal.SIGUSR1


def output_rows(run: Run, block: Block, times: Array) -> Rows:
    """Return the output at `times`, which are all those so far."""
    runs = [(int(times.searchsorted(piece.t[0])), piece.u) for piece in run.output.pieces]
    return Rows(len(times), block, runs)


class Checkpoints:
    """Writes and reads the checkpoints of one run."""

    def __init__(self, run: Run, problem: Problem, state: State, comm: Any) -> None:
        self._run, self._state, self._comm = run, state, comm
        self._due = 0.0
        options = {flag(k): v for k, v in run.options.plain().items() if k not in _FREE}
        job = {**problem._origin, "start": run.t, "shape": state.block.shape, **options}
        self._job = json.loads(to_json(job | {"kind of output": run.output.kind}))

    @cached_property
    def _probe(self) -> Array:
        return self._state.probe(self._job["start"], self._job["--t-end"])

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Resume if asked to. Then save on the timer, and let signals stop the run."""
        run, earlier = self._run, {}
        if run.options.resume is not None:
            self._read(run.options.resume)
        try:
            if run.options.checkpoint is not None:
                if threading.current_thread() is threading.main_thread():
                    earlier = {number: signal.signal(number, self._note) for number in _SIGNALS}
                run.save = self.save
                self.save(True)
                run.layout.interruptible = True
            yield
        finally:
            run.layout.interruptible = False
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def save(self, now: bool) -> None:
        """Write a checkpoint now, or if one is due. A failure to write does not end the run."""
        run = self._run
        if not (now or run.layout.anywhere(time.monotonic() > self._due)):
            return
        assert run.options.checkpoint is not None
        try:
            self._write(run.options.checkpoint)
        except OSError as error:
            if self._comm.rank == 0:
                text = f"cannot write the checkpoint {run.options.checkpoint}: {error.strerror}"
                warnings.warn(f"{text}; any earlier one is whole", stacklevel=1)
        self._due = time.monotonic() + run.options.checkpoint_every

    def _note(self, number: int, frame: Any) -> None:
        self._run.layout.signal = number

    def _write(self, path: str) -> None:
        run, block, grid = self._run, self._state.block, self._run.grid
        times = run.output.times(grid)
        single = {"initial": self._state.initial, "probe": self._probe, "front": run.u}
        attributes = {"job": to_json(self._job), "tally": json.dumps(asdict(run.tally)), "stage": 0}
        datasets = {"grid": grid, "t": times, "u": output_rows(run, block, times)}
        for name, state in single.items():
            datasets[name] = Rows(1, block, [(0, state[None])] if run.layout.rank == 0 else [])
        if run.iterate is not None:
            level, u, attributes["stage"], swept = run.iterate
            rows = Rows(level.intervals, block, [(level.mine.start, u)])
            datasets |= {"iterate/grid": level.t, "iterate/c": level.c, "iterate/u": rows}
            if swept is not None:
                datasets |= self._sweep_datasets(level, swept)
        hdf.write(path, self._comm, "checkpoint", attributes, datasets)

    def _sweep_datasets(self, level: Level, swept: Swept) -> dict[str, Any]:
        block, times = self._state.block, level.layout.join(swept.known.t)
        first = int(times.searchsorted(level.own_t[0]))
        return {
            "sweep/steps": swept.steps,
            "sweep/reached": Rows(level.intervals, block, [(level.mine.start, swept.reached)]),
            "sweep/errors": level.layout.join(swept.errors),
            "sweep/t": times,
            "sweep/u": Rows(len(times), block, [(first, swept.known.u)]),
        }

    def _read(self, path: str) -> None:
        run = self._run
        with hdf.reading(path, "checkpoint") as file:
            self._compare(path, json.loads(file.attrs["job"]))
            initial, probe, run.u = (
                self._states(file[name], slice(0, 1))[0] for name in ("initial", "probe", "front")
            )
            if self._differ(initial, self._state.initial, 1e-12, 1e-3 * run.norm.unit):
                raise InputError(f"{path} is a checkpoint of another initial value: {_CURE}")
            if self._differ(probe, self._probe, 1e-6, run.norm.unit):
                raise InputError(f"{path} is a checkpoint of other equations: {_CURE}")
            run.grids = [file["grid"][()]]
            run.t, run.tally = float(run.grid[-1]), Tally(**json.loads(file.attrs["tally"]))
            times = file["t"][()]
            mine = slice(*balanced(len(times), run.layout.size)[run.layout.rank :][:2])
            run.output.add(Known(times[mine], self._states(file["u"], mine)), final=False)
            if "iterate" in file:
                level = run.level(file["iterate/grid"][()], file["iterate/c"][()])
                u = self._states(file["iterate/u"], level.mine)
                swept = self._read_sweep(file["sweep"], level) if "sweep" in file else None
                run.iterate = Iterate(level, u, int(file.attrs["stage"]), swept)
        run.layout.watch.barrier()  # nobody may replace the file while another rank reads it

    def _read_sweep(self, group: Any, level: Level) -> Swept:
        times = group["t"][()]
        mine = slice(*times.searchsorted(level.own_t[[0, -1]]))
        return Swept(
            int(group["steps"][()]),
            self._states(group["reached"], level.mine),
            group["errors"][()][level.own_c[0] : level.own_c[-1]],
            Known(times[mine], self._states(group["u"], mine)),
        )

    def _states(self, dataset: Any, part: slice) -> Array:
        """Read this rank's block of some states."""
        block = self._state.block
        if part.start == part.stop:
            return self._run.u[None][:0]
        return block.flatten(dataset[(part, *block.slices)])

    def _compare(self, path: str, saved: dict[str, Any]) -> None:
        for name in saved:  # what a later release adds has no say about older checkpoints
            if saved[name] != self._job.get(name):
                theirs, ours = (f"{job.get(name)}"[:60] for job in (saved, self._job))
                raise InputError(
                    f"{path} is a checkpoint of another problem or other flags: its {name} is "
                    f"{theirs}, not {ours}; {_CURE}"
                )

    def _differ(self, saved: Array, ours: Array, relative: float, absolute: float) -> bool:
        """Compare states, allowing for the round-off of another machine or layout."""
        size = self._comm.allreduce(np.abs(ours[np.isfinite(ours)]).max(initial=0.0), max)
        same = np.allclose(saved, ours, 0, relative * size + absolute, equal_nan=True)
        return self._run.layout.anywhere(not same)
