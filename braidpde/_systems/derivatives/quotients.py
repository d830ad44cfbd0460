"""Derivatives from central differences, with Richardson's extrapolation to fourth order."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..._base.types import Array

# Shares of the largest entry:
_GOAL = 1e-10  # for the error, of which a usual step leaves about a tenth
_LOUDEST = 1e-8  # round-off, beyond which no step is shortened, as on a kink it would be for ever

_UNSETTLED = 0.05  # of an entry: quotients that differ by more say nothing of their error
_SHRINKING = 16.0
_MOST_SHRINKINGS = 12  # which reach a scale of 1e-14, for a parameter that is 0
_CONSISTENT = 8.0  # times its error, by which an estimate may differ from one with a shorter step

# A step of either sign -> the one-sided quotients for it, and a bound on their round-off.
Quotients = Callable[[float], tuple[Array, Array | float]]


class _Estimate(NamedTuple):
    values: Array
    errors: Array  # infinite where they are unknown
    size: float  # the largest value, on any rank
    worst: float  # and the largest error
    noise: float  # and round-off


def derivative_of(quotients: Quotients, step: float, widest: float, comm: MPI.Comm) -> Array:
    """Start with a step, and shorten it, or lengthen it up to the `widest`. Collective.

    Each entry keeps its best estimate, so a kink beside one does not make the others noisy.
    """
    best = _estimate(quotients, step, comm)
    for _ in range(_MOST_SHRINKINGS):
        is_drowned = best.size > 0 and best.noise > _LOUDEST * best.size
        if best.worst <= max(_GOAL * best.size, 2 * best.noise) or is_drowned:
            break
        step /= _SHRINKING
        new = _estimate(quotients, step, comm)
        is_better = (new.errors < best.errors) | np.isinf(best.errors)
        before, best = best, _joined(best, new, is_better, comm)
        if before.worst / 2 <= best.worst < np.inf:
            return best.values
    if best.noise > _GOAL * best.size and best.worst <= 2 * best.noise and step < widest:
        wanted = step * best.noise / (_GOAL * best.size) if best.size else widest
        new = _estimate(quotients, min(_SHRINKING * wanted, widest), comm)
        # Far away, the function may be another.
        is_consistent = abs(new.values - best.values) <= _CONSISTENT * best.errors
        return np.where((new.errors < best.errors) & is_consistent, new.values, best.values)
    return best.values


def _estimate(quotients: Quotients, step: float, comm: MPI.Comm) -> _Estimate:
    (ahead, noise), (behind, _), (further, _), (back, _) = (
        quotients(k * step) for k in (1, -1, 2, -2)
    )
    near = (ahead + behind) / 2
    gap = near - (further + back) / 2
    # The fourth difference is of third order, unless there is a kink, which the gap can miss.
    bend = abs(ahead - behind - (further - back) / 2)
    sizes = abs(near)
    size = _largest(sizes[np.isfinite(sizes)], comm)
    # The terms of Taylor's series fall by about gap / size from each to the next.
    doubt = abs(gap) + bend
    errors = doubt * np.fmin(1.0, 10 * doubt / sizes) + noise
    is_kinked = bend > abs(gap) + 10 * noise + _GOAL * size
    errors[is_kinked] += bend[is_kinked]
    errors[~(doubt <= _UNSETTLED * sizes + _GOAL * size + 10 * noise) | np.isnan(errors)] = np.inf
    loudest = _largest(np.nan_to_num(noise, posinf=0.0), comm)
    return _Estimate(near + gap / 3, errors, size, _largest(errors, comm), loudest)


def _joined(old: _Estimate, new: _Estimate, is_better: Array, comm: MPI.Comm) -> _Estimate:
    values, errors = (np.where(is_better, a, b) for a, b in zip(new[:2], old[:2], strict=True))
    return _Estimate(values, errors, new.size, _largest(errors, comm), new.noise)


def _largest(values: Array | float, comm: MPI.Comm) -> float:
    mine = float(np.max(values, initial=0.0))
    return mine if comm.size == 1 else comm.allreduce(mine, MPI.MAX)
