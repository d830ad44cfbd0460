"""Write the files that the options ask for."""

import json
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from .._base.types import Array, Times
from .._run.files.journal import write_journal
from .._run.files.picture import View, draw_run
from .._run.files.results import Errors, Outcome, Results, to_json, write_results, write_summary
from .._run.files.rows import Rows
from .options import Options


def store(options: Options, comm: Any, outcome: Outcome, time_sign: float) -> None:
    """Write every file that can be written. Any that cannot marks the run as failed.

    Files have the user's times, which are `time_sign` times the solver's.
    """
    outcome = outcome if time_sign > 0 else _reversed(outcome)
    stats = outcome.stats
    # The list has the checkpoint already, if that was written.
    stats["files"][:0] = filter(None, (options.output, options.plot, options.journal, options.json))

    def attempt(path: str, write: Callable[[str], None], collective: bool = False) -> None:
        cause = None
        try:
            if collective or comm.rank == 0:
                write(path)
        except OSError as error:
            cause = error.strerror or f"{error}"
        if cause := comm.bcast(cause):
            before = "" if stats["status"] == "converged" else f"{stats['message']}; "
            stats["status"] = "failed"
            stats["message"] = f"{before}cannot write {path} ({cause}); any earlier file is whole"
            stats["files"].remove(path)

    if options.output is not None:
        attempt(options.output, lambda path: write_results(path, comm, outcome), True)
    if options.plot is not None:
        sketch = outcome.sketch and (outcome.sketch[0], _on_first(outcome.sketch[1], comm))
        u = _on_first(outcome.u, comm)
        domain = outcome.u.block.domain
        errors = outcome.errors and Errors(*(_on_first(rows, comm) for rows in outcome.errors))
        results = Results(
            outcome.t, u, outcome.grid, domain, stats, None, sketch, None, outcome.observed, errors
        )
        attempt(options.plot, lambda path: draw_run(results, path, View()))
    if options.journal is not None:
        attempt(options.journal, lambda path: write_journal(path, outcome.journals, _job(outcome)))
    if options.json is not None:
        attempt(options.json, lambda path: write_summary(path, stats))


def _job(outcome: Outcome) -> dict[str, Any]:
    block = outcome.u.block
    points = [len(x) for x in block.domain.coordinates.values()]
    unknowns = block.parts * prod(block.shape)
    return {"points": points, "unknowns": unknowns, "summary": json.loads(to_json(outcome.stats))}


def _reversed(outcome: Outcome) -> Outcome:
    def negated(t: Times) -> Times:
        return 0.0 - t  # as -t would make a negative zero

    crossings, dense = outcome.crossings, outcome.dense
    return outcome._replace(
        t=negated(outcome.t),
        grid=negated(outcome.grid),
        crossings=crossings and [(negated(t), states) for t, states in crossings],
        sketch=outcome.sketch and (negated(outcome.sketch[0]), outcome.sketch[1]),
        dense=dense and dense._replace(knots=negated(dense.knots), t=negated(dense.t)),
    )


def _on_first(rows: Rows, comm: Any) -> Array:
    whole: Array = np.empty(rows.shape if comm.rank == 0 else 0, rows.block.dtype)
    for place, slab in rows.to_first(comm):
        whole[place] = slab
    return whole
