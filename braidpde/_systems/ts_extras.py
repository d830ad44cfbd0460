"""What a TS holds beside its equations: events, which count, and settings, which do not."""

import math
from collections.abc import Callable
from itertools import takewhile
from typing import Any, NamedTuple

from petsc4py import PETSc

from .._base.errors import InputError
from .._model.events import Event

# petsc4py keeps a callback, with its arguments, in an attribute whose name has changed.
_INDICATOR_NAMES = "__indicator__", "__eventhandler__", "__event__"
_DEFAULT_TOLERANCES = 1e-4, 1e-4
_CROSSING, _PROBE_STEP = 0.45, 0.25  # no multiple of the step, so that landing there is no chance
_NEAR = 1e-3
# The made-up function is so convex that a first trial falls short of its zero. Before version 3.21,
# PETSc homes in on a crossing in either direction, and only then shows a difference: on one that
# was not asked for, it backs off to the start of the step.
_CONVEXITY = 6.0


class Indicator(NamedTuple):
    """The function of all the events of a TS, as petsc4py holds it."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]


def indicator_of(ts: PETSc.TS) -> Indicator | None:
    if ts.getAttr("__postevent__") is not None:
        raise InputError(
            "the TS has a postevent function, and steps taken out of order cannot obey one: make "
            "the event terminal, and start another solve from the state that it reaches"
        )
    found = (Indicator(name, *ts.getAttr(name)) for name in _INDICATOR_NAMES if ts.getAttr(name))
    return next(found, None)


def events_of(ts: PETSc.TS, indicator: Indicator, u: PETSc.Vec) -> tuple[Event, ...]:
    """Learn each event's direction and whether it is terminal, for which PETSc has no getter.

    The TS takes steps that do nothing, across made-up crossings, and shows which it reacts to.
    """
    events = []
    try:
        for i in range(ts.getNumEvents()):
            rising, falling = (_reaction(ts, indicator.name, u, i, sign) for sign in (1, -1))
            direction = (rising != "passes") - (falling != "passes")
            events.append(Event(indicator.function, direction, int("stops" in (rising, falling))))
    finally:
        ts.setAttr(indicator.name, indicator[1:])
    return tuple(events)


def _reaction(ts: PETSc.TS, name: str, u: PETSc.Vec, event: int, sign: int) -> str:
    times = []

    def crossing(ts: PETSc.TS, t: float, u: PETSc.Vec, values: Any) -> None:
        values[:] = 1.0
        values[event] = sign * math.expm1(_CONVEXITY * (t - _CROSSING))

    class Idle:
        def step(self, ts: PETSc.TS) -> None:
            times.append(ts.getTime() + ts.getTimeStep())
            ts.setTime(times[-1])

        def rollback(self, ts: PETSc.TS) -> None:
            """There is nothing to undo."""

    ts.setAttr(name, (crossing, (), {}))
    ts.setType(PETSc.TS.Type.PYTHON)
    ts.setPythonContext(Idle())
    ts.setTime(0.0)
    ts.setStepNumber(0)
    ts.setTimeStep(_PROBE_STEP)
    ts.setMaxTime(1.0)
    ts.setMaxSteps(100)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    ts.solve(u)
    search = takewhile(lambda t: t > _PROBE_STEP + _NEAR, times[1:])
    if not any(abs(t - _CROSSING) < _NEAR for t in search):
        return "passes"
    stopped = ts.getConvergedReason() == PETSc.TS.ConvergedReason.CONVERGED_EVENT
    return "stops" if stopped else "lands"


def take_settings(ts: PETSc.TS) -> list[str]:
    """Return a warning of the settings that have no effect, and switch the hooks among them off."""
    if ts.getI2Function()[1] is not None:
        raise InputError("the TS is of second order in time: write it as a system of first order")
    snes = ts.getSNES()
    ksp, tolerances = snes.getKSP(), ts.getTolerances()
    settings = {
        "type (use --method)": ts.getType() and not ts.getAttr("braidpde"),
        "tolerances (use --tol and --rtol)": tuple(tolerances) != _DEFAULT_TOLERANCES,
        "monitors (use monitor=)": ts.getMonitor(),
        "pre-step or post-step function": ts.getPreStep() or ts.getPostStep(),
        "options prefix (give options without it)": ts.getOptionsPrefix(),
        "SNES, KSP or PC (give their options to braidpde)": not ts.getAttr("braidpde")
        and (snes.getType() or ksp.getType() or ksp.getPC().getType()),
    }
    ts.setAttr("braidpde", True)  # a TS that is used again has the types that we set
    ts.monitorCancel()
    ts.setPreStep(None)
    ts.setPostStep(None)
    ignored = [name for name, given in settings.items() if given]
    return [f"braidpde does not use the TS's {', nor its '.join(ignored)}"] if ignored else []
