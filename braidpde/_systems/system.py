"""A problem laid out on a space group, in the terms that the steppers work with.

States are flat, and a batch holds them in columns: shape (local unknowns, members).
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.errors import InputError
from .._base.text import ONE_PROBLEM
from .._base.types import Array, Batch, Entries, Times
from .._kernels.columns import subtract_scaled
from .._kernels.matrices import identity_minus
from .._space.coarsening import Interpolation
from .._space.colouring import Colouring, increments
from .._space.ghosts import Ghosts
from .._space.pattern import Pattern
from . import diagnosis
from .assumptions import differ, generic, peaks
from .floating import Floating
from .resolution import AlgebraicPart, resolved_differences
from .state import State

_BATCH_VALUES = 42_000  # enough to share out a call's overhead, and few enough for the cache
_WIDEST = 2048
_LINEAR = 1e-11  # of the terms of J v: a larger misfit is no round-off
_SPOT_CHECKS = 0.382, 1.0  # shares of the span that no period is likely to fit
# A function that is said to be linear must bear any state. Large ones pass every threshold, and
# their differences are exact whatever the source. These are sizes over that of the initial value.
_LARGE_MOVE, _AMPLITUDES = 2.0**30, (1e6, 1.0)
# At a loose tolerance Newton's corrections are large, and with them what the rounding in J does to
# a conserved sum. Longer differences have less of it.
_SHARE_OF_TOLERANCE, _SHARE_OF_VALUE = 0.1, 1e-5
_SHARED_BETWEEN_CHECKS = 400  # requests: a check costs as much time as five of them
_NEAR_STEPS = 1e4  # the last step that was tried may be that much shorter than one that was barred

Evaluate = Callable[[Times, Batch, Batch | None], Batch]


class Linearisation(NamedTuple):
    """The derivatives of F on a system's pattern. One column may stand for all members."""

    jacobian: Entries  # J = -dF/du
    mass: Entries | None = None  # M = dF/du'; None is the identity

    def of(self, members: int | slice | list[int]) -> Linearisation:
        """Return the columns of some members."""
        chosen = [members] if isinstance(members, int) else members

        def columns(entries: Entries) -> Entries:
            return entries if entries.shape[1] == 1 else np.ascontiguousarray(entries[:, chosen])

        return Linearisation(
            columns(self.jacobian), None if self.mass is None else columns(self.mass)
        )

    def shifted(self, pattern: Pattern, shifts: Array) -> Entries:
        """Return M - shift J, with a real or complex shift for each member."""
        if self.mass is not None:
            return self.mass - shifts * self.jacobian
        if np.ndim(shifts) and np.isrealobj(shifts):
            return identity_minus(self.jacobian, shifts, pattern.diagonal)
        entries = -shifts * self.jacobian
        entries[pattern.diagonal] += 1
        return entries


