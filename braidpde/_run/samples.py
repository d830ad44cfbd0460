"""Samples of the equations along the past of a run, by which a problem is known.

Ranks compare them with each other, and a resumed run with its checkpoint, which is good for any
problem that would have had the same past. A sample at the initial value cannot tell that: a branch
is not yet taken, and a uniform state hides every derivative. So the samples are spread over all the
steps so far, at states that the run has met.
"""

from collections.abc import Sequence

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Indices, Mask, States, Times
from .._methods.known import Known
from .._parallel.layout import Layout
from .._space.norm import Norm
from .._systems.block import Block
from .._systems.external import ExternalState
from .._systems.state import DiscreteProblem
from .._systems.system import System
from .snapshot import Samples

# Samples by time, and as many by steps, which crowd where something happens. The two share their
# ends. Each costs a call, and two or three states in the file.
_EACH_WAY = 6
_WITHIN_STEP = 0.382  # not at a grid point, where a jump may fall on either side by round-off
_GOLDEN = 0.6180339887  # whose multiples spread most evenly over [0, 1)
# The share by which a state is moved: its differences stand far above round-off, and yet those of
# a stiff term do not drown the other terms.
_NOISE = 1e-4
_ROUND_OFF = 1e-6  # the share of a value that another machine, or an inner solver, may change
_RATE = 1e8  # tolerances in a step: a u' at which M u' shows beside a stiff f
_SHORTEST_STEP = 1e-3  # of the past, for a user's stepper: a shorter one changes too little


def waypoint_times(start: float, end: float) -> Times:
    """Return the times at which a run should keep a state for its samples."""
    return np.linspace(start, end, _EACH_WAY + 2)[1:-1]


def spread_steps(grid: Times) -> Indices:
    """Return a few steps from all parts of a grid."""
    by_time = grid.searchsorted(np.linspace(grid[0], grid[-1], _EACH_WAY), side="right") - 1
    by_steps = np.linspace(0, len(grid) - 2, _EACH_WAY).round().astype(int)
    return np.union1d(np.minimum(by_time, len(grid) - 2), by_steps)


def take(
    grid: Times,
    steps: Indices,
    held: Sequence[Known],
    state: DiscreteProblem,
    norm: Norm,
    layout: Layout,
) -> Samples:
    """Sample the equations in some steps of a grid, near the states that the time ranks hold."""
    t = grid[steps]
    h = grid[steps + 1] - t
    met_t, met_u = _nearest(t + h / 2, held, norm, layout)
    if not is_sampler(layout):
        return Samples(t, h, met_u[:0], {}, np.zeros(0))

    if isinstance(state, ExternalState):
        long = np.maximum(h, _SHORTEST_STEP * (grid[-1] - grid[0]))
        places = np.minimum(t, grid[-1] - long).clip(grid[0]), long
    else:
        places = t + _WITHIN_STEP * h, h
    samples = measure(*places, _perturbed(met_u, state.block, norm), state, norm)
    finite = np.all([norm.finite(values) for values in samples.values.values()], axis=0)
    if finite.all():
        return samples
    # NaN would match any other NaN. Where the equations refuse a made-up state, take the true one.
    t = np.where(finite, samples.t, np.minimum(met_t, grid[-1] - h).clip(grid[0]))
    h = np.where(finite, samples.h, h)
    return measure(t, h, np.where(finite[:, None], samples.u, met_u), state, norm)


def is_sampler(layout: Layout) -> bool:
    """Tell whether this rank is in the one space group that evaluates the samples."""
    return layout.rank == 0 and layout.replica == 0


def measure(t: Times, h: Times, u: States, state: DiscreteProblem, norm: Norm) -> Samples:
    """Evaluate all that defines the problem at some states. Collective over a space group.

    The values are a stepper's `step`; or else `f`, and with a mass the `residual` f - M u'.
    """
    if isinstance(state, System):
        batch = u.T.copy()
        state.constrain(t, batch)
        u = batch.T.copy()
        values = {"f": _evaluated(state, t, u, None)}
        if state.has_mass:
            values["residual"] = _evaluated(state, t, u, _rates(h, u, state.block, norm))
    else:
        assert isinstance(state, ExternalState)
        values = {"step": np.array(list(map(state.step, t, t + h, u)))}
    events = [_event_values(state, time, row) for time, row in zip(t, u, strict=True)]
    return Samples(t, h, u, values, np.array(events))


