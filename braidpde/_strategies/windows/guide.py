"""A guide: a sequential solve of high order, which lays out a window for a method of low order.

It is as accurate as the fine method at a small share of its cost. So its states are a first
iterate that is only a few tolerances off.
"""

from typing import NamedTuple

import numpy as np

from ..._base.polynomials import lagrange
from ..._base.types import Array, States, Times
from ..._methods.batch import stiffness_of
from ..._methods.known import Known, between
from ..._methods.protocol import Stepper
from ..._methods.steppers import radau_behind
from ..._mgrit.transfer import onto_c_points
from ..._parallel.partition import batches, on_first
from ..._policy import cost, tuning
from ..._policy.controller import wanted_factor
from ..._policy.grids import subdivide
from ..._policy.regridding import grid_from, guide_grid, samples_for, steps_from_samples
from ..._run.front import Stretch
from ..._run.record import Record
from ..._run.snapshot import Iterate
from ..flights import would_fly
from ..sequential.first_step import first_step
from ..sequential.march import March, Rules, Track
from ..tools import Tools, has_met_a_kink, model_of, require_room
from .flight import Flight, Origin
from .levels import stable_steps
from .survey import c_points

GUIDED_PROGRESS = 1000  # in a checkpoint: beyond every rung, for a release that knows no guide
_RESOLVED_WAVE = 2.0  # radians in a step of the guide, up to which it keeps a wave's amplitude


class _Path(NamedTuple):
    """The guide's grid, and its states at some equal parts of every step, after the first."""

    t: Times
    states: States
    calls: float = 0.0  # that the guide would need for it on one rank, at the run's own tolerance


class GuidedStart(NamedTuple):
    iterate: Iterate | None  # a window's first, unless the guide costs too much
    t: Times  # the guide's grid
    calls: float  # as in `_Path`
    why_not: str = cost.TOO_SHORT  # there is no iterate


