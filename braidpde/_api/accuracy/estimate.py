"""`estimate_error`: how wrong a solve is, in time and in space."""

from collections.abc import Mapping

from ..._model.regridding import carry_difference
from ..._policy import accuracy
from ..._run.files.results import Outcome
from .answers import FIELD, Quantity
from .companions import Companions, Unsolved
from .in_space import Converging, converging, noise_levels
from .in_time import TimeError, Units, first_reference, time_error
from .keywords import Variant
from .report import NO_OUTPUT, SpaceError, name_of, reported, unsteady

_MOST_GRIDS = 4  # from the user's down. A fifth would be too coarse to tell more
_MOST_TIGHTENINGS = 2
_UNRESOLVED = 0.5  # of a field: three grids may agree by chance on an error beyond it
_SIGNIFICANT = 3.0  # errors in time. An observed value that is 0 by symmetry differs by no more


def with_estimate(companions: Companions) -> Outcome:
    """Return the subject's outcome with its errors. A part that cannot be had is left out."""
    if companions.has_no_output:
        return reported(companions, companions.outcome, NO_OUTPUT, NO_OUTPUT)
    units = Units(companions)
    reference = first_reference(companions, units, companions.subject)
    obstacle = companions.job.ties.obstacle
    grids = None if companions.grid is None or obstacle else Grids(companions, units, reference)
    companions.prepare(reference, *(grids.variants(reference) if grids else ()))
    try:
        in_time = time_error(companions, units, companions.subject)
    except Unsolved as failure:
        return reported(companions, companions.outcome, f"{failure}", "it needs that in time")
    try:
        in_space = grids.error(in_time) if grids else obstacle
    except Unsolved as failure:
        in_space = f"{failure}"
        if " raised " in in_space:
            in_space += ": take coordinates from patch.x, and pass arrays through patch.local"
    return reported(companions, companions.outcome, in_time, in_space)


