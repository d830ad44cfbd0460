"""The global error in time: the difference from a far more accurate solve on the same grid.

That reference shares no step, iterate or coarse level with the solve. So the difference has all
that those have left, and what the equation has made of it.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from ..._methods.choice import is_radau
from ..._policy import accuracy
from ..._policy.accuracy import Comparison
from ..tolerances import on_the_state
from .answers import Answer, Quantity, Values
from .companions import Companions
from .keywords import Variant

_SAME_START = 1e-3  # tolerances, by which an initial value may differ between two layouts
_GROWS = (
    "solves at ever tighter tolerances do not agree, so the problem amplifies small errors, as "
    "chaos does, or growth from a tiny value, which --rtol follows"
)
_TINY_START = (
    "an initial value is far below the tolerance, so that its growth would go unseen: give --rtol, "
    "and a --tol below that value"
)
_BESIDE_A_RESET = (
    "the time of a reset is too uncertain to tell on which side of it an output time lies: choose "
    "output times away from the resets, or lower the tolerance"
)
_OTHER_START = "the initial value is another in each solve: seed its random numbers inside it"


class TimeError(NamedTuple):
    values: Values
    reference: Variant
    doubt: str | None = None  # why it cannot be trusted
    is_resolved: bool = True  # if not, it is too small for any reference to show


class Units:
    """Measures the fields of a solve in its tolerances."""

    def __init__(self, companions: Companions) -> None:
        self._meter = meter = companions.meter
        own = companions.answer(companions.subject)
        options, block = companions.job.options, companions.outcome.u.block
        tol, rtol = (
            np.broadcast_to(
                np.array(each) if isinstance(each, float) else on_the_state(each, "", block),
                block.shape,
            )
            for each in (options.tol, options.rtol)
        )
        factor = companions.scale / (prod(block.shape) ** 0.5 if options.norm == "l2" else 1.0)
        self.sizes = {q: meter(own.values[q]) for q in own.fields}
        if companions.has_no_output:  # but the state at a terminal event
            self.sizes = dict.fromkeys(own.fields, meter.of_states(own.values))
        self.tolerances: dict[Quantity, float] = {}
        for q in own.fields:
            field = q.which if block.fields_first else ...
            relative = meter(rtol[field] * own.values[q]) if rtol.any() else 0.0
            self.tolerances[q] = factor * (meter(tol[field][None]) + relative) or np.inf
        ratios = [size / self.tolerances[q] for q, size in self.sizes.items()]
        self.largest = max(ratios)
        self.smallest = min((ratio for ratio in ratios if ratio > 0), default=0.0)
        # A stepper of the user's may be of too low an order to follow a seed.
        self.seed = np.inf if companions.job.problem._has_stepper else companions.job.ties.seed
        self.seed = min(self.seed / companions.scale, self.smallest or np.inf)
        self.least_scale = accuracy.ROUND_OFF * self.largest

    def doubt_at(self, scale: float) -> str | None:
        """Say why a reference at this scale may miss the same growth as the solve, if it may."""
        return _TINY_START if scale > self.seed else None

    def __call__(self, values: Values) -> float:
        return max(self._meter(values[q]) / unit for q, unit in self.tolerances.items())


def first_reference(companions: Companions, units: Units, subject: Variant) -> Variant:
    stats = companions.answer(subject).stats
    scale = accuracy.first_reference(
        stats["max_error_ratio"], units.seed, is_radau(stats["method"])
    )
    return Variant(subject.level, max(scale, min(units.least_scale, accuracy.TIGHTER * 5)))


def time_error(
    companions: Companions, units: Units, subject: Variant, negligible: float = 0.0
) -> TimeError:
    """Return the error of a variant. One under `negligible` is not worth a second reference."""
    own = companions.answer(subject)
    is_adaptive = companions.job.options.steps is None
    is_adaptive &= accuracy.is_binding(own.stats["max_error_ratio"])
    reference = first_reference(companions, units, subject)
    before = None
    for left in reversed(range(accuracy.MOST_REFERENCES)):
        truth = companions.answer(reference)
        error = difference(own, truth)
        if companions.job.starts_as_given and _starts_otherwise(companions, units, error):
            return TimeError(error, reference, _OTHER_START)
        if companions.straddle_a_reset(truth, own):
            return TimeError(error, reference, _BESIDE_A_RESET)
        change = before and units(difference(before, truth))
        by_radau = is_radau(truth.stats["method"])
        found = Comparison(reference.scale, units(error), change, units.largest, by_radau)
        if accuracy.is_measured(found, is_adaptive):
            return TimeError(error, reference, units.doubt_at(reference.scale))
        scale = max(accuracy.next_reference(found), units.least_scale)
        is_negligible = companions.meter.of_states(error) < negligible
        if not left or is_negligible or scale > reference.scale / 2:
            break
        # The subject's steps may have met a pulse that the longer ones of a reference skip.
        longest = np.diff(own.steps).max() if accuracy.has_grown(found) else np.inf
        before, reference = truth, Variant(subject.level, scale, longest_step=longest)
    if accuracy.has_grown(found) and not is_negligible:
        return TimeError(error, reference, _GROWS)
    return TimeError(error, reference, units.doubt_at(reference.scale), is_resolved=False)


def difference(a: Answer, b: Answer) -> Values:
    """Return that of the quantities which both have, at as many times."""
    return {q: v - b.values[q] for q, v in a.values.items() if a.counts[q] == b.counts.get(q)}


def _starts_otherwise(companions: Companions, units: Units, error: Values) -> bool:
    t = companions.outcome.t
    if not len(t) or t[0] != companions.outcome.grid[0]:
        return False
    first = slice(companions.comm.rank == 0)
    at_start = units({q: values[first] for q, values in error.items()})
    return at_start > max(_SAME_START, units.least_scale)
