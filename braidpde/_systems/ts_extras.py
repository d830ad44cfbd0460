"""What petsc4py does not simply show of a TS: its callbacks, events, grid and settings."""

import math
from collections.abc import Callable
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._base.errors import InputError
from .._base.types import Array
from .._model.equations import Span
from .._model.events import Event
from .block import Dmda

_INDICATOR_KINDS = "indicator", "eventhandler", "event"  # petsc4py has changed the name
_CLONES = "braidpde clones"
_DEFAULT_TOLERANCES = 1e-4, 1e-4
_CROSSING, _PROBE_STEP = 0.45, 0.25  # no multiple of the step, so that landing there is no chance
_NEAR = 1e-3
_MOST_PROBE_STEPS = 100  # a probe takes about ten
# The made-up function is so convex that a first trial falls short of its zero. Before version 3.21,
# PETSc homes in on a crossing in either direction, and only then shows a difference: on one that
# was not asked for, it backs off to the start of the step.
_CONVEXITY = 6.0
_STRAIGHT = 1e-9  # of an axis's length: a grid line that strays less does so by round-off


class Callback(NamedTuple):
    """A function of the user's, as petsc4py holds it in an attribute of the TS."""

    attribute: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    def __call__(self, *values: Any) -> None:
        self.function(*values, *self.arguments, **self.keywords)


def callback_of(ts: PETSc.TS, kind: str) -> Callback | None:
    """Return a callback. PETSc's getters also make its vector, and fail if they cannot."""
    attribute = f"__{kind}__"
    held = ts.getAttr(attribute)
    return Callback(attribute, *held) if held else None


