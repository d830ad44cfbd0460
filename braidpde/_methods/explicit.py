"""Explicit Runge-Kutta steps for a batch. Inside, members are columns, as the systems want them."""

from functools import cached_property, partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from .._base.types import Array, Batch, Indices, Sizes, States, Times
from .._kernels import collocation, stages
from .._kernels.columns import copy
from .._kernels.compiler import (
    BATCH_OUT,
    BATCHES_OUT,
    INT,
    REAL,
    VECTOR_OUT,
    shared,
    shared_methods,
)
from .._systems.compiled import CompiledSystem, can_be_compiled, compiled_system
from .._systems.discretisation import Discretisation
from .compiled import Compiled
from .protocol import Step, overhead_of
from .spectrum import Eigenvalue, dominant_eigenvalue
from .tableau import Tableau

_LOWER_WEIGHT = 0.01  # of the square of the second estimate, as in Hairer's DOP853
# The |h lambda| that a step may show, for its estimate to be blended. That would hide a fast mode
# that the step has made unstable behind the slow ones, which dominate the lower estimate.
_STIFFEST_BLEND = 2.0
# Tolerances, for h (p' - f(p)). The error of dop853's polynomial is at most a third of that. On a
# step beyond the limit of stability it can be hundreds of times the error at the end.
_LARGEST_DEFECT = 6.0
_NO_CURVATURE = np.zeros((0, 0))


@shared
def _blended(error: Any, lower: Any) -> Any:
    """Join an estimate with one of lower order."""
    return error * (error / (np.sqrt(error**2 + _LOWER_WEIGHT * lower**2) + 1e-300))


