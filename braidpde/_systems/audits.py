"""Check that a function keeps the members of a batch apart, and is as linear as it is said to be.

All of these are collective over the space ranks. `splitting` has the checks of locality.
"""

from typing import Any

import numpy as np

from .._base.errors import Disproved, InputError, MixesMembers, NotLinear
from .._base.types import Array, Batch, Times
from .assumptions import Reached, differ, generic, peaks
from .system import System

_BATCH_COST, _LINEAR_COST = 6, 3  # calls
_EARLY = 0.0137  # of the run: at its very start, forcings such as sin t vanish
_LATE = 0.618  # of the span, for the check before the run: no period is likely to fit


def cost(system: System) -> int:
    """Return the calls that `audit` usually takes."""
    return _BATCH_COST * system.vectorised + _LINEAR_COST * (system.claimed is not None)


def audit(system: System, name: str, reached: Reached) -> Disproved | None:
    """Return an assumption about the function `name` that is false where the run has been."""
    used_batches = system.vectorised and system.work.batches
    when = f" by t = {reached.t:.6g}"
    fault: Disproved | None = None
    with system.aside() as work:
        if used_batches and _mixes_members(system, *_spanning_batch(system, reached)):
            fault = MixesMembers(_on_batches(system, name, when))
        elif not _keeps_its_claim(system, reached):
            fault = NotLinear(
                f"{name} is not a constant matrix times u plus a source, on states that the run "
                f"has reached{when}: drop linear=True"
            )
    system.work.add(work)
    return fault


def check_batching(system: System, name: str) -> None:
    """Refuse a function that mixes up the members of a batch from the start."""
    count = 2 if system.size != 2 else 3  # so that a transposed result cannot fit
    start, end = system.span
    t = np.linspace(start, start + _LATE * (end - start), count)
    if _mixes_members(system, t, system.generic_states(count)):
        raise InputError(_on_batches(system, name, ""))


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
    trials = {t: [reached.high] for t in reached.turns}
    trials[reached.t] = [reached.high, reached.u]
    return all(
        system.is_linear(system.claimed, np.array([t]), np.column_stack(v), reached.low[:, None])
        for t, v in trials.items()
    )


def _on_batches(system: System, name: str, when: str) -> str:
    sides = ", or a boundary condition," if system.has_grid else ""
    return (
        f"{name}{sides} gives other values for a batch than for its members one at a time{when}: "
        "the last axis is the batch, each member with its own t, so never reduce over it"
    )
