"""The options of a companion, from those of the job."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._methods.choice import AUTO, RADAU, is_radau
from ..._model.grid import Grid
from ..._model.regridding import Carrier
from ..._run.files.results import Outcome
from ..options import FIELDS, Tolerance

if TYPE_CHECKING:
    from .companions import Job

# The options that pose the problem or suit the machine. The others shape the error in time.
_KEPT = "norm", "compile", "windows"
_NOT_PASSED = {"error", "parameters", "results", "restart"}  # groups of options
_ORDER = 5  # by which a longest step shrinks with the tolerance, as the steps of Radau do
# A grid that is too coarse may make the equation blow up, or crawl. Steps: so many times those of
# the subject, and so many more.
_MOST_STEPS = 200, 50_000


class Variant(NamedTuple):
    """A solve, in terms of the one that is judged."""

    level: int
    scale: float
    as_asked: bool = False  # by the job's own method and strategy, and not by the fastest
    longest_step: float = np.inf


def keywords_for(
    job: "Job", subject: Outcome, variant: Variant, scale: float, grid: Grid | None, is_open: bool
) -> dict[str, Any]:
    """`scale` is the subject's. A solve that `is_open` may end otherwise than the subject has."""
    options, stats = job.options, subject.stats
    if variant.as_asked:
        groups = {name: FIELDS[name].metadata["group"] for name in job.given}
        keywords = {name: v for name, v in job.given.items() if groups[name] not in _NOT_PASSED}
        keywords["norm"] = options.norm
        keywords.pop("stage_ranks", None)  # which need not divide the ranks that it gets
        keywords |= {"dense_output": options.dense_output, "verify": options.verify}
        if "mgrit_tol" in keywords:
            keywords["mgrit_tol"] *= scale * variant.scale
    else:
        keywords = {name: getattr(options, name) for name in _KEPT}
        keywords["strategy"] = "sequential" if options.strategy == "sequential" else "nested"
        keywords["space_coarsening"] = "off" if options.space_coarsening == "off" else AUTO
        longest = options.max_step * min(variant.scale, 1.0) ** (1 / _ORDER)
        keywords["max_step"] = float(min(longest, variant.longest_step))
        if not job.problem._has_stepper:
            keywords["method"] = RADAU if is_radau(stats["method"]) else AUTO
        times, more = _MOST_STEPS
        keywords["step_limit"] = times * stats["steps"] * 4 ** max(variant.level, 0) + more
    # A coarser grid may have too few points for the space ranks.
    is_split = stats["space_ranks"] > 1 and variant.level < 0
    may_split = options.space_ranks == AUTO and variant.level > 0
    keywords["space_ranks"] = AUTO if is_split or may_split else stats["space_ranks"]
    keywords["periodic"] = options.periodic
    keywords |= _times(job, subject, is_open or options.periodic)  # the end is the period
    own = getattr(job.problem._equations, "grid", None)
    shape = subject.u.block.shape
    for name in ("tol", "rtol"):
        tolerance = _carried(getattr(options, name), shape, own, grid)
        keywords[name] = scaled(tolerance, scale * variant.scale)
    return keywords


def _times(job: "Job", subject: Outcome, is_open: bool) -> dict[str, Any]:
    options = job.options
    if is_open:
        names = "t_end", "save_at", "observe_at", "breakpoints"
        return {name: getattr(options, name) for name in names}
    observed = None if options.observe_at is None or not subject.observed else subject.observed.t
    last = np.append(subject.t, [] if observed is None else observed).max(initial=-np.inf)
    # A reset just after the last output time may truly lie before it, so it must be seen too.
    stops_early = last > subject.grid[0] and subject.stats["resets"] is None
    end = float(last if stops_early else subject.grid[-1])
    breakpoints = options.breakpoints[options.breakpoints <= end]
    return {"t_end": end, "save_at": subject.t, "observe_at": observed, "breakpoints": breakpoints}


def _carried(tolerance: Tolerance, shape: tuple[int, ...], own: Any, grid: Any) -> Tolerance:
    """An array for each unknown goes to the nearest points, which keeps it positive."""
    if grid is own or not isinstance(tolerance, np.ndarray) or tolerance.size != np.prod(shape):
        return tolerance
    return Carrier(own, grid).nearest(tolerance.reshape(shape))


def scaled(tolerance: Tolerance, scale: float) -> Any:
    if isinstance(tolerance, dict):
        return {name: scale * each for name, each in tolerance.items()}
    return scale * tolerance
