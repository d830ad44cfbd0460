"""`accuracy`: tighten the tolerance and refine the grid until the total error is small enough."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..._model.regridding import carry_difference
from ..._policy import accuracy
from ..._run.files.results import Outcome
from ..admission import check_memory_to_compare
from .answers import EVENT_TIMES, FIELD, Answer, Quantity
from .companions import Companions, Unsolved
from .extrapolated import extrapolated
from .in_space import Converging, converging, noise_levels
from .in_time import TimeError, Units, time_error
from .keywords import Variant
from .report import NO_OUTPUT, SpaceError, reported

_ROUND_OFF = "the tolerance is down to the round-off of the solution"


class _OutOfReach(Exception):
    """The message says why. All ranks raise it alike."""


class _Extrapolation(NamedTuple):
    variants: list[Variant]
    finest: Answer
    found: dict[Quantity, Converging]
    bound: float  # on the error in space of all fields together
    order: float | None  # of the field with the largest
    unsettled: list[Quantity]  # the observed values and the times of events that are in doubt


def to_accuracy(companions: Companions) -> Outcome:
    """Return an outcome within the accuracy, or the best one, marked as not converged."""
    control = _Control(companions)
    try:
        control.run()
    except (_OutOfReach, Unsolved) as obstacle:
        return control.outcome(f"{obstacle}")
    return control.outcome(None)


class _Control:
    def __init__(self, companions: Companions) -> None:
        assert companions.job.options.accuracy is not None
        self._companions = companions
        self._accuracy = companions.job.options.accuracy
        self._units = Units(companions)
        self._in_time: TimeError | None = None
        self._best: _Extrapolation | None = None
        self._tolerances = 1  # that have been tried

    def run(self) -> None:
        companions, ties = self._companions, self._companions.job.ties
        if (scale := accuracy.following(self._units.seed)) < 1:
            self._tighten(scale / 2, must=False)
        if companions.grid is None or ties.obstacle:
            if companions.has_no_output:
                raise _OutOfReach(NO_OUTPUT)
            while not self._is_accurate_in_time(0, accuracy.TIME_SHARE):
                pass
            if ties.obstacle:
                raise _OutOfReach(ties.obstacle)
            return
        self._refine()
        if (vague := ties.vagueness * max(self._units.sizes.values())) > self._accuracy / 2:
            raise _OutOfReach(
                f"between its points, an array of the problem leaves about {vague:.1g} open: give "
                "it as a function of the coordinates, or on more points"
            )

    def outcome(self, obstacle: str | None) -> Outcome:
        companions, best = self._companions, self._best
        outcome = companions.outcome
        in_space: SpaceError | str | None = None if companions.grid is None else obstacle
        if best is not None:
            outcome, in_space = extrapolated(
                companions, best.variants, best.finest, best.found, best.unsettled
            )
        outcome = reported(companions, outcome, self._in_time or f"{obstacle}", in_space, False)
        if obstacle is not None:
            message = f"the accuracy {self._accuracy:g} is out of reach, because {obstacle}"
            outcome.stats.update(status="not_converged", message=message, error_trusted=False)
        return outcome

    def _refine(self) -> None:
        """Add levels, and keep the best extrapolation. The steps are checked whenever that ends."""
        companions = self._companions
        assert companions.grid is not None
        levels = accuracy.first_levels(companions.grid.shape, companions.periodic)
        allowed = (1 - 2 * accuracy.TIME_SHARE_ON_GRIDS) * self._accuracy / accuracy.SPACE_SAFETY
        if levels.start < 0 and companions.shape_at(levels.start - 1):
            levels = range(levels.start - 1, levels.stop)  # it costs little, and may save a level
        bounds: list[float] = []
        ahead: list[float] = []
        while True:
            latest = self._extrapolate(levels)
            if self._best is None or not self._best.bound < latest.bound:
                self._best = latest
            obstacle = None
            has_events = any(q.kind == EVENT_TIMES for q in latest.unsettled)
            if latest.bound <= allowed and has_events and accuracy.is_small_job(self._work(latest)):
                self._best = latest
                levels = range(levels.start, levels.stop + 1)[-accuracy.MOST_GRIDS :]
                continue
            if latest.bound > allowed:
                bounds.append(latest.bound)
                ahead.append(accuracy.levels_ahead(bounds, latest.order, allowed))
                obstacle = self._obstacle(latest, ahead)
            # Errors in time that hide the order would have the grid refined in vain.
            is_stalled = len(bounds) > 1 and bounds[-1] > bounds[-2] / 2
            if latest.bound <= allowed or obstacle or is_stalled:
                level = latest.variants[-2].level
                if not self._is_accurate_in_time(level, accuracy.TIME_SHARE_ON_GRIDS):
                    bounds, ahead = [], []
                    self._best = self._best._replace(bound=np.inf)
                    continue
            if latest.bound <= allowed:
                self._best = latest
                return
            if obstacle:
                raise _OutOfReach(obstacle)
            levels = range(levels.start, levels.stop + 1)[-accuracy.MOST_GRIDS :]

    def _extrapolate(self, levels: range) -> _Extrapolation:
        """Use the levels above any that has no answer, as a coarse grid may blow up."""
        companions = self._companions
        variants = [Variant(level, 1.0, as_asked=True) for level in levels]
        companions.prepare(*variants)
        for k, variant in reversed(list(enumerate(variants))):
            try:
                companions.answer(variant)
            except Unsolved:
                if variant.level > 0:
                    raise
                variants = variants[k + 1 :]
                break
        if len(variants) < 3:
            return self._extrapolate(range(variants[0].level, levels.stop + 1))
        noise = noise_levels(companions, self._units, {}, 1.0)
        found = converging(companions, variants, 0, noise)
        bounds = {q: _bound(each) for q, each in found.items()}
        fields = [q for q in found if q.kind == FIELD]
        bound = float(np.hypot.reduce([bounds[q] for q in fields]) / len(fields) ** 0.5)
        largest = found[max(fields, key=bounds.__getitem__)].expansion
        finest = companions.answer(variants[-1])
        unsettled = [
            q
            for q in found
            if not q.has_points and not self._is_settled(q, found[q], finest, noise)
        ]
        return _Extrapolation(variants, finest, found, bound, largest and largest.order, unsettled)

    def _is_settled(
        self, q: Quantity, found: Converging, finest: Answer, noise: Mapping[Quantity, float]
    ) -> bool:
        """Tell whether a curve is about as accurate as the fields, or at least converges well."""
        meter = self._companions.meter
        span = np.ptp(finest.steps) if q.kind == EVENT_TIMES else meter(finest.values[q])
        share = self._accuracy / max(meter.of_states(finest.values), self._accuracy)
        if _bound(found) <= share * span + noise.get(q, 0.0):
            return True
        if q.kind == EVENT_TIMES or not found.differences:
            return False
        return _bound(found) < accuracy.TRUSTED * meter(found.differences[-1])

    def _work(self, latest: _Extrapolation) -> float:
        unknowns = self._companions.unknowns_at(latest.variants[-1].level)
        return latest.finest.stats["function_calls"] * unknowns

    def _obstacle(self, latest: _Extrapolation, ahead: list[float]) -> str | None:
        """Say why the next level is not to be tried, if it is not."""
        companions = self._companions
        level = latest.variants[-1].level
        size = " x ".join(map(str, companions.shape_at(level) or ()))
        if not accuracy.may_refine(self._work(latest), ahead):
            if latest.order is None or latest.order <= 0:
                return f"grids of up to {size} points do not converge, as at a shock or in chaos"
            return (
                f"on {size} points the error falls only at the order {latest.order:.1f}: there is "
                "a shock, a corner or a layer that they do not resolve, or a jump in the data"
            )
        refusal = None
        try:
            unknowns = companions.unknowns_at(level + 1)
            check_memory_to_compare(unknowns, companions.job.options, latest.finest.stats)
        except InputError as error:
            refusal = f"the grid after {size} points{error}"
        return next(filter(None, companions.comm.allgather(refusal)), None)

    def _is_accurate_in_time(self, level: int, share: float) -> bool:
        """Measure the error in time on a level. If it is too large, tighten the tolerance."""
        companions = self._companions
        allowed = share * self._accuracy
        subject = Variant(level, 1.0, as_asked=True)
        negligible = 0.0 if companions.grid is None else allowed / 2
        found = time_error(companions, self._units, subject, negligible)
        error = companions.meter.of_states(found.values)
        points = companions.answer(subject).points
        for q in found.values if points and companions.grid else ():
            if q.has_points and points and companions.grid:
                found.values[q] = carry_difference(found.values[q], points, companions.grid)
        self._in_time = found
        if error <= allowed and not found.doubt:
            if self._accuracy < accuracy.ROUND_OFF * max(self._units.sizes.values()) / 10:
                raise _OutOfReach(_ROUND_OFF)
            return True
        self._tighten(min(accuracy.tightening(error, allowed), 0.5), must=True)
        return False

    def _tighten(self, scale: float, must: bool) -> None:
        # A reference needs room below the tolerance.
        scale = max(scale, self._units.least_scale / accuracy.TIGHTER / 2)
        if scale > 0.5 or self._tolerances == accuracy.MOST_TOLERANCES:
            if not must:
                return
            doubt = self._in_time and self._in_time.doubt
            slow = "the error in time hardly falls with the tolerance"
            raise _OutOfReach(doubt or (_ROUND_OFF if scale > 0.5 else slow))
        self._companions.tighten(scale)
        self._tolerances += 1
        self._units = Units(self._companions)
        if self._companions.grid is None:
            self._in_time = None


def _bound(found: Converging) -> float:
    """Two grids alone show no order."""
    if found.expansion is None or len(found.differences) < 2:
        return np.inf
    return found.expansion.bound + found.unseen
