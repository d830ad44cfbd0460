"""Put the errors that were found into an outcome: arrays, figures, doubts and advice."""

from typing import Any, NamedTuple

import numpy as np

from ..._policy.advice import Parts, advice
from ..._run.files.results import Errors, Outcome
from ..._run.files.rows import Rows
from .answers import FIELD, OBSERVED, Quantity, Values
from .companions import Companions
from .in_time import TimeError

NO_OUTPUT = "the run has ended before its first output time"


class SpaceError(NamedTuple):
    values: Values
    orders: dict[Quantity, float | None]  # None where the steps hide the differences
    doubts: dict[Quantity, str]  # why some cannot be trusted
    grids: list[tuple[int, ...]]


def reported(
    companions: Companions, outcome: Outcome, in_time: TimeError | str,
    in_space: SpaceError | str | None, advises: bool = True,
) -> Outcome:  # fmt: skip
    """A part that is a text says why it is missing. Without a grid, that in space is None."""
    meter, own = companions.meter, companions.answer(companions.subject)
    quantities = [q for q in own.values if q.kind in (FIELD, OBSERVED)]

    def part(found: Any) -> Values:
        if isinstance(found, str):
            return {q: np.full_like(own.values[q], np.nan) for q in quantities}
        return {q: found.values[q] for q in quantities}

    def size(found: Any, *which: Quantity) -> float | None:
        is_known = found is not None and not isinstance(found, str)
        return meter(*(found.values[q] for q in which)) if is_known else None

    def sizes(*which: Quantity) -> dict[str, Any]:
        return {"time_error": size(in_time, *which), "space_error": size(in_space, *which)}

    total = steps = part(in_time)
    dealt = own.counts[own.fields[0]]
    rows = of_steps = rows_of(companions, steps, dealt, len(outcome.t))
    if in_space is not None:
        total = {q: steps[q] + values for q, values in part(in_space).items()}
        rows = rows_of(companions, total, dealt, len(outcome.t))
    stats = outcome.stats | sizes(*own.fields)
    if (observed := outcome.observed) is not None:
        curves = {name: Quantity(OBSERVED, name) for name in observed.values}
        errors = {name: meter.whole(total[q])[: len(observed.t)] for name, q in curves.items()}
        observed = observed._replace(errors=errors)
        stats["observed_errors"] = {name: sizes(q) for name, q in curves.items()}
    if isinstance(in_space, SpaceError):
        stats["space_order"] = in_space.orders[
            max(own.fields, key=lambda q: size(in_space, q) or 0)
        ]
        stats["grids"] = [list(shape) for shape in in_space.grids]
    doubts = _doubts(in_time, in_space)
    stats["error_trusted"] = not doubts
    if advises:
        stats["error_advice"] = _advice(companions, stats, in_time, in_space)
    remarks = [*doubts, *_if_unresolved(in_time, stats, advises), stats["error_advice"]]
    stats["notes"] = [*stats["notes"], *filter(None, remarks)]
    return outcome._replace(stats=stats, observed=observed, errors=Errors(rows, of_steps))


def rows_of(companions: Companions, values: Values, dealt: int, count: int) -> Rows:
    """Return the first `count` states of fields that have so many `dealt` times."""
    block = companions.outcome.u.block
    fields = [each for q, each in values.items() if q.kind == FIELD]
    share = np.stack(fields, axis=1) if block.fields_first else fields[0]
    rows = Rows.of_shares(share, dealt, block, companions.comm)
    return Rows(count, rows.block, [(i, u[: max(count - i, 0)]) for i, u in rows.runs])


def name_of(q: Quantity, outcome: Outcome) -> str:
    if q.kind == FIELD:
        return outcome.u.block.field_name(q.which)
    return f"the observed {q.which!r}" if q.kind == OBSERVED else f"the times of event {q.which}"


def unsteady(name: str, order: float | None) -> str:
    shown = "do not converge" if order is None or order <= 0 else f"show the order {order:.1f}"
    return (
        f"for {name} the grids {shown}, and not steadily that of the scheme, as at a shock, a "
        "corner, a jump in the data, or a layer that the points do not resolve"
    )


def _doubts(in_time: TimeError | str, in_space: SpaceError | str | None) -> list[str]:
    if isinstance(in_time, str):
        return [f"The error was not estimated, because {in_time}."]
    doubts = []
    if in_time.doubt:
        doubts.append(f"The estimate of the error cannot be trusted, because {in_time.doubt}.")
    if isinstance(in_space, str):
        doubts.append(f"The error in space was not estimated, because {in_space}.")
    elif in_space is not None and not in_time.doubt:
        doubts += [
            f"The estimate of the error in space cannot be trusted, because {doubt}."
            for doubt in in_space.doubts.values()
        ]
    return doubts


def _if_unresolved(in_time: TimeError | str, stats: dict[str, Any], matters: bool) -> list[str]:
    if isinstance(in_time, str) or in_time.is_resolved or not matters or not stats["time_error"]:
        return []
    return [
        "The error in time is too small to be measured, so its estimate cannot be trusted beyond "
        "saying that."
    ]


def _advice(companions: Companions, stats: dict[str, Any], in_time: Any, in_space: Any) -> Any:
    if isinstance(in_time, str) or isinstance(in_space, str) or in_time.doubt:
        return None
    options, grid = companions.job.options, companions.grid
    is_steady = in_space is None or not any(q.kind == FIELD for q in in_space.doubts)
    own = companions.answer(companions.subject)
    size = companions.meter.of_states(own.values)
    parts = Parts(stats["time_error"], stats["space_error"], stats["space_order"], is_steady, size)
    is_plain = isinstance(options.rtol, float) and options.rtol == 0
    tol = options.tol if is_plain and isinstance(options.tol, float) else None
    return advice(parts, grid.shape if grid else (), tol, options.steps, stats["order"])
