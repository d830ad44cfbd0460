"""Explicit Runge-Kutta steps for a batch. Inside, members are columns, as the systems want them."""

from functools import partial

import numpy as np

from .._base.types import Array, Batch, Sizes, States, Times
from .._kernels import stages
from .._systems.discretisation import Discretisation
from .protocol import Step, overhead_of
from .spectrum import Eigenvalue, dominant_eigenvalue
from .tableau import Tableau

_LOWER_WEIGHT = 0.01  # of the square of the second estimate, as in Hairer's DOP853
# The |h lambda| up to which dop853's polynomial stays within 2 tolerances. At 4 it is 9 off, and
# a lower bound would only add side steps on smooth problems.
_STIFFEST_POLYNOMIAL = 3.0
_NO_CURVATURE = np.zeros((0, 0))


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
        self._a = tableau.a_with_dense
        self._rows = list(tableau.a_with_dense)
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
            bend, new_hint = stages.bend(h, self._tableau.curvatures, k, curvature)
            error = np.maximum(error, share * self.norm.columns(bend, weights))
        dense = partial(self._interpolate, t0, times, start, h, k, [])
        return Step(end.T, np.fmin(error, np.inf), new_hint.T, dense)  # and never NaN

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
        return error * (error / (np.sqrt(error**2 + _LOWER_WEIGHT * lower**2) + 1e-300))

    def _stiffness_shown(self, u: Batch, h: Array, k: Array) -> float:
        """Estimate |h lambda| from the last two stages of one member, which share their time."""
        last = self._tableau.stages - 1
        weights = self.norm.weights(u, u)
        apart = stages.weighted_sum(h, self._rows[last] - self._rows[last - 1], k)
        change = self.norm.columns(h * (k[last] - k[last - 1]), weights).item()
        return change / (self.norm.columns(apart, weights).item() + 1e-300)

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
            if self._stiffness_shown(*own) > _STIFFEST_POLYNOMIAL:
                return np.full((len(at), len(u)), np.nan)
            self._fill(range(tableau.stages, len(k)), times[:, one], *own)
            k[..., one] = own[2]
            extended.append(member)
        shares = (at - t0[member]) / h[member]
        states = stages.dense_values(*own, shares, tableau.dense_polynomials)
        if self._system.constrained:
            self._system.constrain(at, columns := np.ascontiguousarray(states.T))
            return columns.T
        return states