def rhs_matrices(
    ts: PETSc.TS, jacobian: Callback, span: Span, u: PETSc.Vec, scratch: PETSc.Vec
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return the matrices of an RHSJacobian, which have no getter beside an IJacobian.

    A product with that Jacobian hands them to its callback, and changes neither.
    """
    seen = []

    def watch(ts: PETSc.TS, t: float, u: PETSc.Vec, a: PETSc.Mat, p: PETSc.Mat) -> None:
        seen.append((a, p or a))
        jacobian(ts, t, u, *seen[-1])

    ts.setAttr(jacobian.attribute, (watch, (), {}))
    try:
        for t in span:  # a linear TS skips the callback at the time of its last call
            if not seen:
                ts.computeRHSFunctionLinear(t, u, scratch)
    finally:
        ts.setAttr(jacobian.attribute, jacobian[1:])
    return seen[0]


def dmda_of(da: PETSc.DMDA, comm: MPI.Comm) -> Dmda:
    """Describe a DMDA for pictures and exports. Collective."""
    names = [da.getFieldName(i) for i in range(da.getDof())]
    named = all(names) and len(set(names)) == len(names)
    return Dmda(list(da.getSizes()), da.getDof(), names if named else [], _lines_of(da, comm))


def _lines_of(da: PETSc.DMDA, comm: MPI.Comm) -> list[list[float]] | None:
    """Return the coordinates along each axis, if the DMDA has some and they are rectilinear."""
    vector = da.getCoordinates()
    if not vector or vector.getSize() != math.prod(da.getSizes()) * da.getDimension():
        return None
    ranges = da.getRanges()
    points = vector.array_r.reshape(*(end - start for start, end in ranges[::-1]), len(ranges)).T
    lines = []
    for axis, size in enumerate(da.getSizes()):
        planes = np.moveaxis(points[axis], axis, 0).reshape(points.shape[axis + 1], -1)
        lowest = np.full(size, np.inf)
        highest = np.full(size, -np.inf)
        lowest[slice(*ranges[axis])] = planes.min(axis=1)
        highest[slice(*ranges[axis])] = planes.max(axis=1)
        comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
        comm.Allreduce(MPI.IN_PLACE, highest, MPI.MAX)
        if not (highest - lowest <= _STRAIGHT * np.ptp(lowest)).all():
            return None
        lines.append(lowest.tolist())
    return lines


def indicator_of(ts: PETSc.TS) -> Callback | None:
    """Return the function of all the events of a TS."""
    return next(filter(None, (callback_of(ts, kind) for kind in _INDICATOR_KINDS)), None)


def events_of(ts: PETSc.TS, indicator: Callback, u: PETSc.Vec) -> tuple[Event, ...]:
    """Learn each event's direction and whether it is terminal, for which PETSc has no getter.

    A clone takes steps that do nothing, across made-up crossings, and shows which it reacts to.
    """
    events = []
    clone = _clone_of(ts)
    if reset := callback_of(ts, "postevent"):
        clone.setAttr(reset.attribute, (lambda *arguments: None, (), {}))
    for i in range(ts.getNumEvents()):
        rising, falling = (_reaction(clone, indicator.attribute, u, i, sign) for sign in (1, -1))
        direction = (rising != "passes") - (falling != "passes")
        terminal = int("stops" in (rising, falling))
        events.append(Event(indicator.function, direction, terminal, reset and reset.function))
    clone.setType(PETSc.TS.Type.EULER)  # a Python type that is alive at exit crashes the process
    return tuple(events)


def _clone_of(ts: PETSc.TS) -> PETSc.TS:
    """Return a TS with the same events, and without the time span, monitors and hooks."""
    clone = ts.clone()
    # The two share a SNES, which the clone resets when it dies. So it lives as long as the TS.
    ts.setAttr(_CLONES, [*(ts.getAttr(_CLONES) or ()), clone])
    # Cloning has bound that SNES to the clone. These calls bind it back, and keep the callbacks.
    ts.setRHSFunction(None)
    if callback_of(ts, "ijacobian") or callback_of(ts, "rhsjacobian"):
        ts.setIJacobian(None)
    return clone


def _reaction(ts: PETSc.TS, name: str, u: PETSc.Vec, event: int, sign: int) -> str:
    times: list[float] = []

    def search() -> list[float]:
        """Return the trials after the first step, until PETSc backs off to the end of that step."""
        return list(takewhile(lambda t: t > _PROBE_STEP + _NEAR, times[1:]))

    def crossing(ts: PETSc.TS, t: float, u: PETSc.Vec, values: Any) -> None:
        if len(search()) < len(times[1:]):
            t = _PROBE_STEP  # cross no more, or a search that never ends would spoil the next probe
        values[:] = 1.0
        values[event] = sign * math.expm1(_CONVEXITY * (t - _CROSSING))

    class Idle:
        def step(self, ts: PETSc.TS) -> None:
            times.append(ts.getTime() + ts.getTimeStep())
            ts.setTime(times[-1])
            ts.setStepNumber(len(times))

        def rollback(self, ts: PETSc.TS) -> None:
            """There is nothing to undo."""

    ts.setAttr(name, (crossing, (), {}))
    ts.setType(PETSc.TS.Type.PYTHON)
    ts.setPythonContext(Idle())
    ts.setTime(0.0)
    ts.setTimeStep(_PROBE_STEP)
    ts.setMaxTime(1.0)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    # Only a solve from step 0 starts the events afresh. But in newer releases a clone stops when
    # its count reaches that from which it started, so the rest is solved from a high count.
    for first, last in (0, 1), (_MOST_PROBE_STEPS, 2 * _MOST_PROBE_STEPS):
        ts.setStepNumber(first)
        ts.setMaxSteps(last)
        ts.solve(u)
    if not any(abs(t - _CROSSING) < _NEAR for t in search()):
        return "passes"
    stopped = ts.getConvergedReason() == PETSc.TS.ConvergedReason.CONVERGED_EVENT
    return "stops" if stopped else "lands"


def time_span_of(ts: PETSc.TS) -> Array:
    """Return the times of `setTimeSpan`, whose getter newer releases have renamed."""
    return (ts.getTimeSpan if hasattr(ts, "getTimeSpan") else ts.getEvaluationTimes)()


def ignored_settings(ts: PETSc.TS) -> list[str]:
    """Return a warning of the settings that have no effect."""
    if callback_of(ts, "i2function") is not None:
        raise InputError("the TS is of second order in time: write it as a system of first order")
    snes = ts.getSNES()
    ksp, tolerances = snes.getKSP(), ts.getTolerances()
    linear = ts.getProblemType() == PETSc.TS.ProblemType.LINEAR
    implied = PETSc.SNES.Type.KSPONLY if linear else None  # PETSc's choice, and not the user's
    settings = {
        "type (use --method)": ts.getType(),
        "time span (use --save-at)": len(time_span_of(ts)),
        "tolerances (use --tol and --rtol)": tuple(tolerances) != _DEFAULT_TOLERANCES,
        "monitors (use monitor=)": ts.getMonitor(),
        "pre-step or post-step function": ts.getPreStep() or ts.getPostStep(),
        "options prefix (give options without it)": ts.getOptionsPrefix(),
        "SNES, KSP or PC (give their options to braidpde)": snes.getType() not in (None, implied)
        or ksp.getType()
        or ksp.getPC().getType(),
    }
    ignored = [name for name, given in settings.items() if given]
    return [f"braidpde does not use the TS's {', nor its '.join(ignored)}"] if ignored else []
