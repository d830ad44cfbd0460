"""Look at the forcing all over the period, far more densely than any steps do."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Times
from ..._kernels import tape as ops
from ..._policy import landmarks
from ..._systems.state import DiscreteProblem
from ..._systems.system import System
from ..._systems.trace import Trace
from ..._trace.graph import HALO, INPUT, READS_TIME
from .samples import Samples

# Intervals: a gate is one number, but a call costs as a stage does. Primes fit no train of pulses.
_BY_GATES, _BY_CALLS = (8191, 131_071), (509, 8191)  # the second if the first resolves too little
_SMOOTH = 0.25  # of a change between two samples: what halving leaves less of is no jump
# These make no feature in time that their arguments lack.
_PLAIN = ops.ADD, ops.SUBTRACT, ops.MULTIPLY, ops.WHERE, ops.LOAD, ops.PRODUCT, HALO, INPUT

Signals = Callable[[Times], Array]  # a row for each signal, with its value at each time


class Forcing(NamedTuple):
    landmarks: Times
    varies: bool  # whether the equations are seen to depend on t


def forcing_of(state: DiscreteProblem, samples: Samples, is_affine: bool) -> Forcing:
    """Scan the trace's factors of time alone, and f itself if they are not all. Collective."""
    traces = [each for each in (state.trace, state.trace and state.trace.constraint) if each]
    on_grid = isinstance(state, System) and state.has_grid
    # On a grid a threshold is passed point by point, and further steps cost more.
    at_crests = not (is_affine or on_grid)
    found = [
        _scan(_gates_of(each), state.span, _BY_GATES, at_crests) for each in traces if each.gates
    ]
    if state.anywhere(not traces or not all(map(_shows_in_gates, traces))):
        found.append(_scan(samples.in_time(), state.span, _BY_CALLS, at_crests))
    if state.comm.size > 1:  # only some ranks have a side
        found = [each for part in state.comm.allgather(found) for each in part]
    times = np.concatenate([np.zeros(0), *(each.landmarks for each in found)])
    return Forcing(times, any(each.varies for each in found))


def _gates_of(trace: Trace) -> Signals:
    tape = trace.gates
    assert tape is not None
    return lambda t: tape.evaluate(t, np.zeros((0, len(t)))).copy()


def _shows_in_gates(trace: Trace) -> bool:
    """A source that moves, for one, is brief at each point although its gates are smooth."""
    timed = [node for node in trace.expression.nodes() if node.reads == READS_TIME]
    is_plain = all(node.rows == 1 or node.op in _PLAIN for node in timed)
    return trace.whole and is_plain and not (timed and trace.gates is None)


def _scan(
    signals: Signals, span: tuple[float, float], counts: tuple[int, ...], at_crests: bool
) -> Forcing:
    def finite(t: Times) -> Array:
        return np.nan_to_num(signals(t), posinf=0.0, neginf=0.0)

    for count in counts:
        t = np.linspace(*span, count + 1)
        t[[0, -1]] = np.nextafter(span, span[::-1])
        if all(map(landmarks.is_resolved, values := finite(t))):
            break
    sharp = [(row, k) for row, each in enumerate(values) for k in landmarks.sharp_places(each)]
    times = [_at_the_jumps(finite, t, values, *np.transpose(sharp))] if sharp else []
    if at_crests:
        times += [t[landmarks.crests(each)] for each in values]
    return Forcing(np.concatenate([t[:0], *times]), any(map(landmarks.varies, values)))


def _at_the_jumps(signals: Signals, t: Times, values: Array, rows: Array, places: Array) -> Times:
    """Return the times of these samples, or that of a corner or a jump beside one."""
    marked = t[places]
    for row in np.unique(rows):
        moved = landmarks.to_the_corners(values[row], places[rows == row])
        marked[rows == row] = np.interp(moved, np.arange(len(t)), t)
    around = places[:, None] + np.arange(-(landmarks.ORDER // 2), landmarks.ORDER // 2 + 1)
    rises = np.diff(values[rows[:, None], around])
    slopes = np.median(rises, axis=1)  # of what is smooth there
    k = around[:, 0] + abs(rises - slopes[:, None]).argmax(axis=1)
    a, b, low, high = t[k], t[k + 1], values[rows, k], values[rows, k + 1]
    slopes, least = slopes / (b - a), _SMOOTH * abs(high - low - slopes)
    while True:
        middle = (a + b) / 2
        jumps = abs(high - low - slopes * (b - a)) > least
        if not len(on := np.flatnonzero(jumps & (a < middle) & (middle < b))):
            return np.where(jumps, b, marked)
        value = signals(middle[on])[rows[on], np.arange(len(on))]
        smooth = (slopes * (b - a) / 2)[on]
        is_left = abs(value - low[on] - smooth) > abs(high[on] - value - smooth)
        left, right = on[is_left], on[~is_left]
        b[left], high[left] = middle[left], value[is_left]
        a[right], low[right] = middle[right], value[~is_left]
