"""Compare a trace with the user's functions, before the run and along it.

All of these are collective over the space ranks.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress

import numpy as np

from .._base.types import Batch, Times
from .._trace.path import Path, followed, objection_to
from .._trace.tracer import Untraceable
from .assumptions import differ, peaks
from .system import System
from .trace import Trace

# A tape mostly repeats NumPy's arithmetic to the bit. Sums may be taken in another order.
_SAME = 1e-9  # of a value
_CANCELLED = 1e-3  # of the fastest rate, below which a value counts as the result of cancellation
_DEPARTS = "it gives other values than its trace, as one with a memory or with noise does"


def vetted(
    system: System, record: Callable[[], Trace], t: Times, u: Batch
) -> tuple[Trace | None, str]:
    """Return a trace if all ranks have one that is right on some states, or else the reason."""
    system.work.calls += 1
    try:
        trace, reason = record(), ""
    except Untraceable as error:
        trace, reason = None, f"{error}"
    if (reason := _of_any_rank(system, reason)) or trace is None:
        return None, reason
    plain, traced = Path(), Path()
    departs = _departs(system, trace, t, u, plain)
    if any(plain.values()):  # only with a branch, as following a trace doubles its time
        system.work.calls += 1
        with followed(traced), suppress(Untraceable):
            record()
    reason = _of_any_rank(system, objection_to(traced, plain) or "") or _DEPARTS * departs
    return None if reason else trace, reason


def leaves_its_trace(system: System, t: Times, u: Batch, grid: Times) -> bool:
    """Compare on some states, and on the last of them at the telling times of a grid."""
    trace = system.trace
    assert trace is not None
    if _departs(system, trace, t, u):
        return True
    t = np.concatenate([each.telling_times(grid) for each in (trace, trace.constraint) if each])
    if system.comm.size > 1:  # a wall's data are on some ranks alone
        t = np.unique(np.concatenate(system.comm.allgather(t)))
    return len(t) > 0 and _departs(system, trace, t, u[:, -1:].repeat(len(t), axis=1))


def _departs(system: System, trace: Trace, t: Times, u: Batch, path: Path | None = None) -> bool:
    """The first test notes the call's `path`. It is strict, as a false alarm costs only time."""
    if len(t) > system.width:  # a large batch would take more memory than the steps do
        return any(_departs(system, trace, t[[b]], u[:, [b]], path) for b in range(len(t)))
    strict = path is not None
    with nullcontext() if path is None else followed(path):
        plain = system.called(t, u)
    if plain is None:
        return strict
    found = _differ(trace.tape.evaluate(t, u), plain[0], u, system.groups, strict)
    if trace.constraint is not None:
        found |= _differ(trace.constraint.tape.evaluate(t, u), plain[1], u, None, strict)
    return system.anywhere(found)


def _differ(ours: Batch, theirs: Batch, u: Batch, groups: int | None, strict: bool) -> bool:
    if (ours == theirs).all():
        return False
    sizes = np.abs(peaks(u, groups))
    if not strict:
        return differ(ours, theirs, sizes)
    finite = np.isfinite(theirs)
    rates = np.where(finite, np.abs(theirs), 0.0) / sizes[:, None]
    bound = _SAME * (rates + _CANCELLED * rates.max(axis=0)) * sizes[:, None]
    return not np.where(finite, np.abs(ours - theirs) <= bound, ~np.isfinite(ours)).all()


def _of_any_rank(system: System, reason: str) -> str:
    reasons = system.comm.allgather(reason) if system.comm.size > 1 else [reason]
    return next(filter(None, reasons), "")
