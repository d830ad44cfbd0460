"""The sweep of the fine grid, which is most of a window's work, and the settling of its result."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple, NoReturn

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array, Sizes, States, Times
from ..._methods.batch import stiffness_of
from ..._methods.known import Known
from ..._mgrit.level import Leg, Level, Sweep
from ..._policy import tuning
from ..._policy.regridding import misfits
from ..._policy.verdicts import Distance
from ..._run.front import Stretch
from ..._run.record import Record
from ..._run.snapshot import Iterate, Swept
from ..sequential.march import Rules, march_all
from ..sequential.trajectory import Trajectory
from ..tools import Tools, report, require_room, require_time_between_resets


class Trial(NamedTuple):
    """A sweep of a fine level. Only `errors` covers all ranks."""

    level: Level
    ends: States
    errors: Sizes
    known: Known
    dense: Mapping[float, Callable[[Times], States]] = MappingProxyType({})  # as in `Stretch`

    @property
    def fits(self) -> Array:
        """Whether all steps of each interval meet the tolerance."""
        return np.maximum.reduceat(self.errors, self.level.c[:-1]) <= 1


def sweep_for_output(record: Record, level: Level, starts: States, leg: Leg | None = None) -> Sweep:
    """Sweep the fine grid, or a leg of it, keeping the states that output and events need."""
    record.auditor.preview(level.own_t, starts)
    needed = record.output.keeps(level.own_t[:-1], level.own_t[1:])
    if record.events is not None:
        needed[level.own_c[:-1] - level.own_c[0]] = True
    keep = level.own_c[0] + np.flatnonzero(needed)
    if leg is not None:
        depth = keep - level.c[level.c.searchsorted(keep, side="right") - 1]
        keep = keep[(leg.steps.start <= depth) & (depth < leg.steps.stop)]
    return level.sweep(starts, keep=keep, leg=leg, marks=record.marks)


def fine_sweep(
    tools: Tools, record: Record, iterate: Iterate, longest: Array
) -> tuple[States, Trial]:
    """Sweep from an iterate, or finish the sweep that it has begun, and mend what does not fit.

    Returns the states at which the intervals have started too. The sweep goes in the same legs
    whether or not a checkpoint is written between them.
    """
    tools.pauses.offer(iterate)
    tools.layout.begin("fine sweep")
    level = tools.level(iterate.t, iterate.c)
    starts = level.starts(iterate.u, record.front.u)
    swept = iterate.swept
    length = int(np.diff(level.c).max())
    each = max(tuning.SHORTEST_LEG, -(-length // tuning.MOST_LEGS))
    hints = dict[int, Array]()
    while swept is None or swept.steps < length:
        done, u = (0, starts) if swept is None else (swept.steps, swept.reached)
        reached, errors, known = sweep_for_output(
            record, level, u, Leg(range(done, done + each), hints)
        )
        if swept is not None:  # a step that a leg leaves out has an infinite estimate
            errors = np.minimum(swept.errors, errors)
            known = swept.known.merged(known) if len(known.t) else swept.known
        swept = Swept(done + each, reached, errors, known)
        tools.pauses.offer(iterate._replace(swept=swept))
    # Mending changes the ends, which a checkpoint still needs as they are.
    trial = Trial(level, swept.reached.copy(), tools.layout.join(swept.errors), swept.known)
    # Cycles sweep again once the jumps of the iterate have gone. A guided window must not wait.
    u = iterate.u if iterate.guide is None else trial.ends
    trial = _mended(tools, record, trial, u, starts, longest)
    tools.layout.begin("correction")
    return starts, trial


def _mended(
    tools: Tools, record: Record, trial: Trial, u: States, starts: States, longest: Array
) -> Trial:
    """Step adaptively through the intervals whose steps are too long or too short."""
    old, layout, known = trial.level, tools.layout, trial.known
    longest = np.minimum(longest, tools.settings.max_step)
    jumps = np.append(0, layout.join(tools.norm(trial.ends - u, trial.ends))[:-1])
    misfit = misfits(old.t, old.c, trial.errors, old.stepper.estimate_order, longest, jumps)
    if not misfit.any():
        return trial
    layout.begin("mending")
    mine = np.flatnonzero(misfit[old.mine] & tools.norm.finite(starts))
    first = old.own_c[mine]
    last = old.own_c[mine + 1]
    tracks = march_all(
        tools, rules_for_output(record), old.t[first], starts[mine], old.t[last],
        old.t[first + 1] - old.t[first], longest[old.mine][mine],
        tuning.MOST_MENDING * (tuning.REVIEW + np.diff(old.c).max()),
    )  # fmt: skip
    pieces = {}
    arrived = []
    for i, end, track in zip(mine, old.t[last], tracks, strict=True):
        if track.t[-1] == end:
            pieces[old.mine.start + i] = (track.t[:-1], track.errors)
            trial.ends[i] = track.end
            arrived.append(track.known)
    replaced = np.isin(old.t[old.c].searchsorted(known.t, side="right") - 1, list(pieces))
    grids = np.split(old.t, old.c[1:])
    errors = np.split(trial.errors, old.c[1:-1])
    for theirs in layout.gather(pieces):
        for i, piece in theirs.items():
            grids[i], errors[i] = piece
    c = np.cumsum([0, *map(len, errors)])
    require_room(tools, record, c[-1])
    record.ledger.refinements += 1
    level = tools.level(np.concatenate(grids), c)
    return Trial(level, trial.ends, np.concatenate(errors), known.where(~replaced).merged(*arrived))


def rules_for_output(record: Record, waypoints: bool = True) -> Rules:
    """Return the rules of a march whose steps may be settled by `settle_intervals`."""

    def keep(each: Trajectory, t1: float) -> bool:
        wanted = record.output.next_after(each.t, waypoints) < t1
        return wanted or bool(record.events and not each.steps)

    return Rules(keep, tuning.MARGIN, record.marks)


def distance(level: Level, u: States, ends: States, corrected: States) -> Distance:
    """Judge the iterate u, from the `ends` that it sweeps to and its coarse-grid correction."""
    mine = np.column_stack([level.norm(v, ends) for v in (ends - u, corrected - u, ends)])
    residual, correction, size = level.layout.join(mine).T
    return Distance.of(residual, correction, size, np.diff(level.c))


def settle_intervals(
    tools: Tools, record: Record, trial: Trial, count: int, sequential: str | None = None
) -> None:
    """Make the first `count` intervals of a trial final."""
    level = trial.level
    if count:
        t = level.t[: level.c[count] + 1]
        steps = int(np.clip(level.c[count] - level.own_c[0], 0, len(level.own_t) - 1))
        own_t = level.own_t[: steps + 1]
        known = trial.known.where(trial.known.t < t[-1])
        last = count - 1 - level.mine.start
        end = trial.ends[last] if 0 <= last < len(trial.ends) else None
        errors = trial.errors[level.own_c[0] :][:steps]
        # The estimate steers the run, which must be the same with a checkpoint as without.
        extra = record.output.only_visits(known.t, t[t.searchsorted(known.t, side="right")])
        stiff = _stiff_steps(tools, own_t, known.where(~extra) if extra.any() else known)
        record.settle(Stretch(t, own_t, errors, known, end, trial.dense, stiff), sequential)
        report(tools, record)
    tools.pauses.offer(None)
    require_time_between_resets(tools, record)


def give_up(tools: Tools, record: Record, trial: Trial, error: float) -> NoReturn:
    """Stop at the limit on cycles, with the iterate as a provisional result."""
    tools.pauses.save()
    tools.pauses.write = None  # no checkpoint may take what follows for settled
    record.provisional = True
    settle_intervals(tools, record, trial, trial.level.intervals)
    cycles = len(record.ledger.residuals)
    raise Stopped(
        f"after {cycles} cycle{'s' * (cycles != 1)} the algebraic error is about "
        f"{error * tools.norm.unit:.1e}: raise --max-iter"
    )


def _stiff_steps(tools: Tools, t: Array, known: Known) -> float:
    """Estimate how many of this rank's steps are near the limit of stability."""
    stepper = tools.steppers.fine
    if stepper.stability == np.inf or not len(known.t):
        return 0.0
    known = known.where(slice(None, None, -(-len(known.t) // tuning.STIFFNESS_SAMPLES)))
    h = np.diff(t)[np.minimum(t.searchsorted(known.t), len(t) - 2)]
    stiff = h * stiffness_of(stepper, *known) > tuning.STIFF * stepper.stability
    return float((len(t) - 1) * stiff.mean())
