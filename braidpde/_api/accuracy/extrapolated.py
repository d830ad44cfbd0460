"""The outcome that several grids give together, at the points of the user's own."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._base.types import Array
from ..._run.files.results import Observed, Outcome
from ..._run.files.rows import Rows
from .answers import EVENT_STATES, EVENT_TIMES, FIELD, OBSERVED, Answer, Quantity, rms_by_time
from .companions import Companions
from .in_space import Converging
from .keywords import Variant
from .report import SpaceError, rows_of

# The keys of the summary that describe the steps, which are those on the finest grid.
_OF_THE_STEPS = (
    "message", "t_reached", "method", "order", "steps", "iterations", "refinements", "residuals",
    "max_error_ratio", "sequential_fraction", "events", "verify_distance",
)  # fmt: skip


def extrapolated(
    companions: Companions, variants: Sequence[Variant], finest: Answer,
    found: Mapping[Quantity, Converging],
) -> tuple[Outcome, SpaceError]:  # fmt: skip
    """Return it with what is left of the error in space. It ends with the first grid that does."""
    own, meter, options = companions.outcome, companions.meter, companions.job.options
    values = dict(finest.values)
    left = SpaceError({}, {}, {}, [companions.shape_at(each.level) or () for each in variants])
    for q, (_, expansion) in found.items():
        if expansion is not None:
            values[q] = values[q] - expansion.removable
            left.values[q] = expansion.remainder
            left.orders[q] = expansion.order

    def reached(kind: str) -> int:
        parts = [each for q, each in left.values.items() if q.kind == kind]
        mine = np.isfinite([rms_by_time(part) for part in parts]).all(axis=0)
        return int(np.append(meter.whole(mine), False).argmin())

    def whole(kind: str, which: object) -> Array:
        return meter.whole(values[Quantity(kind, which)])

    stats = own.stats | {name: finest.stats[name] for name in _OF_THE_STEPS}
    t = options.save_at[: reached(FIELD)]
    u = rows_of(companions, values, len(options.save_at), len(t))
    observed = None
    if own.observed is not None:
        times = t if options.observe_at is None else options.observe_at[: reached(OBSERVED)]
        curves = {name: whole(OBSERVED, name)[: len(times)] for name in own.observed.values}
        observed = Observed(times, curves)
    crossings = own.crossings and []
    for i in range(len(own.crossings or ())):
        times, states = whole(EVENT_TIMES, i), values[Quantity(EVENT_STATES, i)]
        assert crossings is not None
        crossings.append((times, Rows.of_shares(states, len(times), u.block, companions.comm)))
        stats["notes"] = stats["notes"] + _on_event(companions, i, len(times), left)
    return Outcome(t, u, finest.steps, stats, crossings, None, None, observed), left


def _on_event(companions: Companions, i: int, crossings: int, left: SpaceError) -> list[str]:
    if (error := left.values.get(Quantity(EVENT_TIMES, i))) is None:
        return [
            f"Event {i} crosses another number of times on each of the finest grids, so its "
            "crossings cannot be trusted."
        ]
    size = companions.meter(error)
    return [f"The grid leaves an error of about {size:.1g} in the times of event {i}."][:crossings]
