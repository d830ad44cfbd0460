"""Where a search stands: an orbit, and what is known of the period map around it."""

from collections.abc import Callable

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array
from ..._policy import periodic as policy
from ..._solvers.shifted import Context
from ..._systems.system import System
from ..tools import Tools
from . import verdicts
from .averaged import Averaged
from .invariants import MOST_FOR_ANY, Invariants
from .period import Orbit, PeriodMap, Unfinished
from .samples import Samples, largest
from .secants import Metric, Secants

# Unknowns up to which each is probed, by whether Jacobians tell which directions matter.
_MOST_PROBED = {True: 4, False: 12}
_LEAST_MAGNITUDE = 1e-2  # of the largest, in tolerances: a probe must stand out from its errors
_TRIED_AT_ONCE = 100  # unknowns: with more, every invariant is sought only if one seems missing
_STALE = 0.03  # of the state: a move after which the Jacobians are made anew
_NO_TOLERANCE = 1e-290  # what a relative one gives an unknown that stays at 0


class Iterate:
    """It starts at the guess. All methods are collective over one space group.

    `size` is that of the `orbit`, in tolerances. `secants` is the model of the period's derivative.
    """

    def __init__(self, tools: Tools, periods: PeriodMap, context: Context | None) -> None:
        """Without the `context` for Jacobians, there are periods alone to go by."""
        self.tools = tools
        self.periods = periods
        state = tools.state
        self.has_resets = any(event.reset for event in state.events or ())
        sees_all = context is not None and not self.has_resets
        self.probes_all = state.comm.size == 1 and state.size <= _MOST_PROBED[sees_all]
        is_guided = sees_all or not self.probes_all
        self.averaged = Averaged(context) if context is not None and is_guided else None
        self._may_try_any = state.comm.size == 1 and not state.scalars
        self._may_try_any &= state.size <= MOST_FOR_ANY
        on_grid = isinstance(state, System) and state.has_grid
        self._tries_any = self._may_try_any and state.size <= _TRIED_AT_ONCE and not on_grid
        self._has_no_invariants = False
        self._linearised_at: Array = periods.best
        self._far: Array | None = None  # a drift that has led to where an invariant fails
        size = max(tools.size_of(periods.best), 1.0)
        try:
            self.first = periods(periods.best, policy.scale_for(size, 1.0, size), is_trial=False)
        except Unfinished as failure:
            raise Stopped(verdicts.FIRST_PERIOD.format(failure), failure.status) from None
        self.stand_at(self.first)
        self.is_affine = not self.has_resets and self.samples().is_affine()

    def stand_at(self, orbit: Orbit) -> None:
        """Start afresh from an orbit."""
        self.move_to(orbit)
        self.metric = self._metric()
        self.secants = Secants(lambda r: r, self.metric)
        self._linearise()

    def move_to(self, orbit: Orbit) -> None:
        """Keep the model as it is."""
        self.orbit = orbit
        self.periods.best = orbit.start
        self._peaks = np.maximum(abs(orbit.known.u).max(axis=0), abs(orbit.end))
        self.size = max(self.measure(self._peaks), 1.0)

    def advance_to(self, orbit: Orbit) -> None:
        """Move, and fit the model to the new place."""
        self.move_to(orbit)
        if self.share_of_state(orbit.start - self._linearised_at) > _STALE:
            self.metric = self._metric()
            self.is_affine = self.is_affine and self.samples().is_affine()
            if self.is_affine:
                self.secants.renew(self.secants.precondition, self.metric)
                self._linearised_at = orbit.start
            else:
                self._linearise()
        if not self.is_affine:
            self.secants.age(lambda pair: self.share_of_state(pair.at - orbit.start))

    def trial(self, change: Array, scale: float) -> Orbit | None:
        """Return the period from a changed start, unless it fails."""
        try:
            return self.periods(
                self.orbit.start + change, max(scale, policy.least_scale(self.size))
            )
        except Unfinished:
            return None

    @property
    def is_tightest(self) -> bool:
        return policy.is_tightest(self.orbit.scale, self.size)

    def tighten(self, scale: float) -> None:
        """Integrate the period again, unless round-off leaves no tighter scale."""
        if self.is_tightest:
            return
        scale = max(scale, policy.least_scale(self.size))
        try:
            self.move_to(self.periods(self.orbit.start, scale, is_trial=False))
        except Unfinished as failure:
            raise Stopped(verdicts.TIGHTER.format(failure), failure.status) from None

    def residual(self, orbit: Orbit | None = None) -> Array:
        orbit = orbit or self.orbit
        return self.invariants.free(orbit.end - orbit.start)

    def measure(self, v: Array) -> float:
        """Return the size of a change. A relative tolerance is of the peaks over the period."""
        return float(self.tools.norm(v[None], self._peaks[None])[0])

    def share_of_state(self, change: Array) -> float:
        return self.metric.length(change) / self.metric.length(self.metric.magnitudes)

    def samples(self) -> Samples:
        return Samples(self.tools.state, self.orbit, self.metric.magnitudes)

    def finds_more_invariants(self) -> bool:
        """Try every combination of the equations, if that is new and can be afforded."""
        if self._tries_any or not self._may_try_any:
            return False
        self._tries_any = True
        self.stand_at(self.first)
        return bool(self.invariants.count)

    def require_no_net_source(self) -> None:
        """Stop if a conserved quantity drifts, and goes on doing so however far that leads."""
        while (drift := self.measure(self._drift())) > 1:
            if policy.is_noise(drift, self.orbit.scale) and not self.is_tightest:
                self.tighten(self.orbit.scale * policy.TIGHTER**2)
                continue
            self._far = self._drift()
            self.secants.forget()
            self._linearise()
            if (drift := self.measure(self._drift())) > 1:
                steps = verdicts.BY_THE_STEPS * (self.tools.settings.steps is not None)
                message = verdicts.NET_SOURCE.format(drift * self.tools.norm.unit, steps)
                raise Stopped(message, "failed")
            self.is_affine = False

    def destroy(self) -> None:
        if self.averaged is not None:
            self.averaged.destroy()

    def _drift(self) -> Array:
        """Return the change over a period that no correction can take back."""
        return self.orbit.end - self.orbit.start - self.residual()

    def _metric(self) -> Metric:
        state, norm, peaks = self.tools.state, self.tools.norm, self._peaks
        tolerances = norm.tolerances(peaks[:, None].copy())[:, 0] + np.zeros_like(peaks)
        widest = norm.extremes(peaks)[1]
        tolerances[~(tolerances > _NO_TOLERANCE)] = widest if widest > _NO_TOLERANCE else norm.unit
        most = largest(state, np.array([(peaks / tolerances).max(initial=1.0)]))[0]
        magnitudes = np.maximum(peaks, max(_LEAST_MAGNITUDE * most, 1.0) * tolerances)
        if state.groups:  # one for each field
            by_field = largest(state, magnitudes.reshape(-1, state.groups).max(axis=0))
            magnitudes = np.resize(by_field, len(peaks))
        return Metric(magnitudes, norm)

    def _linearise(self) -> None:
        """Make the invariants and the model's preconditioner anew."""
        orbit, state = self.orbit, self.tools.state
        self._linearised_at = orbit.start
        if not self._has_no_invariants:
            magnitudes = self.metric.magnitudes
            self.invariants = Invariants(state, orbit, magnitudes, self._tries_any, self._far)
            # One counterexample is enough, and a search among all combinations is not cheap.
            self._has_no_invariants = self._tries_any and not self.invariants.count
        precondition: Callable[[Array], Array] = self.invariants.free
        if self.averaged is not None:
            self.averaged.linearise(orbit)
            precondition = self.averaged.inverse(self.invariants)
        self.secants.renew(precondition, self.metric)