def guided_start(tools: Tools, record: Record, end: float, reach: int, stiff: bool) -> GuidedStart:
    layout, front, settings = tools.layout, record.front, tools.settings
    guide = tools.steppers.guide(stiff)
    assert guide is not None
    ratio = cost.step_ratio(
        10 ** tools.norm.digits(front.u), model_of(tools.steppers.fine), model_of(guide)
    )
    if _misses_waves(tools, record, ratio):
        return GuidedStart(None, front.grid[-1:], 0.0, cost.WAVES)
    degree = guide.degree
    if (path := _in_flight(tools, guide, record, end, reach, ratio)) is None:
        layout.begin("guide")
        path = _Path(front.grid[-1:], front.u[None][:0])
        if layout.rank == 0:
            path = _march(tools, guide, record, end, reach, ratio)
    t, calls = layout.broadcast((path.t, path.calls))
    if len(t) == 1:
        return GuidedStart(None, t, calls)
    layout.begin("step sizes")
    level = tools.level(t, np.arange(len(t)), guide)
    inside = layout.redistribute(
        path.states, degree * on_first(len(t) - 1, layout.size), degree * level.bounds
    )
    del path
    u = inside[degree - 1 :: degree]
    nodes = np.vstack([level.starts(u, front.u)[:1], inside])
    stable = stable_steps(tools, level, u)
    parts = samples_for(ratio)
    samples = _between(level.own_t, nodes, subdivide(level.own_t, parts)[:-1])
    h = _density(tools, samples, np.diff(level.own_t).repeat(parts), ratio, parts)
    h = np.minimum(h, np.minimum(stable.repeat(parts), settings.max_step))
    edges, wanted = steps_from_samples(subdivide(t, parts), h, settings.breakpoints)
    require_room(tools, record, wanted.sum() / 2, ahead=u)
    record.ledger.refinements += 1
    grid = grid_from(edges, wanted, settings.breakpoints, settings.max_step)
    each = tuning.INTERVALS_A_RANK if layout.size < tuning.MANY_RANKS else tuning.FEW_INTERVALS
    least = min(each * layout.size, len(grid) // tuning.FEWEST_INTERVAL_STEPS)
    fine = tools.level(grid, c_points(tools, grid, max(least, 1)))
    at_c = grid[fine.c]
    mine = between(at_c[1:], *level.own_t[[0, -1]])
    u = onto_c_points(level, _between(level.own_t, nodes, mine).u, u, fine)
    iterate = Iterate(grid, fine.c, u, GUIDED_PROGRESS, None, guide_grid(at_c, t), stiff)
    return GuidedStart(iterate, t, calls)


def _misses_waves(tools: Tools, record: Record, ratio: float) -> bool:
    """Tell whether there are undamped modes too fast for a guide with such longer steps.

    It would damp their share of a correction, which explicit fine steps keep, and its estimate
    would not show that. Collective.
    """
    fine, front = tools.steppers.fine, record.front
    if fine.stability == np.inf or tools.state.size < tuning.FEWEST_FOR_WAVES:
        return False
    fastest = fine.stiffness(front.grid[-1:], front.u[None])
    h = first_step(tools, front, tools.settings.t_end, fine)
    is_fast = fastest.radius[0] * h * ratio > _RESOLVED_WAVE
    return tools.layout.anywhere(bool(fastest.oscillates[0] and is_fast))


def _slack(tools: Tools, record: Record, guide: Stepper, u: States) -> Array:
    """A grid has fast modes, and events are screened before the correction, so neither is loose."""
    if guide.stability == np.inf or record.events or tools.discretisation.system.has_grid:
        return np.full(len(u), tuning.GUIDE_SLACK)
    return np.array([cost.loose_guide_slack(size) for size in tools.norm(u, u)])


def _between(t: Times, nodes: States, times: Times) -> Known:
    """Interpolate in the steps t, through their states at equal parts of each."""
    degree = (len(nodes) - 1) // max(len(t) - 1, 1)
    steps = t.searchsorted(times, side="right") - 1
    weights = lagrange(np.arange(degree + 1), degree * (times - t[steps]) / np.diff(t)[steps])
    terms = (
        weights[:, [i]] * (nodes[degree * steps + i] - nodes[degree * steps])
        for i in range(degree + 1)
    )
    return Known(times, nodes[degree * steps] + sum(terms))


def _in_flight(
    tools: Tools, guide: Stepper, record: Record, end: float, reach: int, ratio: float
) -> _Path | None:
    """Take the guide's steps on all ranks, as far as flights get on. Collective."""
    layout, front = tools.layout, record.front
    radau = radau_behind(guide)
    if radau is None or not would_fly(tools, model_of(guide)):
        return None
    if record.events and record.events.may_cut:  # only a march stops where the run will
        return None
    if (grid := tools.steppers.coarse_grid()) is None:
        return None
    origin = Origin(front.t, front.u)
    t = np.array([front.t])
    pieces = []
    while t[-1] < end and len(t) <= min(reach, tuning.MOST_FINE_STEPS / ratio):
        flight = Flight(tools, grid, radau, origin, tuning.GUIDE_SLACK, tuning.GUIDE_LEFT)
        iterate = tried = flight.take_off(end)
        while iterate is not None:
            tried = iterate
            flight.sweep(iterate)
            iterate = flight.next_iterate()
        if tried is None or flight.worth(count := flight.good) <= tuning.LEAST_WORTH * flight.steps:
            break
        times = subdivide(tried.t[: count + 1], guide.degree)[1:]
        pieces.append(flight.states_at(times, on_first(len(times), layout.size)))
        t = np.append(t, tried.t[1 : count + 1])
        origin = flight.origin_after(count, layout.broadcast(pieces[-1][-1:])[0])
        if flight.meets_a_jump:
            break
    if has_met_a_kink(tools) or not pieces:
        return None
    return _Path(t, np.vstack(pieces), (len(t) - 1) * guide.calls)


def _march(
    tools: Tools, guide: Stepper, record: Record, end: float, reach: int, ratio: float
) -> _Path:
    """Step while the guide costs only a small share of the fine steps that it brings into sight."""
    front, events, fine = record.front, record.events, tools.steppers.fine
    parts = guide.degree
    rules = Rules(
        lambda each, t1: True, lambda t, u, end: _slack(tools, record, guide, u), dense=True
    )
    t = np.array([front.t])
    u = front.u[None]
    h = first_step(tools, front, end, guide)
    march = March(
        tools, guide, rules, t, u, np.array([end]), np.array([h]), tools.settings.max_step
    )
    pieces = [u[:0]]
    attempts = 0
    revealed = calls = 0.0
    while march.going and len(t) <= reach and revealed < tuning.MOST_FINE_STEPS:
        leg = min(max(len(t) // 2, tuning.PRESOLVE_LEG), reach + 1 - len(t))
        before = tools.state.work.requests
        (track,) = march.advance(leg)
        looser = _slack(tools, record, guide, track.end[None]).item() ** (1 / guide.estimate_order)
        calls += looser * (tools.state.work.requests - before)
        if len(track.t) == 1:
            break
        stretch = Stretch(track.t, track.t, track.errors, track.known, track.end, track.dense)
        inside = stretch.states_at(subdivide(track.t, parts)[1:-1], lambda: guide, tools.norm)
        pieces += [inside, track.end[None]]
        t = np.append(t, track.t[1:])
        u = np.vstack([u[:-1], track.known.u, track.end])
        if events is not None and (count := events.points_until_the_end(t, u)) < len(t):
            return _Path(t[:count], np.vstack(pieces)[: parts * (count - 1)], calls)
        attempts += leg
        revealed += _steps_in(tools, track, ratio)
        share = attempts * guide.calls / (revealed * fine.calls)
        too_expensive = (
            share > tuning.COSTLIEST_GUIDE and attempts > tuning.PRESOLVE_LEG and march.going
        )
        # Its steps at a kink cost many times what the model says.
        if too_expensive or tools.steppers.findings.kinks:
            return _Path(t[:1], u[:0])
    count = len(t)
    if march.all[0].failure:  # its steps pile up where it fails, and are of no use
        count = max(int(t.searchsorted(t[0] + (t[-1] - t[0]) / tuning.PAST_FAILURE)), 1)
    return _Path(t[:count], np.vstack(pieces)[: parts * (count - 1)], calls)


def _steps_in(tools: Tools, track: Track, ratio: float) -> float:
    """Estimate the fine steps along a track of the guide, from those in its last step."""
    fine = tools.steppers.fine
    last = track.known.where(slice(-1, None))
    length = np.diff(track.t[-2:])
    h = _fine_steps(tools, last, length / ratio, length)
    if fine.stability < np.inf:
        h = np.minimum(h, fine.stability / stiffness_of(fine, *last))
    return len(track.errors) * max((length / h).item(), 1.0)


def _density(tools: Tools, samples: Known, lengths: Array, ratio: float, parts: int) -> Array:
    """Return the fine step at all ranks' samples, which lie in steps of the guide so long."""
    mine = [
        _fine_steps(tools, samples.where(b), lengths[b] / ratio, lengths[b] / parts)
        for b in batches(len(lengths), tools.steppers.fine.width)
    ]
    return tools.layout.join(np.concatenate([[], *mine]))


def _fine_steps(tools: Tools, samples: Known, h: Array, room: Array) -> Array:
    """Find the fine method's step at some states, by trials that start at h and stay in `room`."""
    fine = tools.steppers.fine
    (t, u) = samples
    hint = None
    # Implicit trials go on from each other, which lets the start's own transient die.
    trials = tuning.DENSITY_TRIALS[fine.stability == np.inf]
    wanted = h
    longest = room / (trials if fine.stability == np.inf else 1)
    for _ in range(trials):
        h = np.minimum(wanted, longest)
        step = fine.step(t, t + h, u, hint)
        wanted = h * np.clip(wanted_factor(step.error, fine.estimate_order), *tuning.FIRST_FACTORS)
        if fine.stability == np.inf and not step.failed.any():
            t = t + h
            u = step.u
            hint = step.hint
    return wanted
