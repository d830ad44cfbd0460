"""The audits of `audits.py` for many members at once, each with its own parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Batch, Times
from . import vetting
from .assumptions import Reached, differ, peaks
from .audits import _spanning_batch
from .ensemble import Ensemble
from .system import System


class Sample(NamedTuple):
    """What a trace has given on some states, while it had a member's values."""

    member: int
    t: Times
    u: Batch
    f: Batch
    constrained: Batch | None
    sizes: Array  # of each unknown, as `peaks` has them


def sample_of(
    system: System, member: int, start: tuple[Times, Batch], evidence: Sequence[Reached]
) -> Sample:
    """Run the trace where a solve would vet it, near its `start`, and where it would audit it."""
    trace = system.trace
    assert trace is not None
    times, states = [start[0]], [start[1]]
    for reached in evidence:
        t, u = _spanning_batch(system, reached)
        telling = [each.telling_times(reached.grid) for each in (trace, trace.constraint) if each]
        times += [t, *telling]
        states += [u, *(u[:, -1:].repeat(len(each), axis=1) for each in telling if len(each))]
    t, u = np.concatenate(times), np.concatenate(states, axis=1)
    constrained = trace.constraint.tape.evaluate(t, u) if trace.constraint else None
    return Sample(member, t, u, trace.tape.evaluate(t, u), constrained, peaks(u, system.groups))


def departing(ensemble: Ensemble, samples: Sequence[Sample]) -> set[int]:
    """Return the members whose functions give other values than their samples, or raise."""
    counts = [len(each.t) for each in samples]
    owners = np.repeat([each.member for each in samples], counts)
    t = np.concatenate([each.t for each in samples])
    u = np.concatenate([each.u for each in samples], axis=1)
    sizes = np.abs(np.array([each.sizes for each in samples]).T).repeat(counts, axis=1)
    with ensemble.of(owners):
        ours = np.concatenate([each.f for each in samples], axis=1)
        found = _departs(ours, ensemble.evaluate_here(t, u, None), sizes)
        if ensemble.constrained:
            ours = np.concatenate([each.constrained for each in samples], axis=1)  # type: ignore
            ensemble.constrain(t, u)
            found |= _departs(ours, u, sizes)
    return {*owners[found].tolist(), *ensemble.troubled}


def _departs(ours: Batch, theirs: Batch, sizes: Batch) -> Array:
    """As the strict test of `vetting`, for each column. A false alarm costs only time."""
    finite = np.isfinite(theirs)
    rates = np.where(finite, np.abs(theirs), 0.0) / sizes
    bound = vetting._SAME * (rates + vetting._CANCELLED * rates.max(axis=0)) * sizes
    return ~np.where(finite, np.abs(ours - theirs) <= bound, ~np.isfinite(ours)).all(axis=0)


def mixes_members(ensemble: Ensemble, members: Sequence[int], evidence: Sequence[Reached]) -> bool:
    """Tell whether a batch gets other values than each of its columns does alone.

    That is so if a function reduces over the batch, or takes `d[0]` for a parameter's value.
    """
    if not ensemble.takes_batches or not members:
        return False
    times, states = zip(*(_spanning_batch(ensemble, each) for each in evidence), strict=True)
    t, u = np.concatenate(times), np.concatenate(states, axis=1)
    rate = u if ensemble.has_mass else None
    sizes = peaks(u, ensemble.groups)
    with ensemble.of(members):
        together = [ensemble.evaluate_here(t, u, rate).copy(), u.copy()]
        ensemble.constrain(t, together[1])
    with ensemble.of(np.repeat(members, len(times[0]))):
        alone = [ensemble.one_by_one(ensemble.plain._evaluate, len(u), t, u, rate)]
        if ensemble.constrained:
            alone.append(ensemble.one_by_one(ensemble._constrained, len(u), t, u))
    return any(differ(a, b, sizes) for a, b in zip(together, alone, strict=False))