class Explicit:
    """A method whose last stage is the first of the next step, which the hint holds.

    If the tableau has an `error_per_bend`, the hint also holds the curvature with which the step's
    polynomial ends.
    """

    def __init__(self, tableau: Tableau, discretisation: Discretisation) -> None:
        self.discretisation = discretisation
        self._tableau = tableau
        self._system = system = discretisation.system
        self.norm = discretisation.norm
        self.order = tableau.order
        self.estimate_order = tableau.estimate_order
        self.degree = 3 + len(tableau.dense_weights)
        self.calls = tableau.stages - 1.0
        self.stability = tableau.stability
        self.width = system.width
        self.overhead = overhead_of(system)
        self.has_compiled_form = can_be_compiled(system)
        self._a = tableau.a_with_dense
        self._rows = list(tableau.a_with_dense)
        self._last_two_apart = np.diff(tableau.a[-2:], axis=0)[0]
        self._c = tableau.a_with_dense.sum(axis=1)
        self._c[tableau.stages - 1] = 1.0

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        system = self._system
        last = self._tableau.stages - 1
        start = np.ascontiguousarray(u.T)
        h = t1 - t0
        times = stages.stage_times(t0, t1, self._c)
        k = np.empty((len(self._rows), *start.shape))
        k[0] = system.slope(times[0], start) if hint is None else hint.T[: len(start)]
        end = self._fill(range(1, last + 1), times, start, h, k)
        weights = self.norm.weights(start, end)
        error = self._estimate(h, k, weights)
        new_hint = k[last]
        if share := self._tableau.error_per_bend:
            curvature = _NO_CURVATURE if hint is None else hint.T[len(start) :]
            bend, new_hint = np.empty_like(start), np.vstack([new_hint, new_hint])
            stages.bend(h, self._tableau.curvatures, k, curvature, bend, new_hint[len(start) :])
            error = np.maximum(error, share * self.norm.columns(bend, weights))
        dense = partial(self._interpolate, t0, times, start, h, k, [])
        of_all = partial(self._interpolate_all, t0, times, start, h, k)
        return Step(end.T, np.fmin(error, np.inf), new_hint.T, dense, of_all)  # and never NaN

    @cached_property
    def compiled_form(self) -> Compiled:
        tableau = self._tableau
        lower = tableau.lower_weights
        method = CompiledExplicit(
            self._a,
            self._c,
            tableau.stages,
            tableau.error_weights,
            np.zeros(0) if lower is None else lower,
            tableau.curvatures,
            tableau.error_per_bend,
            tableau.dense_polynomials,
            tableau.defect_weights,
            self._last_two_apart,
            np.empty((len(self._a), 1)),
            np.empty((len(self._a), self._system.size, 1)),
        )
        hint = self._system.size * (2 if tableau.error_per_bend else 1)
        return Compiled(
            compiled_system(self.discretisation), method, hint, self.degree, self._basis
        )

    def _basis(self, x: Array) -> Array:
        """Return the nested products of `stages.dense_values`, in a row for each share x."""
        return np.cumprod(np.where(np.arange(self.degree) % 2, 1 - x[:, None], x[:, None]), axis=1)

    def stiffness(self, t: Times, u: States) -> Eigenvalue:
        found = dominant_eigenvalue(self._system.slope, self._system, self.norm, t, u)
        return found.as_felt_by(self._tableau)

    def destroy(self) -> None:
        """There are no PETSc objects."""

    def _fill(self, which: range, times: Array, u: Batch, h: Array, k: Array) -> Batch:
        """Compute some of the slopes k, and return the last of those stages."""
        system, rows = self._system, self._rows
        if len(h) == 1 and (slope := system.plain_slope) is not None:
            # On a small system every microsecond counts. Each call gets a row that it may keep.
            y = np.empty(k.shape[:2])
            slopes = k[..., 0]
            at = times[:, 0]
            system.work.calls += len(which)
            try:
                for i in which:
                    stages.place_stage(i, u, h, self._a, k, y)
                    slopes[i] = slope(at[i], y[i])
                return stages.stage_value(u, h, rows[i], k)
            except Exception:  # the general way tells whether the state is to blame
                pass
        for i in which:
            y = stages.stage_value(u, h, rows[i], k)
            system.constrain(times[i], y)
            k[i] = system.slope(times[i], y)
        return y

    def _estimate(self, h: Array, k: Array, weights: Batch | None) -> Sizes:
        tableau, norm = self._tableau, self.norm
        error = norm.columns(stages.weighted_sum(h, tableau.error_weights, k), weights)
        if tableau.lower_weights is None:
            return error
        lower = norm.columns(stages.weighted_sum(h, tableau.lower_weights, k), weights)
        blended = _blended(error, lower)
        if (in_doubt := (blended <= 1) & (error > 1)).any():
            in_doubt &= self._stiffness_shown(h, k, weights) > _STIFFEST_BLEND
        return np.where(in_doubt, error, blended)

    def _stiffness_shown(self, h: Array, k: Array, weights: Batch | None) -> Sizes:
        """Estimate |h lambda| from the last two stages, which share their time."""
        last = self._tableau.stages - 1
        apart = stages.weighted_sum(h, self._last_two_apart, k)
        change = self.norm.columns(h * (k[last] - k[last - 1]), weights)
        return change / (self.norm.columns(apart, weights) + 1e-300)

    def _interpolate(
        self, t0: Times, times: Array, u: Batch, h: Array, k: Array, extended: list[int],
        member: int, at: Times,
    ) -> States:  # fmt: skip
        """`extended` lists the members whose stages for dense output are in k already.

        The states are NaN where the polynomial is not to be trusted, and side steps must serve.
        """
        tableau = self._tableau
        one = [member]
        own = (u, h, k) if len(h) == 1 else (u[:, one], h[one], np.ascontiguousarray(k[..., one]))
        if len(k) > tableau.stages and member not in extended:
            self._fill(range(tableau.stages, len(k)), times[:, one], *own)
            defect = stages.weighted_sum(own[1], tableau.defect_weights, own[2])
            size = self.norm.columns(defect, self.norm.weights(own[0], own[0])).item()
            if not size <= _LARGEST_DEFECT:
                return np.full((len(at), len(u)), np.nan)
            k[..., one] = own[2]
            extended.append(member)
        shares = (at - t0[member]) / h[member]
        states = stages.dense_values(*own, shares, tableau.dense_polynomials)
        if self._system.constrained:
            self._system.constrain(at, columns := np.ascontiguousarray(states.T))
            return columns.T
        return states

    def _interpolate_all(
        self, t0: Times, times: Array, u: Batch, h: Array, k: Array, members: Indices, at: Times
    ) -> States:
        """As `_interpolate`, but prescribed values are left to the caller."""
        tableau, norm = self._tableau, self.norm
        trusted = np.ones(len(h), bool)
        if len(k) > tableau.stages:
            self._fill(range(tableau.stages, len(k)), times, u, h, k)
            defect = stages.weighted_sum(h, tableau.defect_weights, k)
            trusted = norm.columns(defect, norm.weights(u, u)) <= _LARGEST_DEFECT
        terms = np.empty((len(h), len(u), self.degree))
        for power, weights in enumerate(tableau.dense_polynomials):
            terms[..., power] = stages.weighted_sum(h, weights, k).T
        basis = self._basis((at - t0[members]) / h[members])
        states = collocation.interpolate_steps(np.ascontiguousarray(u.T), terms, members, basis)
        states[~trusted[members]] = np.nan
        return states


