"""Whether an iterate has converged, and how far. Sizes are in units of the tolerance."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array, Indices, Mask, Sizes, Times
from . import tuning


def leading(good: Mask) -> int:
    """Count the entries before the first that is not good."""
    return len(good) if good.all() else int(good.argmin())


def target_for(algebraic: float, growth: float, is_last: bool) -> float:
    """Return the algebraic error that a window may leave."""
    return algebraic if is_last else algebraic / max(tuning.EARLY_WINDOW, growth)


def round_off(size: Array | float, steps: Array | int) -> Array:
    """Return what so many steps may add to a solution of this size, in any strategy."""
    return tuning.ROUNDING / tuning.HOPELESS * np.sqrt(steps) * size


class Distance(NamedTuple):
    """How far an iterate is from the sequential solution on its grid, at each C-point."""

    residual: Sizes
    error: Sizes  # an estimate of the largest algebraic error up to the point
    size: Sizes  # of the solution
    noise: Sizes  # the residual that round-off alone can leave

    @classmethod
    def of(cls, residual: Sizes, correction: Sizes, size: Sizes, steps: Indices) -> "Distance":
        """Judge by the coarse-grid correction, which shows how residuals grow, and their sum."""
        error = np.maximum(
            np.maximum(correction, residual), tuning.RESIDUAL_SUM * residual.cumsum()
        )
        size = np.nan_to_num(np.maximum(size, np.append(0, size[:-1])), posinf=0.0)
        return cls(residual, np.maximum.accumulate(error), size, round_off(size, steps))

    def within(self, target: float, earlier: "Distance | None") -> Mask:
        """Tell up to which points the iterate has converged.

        Residuals that are all round-off, and no longer fall, perturb the solution no more than
        the round-off of sequential stepping does.
        """
        converged = self.error <= target
        if earlier is not None and target > 0:
            rounded = np.logical_and.accumulate(self.residual <= self.noise)
            converged |= rounded & (self.error > earlier.error / 2) & np.isfinite(self.error)
        return converged

    def stalls_after(self, earlier: "Distance") -> bool:
        rounded = (self.residual <= self.noise).all()
        return not (self.error[-1] < tuning.STALLING * earlier.error[-1] or rounded)


def error_after_correction(correction: Sizes, misfit: Sizes) -> Sizes:
    """Estimate what is left of the algebraic error once a linear correction has been added.

    In each step the guide carries the correction wrongly by the share `misfit`. What it carries
    wrongly then grows as the correction itself does.
    """
    wrong = correction * misfit
    shares = np.divide(wrong, np.maximum.accumulate(correction), where=wrong > 0, out=0 * wrong)
    carried = np.maximum.accumulate(correction) * tuning.RESIDUAL_SUM * shares.cumsum()
    return np.maximum.accumulate(np.fmin(np.maximum(wrong, carried), np.inf))


def error_after_iteration(before: Sizes, change: Sizes) -> tuple[float, Sizes]:
    """Return the rate of an iteration, and what it has left up to each point of a window.

    Its last two changes have been at most so large up to there.
    """
    rate = change[-1] / before[-1] if change[-1] else 0.0
    share = max(tuning.MISFIT_MARGIN * rate, tuning.LEAST_MISFIT) if rate < 0.5 else np.inf
    return float(rate), np.where(change > 0, share, 0.0) * change


def setback(now: Distance, earlier: Distance | None, regridded: bool) -> int:
    """Return how much a fine sweep counts against its window: nothing, if it made progress."""
    if earlier is None or now.error[-1] < tuning.PROGRESS * earlier.error[-1]:
        return 0
    return 1 if regridded or now.error[-1] < earlier.error[-1] else 2


class Prospect(NamedTuple):
    """What the first cycles of a window promise."""

    intervals: int  # on which cycles converge
    rate: float  # at the last of them
    settled: bool  # whether more cycles would add any


def prospect_of(error: Sizes, earlier: Sizes, loose: Sizes, usable: int) -> Prospect:
    """Judge a cycle on the `usable` part of a presolve whose own tolerance was `loose`."""
    rates = error / earlier
    contracting = ((rates < tuning.CONTRACTING) | (error < tuning.LOOSELY_CONVERGED * loose))[
        :usable
    ]
    # The last good point counts: near the front a few cycles are exact, and rates mean little.
    good = int(np.flatnonzero(np.append(True, contracting & (error < loose)[:usable]))[-1])
    return Prospect(good, float(np.nan_to_num(rates[good - 1])), not contracting[good:].any())


def cycles_needed(error: float, target: float, rate: float) -> int:
    """Return the cycles that take an error to a quarter of the target."""
    gain = np.clip(error / max(target, 1e-9), 1, 1e20)  # either may be zero or infinite
    return int(np.ceil(np.log(4 * gain) / -np.log(np.clip(rate, *tuning.RATES))))


def memory_of(times: Array, gaps: Sizes) -> float:
    """Return the time in which a perturbation falls tenfold, or infinity if that is unknown."""
    if not gaps[-1] < tuning.FORGOTTEN * gaps[0]:
        return np.inf
    # The first decade may be quick modes only, so it is left out.
    slow = min(int(np.argmax(gaps < 0.1 * gaps[0])), len(gaps) - 1) - 1
    return float((times[-1] - times[slow]) / np.log10(gaps[slow] / (gaps[-1] + 1e-9 * gaps[0])))


def memory_is_of_use(memory: float, t: Times, end: float) -> bool:
    """Tell whether a memory that a presolve on the grid t has shown can cut the rest into segments.

    Steps that are far longer than the memory show that it belonged to a passing transient.
    """
    lasting = t[-1] - t[-2] < tuning.MEMORIES_A_STEP * memory
    return bool(lasting and end - t[0] > tuning.MEMORIES_AHEAD * memory)