def first_difference(
    saved: Samples, state: DiscreteProblem, norm: Norm, same_solvers: bool, until: float
) -> tuple[str, float] | None:
    """Return what is not as it was for the samples, and at what time. Collective as `measure`.

    Without the `same_solvers`, the iterations inside a user's stepper may end anywhere within the
    tolerance. The samples stand for the equations from the start to the time `until`.
    """
    ours = measure(saved.t, saved.h, saved.u, state, norm)
    if ours.values.keys() != saved.values.keys():
        return "other equations", float(saved.t[0])
    tolerances = _tolerances(saved.u, norm)
    # A difference in f does no harm if it adds up to less than the tolerance over all the past.
    past = until - state.span[0]
    harmless = tolerances / past
    if "step" in saved.values:
        harmless = harmless * saved.h[:, None] if same_solvers else tolerances
    if "residual" in saved.values:  # f is then in the units of M u'
        inertia = np.abs(saved.values["f"] - saved.values["residual"])
        harmless = np.nan_to_num(inertia, posinf=0) * saved.h[:, None] / (_RATE * past)
    checks = [("other boundary values", _differ(saved.u, ours.u, tolerances))]
    for name, values in saved.values.items():
        checks.append(("other equations", _differ(values, ours.values[name], harmless)))
    checks.append(("other event functions", _differ(saved.events, ours.events, 0.0)))
    for what, differs in checks:
        if (anywhere := norm.total(differs.astype(float))).any():
            return what, float(saved.t[anywhere > 0].min())
    return None


def _differ(saved: Array, ours: Array, harmless: Array | float) -> Mask:
    """Tell which rows differ. Each column has its own scale, as a value may be near 0 by chance."""
    sizes = np.nan_to_num(np.abs(saved), posinf=0)
    bound = _ROUND_OFF * (sizes + np.median(sizes, axis=0)) + harmless
    both_failed = ~np.isfinite(saved) & ~np.isfinite(ours)
    return ~(both_failed | (np.abs(saved - ours) <= bound)).all(axis=1)


def _nearest(times: Times, held: Sequence[Known], norm: Norm, layout: Layout) -> Known:
    """Return, for each time, the nearest finite state of any time rank."""
    mine = [u for known in held for u in known.u]
    finite = [np.where(norm.finite(known.u), known.t, np.inf) for known in held if len(known.t)]
    everyones = layout.gather(np.concatenate([[], *finite]))
    t = np.concatenate(everyones)
    firsts = np.cumsum([0, *map(len, everyones)])
    chosen = [int(np.abs(t - time).argmin()) for time in times]
    states = {}
    for i in dict.fromkeys(chosen):
        owner = int(firsts.searchsorted(i, side="right")) - 1
        states[i] = layout.broadcast(
            mine[i - firsts[owner]] if owner == layout.rank else None, owner
        )
    return Known(t[chosen], np.array([states[i] for i in chosen]))


def _noise(count: int, block: Block) -> States:
    """Return states with values in (0.1, 1.1), which depend on the global index alone.

    Checkpoints do not store `_rates`, so this formula is a part of their format.
    """
    places = np.ix_(*(np.arange(part.start, part.stop) for part in block.slices))
    index = np.ravel_multi_index(places, block.shape)
    turns = np.add.outer(np.arange(1, count + 1), index) * _GOLDEN % 1
    noise = 0.1 + turns**2  # squared, as the second differences of the turns are mostly zero
    return block.flatten(noise + 1j * (1.2 - noise) if block.complex else noise)


def _perturbed(u: States, block: Block, norm: Norm) -> States:
    """Move each value towards zero, and zero upwards, which keeps a share within [0, 1]."""
    noise = _noise(len(u), block)
    return np.where(u == 0, noise * _tolerances(u, norm), u * (1 - _NOISE * noise))


def _rates(h: Times, u: States, block: Block, norm: Norm) -> States:
    return _RATE * _noise(len(u), block) * _tolerances(u, norm) / h[:, None]


def _tolerances(u: States, norm: Norm) -> Array:
    return norm.tolerances(u.T.copy()).T


def _evaluated(system: System, t: Times, u: States, rates: States | None) -> States:
    """Go one state at a time, as a batch of large states would take much memory."""
    values = np.empty_like(u)
    for b in range(len(t)):
        rate = None if rates is None else rates[b, :, None].copy()
        values[b] = system.evaluate_here(t[[b]], u[b, :, None].copy(), rate)[:, 0]
    return values


def _event_values(state: DiscreteProblem, t: float, u: Array) -> Array:
    if not state.events:
        return np.zeros(0)
    try:
        return state.event_values(np.array([t]), u[:, None].copy())[:, 0]
    except Exception as error:  # the state is made up
        if isinstance(error, InputError) or state.comm.size > 1:
            raise
        return np.full(len(state.events), np.nan)
