"""The derivatives of a function by a problem's parameters: forwards, and transposed.

All methods are collective over the space ranks. A gradient is the sum of their shares.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, Batch, Times
from ..._space.norm import EPS
from ..._trace.dependence import is_linear, is_smooth, may_jump
from ..._trace.derivative import by_parameters, change_of
from ..._trace.graph import READS_TIME, Expression
from ..._trace.reverse import gradient
from ..._trace.tape import Tape
from ..system import System
from ..trace import Trace
from ..vetting import vetted
from .fields import FieldGradient
from .quotients import derivative_by_two_scales, derivative_of

_STEP = 2.0**-10  # of a parameter's scale
_WIDEST_AT_ZERO = 2.0**20  # nothing is known of the scale of a parameter that is 0
_SMALL = 1e-2  # a smaller parameter may be so in its units, or be an ordinary one that is near 0
_FEW = 64  # entries of an array, which may be different quantities

Gradients = Mapping[str, Array]  # by name, to be added to


class Direction(NamedTuple):
    """A change of one parameter, of about its own scale."""

    name: str
    change: Array


def scales_of(value: Any) -> Array:
    """Return a positive size for each entry of a parameter, even if it is 0."""
    sizes = np.abs(value) + 0.0
    has_own = sizes.size <= _FEW or (value > 0).all() or (value < 0).all()
    return np.where(has_own & (sizes > 0), sizes, sizes.max() or 1.0)


def entries_of(name: str, value: Any) -> Iterator[Direction]:
    """Yield a change of each entry of a parameter, by its scale."""
    scales = scales_of(value)
    for i, scale in enumerate(scales.flat):
        yield Direction(name, scale * np.eye(1, scales.size, i).reshape(scales.shape))


class Differenced:
    """By differences of any function of some arguments, which reads the parameters as offered."""

    def __init__(
        self, function: Callable[..., Array], system: System, names: Collection[str]
    ) -> None:
        """It depends on no parameters but those with these names. Its last argument is the step."""
        self.names = names
        self._function = function
        self._system = system
        self._fields: dict[str, FieldGradient | None] = {}

    def along(self, direction: Direction, *arguments: Any) -> Array:
        parameters, name, comm = self._system.parameters, direction.name, self._system.comm
        value = parameters.values[name] + 0.0

        here = self._function(*arguments, 0.0)

        def quotients(step: float) -> tuple[Array, Array]:
            try:
                with parameters.at({name: value + step * direction.change}):
                    moved = self._function(*arguments, step)
            except Exception:  # the values are made up
                if comm.size > 1:  # where the other ranks may be in a collective
                    raise
                moved = np.full(here.shape, np.nan)
            return (moved - here) / step, EPS / abs(step) * np.maximum(abs(moved), abs(here))

        scale = abs(direction.change).max()
        if not np.any(value * direction.change):
            return derivative_by_two_scales(quotients, _STEP, _WIDEST_AT_ZERO, scale < _SMALL, comm)
        if scale < _SMALL:
            return derivative_by_two_scales(quotients, _STEP, _STEP / scale, True, comm)
        return derivative_of(quotients, _STEP, comm)

    def pull(self, cotangent: Array, totals: Gradients, *arguments: Any) -> None:
        """Add the gradient of the function's product with a cotangent."""
        for name in self.names:

            def products(change: Array, name: str = name) -> Array:
                changes = self.along(Direction(name, change), *arguments)
                return np.where(cotangent == 0, 0.0, cotangent * changes)

            if name not in self._fields:
                self._fields[name] = FieldGradient.if_field(self._system, name)
            field = self._fields[name]
            if field is None or (found := field.gradient(products)) is None:
                value = self._system.parameters.values[name]
                entries = [products(each.change).sum() for each in entries_of(name, value)]
                found = np.reshape(entries, np.shape(value)) / scales_of(value)
            totals[name][...] += found


class Traced:
    """By the chain rule, through a trace of f that takes some parameters as inputs."""

    def __init__(self, trace: Trace, system: System, names: Collection[str]) -> None:
        self.names = [name for name in names if name in trace.expression.graph.parameters]
        self.may_jump = system.anywhere(may_jump(trace.expression))
        self.is_smooth = not system.anywhere(not is_smooth(trace.expression))
        self._expression = trace.expression
        self._system = system
        self._last: str | None = None  # the parameter whose change the tape holds

    @classmethod
    def if_possible(cls, system: System, names: Collection[str]) -> "Traced | None":
        if system.trace is None:
            return None
        trace: Trace | None = system.trace
        if names:
            with system.parameters.varied(names):
                states = system._times([0.1, 0.9]), system.generic_states(2)
                trace, _ = vetted(system, system.traced_now, *states)
        if trace is None:
            return None
        for name in names:  # a wall's data may be on other ranks alone
            trace.expression.graph.parameter(name, np.ravel(system.parameters.values[name] + 0.0))
        return cls(trace, system, names)

    @property
    def is_linear_and_timeless(self) -> bool:
        """Whether B is a constant matrix times u, plus a constant."""
        reads_time = any(each.node.reads & READS_TIME for each in self._changes.outputs)
        return not self._system.anywhere(reads_time or not is_linear(self._expression))

    def along(self, direction: Direction, t: Times, u: Batch, rate: Batch | None) -> Batch:
        if self._last is not None:
            self._forward.put(change_of(self._last), 0.0)
        self._forward.put(change_of(direction.name), direction.change)
        self._last = direction.name
        self._system.work.calls += len(t)
        return self._forward.evaluate(t, u)

    def pull(self, cotangent: Batch, totals: Gradients, t: Times, u: Batch, rate: Any) -> None:
        self._system.work.calls += len(t)
        found = self._reverse.evaluate(t, u, cotangent) @ np.ones(len(t))
        first = 0
        for name in self.names:
            total = totals[name]
            total += found[first : first + total.size].reshape(total.shape)
            first += total.size

    @cached_property
    def _changes(self) -> Expression:
        return by_parameters(self._expression)

    @cached_property
    def _forward(self) -> Tape:
        return Tape(self._changes, len(self._system.initial))

    @cached_property
    def _reverse(self) -> Tape:
        entries = sum(self._expression.graph.parameters[name].rows for name in self.names)
        return Tape(gradient(self._expression, len(self._system.initial), self.names), entries)
