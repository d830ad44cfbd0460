"""Collect what a run has recorded, and leave its states on their ranks."""

from typing import Any

import numpy as np

from .._base.types import Times
from .._methods.known import Known
from .._run.files.results import Dense, Observed, Outcome
from .._run.files.rows import Rows, spread_rows
from .._run.observations import joined, observe
from .._run.record import Record
from .._strategies.sequential.steady import STEADY


def outcome_of(record: Record, stats: dict[str, Any], is_dense: bool, has_times: bool) -> Outcome:
    """Collective. A run without given output times has one at every point of its grid."""
    output, layout, front = record.output, record.layout, record.front

    def spread(pieces: list[Known]) -> tuple[Times, Rows]:
        shown = [Known(piece.t, record.state.shown(*piece)) for piece in pieces]
        return spread_rows(shown, record.state.block.visible, layout)

    pieces = output.pieces
    dense = None
    if is_dense:
        knots = np.union1d(front.grid, layout.join(np.array(output.knots)))
        dense = Dense(knots, output.parts, *spread(pieces))
        wanted = output.given if has_times else front.grid
        wanted = np.append(wanted, front.t) if front.ending == STEADY else wanted
        pieces = [piece.where(np.isin(piece.t, wanted)) for piece in pieces]
    sketch = spread(output.sketch) if output.sketches else None
    times, rows = spread(pieces)
    observed = _observed(record, pieces)
    outcome = Outcome(times, rows, front.grid, stats, _crossings(record), sketch, dense, observed)
    return outcome._replace(parameters=record.state.parameters.values)


def _crossings(record: Record) -> list[tuple[Times, Rows]] | None:
    """Every time rank knows them."""
    if record.events is None:
        return None if record.state.events is None else []
    state = record.state
    spare = record.layout.rank > 0 or record.layout.replica > 0
    return [
        (t, Rows(len(t), state.block.visible, [(0, state.shown(t, u))], everyone=True, spare=spare))
        for t, u in record.events.by_event()
    ]


def _observed(record: Record, output: list[Known]) -> Observed | None:
    state = record.state
    if not state.observed:
        return None

    def curves(pieces: list[Known]) -> Observed:
        t, values = joined(pieces, state, record.layout)
        return Observed(t, dict(zip(state.observed, values.T.copy(), strict=True)))

    def at_output() -> Observed:
        return curves([observe(state, piece) for piece in output])

    if record.observations is None:
        return at_output()
    observed = curves(record.observations.pieces)
    return observed._replace(at_output=at_output().values) if state.scalars else observed
