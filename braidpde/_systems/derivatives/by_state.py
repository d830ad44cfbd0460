"""The Jacobian to ten digits or more. A user's own is not used, as it may be an approximation."""

from collections.abc import Callable

import numpy as np

from ..._base.types import Batch, Entries, Times
from ..._space.norm import EPS
from ..border import Border
from ..system import Linearisation, System
from .quotients import derivative_of

# Shares of an unknown's size:
_STEP = 2.0**-12  # for fourth order. Round-off is then 1e-12, and truncation far less
_CENTRAL_STEP = 2.0**-17  # for second order, where the two balance
_ONE_SIDED_STEP = 2.0**-26
_LEAST_SIZE = 1e-2  # of the largest, both in tolerances: a smaller unknown moves as if it had this
_ROUNDING = 1e3 * EPS  # by which vector and scalar loops may differ


class ExceedsPattern(Exception):
    """An equation reads an unknown that its pattern lacks. All space ranks raise it alike."""


class ByState:
    """`sizes` gives what each unknown of some states would be, were it as many tolerances as the
    whole solution.
    """

    def __init__(self, system: System, sizes: Callable[[Batch], Batch]) -> None:
        self._system = system
        self._sizes = sizes
        self._is_traced = system.trace is not None and system.has_fixed_mass
        is_proved = self._is_traced and (system.has_grid or not system.may_exceed_pattern)
        self._is_audited = not (is_proved or system.pattern.is_full)
        self._random = np.random.default_rng(system.comm.rank)
        self._constant = None if self._is_audited else system.constant
        is_linear = self._is_traced and system.trace is not None and system.trace.is_linear
        self.is_constant = system.linear or not system.anywhere(not is_linear)

    def at(self, t: Times, u: Batch, rate: Batch | None) -> Linearisation:
        """Return the derivatives for each member, or always the same ones if they are constant."""
        if self._constant is not None:
            return self._constant
        system = self._system
        sizes = np.maximum(abs(u), _LEAST_SIZE * self._sizes(u))
        if self._is_audited:
            self._audit(t, u, rate, sizes)
        if self.is_constant:
            t, u, sizes = t[:1], u[:, :1].copy(), sizes[:, :1].copy()
            rate = None if rate is None else np.zeros_like(u)
        mass = system.mass(t, u, rate) if system.has_mass else None
        border = self._border(t, u, rate, sizes) if system.has_border else None
        found = Linearisation(self._jacobian(t, u, rate, sizes), mass, border)
        self._constant = found if self.is_constant else None
        return found

    def _jacobian(self, t: Times, u: Batch, rate: Batch | None, sizes: Batch) -> Entries:
        system = self._system

        def quotients(step: float) -> Entries:
            return system.jacobian_by(t, u, rate, step * sizes)

        def with_noise(step: float) -> tuple[Entries, float]:
            entries = quotients(step)
            return entries, EPS / abs(step) * np.nan_to_num(abs(entries), posinf=0.0).max()

        if self._is_traced:
            entries = system.exact_jacobian(t, u)
        elif self.is_constant:
            entries = quotients(1 / _LEAST_SIZE)  # large moves have the least round-off
        else:
            entries = derivative_of(with_noise, _STEP, system.comm)
        if system.anywhere(not np.isfinite(entries.sum())):  # as at the foot of a square root
            entries = np.where(np.isfinite(entries), entries, quotients(_ONE_SIDED_STEP))
        return entries

    def _border(self, t: Times, u: Batch, rate: Batch | None, sizes: Batch) -> Border | None:
        step = 1.0 if self.is_constant else _CENTRAL_STEP
        ahead, behind = (self._system.border(t, u, rate, way * step * sizes) for way in (1, -1))
        if ahead is None or behind is None:
            return ahead or behind
        columns, rows = (ahead.columns + behind.columns) / 2, (ahead.rows + behind.rows) / 2
        return Border(columns, rows, ahead.comm)

    def _audit(self, t: Times, u: Batch, rate: Batch | None, sizes: Batch) -> None:
        """Move other unknowns of each member, so few that many equations should notice none."""
        system, pattern = self._system, self._system.pattern
        share = 1 / (1 + np.diff(pattern.starts).mean())
        moved = 1.0 * (self._random.random(u.shape) < share)
        with system.readings_held(t, u, rate) as held:
            before = held.evaluate(t, u, rate).copy()
            change = held.evaluate(t, u + _STEP * sizes * moved, rate) - before
        is_apart = pattern.times(np.ones(1), system.ghosts.gather(moved)) == 0
        if system.anywhere((is_apart & (abs(change) > _ROUNDING * abs(before))).any()):
            raise ExceedsPattern
