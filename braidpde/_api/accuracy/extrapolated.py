"""The outcome that several grids give together, at the points of the user's own."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._base.text import TERMINAL
from ..._base.types import Array
from ..._policy.richardson import Expansion
from ..._run.files.results import Observed, Outcome
from ..._run.files.rows import Rows
from .answers import EVENT_STATES, EVENT_TIMES, FIELD, OBSERVED, Answer, Quantity, rms_by_time
from .companions import Companions
from .in_space import Converging
from .keywords import Variant
from .report import SpaceError, name_of, rows_of, unsteady

# The keys of the summary that describe the steps, which are those on the finest grid.
_OF_THE_STEPS = (
    "message", "t_reached", "method", "order", "steps", "iterations", "refinements", "residuals",
    "max_error_ratio", "sequential_fraction", "events", "resets", "verify_distance",
)  # fmt: skip


def extrapolated(
    companions: Companions, variants: Sequence[Variant], finest: Answer,
    found: Mapping[Quantity, Converging], unsettled: Sequence[Quantity],
) -> tuple[Outcome, SpaceError]:  # fmt: skip
    """Return it, and what is left of the error in space. The `unsettled` is not extrapolated."""
    own, meter, options = companions.outcome, companions.meter, companions.job.options
    values = dict(finest.values)
    left = SpaceError({}, {}, {}, [companions.shape_at(each.level) or () for each in variants])
    for q, (_, expansion, _) in found.items():
        if expansion is None:
            expansion = Expansion(0.0, 0 * values[q], np.inf, None)
        left.values[q], left.orders[q] = expansion.remainder, expansion.order
        if q in unsettled:
            left.values[q] = expansion.removable + expansion.remainder
            left.doubts[q] = unsteady(name_of(q, own), expansion.order)
        else:
            values[q] = values[q] - expansion.removable

    def reached(kind: str) -> int:
        parts = [each for q, each in left.values.items() if q.kind == kind]
        mine = np.isfinite([rms_by_time(part) for part in parts]).all(axis=0)
        return int(np.append(meter.whole(mine), False).argmin())

    def whole(kind: str, which: object) -> Array:
        return meter.whole(values[Quantity(kind, which)])

    stats = own.stats | {name: finest.stats[name] for name in _OF_THE_STEPS}
    crossings = own.crossings and []
    for i in range(len(own.crossings or ())):
        times, states = whole(EVENT_TIMES, i), values[Quantity(EVENT_STATES, i)]
        assert crossings is not None
        rows = Rows.of_shares(states, len(times), own.u.block, companions.comm)
        crossings.append((times, rows))
        ends = meter.whole(finest.values[Quantity(EVENT_TIMES, i)])[-1:] == finest.steps[-1]
        if stats["message"] == TERMINAL and ends.any():
            stats["t_reached"] = float(times[-1])
    steps = np.append(finest.steps[:-1][finest.steps[:-1] < stats["t_reached"]], stats["t_reached"])

    def until_the_end(times: Array, kind: str) -> Array:
        return times[: min(reached(kind), times.searchsorted(steps[-1], "right"))]

    t = until_the_end(options.save_at, FIELD)
    u = rows_of(companions, values, len(options.save_at), len(t))
    observed = None
    if own.observed is not None:
        times = t if options.observe_at is None else until_the_end(options.observe_at, OBSERVED)
        curves = {name: whole(OBSERVED, name)[: len(times)] for name in own.observed.values}
        observed = Observed(times, curves)
    return Outcome(t, u, steps, stats, crossings, None, None, observed), left
