"""A convergence study: the error on each of several grids, and the orders that they show."""

from typing import Any

from ..._policy import accuracy
from ..._policy.richardson import observed_order
from ..._run.files.results import Outcome
from .answers import FIELD, OBSERVED, Quantity
from .companions import Companions, Unsolved
from .estimate import Grids
from .in_space import Converging
from .in_time import Units, first_reference, time_error
from .report import NO_OUTPUT, reported

_COARSER = 3  # levels, where the grid has points enough


def with_convergence(companions: Companions, finer: int) -> Outcome:
    """Return the outcome with its errors. Its summary has a row for each grid in `convergence`."""
    lowest = next(level for level in range(-_COARSER, 1) if companions.shape_at(level))
    levels = range(lowest, max(finer + 1, lowest + 3))
    units = Units(companions)
    reference = first_reference(companions, units, companions.subject)
    grids = Grids(companions, units, reference, levels)
    try:
        if obstacle := NO_OUTPUT if companions.has_no_output else companions.job.ties.obstacle:
            raise Unsolved(obstacle)
        in_time = time_error(companions, units, companions.subject)
        grids.leave_out_unsolved(in_time.reference)
        in_space = grids.error(in_time)
    except Unsolved as failure:
        ending = {"status": "not_converged", "message": f"no grids were compared, as {failure}"}
        return companions.outcome._replace(stats=companions.outcome.stats | ending)
    outcome = reported(companions, companions.outcome, in_time, in_space)
    fields = [q for q in grids.found if q.kind == FIELD]
    groups = {"": fields} | {f"{q.which}_": [q] for q in grids.found if q.kind == OBSERVED}
    rows: list[dict[str, Any]] = [{"points": shape} for shape in in_space.grids]
    spacings = [accuracy.spacing_of(shape, companions.periodic) for shape in in_space.grids]
    for prefix, which in groups.items():
        sizes = [
            companions.meter(*(grids.found[q].differences[k] for q in which))
            for k in range(len(rows) - 1)
        ]
        noise = max(grids.noise[q] for q in which)
        for k, row in enumerate(rows):
            row[f"{prefix}error"] = companions.meter(*(_error(grids.found, q, k) for q in which))
            shows = k >= 2 and min(sizes[k - 2 : k]) > noise
            order = (
                observed_order(sizes[k - 2], sizes[k - 1], spacings[k - 2 : k + 1])
                if shows
                else None
            )
            row[f"{prefix}order"] = order
    outcome.stats["convergence"] = rows
    return outcome


def _error(found: dict[Quantity, Converging], q: Quantity, k: int) -> Any:
    differences, expansion, _ = found[q]
    assert expansion is not None
    return sum(differences[k:], expansion.removable + expansion.remainder)