@shared_methods
class CompiledExplicit(NamedTuple):
    """The same step, as `compiled.py` asks. It has the tableau, and room for the stages."""

    a: Annotated[Array, BATCH_OUT]
    c: Annotated[Array, VECTOR_OUT]
    length: Annotated[int, INT]  # the stages of a step
    error_weights: Annotated[Array, VECTOR_OUT]
    lower_weights: Annotated[Array, VECTOR_OUT]
    curvatures: Annotated[Array, BATCH_OUT]
    error_per_bend: Annotated[float, REAL]
    polynomials: Annotated[Array, BATCH_OUT]
    defect_weights: Annotated[Array, VECTOR_OUT]
    last_two_apart: Annotated[Array, VECTOR_OUT]  # the difference of the last two rows of a step
    times: Annotated[Array, BATCH_OUT]
    k: Annotated[Array, BATCHES_OUT]

    def attempt(
        self, system: CompiledSystem, t0: float, t1: float, u: Batch, hint: Batch, end: Batch,
        next_hint: Batch,
    ) -> float:  # fmt: skip
        n, k, v = len(u), self.k, system.spare[0]
        if len(hint):
            copy(hint[:n], k[0])
        self._stages(system, t0, t1, u, min(len(hint), 1), self.length, end)
        copy(k[self.length - 1], next_hint)
        system.weigh(u, end)
        stages.add_slopes(u[:0], t1 - t0, self.error_weights, k, v)
        error = system.size(v)
        if len(self.lower_weights):
            stages.add_slopes(u[:0], t1 - t0, self.lower_weights, k, v)
            blended = _blended(error, system.size(v))
            if is_stiff := blended <= 1 < error:  # as `Explicit._stiffness_shown`
                for i in range(n):
                    v[i, 0] = (t1 - t0) * (k[self.length - 1, i, 0] - k[self.length - 2, i, 0])
                change = system.size(v)
                stages.add_slopes(u[:0], t1 - t0, self.last_two_apart, k, v)
                is_stiff = change > _STIFFEST_BLEND * system.size(v)
            error = error if is_stiff else blended
        if self.error_per_bend:
            stages.bend(system.h[:1], self.curvatures, k, hint[n:], v, next_hint[n:])
            error = np.maximum(error, self.error_per_bend * system.size(v))
        return error if error < np.inf else np.inf

    def polynomial(
        self, system: CompiledSystem, t0: float, t1: float, u: Batch, hint: Batch, out: Array
    ) -> bool:
        k, h, v = self.k, t1 - t0, system.spare[0]
        if len(k) > self.length:  # as `Explicit._interpolate`
            self._stages(system, t0, t1, u, self.length, len(k), v)
            system.weigh(u, u)
            stages.add_slopes(u[:0], h, self.defect_weights, k, v)
            if not system.size(v) <= _LARGEST_DEFECT:
                return False
        for p in range(len(self.polynomials)):
            stages.add_slopes(u[:0], h, self.polynomials[p], k, v)
            for i in range(len(u)):
                out[i, p] = v[i, 0]
        return True

    def _stages(
        self,
        system: CompiledSystem,
        t0: float,
        t1: float,
        u: Batch,
        first: int,
        stop: int,
        y: Batch,
    ) -> None:
        """Compute some of the slopes, and leave the last of those stages in y."""
        times = self.times
        stages.place_times(t0, t1, self.c, times[:, 0])
        for i in range(first, stop):
            stages.add_slopes(u, t1 - t0, self.a[i, :i], self.k, y)
            if i:
                system.constrain(times[i], y)
            system.slope(times[i], y, self.k[i])
