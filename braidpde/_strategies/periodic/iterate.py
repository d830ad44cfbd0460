"""Where a search stands: an orbit, and what is known of the period map around it."""

from collections.abc import Callable

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array, Mask
from ..._policy import periodic as policy
from ..._solvers.shifted import Context
from ..._systems.system import System
from ..tools import Tools
from . import verdicts
from .averaged import Averaged
from .forcing import forcing_of
from .invariants import MOST_FOR_ANY, Invariants
from .period import Orbit, PeriodMap, Unfinished
from .samples import Samples, largest
from .secants import Metric, Secants
from .weights import likely_weights

# Unknowns up to which each is probed, by whether Jacobians tell which directions matter.
_MOST_PROBED = {True: 4, False: 12}
_LEAST_MAGNITUDE = 1e-2  # of the largest, in tolerances: a probe must stand out from its errors
_TRIED_AT_ONCE = 100  # unknowns: with more, every invariant is sought only if one seems missing
_STALE = 0.03  # of the state: a move after which the Jacobians are made anew
_NO_TOLERANCE = 1e-290  # what a relative one gives an unknown that stays at 0
_LEAST_DRIFT = 1e-3  # of the state: a slower one is sped up, to see where it leads in the end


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
        self.meters: Mask | None = None  # the unknowns that only add up what the others do
        self._guesses: Array | None = None  # of the weights of conserved sums
        self._start_at_the_guess()
        self.is_affine = not self.has_resets and self.samples().is_affine()
        forcing = forcing_of(state, self.samples(), self.is_affine)
        self._is_forced = forcing.varies or self.has_resets
        if periods.stop_at(forcing.landmarks):
            self._has_no_invariants = False
            self._start_at_the_guess()
            self.is_affine = self.is_affine and self.samples().is_affine()

    def _start_at_the_guess(self) -> None:
        guess = self.periods.best
        size = max(self.tools.size_of(guess), 1.0)
        try:
            self.first = self.periods(guess, policy.scale_for(size, 1.0, size), is_trial=False)
        except Unfinished as failure:
            raise Stopped(verdicts.FIRST_PERIOD.format(failure), failure.status) from None
        self.stand_at(self.first)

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
        if self.has_resets and self._skips_a_reset(self.orbit.start + change):
            return None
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

    def is_autonomous(self) -> bool:
        if self._is_forced or not self.samples().is_autonomous():
            return False
        first = Samples(self.tools.state, self.first, self.metric.magnitudes)
        return self.orbit is self.first or first.is_autonomous()

    @property
    def has_drifted(self) -> bool:
        """Whether a quantity that is conserved near the guess has a source, and a sink far off."""
        return self._far is not None

    def changes_a_sign(self, change: Array) -> bool:
        """Tell whether a move takes across 0 an unknown, or a field, that the orbit keeps from it.

        The equations of an amount often mean nothing beyond, however smooth they look.
        """
        state, orbit = self.tools.state, self.orbit
        u = np.vstack([orbit.start, orbit.known.u, orbit.end])
        moved = orbit.start + change
        ranges = np.array([-u.min(axis=0), u.max(axis=0), -moved, moved]) / self.metric.magnitudes
        if state.groups:
            ranges = largest(state, ranges.reshape(4, -1, state.groups).max(axis=1))
        below, above, down, up = ranges
        return state.anywhere(policy.changes_a_sign(below, above, down, up, bool(state.groups)))

    def finds_meters(self) -> bool:
        """Set aside the unknowns that no equation reads, as the others must settle without them."""
        state = self.tools.state
        candidates = state.groups or state.size * self._may_try_any
        if self.meters is not None or self.has_resets or not candidates:
            return False
        if not (isinstance(state, System) and state.has_fixed_mass):
            return False
        samples = Samples(state, self.first, self.metric.magnitudes)
        self.meters = samples.unread(candidates) & (self.first.end != self.first.start)
        if not state.anywhere(self.meters.any()):
            return False
        self._has_no_invariants = False
        self.stand_at(self.first)
        return True

    def notes_on_meters(self) -> list[str]:
        """Stop unless they return to their start, now that the other unknowns do."""
        if self.meters is None or not self.tools.state.anywhere(self.meters.any()):
            return []
        gain = (self.orbit.end - self.orbit.start) * self.meters
        if self.measure(gain) > policy.UNCLOSED:
            which = verdicts.OF_THE_GUESS * bool(self.invariants.count)
            raise Stopped(verdicts.METER.format(which, *self._largest_of(gain)), "failed")
        where = self.tools.state.locate(self.meters)
        return [verdicts.IDLE_METER.format(where, self._largest_of(gain)[1])]

    def finds_more_invariants(self) -> bool:
        """Try every combination of the equations, or else likely ones, unless that is not new."""
        state, before = self.tools.state, self.invariants.count
        if self._may_try_any and not self._tries_any:
            self._tries_any = True
        elif not self._may_try_any and self._guesses is None and self.averaged is not None:
            assert isinstance(state, System)
            self.stand_at(self.first)
            magnitudes, still = self.metric.magnitudes, self.invariants.still
            self._guesses = likely_weights(state, self.samples(), magnitudes, still)
        else:
            return False
        self.stand_at(self.first)
        return self.invariants.count > before

    def require_no_net_source(self) -> None:
        """Stop if a conserved quantity drifts, and goes on doing so however far that leads."""
        while (drift := self.measure(self._drift())) > 1:
            if policy.is_noise(drift, self.orbit.scale) and not self.is_tightest:
                self.tighten(self.orbit.scale * policy.TIGHTER**2)
            elif not self._finds_a_sink():
                raise self._net_source()

    def drifts_slowly(self) -> bool:
        """Tell whether a source within the tolerance leads to a sink, and stop if it leads to none.

        However slow it is, the guess's value of the quantity is then not that of a periodic state.
        """
        if not self.invariants.count:
            return False
        floor = self._round_off()
        while (drift := self.measure(self._drift())) > floor:
            before, orbit = self._drift(), self.orbit
            if self.is_tightest and policy.is_noise(drift, orbit.scale):
                break
            if not self.is_tightest:
                if (
                    tighter := self.trial(0 * before, policy.scale_to_see(drift, orbit.scale))
                ) is None:
                    break
                self.move_to(tighter)
            if policy.is_source(drift, self.measure(self._drift() - before), self.orbit.scale):
                if self._finds_a_sink():
                    return True
                if self.tools.settings.steps is None:  # given ones add up a source inexactly
                    raise self._net_source()
                break
        return False

    def destroy(self) -> None:
        if self.averaged is not None:
            self.averaged.destroy()

    def _drift(self) -> Array:
        """Return the change over a period that no correction can take back."""
        drift = self.orbit.end - self.orbit.start - self.residual()
        return drift if self.meters is None else drift * ~self.meters

    def _round_off(self) -> float:
        """Return the drift that the round-off of the equations may explain."""
        return self.measure(self.samples().round_off() * ~self.invariants.still)

    def _finds_a_sink(self) -> bool:
        """Keep only what is conserved where the drift leads, and tell whether that ends it."""
        drift = self._drift()
        self._far = drift * max(_LEAST_DRIFT / self.share_of_state(drift), 1.0)
        self.secants.forget()
        self._linearise()
        is_found = self.measure(self._drift()) < min(self.measure(drift) / 2, 1.0)
        self.is_affine &= not is_found
        return is_found

    def _net_source(self) -> Stopped:
        drift = self._drift()
        if self.measure(drift) <= self._round_off():
            return Stopped(verdicts.TOO_STIFF.format(*self._largest_of(drift)), "failed")
        steps = verdicts.BY_THE_STEPS * (self.tools.settings.steps is not None)
        return Stopped(verdicts.NET_SOURCE.format(*self._largest_of(drift), steps), "failed")

    def _largest_of(self, change: Array) -> tuple[str | None, float]:
        """Return the name of the unknown that changes most, and by how much."""
        most = largest(self.tools.state, np.array([abs(change).max(initial=0.0)]))[0]
        return self.tools.state.locate(abs(change) == most), most

    def _skips_a_reset(self, start: Array) -> bool:
        """Tell whether no trajectory gets from the orbit to a start without a reset on the way."""
        state, orbit = self.tools.state, self.orbit
        events = {i: event for i, event in enumerate(state.events or ()) if event.reset}
        u = np.column_stack([orbit.start, orbit.end, start])
        try:
            signs = np.sign(state.event_values(np.full(3, state.span[0]), u, list(events)))
        except (ArithmeticError, ValueError):
            if state.comm.size > 1:  # the other ranks would not know of it
                raise
            return True
        directions = np.array([event.direction for event in events.values()])
        return policy.skips_a_reset(signs[:, 0], signs[:, 1], signs[:, 2], directions)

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
            self.invariants = Invariants(
                state, orbit, magnitudes, self._tries_any, self._far, self.meters, self._guesses
            )
            # One counterexample is enough, and a search among all combinations is not cheap.
            self._has_no_invariants = self._tries_any and not self.invariants.count
        precondition: Callable[[Array], Array] = self.invariants.free
        if self.averaged is not None:
            self.averaged.linearise(orbit)
            precondition = self.averaged.inverse(self.invariants)
        self.secants.renew(precondition, self.metric)
