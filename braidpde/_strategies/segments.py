"""Long runs that forget their past: independent segments, joined by relaxation alone."""

import numpy as np

from .._base.types import Array, Mask, Sizes, States, Times
from .._methods.known import Known
from .._methods.protocol import Stepper
from .._mgrit.level import Level, Marks
from .._parallel.partition import balanced
from .._policy import tuning
from .._policy.grids import subdivide
from .._policy.verdicts import leading
from .._run.front import Front
from .._run.record import Record
from .sequential.march import Rules, Track, march_all
from .sequential.trajectory import Trajectory
from .tools import Tools, count_cycle, has_room, require_room
from .windows.presolve import Preview
from .windows.sweeps import Trial, rules_for_output, settle_intervals


def solve_segments(
    tools: Tools, record: Record, preview: Preview, edges: Times, cheap: Stepper | None
) -> bool:
    """Settle the segments between the `edges` as far as their joins heal, and tell if all did."""
    layout, front = tools.layout, record.front
    first, last = balanced(len(edges) - 1, layout.size)[layout.rank :][:2]
    a = edges[first:last]
    b = edges[first + 1 : last + 1]
    late = slice(len(preview.wanted) // 2, None)
    density = preview.wanted[late].sum() / np.diff(preview.t)[late].sum()
    if not has_room(tools, record, density * (edges[-1] - edges[0])):
        return False  # such estimates may be far off, so true steps must tell
    expected = tuning.REVIEW + preview.wanted.sum() + density * (edges[1] - edges[0])
    most = tuning.MOST_SEGMENT_STEPS * expected
    tools.say(f"t = {front.t:.6g}: stepping through {len(edges) - 1} segments at once")
    layout.begin("lead-ins")
    u, h = _lead_in(tools, front, preview, a, most, cheap)
    layout.begin("segments")
    tracks = march_all(tools, _rules(tools, record), a, u, b, h, tools.settings.max_step, most)
    arrived = [track.t[-1] == end for track, end in zip(tracks, b, strict=True)]
    count = leading(layout.join(np.array(arrived, bool)))
    tracks = tracks[: max(count - first, 0)]
    return count > 0 and _join(tools, record, tracks, edges[count]) and count == len(edges) - 1


def _lead_in(
    tools: Tools, front: Front, preview: Preview, a: Times, most: float, cheap: Stepper | None
) -> tuple[States, Array]:
    """Reach the times a from a wrong state, tightening the tolerance as fast as errors fade."""
    loosest = preview.slack.max()
    memory = tuning.MEMORY_MARGIN * preview.memory

    shift = tuning.LEAD_SHIFT[tools.steppers.fine.order > tools.steppers.fine.estimate_order]

    def slack(t: Times, u: States, end: Times) -> Array:
        return np.clip(10 ** ((end - t) / memory + shift), tuning.MARGIN, 10 * loosest)

    t = np.maximum(a - memory * np.log10(tuning.LEAD_IN * loosest), front.t)
    u = np.tile(front.u, (len(a), 1))
    h = np.full(len(a), np.median(np.diff(preview.t)))
    h[t == front.t] = preview.t[1] - preview.t[0]
    if cheap is not None:
        near = np.maximum(a - memory * np.log10(tuning.COARSE_ERROR * loosest), front.t)
        loose = Rules(slack=lambda t, u, end: np.full(len(t), loosest))
        for b, track in enumerate(march_all(tools, loose, t, u, near, h, np.inf, most, cheap)):
            if track.t[-1] == near[b] > t[b]:
                t[b], u[b] = near[b], track.end
    tracks = march_all(tools, Rules(slack=slack), t, u, a, h, np.inf, most, tools.steppers.loose)
    return np.reshape([track.end for track in tracks], u.shape), np.array([x.h for x in tracks])


def _rules(tools: Tools, record: Record) -> Rules:
    """Keep states for the output, at breakpoints, and at ever longer gaps for a second sweep."""
    # Kept states become C-points, so a checkpoint's waypoints would alter the answer's last bits.
    rules = rules_for_output(record, waypoints=False)
    breakpoints = set(tools.settings.breakpoints.tolist())

    def keep(each: Trajectory, t1: float) -> bool:
        gap = tuning.KEEP_GAP << (each.steps // (tuning.KEEP_GAP**2)).bit_length()
        return each.steps % gap == 0 or each.t in breakpoints or rules.keep(each, t1)

    return rules._replace(keep=keep)


def _join(tools: Tools, record: Record, tracks: list[Track], end: float) -> bool:
    """Sweep each segment again from the end of the one before, until the two sweeps merge."""
    layout, front = tools.layout, record.front
    layout.begin("joins")
    nothing = Known.nothing(len(front.u))
    # The kept states become C-points. Each segment's first is about to be replaced.
    kept = nothing.merged(*(track.known for track in tracks))
    first = np.isin(kept.t, [track.t[0] for track in tracks])
    t = np.append(layout.join(np.concatenate([[], *(track.t[:-1] for track in tracks)])), end)
    c = t.searchsorted(np.append(layout.join(kept.t), end))
    require_room(tools, record, len(t) - 1)
    level = tools.level(t, c, bounds=np.append(0, layout.join(np.array([len(kept.t)])).cumsum()))
    ends = kept.where(~first).merged(*(Known(track.t[-1:], track.end[None]) for track in tracks)).u
    errors = np.concatenate([[], *(track.errors for track in tracks)])
    starts = level.starts(ends, front.u)
    merged = tools.allowance.algebraic / 2
    moved = first & (kept.t > front.t)
    residual = np.zeros(len(ends))
    marked = nothing
    for splittings in range(tuning.MOST_SPLITTINGS + 1):
        change, found = _relax(level, starts, ends, errors, moved, first, merged, record.marks)
        residual = residual + change
        marked = found.merged(marked.where(~np.isin(marked.t, found.t)))
        # A start that has moved can lift an estimate just above the tolerance.
        parts = 1 + (layout.join(errors) > 1)
        if parts.max() == 1 or splittings == tuning.MOST_SPLITTINGS:
            break
        own = parts[level.own_c[0] : level.own_c[-1]]
        c = np.append(0, parts.cumsum())[level.c]
        moved = np.diff(c)[level.mine] > np.diff(level.own_c)
        errors = errors.repeat(own)
        level = tools.level(subdivide(level.t, parts), c, bounds=level.bounds)
    known = Known(kept.t, starts).merged(marked.where(~np.isin(marked.t, kept.t)))
    trial = Trial(level, ends, layout.join(errors), known)
    residual = layout.join(residual)
    good = leading(trial.fits & np.append(True, residual[:-1] <= merged))
    count_cycle(tools, record, residual.max(), len(level.t) - 1)
    layout.begin("output")
    settle_intervals(tools, record, trial, good)
    return good == level.intervals


def _relax(
    level: Level, starts: States, ends: States, errors: Sizes, moved: Mask, first: Mask,
    merged: float, marks: Marks | None,
) -> tuple[Sizes, Known]:  # fmt: skip
    """F-relax, in place, only those intervals whose start has moved, but never into a `first`.

    Returns the residuals, and the states from which marked steps start.
    """
    residual = np.zeros(len(ends))
    steps = np.diff(level.own_c)
    moved = moved.copy()
    marked = Known.nothing(ends.shape[1])
    while moved.any():
        sweep = level.sweep(np.where(moved[:, None], starts, np.nan), marks=marks)
        residual[moved] = level.norm(sweep.ends[moved] - ends[moved], ends[moved])
        ends[moved] = sweep.ends[moved]
        marked = marked.merged(sweep.kept)
        np.copyto(errors, sweep.errors, where=np.repeat(moved, steps))
        passing = np.flatnonzero(moved[:-1] & (residual[:-1] > merged) & ~first[1:])
        starts[passing + 1] = ends[passing]
        residual[passing] = 0.0
        moved[:] = False
        moved[passing + 1] = True
    return residual, marked
