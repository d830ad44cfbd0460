"""Carry changes along the solution, and refuse them if they cannot be right."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array, Times
from ..._policy import derivatives as policy
from ..._solvers.shifted import Context
from ..._strategies.derivatives.flow import Flow
from ..._strategies.derivatives.forward import Changes, Column, forward
from ..._strategies.derivatives.path import Path
from ..._strategies.tools import Tools
from ..._systems.derivatives.by_state import ExceedsPattern
from .neighbours import Disagrees, Neighbours
from .subject import Group

_GROUP_VALUES, _WIDEST_GROUP = 2**19, 48  # columns that share steps: their stages must fit a cache
_LIMITER = "the limiter of a flow has no derivative where the solution is flat"
_CURE = (
    'write patch.advection with scheme="upwind" or "central", or patch.drift; or leave out what '
    "fails with by="
)


class Trusted(NamedTuple):
    flow: Flow
    scale: float  # on the tolerances
    columns: list[Column]
    changes: Changes


class Task(NamedTuple):
    names: Collection[str]
    columns: Callable[[Flow], list[Column]]
    times: Times
    end: float
    for_any: bool = False  # whether the steps must suit any change of the initial value


@contextlib.contextmanager
def trusted(group: Group, task: Task) -> Iterator[Trusted]:
    """Yield the changes of some columns, with their flow still laid out; or raise `Stopped`."""
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(_followed(group, task, 1.0))

        def again(scale: float) -> Trusted:
            same = task._replace(columns=lambda _: first.columns)
            return stack.enter_context(_followed(group, same, scale))

        found = _tight_enough(first, again)
        try:
            if found.flow.equation.needs_checking:
                Neighbours(group, *found, task.times).require_agreement()
        except Disagrees as fault:
            if not found.flow.system.has_limiter:
                raise
            raise Stopped(f"{fault.finding}. {_LIMITER.capitalize()}: {_CURE}", "failed") from None
        yield found


def _tight_enough(first: Trusted, again: Callable[[float], Trusted]) -> Trusted:
    """Follow the solution more tightly if its own error would spoil the changes."""
    flow, growth = first.flow, first.changes.growth
    if flow.equation.is_constant:
        return first
    # Where the solution is flat a limiter has no derivative, and the one taken may be unstable.
    # That growth is no chaos, and no tighter tolerance cures it.
    is_limited = flow.system.has_limiter
    if is_limited and growth > policy.UNSTABLE_LIMITER:
        raise Stopped(f"{_LIMITER}, and the one taken there is unstable: {_CURE}", "failed")
    amplifies = growth > policy.AMPLIFYING and not is_limited
    has_kinks = is_limited or (flow.path.has_dips and not flow.equation.is_smooth)
    scale = policy.tightening(growth if amplifies else 1.0, has_kinks, flow.size)
    if not (amplifies or (has_kinks and scale < 1)):
        return first
    second = again(scale)
    if amplifies:
        _require_determined(second, first.changes.values, growth)
    return second if scale < 1 else first


def generic_change(flow: Flow) -> Array:
    """Return a change of the initial value as large as the solution, with a part of every mode."""
    system = flow.system
    numbers = system.pattern.first_row + np.arange(len(system.initial))
    noise = np.sin(numbers**2.0)  # which is the same on any ranks
    is_field = flow.equation.is_free[:, 0] & ~flow.equation.is_hidden
    return is_field * flow.size * flow.units[:, 0] * (0.5 + noise)


@contextlib.contextmanager
def flow_along(
    tools: Tools, context: Context, path: Path, names: Collection[str], is_full: bool
) -> Iterator[Flow]:
    if (
        tools.discretisation.system.floating is not None
        or tools.discretisation.system.is_level_felt
    ):
        raise Stopped(
            "a field without a mass is fixed only up to a constant, and so has no derivative: fix "
            "it with a Dirichlet or Robin side",
            "failed",
        )
    flow = Flow(tools, context, path, names, is_full)
    try:
        yield flow
    finally:
        flow.destroy()


@contextlib.contextmanager
def _followed(group: Group, task: Task, scale: float) -> Iterator[Trusted]:
    with group.laid_out(scale) as (tools, context), contextlib.ExitStack() as stack:
        path = Path(tools, tools.state.initial, task.end)
        for is_full in (False, True):
            flow = stack.enter_context(flow_along(tools, context, path, task.names, is_full))
            with contextlib.suppress(ExceedsPattern):
                columns = task.columns(flow)
                changes = _in_groups(flow, columns, task)
                break
        yield Trusted(flow, scale, columns, changes)


def _in_groups(flow: Flow, columns: Sequence[Column], task: Task) -> Changes:
    if not columns:
        return forward(flow, columns, task.times, task.for_any)
    width = min(max(_GROUP_VALUES * flow.system.comm.size // flow.system.size, 2), _WIDEST_GROUP)
    parts = np.array_split(np.arange(len(columns)), -(-len(columns) // width))
    found = [_strictly(flow, [columns[k] for k in part], task) for part in parts]
    if len(found) == 1:
        return found[0]
    values, peaks, errors = (np.concatenate([each[i] for each in found], -1) for i in range(3))
    grids = [a.joined(*others) for a, *others in zip(*(each.grids for each in found), strict=True)]
    return Changes(values, peaks, errors, max(each.growth for each in found), grids)


def _strictly(flow: Flow, columns: list[Column], task: Task) -> Changes:
    """A parameter may prove to be so small that its size is no measure. Then run again."""
    changes = forward(flow, columns, task.times, task.for_any)
    scales = np.array([abs(x.direction.change).max() if x.direction else np.inf for x in columns])
    before = np.array([each.strictness for each in columns])
    wanted = np.where(
        np.isfinite(scales), policy.strictness(scales, changes.peaks, flow.size), before
    )
    if not (changes.errors * wanted > policy.WORTH_REPEATING * before).any():
        return changes
    stricter = [x._replace(strictness=k) for x, k in zip(columns, wanted, strict=True)]
    return forward(flow, stricter, task.times, task.for_any)


def _require_determined(second: Trusted, first: Array, growth: float) -> None:
    values = second.changes.values
    is_judged = np.array([each.strictness > 0 for each in second.columns])
    misses, sizes = second.flow.largest(values - first), second.flow.largest(values)
    noise = policy.NOISE_OF_SOLUTIONS / min(second.scale, 1.0)
    if not (misses <= policy.UNDETERMINED * sizes + noise)[is_judged].all():
        raise Stopped(
            f"the problem amplifies a small change {growth:.0e} times, as a chaotic one does, and "
            "the derivatives change with the tolerance: end the run earlier, or lower --tol",
            "failed",
        )
