"""The gradient of a weighted sum of the output, by the adjoint of the steps."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import BraidError, InputError, Stopped
from ..._base.types import Array, States, Times
from ..._model.arrays import state_array
from ..._model.parameters import INITIAL
from ..._parallel.failure import wait_for_all, wait_quietly
from ..._policy.derivatives import shares_of_a_probe, strictness
from ..._strategies.derivatives.backward import backward
from ..._strategies.derivatives.flow import Flow
from ..._strategies.derivatives.forward import Column, Grid
from ..._strategies.derivatives.path import Path
from ..._systems.block import Block
from ..._systems.derivatives.by_parameters import Direction, scales_of
from ..._systems.state import DiscreteProblem
from .neighbours import harmless_change
from .subject import Group, Subject, complex_parameter, fingerprint_of
from .trust import Task, flow_along, generic_change, trusted

_SAME = 1e-12  # of the values by which two lay-outs of one problem may differ


class _Plan(NamedTuple):
    """What the first gradient has found, and the others use again."""

    path: Path
    scale: float
    is_full: bool
    grids: list[Grid]
    growth: float


class Gradient:
    """Called with weights on the output. All ranks of the solve must call it alike."""

    def __init__(self, subject: Subject, times: Times, block: Block, end: float) -> None:
        self._subject = subject
        self._times = times.copy()
        self._block = block
        self._end = end
        grid = getattr(subject.problem._equations, "grid", None)
        self._shape = grid and grid._domain
        values = subject.problem._parameters.values
        self._all = *(name for name, value in values.items() if np.isrealobj(value)), INITIAL
        self._by = self._all
        self._plan: _Plan | None = None  # for those

    def __call__(self, w: Any, scalars: Mapping[str, Any] | None, by: Any) -> dict[str, Any]:
        subject = self._subject
        if subject.comm.size > 1:
            wait_for_all(subject.comm, "call solution.gradient", "Call it before `if rank == 0`")
        if (names := self._chosen(by)) != self._by:
            self._by, self._plan = names, None
        weights = self._checked(w, scalars or {})
        subject.progress.topic = "for the gradient: "
        try:
            totals, initial = subject.in_groups(lambda group: self._on(group, *weights))
        except Stopped as stop:
            raise BraidError(f"the solution has no gradient: {stop}") from None
        found = totals | {INITIAL: initial}
        if subject.comm.size > 1:
            found = {name: subject.comm.allreduce(share) for name, share in found.items()}
        if self._shape is not None:
            found[INITIAL] = self._shape.gathered(found[INITIAL])
        return {name: np.asarray(each)[()] for name, each in found.items() if name in self._by}

    @property
    def _names(self) -> list[str]:
        return [name for name in self._by if name != INITIAL]

    def _chosen(self, by: Any) -> tuple[str, ...]:
        names = (
            self._all
            if by is None
            else [by]
            if isinstance(by, str) or not np.iterable(by)
            else list(by)
        )
        self._subject.problem._parameters.require([name for name in names if name != INITIAL])
        if unfit := [name for name in names if name not in self._all]:
            raise complex_parameter(unfit[0])
        return tuple(name for name in self._all if name in names)

    def _checked(self, w: Any, scalars: Mapping[str, Any]) -> tuple[Array, Array]:
        """Return the weights on the fields, and those on the scalars by time."""
        block, comm, count = self._block, self._subject.comm, len(self._times)
        names = block.domain.scalars
        try:
            if not isinstance(scalars, Mapping) or scalars.keys() - set(names):
                raise InputError(
                    f"scalars= must map the names of scalars to weights, and the problem has "
                    f"{', '.join(names) or 'none'}"
                )
            fields = _weights(w, (count, *block.shape), "w", block)
            if self._shape is not None:  # the output is NaN outside
                fields = np.where(self._shape.inside, fields, 0.0)
            lumped = [_weights(scalars.get(name, 0.0), (count,), name, block) for name in names]
            mark: Any = complex(fields.sum() + np.sum(lumped))
            if not np.isfinite(mark):
                raise InputError("the weights are not finite: put 0 where there are no data")
        except InputError as error:
            mark = f"{error}"
        marks = comm.allgather(mark) if comm.size > 1 else [mark]
        if fault := next((each for each in marks if isinstance(each, str)), None):
            raise InputError(fault)
        if not np.allclose(marks, marks[0], _SAME, _SAME * np.abs(fields).sum()):
            raise InputError("the weights differ from rank to rank: give all ranks the same")
        return fields, np.reshape(lumped, (len(names), count)).T

    def _on(self, group: Group, fields: Array, lumped: Array) -> tuple[dict[str, Array], Array]:
        subject = self._subject
        with contextlib.ExitStack() as stack:
            if (plan := self._plan) is None:
                task = Task(self._names, self._probes, self._times, self._end, for_any=True)
                flow, scale, _, changes = stack.enter_context(trusted(group, task))
                growth = max(changes.growth, changes.peaks.max(initial=0.0) / flow.size)
                plan = _Plan(flow.path, scale, flow.is_full, changes.grids, growth)
            else:
                tools, context = stack.enter_context(group.laid_out(plan.scale))
                along_path = flow_along(tools, context, plan.path, self._names, plan.is_full)
                flow = stack.enter_context(along_path)
            state = flow.tools.state
            if state.anywhere(not _is_same(state, subject.fingerprint)):
                raise Stopped(
                    "the problem's functions have changed since the solve, as they do if they read "
                    "a variable that has: call gradient first, or make that a parameter"
                )
            self._plan = plan
            weights = _flat(fields, lumped, state)
            unit = float(
                max(np.abs(fields).max(initial=0.0), np.abs(lumped).max(initial=0.0)) or 1.0
            )
            unit /= state.comm.allreduce(flow.units.max(), max) * flow.size
            along = subject.comm.Split(state.comm.rank)

            def gather(value: Any) -> list[Any]:
                if along.size > 1:
                    wait_quietly(along)
                return along.allgather(value)

            try:
                totals, initial = backward(
                    flow, plan.grids, self._times, weights / unit, plan.growth,
                    subject.place, gather,
                )  # fmt: skip
            finally:
                along.Free()
            visible = state.block.visible
            whole: Array = np.zeros(visible.shape, visible.dtype)
            if subject.place[0] == 0:
                whole[visible.slices] = visible.unflatten(state.without_scalars(initial[None]))[0]
            return {name: unit * total for name, total in totals.items()}, unit * whole.conj()

    def _probes(self, flow: Flow) -> list[Column]:
        """Return a change of the initial value and of each parameter, with a part of each entry.

        Rough ones start fast transients. If those only decay, the steps suit them without a probe.
        """
        equation = flow.equation
        is_rough = not equation.only_decays
        columns: list[Column] = []
        if not is_rough and equation.follows_the_solution:
            return columns
        if flow.system.has_limiter:  # on a plateau, only a rough change shows its kink
            is_wanted = INITIAL in self._by
            columns.append(Column(generic_change(flow), float(is_wanted), is_wanted))
        elif is_rough or not (equation.is_constant and self._names):
            columns.append(Column(generic_change(flow), float(is_rough), False))
        if not (equation.is_continuous or flow.system.has_limiter) and INITIAL in self._by:
            columns.append(Column(harmless_change(flow), 1.0))
        for name in self._names:
            scales = scales_of(flow.system.parameters.values[name])
            is_field = not is_rough and scales.shape == flow.system.mesh.grid.shape
            shares = shares_of_a_probe(scales.shape, not is_field)
            factor = float(strictness(scales.max(), None, flow.size))
            columns.append(Column(Direction(name, shares * scales), factor))
        return columns


def _weights(given: Any, shape: tuple[int, ...], what: str, block: Block) -> Array:
    weights = state_array(given, f"the weights {what}", block.complex)
    try:
        return np.broadcast_to(weights, shape)
    except ValueError:
        raise InputError(
            f"the weights {what} have shape {weights.shape}: give them the shape of what they "
            f"weigh, {shape}"
        ) from None


def _flat(fields: Array, lumped: Array, state: DiscreteProblem) -> States:
    """Return this rank's weights on its unknowns. The first point carries those of the scalars."""
    block, visible = state.block, state.block.visible
    own = fields[(slice(None), *visible.slices)]
    if block.hidden:
        hidden: Array = np.zeros((len(own), block.hidden, *block.local_shape[1:]), block.dtype)
        hidden.reshape(len(own), block.hidden, -1)[..., 0] = lumped * (state.comm.rank == 0)
        own = np.concatenate([own if visible.fields_first else own[:, None], hidden], axis=1)
    # The real part of w u is that of w times that of u, less the same of their imaginary parts.
    return block.flatten(own.conj())


def _is_same(state: DiscreteProblem, earlier: Array | None) -> bool:
    assert earlier is not None
    now = fingerprint_of(state)
    sizes = [np.abs(np.nan_to_num(half)).max() for half in np.split(earlier, 2)]
    return np.allclose(now, earlier, 0, _SAME * np.repeat(sizes, len(now) // 2), equal_nan=True)
