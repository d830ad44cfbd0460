"""The map from a state to the state one period later, at any tolerance."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._base.errors import InputError, Stopped
from ..._base.types import Array, States, Times
from ..._methods.consistent import consistent_after_reset
from ..._methods.known import Known
from ..._policy import landmarks
from ..._policy import periodic as policy
from ..._run.events import Events
from ..._run.front import Front
from ..._run.ledger import Ledger
from ..._run.output import Output
from ..._run.pauses import Pauses
from ..._run.record import Record
from ..._systems.state import DiscreteProblem
from ..._systems.system import System
from ..._trace.dependence import is_smooth
from ..driver import integrate
from ..tools import Tools

Result = TypeVar("Result")
FEW = 24  # unknowns, up to which the state is kept at every step
_SAMPLES = 8  # states of a period: their mean is exact for the first seven harmonics


class Orbit(NamedTuple):
    """One period."""

    start: Array
    end: Array
    scale: float
    grid: Times
    known: Known  # some states along it
    jumps: States  # that resets have made


class _Order(NamedTuple):
    start: Array
    scale: float
    is_trial: bool  # whether the state is made up, so that its failure says nothing of the problem
    is_sampled: bool
    best: Array  # from which a resumed search would go on
    breakpoints: Times


class Unfinished(Exception):
    """A period has not reached its end."""

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status


def with_first_sides(state: DiscreteProblem, u: Array) -> Array:
    """Return a state with the boundary values of the start, to which a square wave jumps back."""
    if not (isinstance(state, System) and state.constrained):
        return u
    return state.with_walls(np.array(state.span[:1]), u[:, None])[:, 0]


def _may_graze(state: DiscreteProblem) -> bool:
    """Tell whether the equations may have a threshold, and the orbits are known well enough."""
    if state.size > FEW or state.comm.size > 1:
        return False
    return state.trace is None or not (state.trace.is_linear or is_smooth(state.trace.expression))


class PeriodMap(contextlib.AbstractContextManager["PeriodMap"]):
    """The first space group asks for periods, and all ranks integrate them.

    So one group makes every decision, and no two ranks can differ by their round-off.
    """

    def __init__(
        self, tools: Tools, record: Record, tightened: Callable[[float, str | None], Tools]
    ) -> None:
        """`tightened` makes tools for a scale, with the method that the last ones have come to."""
        self._tools = tools
        self._record = record
        self._tightened = tightened
        self._inner: Tools | None = None
        self._scale = np.nan
        self._longest = np.inf  # explicit step at that scale
        self._steps = np.zeros(0), 0.0  # of the last period that reached its end, and its scale
        self.is_over = False  # whether all ranks know that no order follows
        self.best = record.front.u
        self.count = 0
        self._fixed = tools.settings.breakpoints
        self._met = np.zeros(0)  # landmarks from earlier periods, the latest first
        self._turns = np.zeros(0)  # and those of the last alone
        self._may_graze = _may_graze(tools.state)

    def __exit__(self, kind: Any, *details: Any) -> None:
        is_orderly = kind is None or issubclass(kind, Stopped)
        if self._inner is not None and (is_orderly or self._tools.layout.space.size == 1):
            self._inner.steppers.destroy()

    @property
    def method(self) -> str | None:
        return None if self._inner is None else self._inner.steppers.method

    @property
    def breakpoints(self) -> Times:
        """The user's, with the landmarks."""
        return landmarks.joined(
            self._fixed, np.append(self._met, self._turns), self._tools.state.span
        )

    def stop_at(self, times: Times) -> bool:
        """Make these landmarks of all later periods, and tell whether any is new."""
        before = len(self._fixed)
        if self._tools.settings.steps is None:  # given steps define the answer
            self._fixed = landmarks.joined(self._fixed, times, self._tools.state.span)
        return len(self._fixed) > before

    def led_by(self, search: Callable[[], Result]) -> Result:
        """Run a search, which calls this map, and give all ranks its result. Collective."""
        layout = self._tools.layout
        if layout.rank == 0 and layout.replica == 0:
            try:
                result: Any = search()
            except Stopped as stop:
                if self.is_over:
                    raise
                result = Unfinished, f"{stop}", stop.status
            self._told(result)
        else:
            while isinstance(result := self._told(None), _Order):
                with contextlib.suppress(Unfinished):
                    self._integrate(result)
        if result[0] is Unfinished:
            raise Stopped(*result[1:])
        return result

    def __call__(
        self, start: Array, scale: float, is_trial: bool = True, is_sampled: bool = True
    ) -> Orbit:
        """Integrate a period, or raise `Unfinished`."""
        admissible = self.admissible(start)
        order = _Order(admissible, scale, is_trial, is_sampled, self.best, self.breakpoints)
        self.is_over = True  # if a signal is heard on the way
        try:
            orbit = self._integrate(self._told(order))
        except Unfinished:
            self.is_over = False
            raise
        self.is_over = False
        if is_sampled and self._tools.settings.steps is None:
            met = landmarks.features_met(orbit.grid, order.breakpoints)
            self._met = np.append(met, self._met)[: landmarks.MOST_REMEMBERED]
            if self._may_graze:
                self._turns = landmarks.turning_times(*orbit.known)
        return orbit._replace(start=start, end=with_first_sides(self._tools.state, orbit.end))

    def admissible(self, u: Array) -> Array:
        """Return the state with its boundary values and constraints met, or raise `Unfinished`."""
        system = self._tools.state
        if not self._tools.norm.finite(u[None])[0]:
            raise Unfinished("the state is not finite")
        if not isinstance(system, System):
            return u
        t = np.array(system.span[:1])
        system.constrain(t, column := u[:, None].copy())
        is_defined = np.isfinite(system.evaluate(np.nextafter(t, np.inf), column)).all()
        if system.anywhere(not is_defined) and u is not self.best:  # whose steps tell the cause
            raise Unfinished("the equations give NaN or infinity")
        if not system.algebraic:
            return column[:, 0]
        try:
            return consistent_after_reset(self._tools.discretisation, t[0], column[:, 0])
        except InputError:
            raise Unfinished("no algebraic unknowns meet the constraints") from None

    def _told(self, news: Any) -> Any:
        layout = self._tools.layout
        layout.begin("periodic state")
        news = layout.broadcast(news)
        return layout.stage.bcast(news) if layout.stage.size > 1 else news

    def _integrate(self, order: _Order) -> Orbit:
        outer, layout, state = self._tools, self._tools.layout, self._record.state
        self._record.front.u = order.best
        outer.pauses.offer(None)
        self.count += 1
        tools = self._tools_for(order)
        record = self._record_for(order, tools)
        notes, heeds_signals = len(state.notes), layout.interruptible
        try:
            integrate(tools, record)
        except Stopped as stop:
            if heeds_signals and not layout.interruptible:
                raise
            raise Unfinished(f"{stop}", stop.status) from None
        except (ArithmeticError, ValueError) as error:
            # Other ranks would not know of it.
            if not order.is_trial or layout.world.size > 1 or isinstance(error, InputError):
                raise
            raise Unfinished(f"the equations raise {error!r}") from None
        finally:
            del state.notes[notes:]  # they are of a period that nobody will see
        self._steps = np.diff(record.front.grid), order.scale
        pieces = [piece for part in layout.gather(record.output.pieces) for piece in part]
        pieces.sort(key=lambda piece: piece.t[0])
        nothing = Known.nothing(len(order.start))
        known = Known(*map(np.concatenate, zip(nothing, *pieces, strict=True)))
        crossings = record.events.crossings if record.events else []
        jumps = [each.after - each.u for each in crossings if each.after is not None]
        return Orbit(
            order.start, record.front.u, order.scale, record.front.grid, known,
            np.vstack([nothing.u, *jumps]),
        )  # fmt: skip

    def _tools_for(self, order: _Order) -> Tools:
        outer = self._tools
        steps, scale = self._steps
        if self._inner is None or order.scale != self._scale:
            method = self.method
            if self._inner is not None:
                self._inner.steppers.destroy()
            self._inner, self._scale = self._tightened(order.scale, method), order.scale
            self._longest = policy.longest_explicit_step(steps) if order.scale < scale else np.inf
        settings, fine = self._inner.settings, self._inner.steppers.fine
        settings = replace(settings, breakpoints=order.breakpoints)
        if fine.stability < np.inf and settings.steps is None:
            longest = min(max(self._longest, settings.min_step), settings.max_step)
            settings = replace(settings, max_step=longest)
        if order.is_trial:
            limit = policy.step_limit(
                len(steps), scale / order.scale, fine.order, settings.step_limit
            )
            settings = replace(settings, step_limit=limit)
        pauses = Pauses(outer.layout, np.inf)
        if outer.pauses.write is not None:  # so that signals are heard within a period
            pauses.write = lambda iterate: None
        return replace(self._inner, settings=settings, pauses=pauses, say=lambda text: None)

    def _record_for(self, order: _Order, tools: Tools) -> Record:
        state, steppers = tools.state, tools.steppers
        start, end = state.span
        output = Output(np.zeros(0))
        if order.is_sampled:
            times = start + (end - start) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
            output = Output(times, int(state.size <= FEW))
        events = None
        if any(event.reset for event in state.events or ()):  # the others shape no solution
            events = Events(tools.discretisation, lambda: steppers.side, steppers.findings, False)
        return Record(
            Front(np.array([start]), order.start), Ledger(), output, events, state, tools.layout,
            tools.norm, self._record.auditor, lambda: steppers.side,
        )  # fmt: skip
