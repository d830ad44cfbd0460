"""Long runs that forget their past: independent segments, joined by relaxation alone."""

import itertools

import numpy as np

from .._base.types import Array
from .._mgrit.level import Level
from .._mgrit.transfer import Known
from .._parallel.partition import balanced
from .convergence import leading
from .march import Keep, Track, march_all
from .presolve import Preview
from .run import Run, first_intervals
from .window import MARGIN

# In units of the memory, the time in which a perturbation falls tenfold:
_SHORTEST = 5  # segment, in which a join can heal
_LONGEST = 200  # segment, which bounds the work between checkpoints
_MERGE = 1.5  # the usual time for a join to heal


def segment_plan(run: Run, preview: Preview, end: float) -> tuple[Array, float]:
    """Return the edges of the segments, and their cost over that of sequential stepping."""
    stepper, ranks, memory = run.steppers.fine, run.layout.size, preview.memory
    span, extra = end - run.t, (stepper.estimate_order / np.log(10) + _MERGE + 1) * memory
    # Wider batches share out the overhead of a step, but need more lead-ins.
    each = int(np.clip(np.sqrt(stepper.overhead * span / (ranks * extra)), 1, stepper.width))
    each = 2 ** int(np.log2(each))  # the kernels are quickest on such widths
    count = int(np.clip(span / (_SHORTEST * memory), 2, max(ranks * each, 2)))
    windows = np.ceil(span / (count * _LONGEST * memory))
    edges = np.linspace(run.t, end if windows == 1 else run.t + span / windows, count + 1)
    each = -(-count // ranks)
    cost = (1 / count + extra * windows / span) * (stepper.overhead + each) / (stepper.overhead + 1)
    return edges, cost


def solve_segments(run: Run, preview: Preview, edges: Array) -> bool:
    """Settle the segments as far as their joins heal, and tell if all did."""
    layout = run.layout
    share = balanced(len(edges) - 1, layout.size)[layout.rank :][:2]
    a, b = edges[share[0] : share[1]], edges[share[0] + 1 : share[1] + 1]
    late = slice(len(preview.wanted) // 2, None)
    density = preview.wanted[late].sum() / np.diff(preview.t)[late].sum()
    most = 1000 + 20 * (preview.wanted.sum() + density * (edges[1] - edges[0]))
    run.allow(density * (edges[-1] - edges[0]) / 2)
    run.say(f"t = {run.t:.6g}: stepping through {len(edges) - 1} segments at once")
    u, h = _lead_in(run, preview, a, most)
    tracks = march_all(run, a, u, b, h, MARGIN, run.options.max_step, most, lambda: _keeper(run))
    arrived = [track.t[-1] == end for track, end in zip(tracks, b, strict=True)]
    count = leading(layout.join(np.array(arrived, bool)))
    tracks = tracks[: max(count - share[0], 0)]
    return count > 0 and _join(run, tracks, edges[count]) and count == len(edges) - 1


def _lead_in(run: Run, preview: Preview, a: Array, most: float) -> tuple[Array, Array]:
    """Reach the times a from a wrong state, tightening the tolerance as fast as errors fade."""
    loosest, memory = preview.slack.max(), 1.15 * preview.memory

    def slack(t: Array, u: Array, end: Array) -> Array:
        return np.clip(10 ** ((end - t) / memory - 0.5), MARGIN, 10 * loosest)

    t = np.maximum(a - memory * np.log10(1e4 * loosest), run.t)
    u, h = np.tile(run.u, (len(a), 1)), np.full(len(a), np.median(np.diff(preview.t)))
    h[t == run.t] = preview.t[1] - preview.t[0]
    tracks = march_all(run, t, u, a, h, slack, np.inf, most, lambda: np.equal)
    return np.reshape([track.end for track in tracks], u.shape), np.array([x.h for x in tracks])


def _keeper(run: Run) -> Keep:
    """Keep states for the output, at breakpoints, and at ever longer gaps for a second sweep."""
    attempts, mark = itertools.count(), 0

    def keep(t0: Array, t1: Array) -> Array:
        nonlocal mark
        if next(attempts) < mark:
            return run.output.needs(t0, t1) | (t0[:, None] == run.options.breakpoints).any(axis=1)
        mark += max(8, mark // 8)
        return t0 < t1

    return keep


def _join(run: Run, tracks: list[Track], end: float) -> bool:
    """Sweep each segment again from the end of the one before, until the two sweeps merge."""
    layout, none = run.layout, Known(np.zeros(0), run.u[None][:0])
    edges = np.array([track.t[0] for track in tracks])
    # The kept states become C-points. Each segment's first is about to be replaced.
    known = none.merged(*(track.known.where(track.known.t > track.t[0]) for track in tracks))
    starts = known.merged(Known(edges, np.tile(run.u, (len(edges), 1))))
    parts = layout.gather((np.concatenate([[], *(x.t[:-1] for x in tracks)]), starts.t))
    t, at_c = (np.append(np.concatenate(part), end) for part in zip(*parts, strict=True))
    bounds = np.cumsum([0, *(len(part[1]) for part in parts)])
    run.allow(len(t) - 1)
    level = run.level(t, t.searchsorted(at_c), bounds)
    ends = none.merged(known, *(Known(track.t[-1:], track.end[None]) for track in tracks)).u
    errors = np.concatenate([[], *(track.errors for track in tracks)])
    starts = Known(starts.t, level.starts(ends, run.u))
    first, merged = np.isin(starts.t, edges), run.allowance.algebraic / 2
    residual = _relax(level, starts.u, ends, errors, first, merged)
    residual = layout.join(residual)
    fits = np.maximum.reduceat(layout.join(errors), level.c[:-1]) <= 1
    good = leading(fits & np.append(True, residual[:-1] <= merged))
    run.count_cycle(residual.max(), len(t) - 1)
    if good:
        run.settle(first_intervals(level, good, ends, errors, starts))
    return good == level.intervals


def _relax(
    level: Level, starts: Array, ends: Array, errors: Array, first: Array, merged: float
) -> Array:
    """F-relax, in place, only those intervals whose start has moved. Return the residuals."""
    residual, steps, moved = np.zeros(len(ends)), np.diff(level.own_c), first.copy()
    moved[:1] &= level.layout.rank > 0
    while moved.any():
        sweep = level.sweep(np.where(moved[:, None], starts, np.nan))
        residual[moved] = level.norm(sweep.ends[moved] - ends[moved], ends[moved])
        ends[moved] = sweep.ends[moved]
        np.copyto(errors, sweep.errors, where=np.repeat(moved, steps))
        passing = np.flatnonzero(moved[:-1] & (residual[:-1] > merged) & ~first[1:])
        starts[passing + 1], residual[passing] = ends[passing], 0.0
        moved[:] = False
        moved[passing + 1] = True
    return residual