class Grids:
    """The levels and the scale from which the error in space is estimated, as they are chosen."""

    def __init__(
        self, companions: Companions, units: Units, reference: Variant, levels: range | None = None
    ) -> None:
        """Unless the `levels` are given, they are the cheapest that settle the estimate."""
        assert companions.grid is not None
        self.found: dict[Quantity, Converging] = {}
        self.noise: dict[Quantity, float] = {}
        self._may_extend = levels is None
        self._companions = companions
        self._units = units
        shape, periodic = companions.grid.shape, companions.periodic
        self._levels = levels or accuracy.first_levels(shape, periodic)
        spacing = accuracy.spacing_of(shape, periodic) / 2 ** self._levels[-1]
        self._scale = accuracy.first_scale_in_space(units.smallest, spacing, reference.scale)

    def variants(self, reference: Variant, levels: range | None = None) -> list[Variant]:
        """On the user's grid the reference serves, unless the others are tighter still."""
        own = reference if reference.scale <= self._scale else Variant(0, self._scale)
        others = reference._replace(scale=self._scale)
        return [others._replace(level=level) if level else own for level in levels or self._levels]

    def leave_out_unsolved(self, reference: Variant) -> None:
        """Drop coarse levels that have no answer, while three are left."""
        self._companions.prepare(*self.variants(reference))
        for variant in self.variants(reference)[:-3]:
            try:
                self._companions.answer(variant)
            except Unsolved:
                if variant.level < 0:
                    self._levels = range(variant.level + 1, self._levels.stop)

    def error(self, in_time: TimeError) -> SpaceError:
        companions = self._companions
        time_errors = {q: companions.meter(values) for q, values in in_time.values.items()}
        tightenings = 0 if in_time.doubt else _MOST_TIGHTENINGS
        while True:
            noise = noise_levels(companions, self._units, time_errors, self._scale)
            common = min(self._levels[-2], 0)
            try:
                found = converging(companions, self.variants(in_time.reference), common, noise)
            except Unsolved:
                if self._moves_up(in_time):
                    continue
                raise
            if tightenings and self._tightens(found, noise, in_time.reference.scale):
                tightenings -= 1
                continue
            estimate = self._judged(found, noise, time_errors)
            if in_time.doubt or not estimate.doubts or not self._extends(estimate, in_time):
                break
        self.found, self.noise = found, noise
        points = companions.grid_at(common)
        assert points and companions.grid
        for q in filter(lambda q: q.has_points, estimate.values):
            estimate.values[q] = carry_difference(estimate.values[q], points, companions.grid)
        return estimate

    def _tightens(
        self,
        found: Mapping[Quantity, Converging],
        noise: Mapping[Quantity, float],
        reference: float,
    ) -> bool:
        """Lower the scale if steps hide the differences. Few are worth another own-grid solve."""
        sizes = {q: self._companions.meter(each.differences[-1]) for q, each in found.items()}
        wanted = {q: accuracy.quiet_scale(self._scale, noise[q], sizes[q]) for q in found}
        largest = max((q for q in found if q.kind == FIELD), key=sizes.__getitem__)
        scale = min(wanted[largest], max(min(wanted.values()), reference))
        scale = max(scale, self._units.least_scale)
        is_lower = scale < self._scale / 2
        self._scale = scale if is_lower else self._scale
        return is_lower

    def _judged(
        self, found: Mapping[Quantity, Converging], noise: Mapping[Quantity, float],
        time_errors: Mapping[Quantity, float],
    ) -> SpaceError:  # fmt: skip
        companions, meter = self._companions, self._companions.meter
        shapes = [companions.shape_at(level) or () for level in self._levels]
        estimate = SpaceError({}, {}, {}, shapes)
        for q, (differences, expansion, unseen) in found.items():
            assert expansion is not None
            finer = sum(differences[self._levels.index(0) :], expansion.removable)
            estimate.values[q] = finer + expansion.remainder
            estimate.orders[q] = order = expansion.order
            size = meter(estimate.values[q])
            harmless = noise[q] + _SIGNIFICANT * time_errors[q] * (q.kind != FIELD)
            if max(meter(differences[-1]), unseen) <= harmless:
                continue
            is_large = q.kind == FIELD and size > _UNRESOLVED * self._units.sizes[q]
            if expansion.bound + unseen > accuracy.TRUSTED * size + noise[q]:
                estimate.doubts[q] = unsteady(name_of(q, companions.outcome), order)
            elif is_large and len(shapes) < _MOST_GRIDS:
                estimate.doubts[q] = f"it is as large as {name_of(q, companions.outcome)} itself"
        return estimate

    def _work_above(self, in_time: TimeError) -> float:
        """Return the steps times the unknowns of the next finer level."""
        steps = self._companions.answer(in_time.reference).stats["steps"]
        return steps * self._companions.unknowns_at(self._levels.stop)

    def _moves_up(self, in_time: TimeError) -> bool:
        """Take finer levels in place of one without an answer, which may have blown up too soon."""
        levels = self._levels
        moves = (
            self._may_extend
            and levels.start < 0
            and accuracy.may_try_finer(self._work_above(in_time), None)
        )
        self._levels = range(levels.start + moves, levels.stop + moves)
        return moves

    def _extends(self, estimate: SpaceError, in_time: TimeError) -> bool:
        """Add a level, if one is cheap and may settle the doubts."""
        companions, levels = self._companions, self._levels
        finer = self._work_above(in_time)
        wider = []
        if len(levels) < _MOST_GRIDS and companions.shape_at(levels.start - 1):
            wider.append(range(levels.start - 1, levels.stop))
        hopeful = any(accuracy.may_try_finer(finer, estimate.orders[q]) for q in estimate.doubts)
        if hopeful and levels[-1] < accuracy.MOST_FINER:
            wider.append(range(levels.start, levels.stop + 1))
        for each in wider if self._may_extend else ():
            try:
                for variant in self.variants(in_time.reference, each):
                    companions.answer(variant)
            except Unsolved:
                continue
            self._levels = each
            return True
        return False
