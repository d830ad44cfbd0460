"""Derivatives from central differences, with Richardson's extrapolation to fourth order.

Each entry keeps its best estimate as the step shrinks, so a kink or a small scale beside one does
not make the others noisy. All functions are collective.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..._base.types import Array

# Shares of the largest entry:
_GOAL = 1e-10  # for the error, of which a usual step leaves about a tenth
_LOUDEST = 1e-8  # round-off, beyond which no step is shortened, as on a kink it would be for ever

_FURTHER = (1 + 5**0.5) / 2  # the second step: changes of a few ulps can keep no such proportion
_UNSETTLED = 0.05  # of an entry: quotients that differ by more say nothing of their error
_KINKED = 0.1  # of the third difference: a larger fourth one shows a kink, or noise
_SHRINKING = 16.0
_MOST_SHRINKINGS = 20  # which reach a scale of 1e-24 times the first
_UNBOUNDED = 100.0  # the growth of a one-sided quotient, as its step shrinks, that shows a root

# A step of either sign -> the one-sided quotients for it, and a bound on their round-off.
Quotients = Callable[[float], tuple[Array, Array | float]]


class Estimate(NamedTuple):
    values: Array
    errors: Array  # infinite where they are unknown
    noise: Array
    is_one_sided: Array
    sizes: Array  # of the one-sided quotients, which do not cancel beside a narrow feature


def derivative_of(quotients: Quotients, step: float, comm: MPI.Comm) -> Array:
    """Start with a step that suits the function's scale, and shorten it if need be."""
    return _refined(quotients, step, comm).values


def derivative_by_two_scales(
    quotients: Quotients, step: float, wider: float, is_suspect: bool, comm: MPI.Comm
) -> Array:
    """As `derivative_of`, for a step that may be lost in round-off, where a `wider` one is not.

    That is tried if the first shows nothing or shows noise. If it `is_suspect`, it may also show
    one term clearly and lose another.
    """
    own = _refined(quotients, step, comm)
    size = _largest(abs(own.values), comm)
    if not is_suspect and _largest(own.errors, comm) < _GOAL * size:
        return own.values
    wide = _refined(quotients, wider, comm)
    is_clearer = wide.errors <= np.maximum(own.errors, _LOUDEST * abs(wide.values))
    is_better = np.where(own.values == 0, wide.errors < np.inf, is_clearer & (wide.values != 0))
    return np.where(is_better, wide.values, own.values)


def _refined(quotients: Quotients, step: float, comm: MPI.Comm) -> Estimate:
    best = first = _estimate(quotients, step)
    is_open = np.ones(best.values.shape, bool)
    for _ in range(_MOST_SHRINKINGS):
        size = _largest(best.sizes, comm)
        is_open &= ~(best.errors <= np.maximum(_GOAL * size, 2 * best.noise))
        is_open &= ~(best.noise > _LOUDEST * size)
        if not _largest(is_open, comm):
            break
        step /= _SHRINKING
        new = _estimate(quotients, step)
        is_unknown = np.isinf(best.errors)
        is_better = is_open & ((new.errors < best.errors) | is_unknown)
        is_open &= (new.errors < best.errors / 2) | is_unknown
        best = Estimate(*(np.where(is_better, a, b) for a, b in zip(new, best, strict=True)))
    is_root = best.is_one_sided & (abs(best.values) > _UNBOUNDED * abs(first.values))
    return best._replace(values=np.where(is_root & np.isinf(best.errors), np.nan, best.values))


def _estimate(quotients: Quotients, step: float) -> Estimate:
    (ahead, noise), (behind, other), (further, _), (back, _) = (
        quotients(k * step) for k in (1, -1, _FURTHER, -_FURTHER)
    )
    noise = np.nan_to_num(np.fmin(noise, other) + np.zeros(ahead.shape), posinf=0.0)
    near = (ahead + behind) / 2
    gap = near - (further + back) / 2
    values = near + gap / (_FURTHER**2 - 1)
    # The fourth difference is of third order, unless there is a kink, which the gap can miss.
    bend = abs(ahead - behind - (further - back) / _FURTHER)
    doubt = abs(gap) + bend
    # The terms of Taylor's series fall by about doubt / size from each to the next.
    errors = doubt * np.fmin(1.0, 10 * doubt / abs(near))
    errors += np.where(bend > _KINKED * abs(gap) + 10 * noise, doubt, 0.0)
    if (is_one_sided := ~np.isfinite(doubt)).any():  # at the edge of the function's domain
        first, second = np.where(np.isfinite(further), [ahead, further], [behind, back])
        rest = (first - second) / (_FURTHER - 1)
        values = np.where(is_one_sided, first + rest, values)
        doubt, errors = (np.where(is_one_sided, abs(rest), each) for each in (doubt, errors))
    is_settled = doubt <= _UNSETTLED * abs(values) + 10 * noise
    sizes = np.nan_to_num(np.abs([ahead, behind]), posinf=0.0).max(axis=0)
    errors = np.where(is_settled, errors + noise, np.inf)
    return Estimate(values, errors, noise, is_one_sided, sizes)


def _largest(values: Array, comm: MPI.Comm) -> float:
    """A NaN counts as infinite."""
    mine = float(np.fmin(np.max(values, initial=0), np.inf))
    return mine if comm.size == 1 else comm.allreduce(mine, MPI.MAX)
