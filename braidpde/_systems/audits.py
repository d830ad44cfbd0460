"""Check that a function keeps a batch apart, is as linear as it is said to be, and is as traced.

All of these are collective over the space ranks. `splitting` has the checks of locality.
"""

from typing import Any

import numpy as np

from .._base.errors import Disproved, InputError, MixesMembers, NotAsTraced, NotLinear
from .._base.types import Array, Batch, Times
from .._parallel.partition import batches
from .assumptions import Reached, differ, generic, peaks, spread_times
from .system import System
from .vetting import leaves_its_trace

_BATCH_COST, _LINEAR_COST = 6, 3  # calls
_TRACE_COST = 1000  # calls of a tape, which take as long as an audit does on a small system
# A claim is tried at more times than the batches, as nothing but samples can refute it. A trial
# takes two calls, and the claim saves half of all.
_CALLS_A_LINEAR_TRIAL = 120
_MOST_LINEAR_TRIALS = 64
_EARLY = 0.0137  # of the run: at its very start, forcings such as sin t vanish
_LATE = 0.618  # of the span, for the check before the run: no period is likely to fit


def cost(system: System) -> int:
    """Return the calls that `audit` usually takes."""
    sampled = _BATCH_COST * _may_mix(system) + _LINEAR_COST * (system.claimed is not None)
    return sampled or _TRACE_COST * (system.trace is not None)


def audit(system: System, name: str, reached: Reached) -> Disproved | None:
    """Return an assumption about the function `name` that is false where the run has been."""
    used_batches = _may_mix(system) and system.work.batches
    when = f" by t = {reached.t:.6g}"
    fault: Disproved | None = None
    with system.aside() as work:
        if system.trace and leaves_its_trace(
            system, *_spanning_batch(system, reached), reached.grid
        ):
            fault = NotAsTraced(
                f"{name} gives other values{when} than when it was traced, as it would if "
                "something that it reads had changed: --compile off calls it every time"
            )
        elif used_batches and _mixes_members(system, *_spanning_batch(system, reached)):
            fault = MixesMembers(_on_batches(system, name, when))
        elif not _keeps_its_claim(system, reached):
            fault = NotLinear(
                f"{name} is not a constant matrix times u plus a source, on states that the run "
                f"has reached{when}: drop linear=True"
            )
    system.work.calls += work.calls
    return fault


def check_batching(system: System, name: str) -> None:
    """Refuse a function that mixes up the members of a batch from the start."""
    count = 2 if system.size != 2 else 3  # so that a transposed result cannot fit
    start, end = system.span
    t = np.linspace(start, start + _LATE * (end - start), count)
    if _mixes_members(system, t, system.generic_states(count)):
        raise InputError(_on_batches(system, name, ""))


def _may_mix(system: System) -> bool:
    """A trace proves that the members of a batch do not affect each other."""
    return system.vectorised and not (system.trace and system.trace.whole)


def _spanning_batch(system: System, reached: Reached) -> tuple[Times, Batch]:
    """Return members over which any reduction, of t or of u, differs from some member's own."""
    start = system.span[0]
    t = np.array([start + _EARLY * (reached.t - start), reached.turns[0], reached.t])
    u = np.column_stack([reached.low, reached.high, (reached.low + reached.high) / 2])
    return t, generic(u, system.groups)


def _mixes_members(system: System, t: Times, u: Batch) -> bool:
    """Tell whether a batch gets other values than its members do alone."""

    def response(members: Any) -> Array:
        v = u[:, members].copy()
        f = system.evaluate_here(t[members], v, v.copy() if system.has_mass else None).copy()
        if system.constrained:
            system.constrain(t[members], v)
        return np.array([f, v])

    together = response(slice(None))
    alone = np.concatenate([response([b]) for b in range(len(t))], axis=2)
    sizes = peaks(u, system.groups)
    return system.anywhere(any(differ(a, b, sizes) for a, b in zip(together, alone, strict=True)))


def _keeps_its_claim(system: System, reached: Reached) -> bool:
    if system.claimed is None:
        return True
    count = min(reached.calls // _CALLS_A_LINEAR_TRIAL - 1, _MOST_LINEAR_TRIALS)
    times = np.setdiff1d(np.append(reached.turns, spread_times(reached.grid, count)), reached.t)
    low, high = reached.low[:, None], reached.high[:, None]
    return system.is_linear(
        system.claimed, reached.grid[-1:], np.column_stack([high, reached.u]), low
    ) and all(
        system.is_linear(system.claimed, t, high.repeat(len(t), axis=1), low)
        for t in (times[part] for part in batches(len(times), system.width))
    )


def _on_batches(system: System, name: str, when: str) -> str:
    sides = ", or a boundary condition," if system.has_grid else ""
    return (
        f"{name}{sides} gives other values for a batch than for its members one at a time{when}: "
        "the last axis is the batch, each member with its own t, so never reduce over it"
    )