class System(State):
    """The equations F(t, u, u') = M u' - f(t, u) = 0, where f may have an explicit term.

    A subclass supplies `_evaluate`, `pattern` and `colours`; `_users_jacobian` if there is one;
    `_mass` and `_rate` if M is no identity; and `_explicit` if f has such a term.
    """

    pattern: Pattern
    dimension = 1  # of the mesh behind the pattern, which decides the linear solver
    vectorised = True  # whether a batch costs less than its members one by one
    has_mass = False  # whether M is anything but the identity
    algebraic = False  # whether M is singular
    linear_in_rate = True  # whether M is the same for every u'
    has_explicit = False
    has_users_jacobian = False
    complete = True  # whether `linearise` gives all of the Jacobian, and no mere preconditioner
    constrained = False  # whether `constrain` has anything to do
    has_grid = False  # whether there are `interpolations`
    block_size = 1  # of PETSc's matrices
    has_null_space = False  # whether M - h J is singular, with a null space that PETSc knows
    algebraic_part: AlgebraicPart | None = None  # known once the start has been made consistent
    floating: Floating | None = None  # likewise: the fields that are fixed only up to a constant
    obstacle: tuple[float, str] | None = None  # the end of the last step that was barred, and why
    constant: Linearisation | None = None  # that of a linear system
    claimed: Linearisation | None = None  # `constant` as it was at first, on the user's word
    sharing: Evaluate | None = None  # stands in for `evaluate_here`, where other ranks help
    plain_slope: Callable[[float, Array], Any] | None = None  # the user's own u', if there is one
    _shared = 0  # requests that other ranks have helped with
    _one_by_one = False  # whether a function that takes batches must get one member at a time
    _exceeds_pattern = False  # whether a term has been found outside the pattern

    @property
    def width(self) -> int:
        """The most members that a batch should have."""
        return min(max(_BATCH_VALUES * self.comm.size // self.size, 1), _WIDEST)

    @property
    def linear(self) -> bool:
        return self.constant is not None

    @property
    def may_be_wrong(self) -> bool:
        """Whether `distrust_jacobian` has a measure left to take."""
        return self.complete and (self.has_users_jacobian or not self.pattern.is_full)

    def evaluate(self, t: Times, u: Batch, rate: Batch | None = None) -> Batch:
        """Return f - M rate, which is -F; or f, without a rate. The next call may overwrite it."""
        self.work.requests += len(t)
        self.work.batches += len(t) > 1
        if self.sharing is None:
            return self.evaluate_here(t, u, rate)
        self._shared += 1
        if self._shared % _SHARED_BETWEEN_CHECKS == 0:
            self._check_sharing(self.sharing, t, generic(u, self.groups), rate)
        return self.sharing(t, u, rate)

    def evaluate_here(self, t: Times, u: Batch, rate: Batch | None) -> Batch:
        """As `evaluate`, on this rank. A member on which the user's code raises becomes NaN."""
        return self._guarded(self._evaluate, t, u, rate)

    def slope(self, t: Times, u: Batch) -> Batch:
        """Return u'. Of an algebraic system, only M u' has a meaning."""
        return self._rate(t, u) if self.has_mass else self.evaluate(t, u)

    def residual(self, t: Times, y: Batch, d: Batch, step: Array, out: Batch) -> None:
        """Set out = step F(t, y, d / step), which is M d - step f(t, y), with a step a member."""
        if self.has_mass:
            np.multiply(self.evaluate(t, y, d / step), -step, out=out)
        else:
            subtract_scaled(d, step, self.evaluate(t, y), out)

    def linearise(
        self, t: Times, u: Batch, rate: Batch | None, tolerances: Array, inconsistent: bool = False
    ) -> Linearisation:
        """Differentiate the equations. `rate` is u', and is None unless `has_mass`.

        A state that may be `inconsistent`, or far from its constraints, takes more care.
        """
        if (found := self.constant) is None:
            jacobian = self._jacobian(t, u, rate, tolerances, inconsistent)
            found = Linearisation(jacobian, self._mass(t, u, rate) if self.has_mass else None)
        if self.floating is None:
            return found
        return found._replace(jacobian=self.floating.pinned(found.jacobian))

    def mass(self, t: Times, u: Batch) -> Entries:
        """Return M at rest, for a system that `has_mass`."""
        return self._mass(t, u, np.zeros_like(u))

    def jacobian_by(self, t: Times, u: Batch, rate: Batch | None, delta: Batch) -> Entries:
        """Return J from differences over these increments."""
        return self._differences(t, u, rate, (u + delta) - u)

    def increments(self, u: Batch, tolerances: Array) -> Batch:
        return increments(u, tolerances, self.groups, self.comm)

    def constrain(self, t: Times, u: Batch) -> None:
        """Write prescribed values, which have slope zero, into a batch."""

    def distrust_jacobian(self) -> None:
        """Take the next measure against a Jacobian that has been found far off."""
        self.constant = None
        if self.has_users_jacobian:
            self.has_users_jacobian = False
            self.notes.append(
                "The Jacobian that was given is far from the derivative of the right-hand side, so "
                "differences took its place."
            )
        else:
            self.complete, self._exceeds_pattern = False, True
            self.notes.append(
                "A stiff term lies outside the pattern of the Jacobian, which slows "
                "Newton's method."
            )

    def implicit_part(self) -> System:
        """Return the system without its explicit term. The two share their count of work."""
        self.colouring  # noqa: B018 - made here, so that there is one to destroy
        part = copy.copy(self)
        part.has_explicit, part.sharing = False, None
        part.constant = part.constant or part._linearisation_if_linear()
        return part

    def explicit_slope(self, t: Times, u: Batch) -> Batch:
        """Return what the explicit term adds to u'."""
        return self._guarded(self._explicit, t, u, None)

    @cached_property
    def ghosts(self) -> Ghosts:
        """Those of the pattern's columns."""
        return Ghosts(self.comm, len(self.initial), self.pattern.columns)

    @cached_property
    def colouring(self) -> Colouring:
        return Colouring(self.pattern, self.ghosts, *self._colours())

    @property
    def interpolations(self) -> list[Interpolation]:
        """The grids for multigrid, if there are any."""
        return []

    @property
    def volumes(self) -> Array:
        """The weight of each equation in a restriction to such a grid."""
        raise NotImplementedError

    def configure(self, ksp: Any, matrix: Any) -> None:
        """Pass on to a PETSc solver what the user has said of the structure of the equations."""

    def generic_states(self, count: int) -> Batch:
        """Return states near the initial one, with no two values alike, and within its range."""
        return generic(self.initial[:, None].repeat(count, axis=1), self.groups)

    def probe(self) -> Array:
        u = 0.99 * self.initial[:, None] + 1e-3
        return self.slope(self._times([0.382]), u)[:, 0].copy()

    def explain_failure(self, t: float, u: Array, h: float) -> str | None:
        super().explain_failure(t, u, h)
        if self.obstacle is not None and t <= self.obstacle[0] <= t + _NEAR_STEPS * h:
            return self.obstacle[1]
        where = diagnosis.first_nan(self, t, u, h)
        super().explain_failure(t, u, h)
        return where and f"the equation gives NaN or infinity for {where}"

    def is_sliding(self, t: float, u: Array, h: float, tolerances: Array) -> bool:
        return not self.algebraic and diagnosis.is_sliding(self, t, u, h, tolerances)

    def destroy(self) -> None:
        if "ghosts" in vars(self):
            self.ghosts.destroy()

    def _evaluate(self, t: Times, u: Batch, rate: Batch | None) -> Batch:
        """As `evaluate`, counting its calls. It must leave its arguments as they are."""
        raise NotImplementedError

    def _explicit(self, t: Times, u: Batch, rate: None) -> Batch:
        raise NotImplementedError

    def _colours(self) -> tuple[Array, int]:
        """Return the colours of the rank's unknowns, and how many there are on all ranks."""
        raise NotImplementedError

    def _users_jacobian(self, t: Times, u: Batch, rate: Batch | None) -> Entries:
        raise NotImplementedError

    def _mass(self, t: Times, u: Batch, rate: Batch | None) -> Entries:
        raise NotImplementedError

    def _rate(self, t: Times, u: Batch) -> Batch:
        """Solve F(t, u, u') = 0 for u'."""
        raise NotImplementedError

    def _jacobian(
        self, t: Times, u: Batch, rate: Batch | None, tolerances: Array, inconsistent: bool
    ) -> Entries:
        if not self.has_users_jacobian:
            least = np.minimum(_SHARE_OF_TOLERANCE * tolerances, _SHARE_OF_VALUE * np.abs(u))
            least *= not self.work.kinks  # which longer differences would straddle
            delta = (u + np.maximum(self.increments(u, tolerances), least)) - u
            if self._exceeds_pattern:
                delta = (u + delta * self.colouring.alternation) - u
            if (part := self.algebraic_part) is None:
                return self._differences(t, u, rate, delta)
            differences = partial(self._differences, t, u, rate)
            values = self.evaluate(t, u) if inconsistent else None
            return resolved_differences(self, part, differences, u, delta, values)
        try:
            return self._users_jacobian(t, u, rate)
        except Exception as error:
            if not self._may_forgive(error):
                raise
            self.doubts.note(("_users_jacobian", (t.copy(), u.copy(), copy.copy(rate))), error)
        # As with any Jacobian that is not finite, the residual decides the fate of the step.
        self._users_jacobian(
            self._times([0]), self.initial[:, None], rate if rate is None else rate[:, :1]
        )
        return np.full((len(self.pattern), 1), np.nan)

    def _differences(self, t: Times, u: Batch, rate: Batch | None, delta: Batch) -> Entries:
        self.work.jacobians += len(t)

        def f(times: Times, v: Batch) -> Batch:
            return self.evaluate(
                times, v, None if rate is None else np.tile(rate, len(times) // len(t))
            )

        return self.colouring.differences(f, t, u, delta, self.width)

    def _assume_linear(self) -> None:
        """Take the user's word for it, unless spot checks refute it."""
        self.constant = self.claimed = self._linearisation_if_linear(claimed=True)

    def _linearisation_if_linear(self, claimed: bool = False) -> Linearisation | None:
        """Return the derivatives, if spot checks find them the same at other states and times."""
        size = self.comm.allreduce(np.abs(self.initial).max(initial=0.0), MPI.MAX) or 1.0
        size = 2.0 ** np.ceil(np.log2(size))
        t, zero = self._times([0]), np.zeros((len(self.initial), 1))
        rate = zero if self.has_mass else None
        if self.has_users_jacobian:
            jacobian = self._users_jacobian(t, zero, rate)
        else:
            move = size * (_LARGE_MOVE if claimed else 1.0)
            jacobian = self._differences(t, zero, rate, zero + move)
        found = Linearisation(jacobian, self._mass(t, zero, rate) if self.has_mass else None)
        numbers = self.pattern.first_row + np.arange(len(zero))[:, None]
        for seed, t in enumerate(self._times(_SPOT_CHECKS)[:, None]):
            amplitude = size * (_AMPLITUDES[seed] if claimed else 1.0)
            if not self.is_linear(found, t, amplitude * np.sin((seed + 1.3) * (numbers + 1)), zero):
                return None
        return found

    def is_linear(self, found: Linearisation, t: Times, v: Batch, w: Batch) -> bool:
        """Tell whether f(t, v) - f(t, w) = J (v - w) for each member v, and M is as found.

        There is one time for all members, or one for each.
        """
        at_v, at_w = self.ghosts.gather(v), self.ghosts.gather(w)
        base = self.evaluate_here(t, w.repeat(len(t), axis=1), None).copy()
        times = np.resize(t, v.shape[1])
        change = self.evaluate_here(times, v, None) - base
        misfit = change - self.pattern.times(found.jacobian, at_v - at_w)
        terms = self.pattern.times(abs(found.jacobian), abs(at_v) + abs(at_w)) + abs(base)
        fits = (abs(misfit) <= _LINEAR * terms).all()
        if found.mass is not None:
            fits &= np.allclose(self._mass(times, v, np.zeros_like(v)), found.mass, _LINEAR, 0)
        return not self.anywhere(not fits)

    def _check_sharing(self, sharing: Evaluate, t: Times, u: Batch, rate: Batch | None) -> None:
        """Refuse helpers with other equations, on whose mixture the steps would only crawl."""
        shared = sharing(t, u, rate).copy()
        if self.anywhere(differ(shared, self.evaluate_here(t, u, rate), peaks(u, self.groups))):
            raise InputError(f"the ranks have other equations at t = {t[0]:.6g}. {ONE_PROBLEM}")

    def _stop_batching(self, name: str) -> None:
        """Give one state at a time to a function that is seen to reduce over its batch."""
        self.vectorised = False
        self._one_by_one = True
        self.notes.append(
            f"The solve took one state at a time, which is slower, because {name} reduces over "
            "the last axis or picks from it. That axis is the batch: work element by element."
        )

    def _by_members(self, function: Any, t: Times, *batches: Batch | None) -> Batch:
        """Call a function on a batch, or on each member of it if the function would mix them."""
        if not self._one_by_one or len(t) == 1:
            return function(t, *batches)
        members = ([x if x is None else x[:, [b]] for x in batches] for b in range(len(t)))
        return np.hstack([function(t[[b]], *each).copy() for b, each in enumerate(members)])

    def _guarded(self, function: Any, t: Times, u: Batch, rate: Batch | None) -> Batch:
        try:
            return self._by_members(function, t, u, rate)
        except Exception as error:
            if not self._may_forgive(error):
                raise
            first = error
        values, blamed = np.full(u.shape, np.nan), False
        for b in range(len(t)):
            member = t[[b]], u[:, [b]], None if rate is None else rate[:, [b]]
            try:
                values[:, [b]] = function(*member)
            except Exception as error:
                self._forgive(error, t[b], function.__name__, *member)
                blamed = True
        if not blamed:  # no state is at fault, so the function is
            raise first
        self._call_unguarded(self.span[0], self.initial)
        return values

    def _call_unguarded(self, t: float, u: Array) -> None:
        self._evaluate(np.array([t]), u[:, None], None)

    def _times(self, shares: Any) -> Times:
        return self.span[0] + (self.span[1] - self.span[0]) * np.array(shares, float)
