"""A problem laid out on a space group, in the terms that the steppers work with.

States are flat, and a batch holds them in columns: shape (local unknowns, members).
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.errors import InputError
from .._base.text import ONE_PROBLEM
from .._base.types import Array, Batch, Entries, Times
from .._kernels.columns import subtract_scaled
from .._kernels.matrices import identity_minus, products_and_sizes
from .._space.coarsening import Interpolation
from .._space.colouring import Colouring, increments
from .._space.ghosts import Ghosts
from .._space.mesh import Mesh
from .._space.pattern import Pattern
from .assumptions import differ, generic, peaks
from .border import Border
from .floating import Floating
from .resolution import AlgebraicPart
from .state import DiscreteProblem
from .trace import Trace

_BATCH_VALUES = 42_000  # enough to share out a call's overhead, and few enough for the cache
_WIDEST = 2048
_LINEAR = 1e-11  # of the terms of J v: a larger misfit is no round-off
_SPOT_CHECKS = 0.382, 1.0  # shares of the span that no period is likely to fit
# A function that is said to be linear must bear any state. Large ones pass every threshold, and
# their differences are exact whatever the source. These are sizes over that of the initial value.
_LARGE_MOVE = 2.0**30
_AMPLITUDES = (1e6, 1.0)
_SHARED_BETWEEN_CHECKS = 400  # requests: a check costs as much time as five of them

Evaluate = Callable[[Times, Batch, Batch | None], Batch]


class Linearisation(NamedTuple):
    """The derivatives of F on a system's pattern. One column may stand for all members."""

    jacobian: Entries  # J = -dF/du
    mass: Entries | None = None  # M = dF/du'; None is the identity
    border: Border | None = None  # the part of J that lies outside the pattern

    def of(self, members: int | slice | list[int]) -> Linearisation:
        """Return the columns of some members."""
        chosen = [members] if isinstance(members, int) else members

        def columns(entries: Entries) -> Entries:
            return entries if entries.shape[1] == 1 else np.ascontiguousarray(entries[:, chosen])

        return Linearisation(
            columns(self.jacobian),
            None if self.mass is None else columns(self.mass),
            self.border and self.border.of(chosen),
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


class System(DiscreteProblem):
    """The equations F(t, u, u') = M u' - f(t, u) = 0, where f may have an explicit term.

    A subclass supplies `_evaluate`, `pattern` and `colours`; `_users_jacobian` if there is one;
    `mass` and `_rate` if M is no identity; and `_explicit` if f has such a term. The attributes
    are facts about the equations, which no solve changes.
    """

    pattern: Pattern
    dimension = 1  # of the mesh behind the pattern, which decides the linear solver
    vectorised = True  # whether a batch costs less than its members one by one
    has_mass = False  # whether M is anything but the identity
    algebraic = False  # whether M is singular
    has_fixed_mass = True  # whether it is the same for every t and u
    linear_in_rate = True  # whether M is the same for every u'
    has_explicit = False
    has_users_jacobian = False
    complete = True  # whether the pattern holds all of the Jacobian, and no mere preconditioner
    has_border = False  # whether `border` gives what the pattern lacks
    constrained = False  # whether `constrain` has anything to do
    has_grid = False  # whether there are `interpolations`
    held: Array  # on that grid, the unknowns that stand still
    diffuses = False  # whether its operators on that grid are all of second order
    has_limiter = False  # whether any of them has one
    block_size = 1  # of PETSc's matrices
    has_null_space = False  # whether M - h J is singular, with a null space that PETSc knows
    algebraic_part: AlgebraicPart | None = None  # known once the start has been made consistent
    floating: Floating | None = None  # likewise: the fields that are fixed only up to a constant
    is_level_felt = False  # whether other equations notice that constant
    constant: Linearisation | None = None  # that of a linear system
    claimed: Linearisation | None = None  # `constant` where it rests on the user's word
    plain_slope: Callable[[float, Array], Any] | None = None  # the user's own u', if there is one
    _sharing: Evaluate | None = None  # stands in for `evaluate_here`, where other ranks help
    _shared = 0  # requests that other ranks have helped with
    _one_by_one = False  # whether a function that takes batches must get one member at a time

    @property
    def width(self) -> int:
        """The most members that a batch should have."""
        return min(max(_BATCH_VALUES * self.comm.size // self.size, 1), _WIDEST)

    @property
    def linear(self) -> bool:
        return self.constant is not None

    @property
    def exceeds_pattern(self) -> bool:
        """Whether a term is known to lie outside the pattern."""
        return False

    @property
    def may_exceed_pattern(self) -> bool:
        return not self.pattern.is_full

    @contextmanager
    def shared_by(self, sharing: Evaluate | None) -> Iterator[None]:
        """Let other ranks help with `evaluate` for a while, or let none."""
        before = self._sharing
        self._sharing = sharing
        try:
            yield
        finally:
            self._sharing = before

    def evaluate(self, t: Times, u: Batch, rate: Batch | None = None) -> Batch:
        """Return f - M rate, which is -F; or f, without a rate. The next call may overwrite it."""
        self.work.requests += len(t)
        self.work.batches += len(t) > 1
        self.work.evaluations += 1
        if self._sharing is None:
            return self.evaluate_here(t, u, rate)
        self._shared += 1
        if self._shared % _SHARED_BETWEEN_CHECKS == 0:
            self._check_sharing(self._sharing, t, generic(u, self.groups), rate)
        return self._sharing(t, u, rate)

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
        elif self.trace is not None and self._sharing is None:
            self.work.requests += len(t)
            self.work.calls += len(t)
            self.work.batches += len(t) > 1
            self.work.evaluations += 1
            self.trace.tape.residual(t, y, d, step, out)
        else:
            subtract_scaled(d, step, self.evaluate(t, y), out)

    def mass(
        self, t: Times, u: Batch, rate: Batch | None = None, from_user: bool = True
    ) -> Entries:
        """Return M, by default at rest. A Jacobian of the user's may give it, if `from_user`."""
        raise NotImplementedError

    def users_jacobian(self, t: Times, u: Batch, rate: Batch | None) -> Entries:
        """Return the user's J, or NaN if it raises on a trial state."""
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

    @property
    def has_exact_jacobian(self) -> bool:
        """Constraints keep differences, which also cope with a derivative of 0 at a guess."""
        return self.trace is not None and self.has_fixed_mass and not self.algebraic

    def exact_jacobian(self, t: Times, u: Batch) -> Entries:
        """Return J from the trace. It is not finite where a derivative is not."""
        assert self.trace is not None
        self.work.jacobians += len(t)
        return self.colouring.compress(self.trace.derivative.evaluate, t, u, self.width)

    def called(self, t: Times, u: Batch) -> tuple[Batch, Batch] | None:
        """Return f and the constrained states by the user's own functions, unless those raise."""
        plain = self.with_facts(trace=None, _sharing=None)
        try:
            values = plain._by_members(plain._evaluate, t, u, None)
            self.constrain(t, constrained := u.copy())
        except Exception as error:  # the state is made up
            if not self._may_forgive(error):
                raise
            return None
        return values, constrained

    def jacobian_by(self, t: Times, u: Batch, rate: Batch | None, delta: Batch) -> Entries:
        """Return J from differences over these increments."""
        return self._differences(t, u, rate, (u + delta) - u)

    def times(self, entries: Entries, v: Batch) -> tuple[Batch, Batch]:
        """Return A v and |A| |v| for matrices on the pattern. One may stand for all members."""
        extended = self.ghosts.extend(np.ascontiguousarray(v))
        rows = self.pattern.starts, self.ghosts.local, np.ascontiguousarray(entries)
        return products_and_sizes(*rows, extended)

    def border(self, t: Times, u: Batch, rate: Batch | None, moves: Batch) -> Border | None:
        """Return any part of J that goes through readings, from moves that have one sign."""
        return None

    def change(self, found: Linearisation, v: Batch) -> tuple[Batch, Batch]:
        """Return J v with its border, and a bound on the sizes of its terms."""
        product, terms = self.times(found.jacobian, v)
        if found.border is None:
            return product, terms
        far, far_terms = found.border.times(v)
        return product + far, terms + far_terms

    def increments(self, u: Batch, tolerances: Array) -> Batch:
        return increments(u, tolerances, self.groups, self.comm)

    def constrain(self, t: Times, u: Batch) -> None:
        """Write prescribed values, which have slope zero, into a batch."""

    def with_walls(self, t: Times, u: Batch) -> Batch:
        """Return a copy with every prescribed value. It sends no message."""
        self.constrain(t, u := np.array(u, order="C"))
        return u

    def initial_now(self) -> Array:
        """Return the initial value as it was posed, for the parameters that are offered now."""
        return self.initial

    def evaluate_now(self, t: Times, u: Batch, rate: Batch | None) -> Batch:
        """As `evaluate`, for the parameters that are offered now."""
        return self.with_facts(trace=None).evaluate(t, u, rate).copy()

    def traced_now(self) -> Trace:
        """Trace the functions again, or raise `Untraceable`."""
        raise NotImplementedError

    @contextmanager
    def readings_held(self, t: Times, u: Batch, rate: Batch | None) -> Iterator[System]:
        """Yield a system whose sums over the grid keep their values for u, as on the pattern."""
        yield self

    def on_pattern(self, pattern: Pattern) -> System:
        """Return the system with a wider pattern, which is for matrices alone unless it is full."""
        other = self.with_facts(pattern=pattern, constant=None)
        for name in ("ghosts", "colouring", "_mass_entries"):  # it makes its own
            vars(other).pop(name, None)
        return other

    def implicit_part(self) -> System:
        """Return the system without its explicit term. The two share their count of work."""
        self.colouring  # noqa: B018 - made here, so that there is one to destroy
        trace = self.trace and self.trace.parts[0] if self.has_explicit else self.trace
        part = self.with_facts(has_explicit=False, _sharing=None, trace=trace)
        return part.with_facts(constant=part.constant or part._linearisation_if_linear())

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
    def mesh(self) -> Mesh:
        """That of a system which `has_grid`."""
        raise NotImplementedError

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

    def destroy(self) -> None:
        self.destroy_pattern()

    def destroy_pattern(self) -> None:
        """Release what goes with the pattern, which is all that one `on_pattern` has of its own."""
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

    def _rate(self, t: Times, u: Batch) -> Batch:
        """Solve F(t, u, u') = 0 for u'."""
        raise NotImplementedError

    def _differences(self, t: Times, u: Batch, rate: Batch | None, delta: Batch) -> Entries:
        self.work.jacobians += len(t)

        def f(times: Times, v: Batch) -> Batch:
            return self.evaluate(
                times, v, None if rate is None else np.tile(rate, len(times) // len(t))
            )

        return self.colouring.differences(f, t, u, delta, self.width)

    def _prove_linear(self) -> None:
        """Take the trace's word for it. Spot checks then only show that the pattern is whole."""
        if self.has_exact_jacobian and self.trace and not self.anywhere(not self.trace.is_linear):
            self.constant = self._linearisation_if_linear()

    def _assume_linear(self) -> None:
        """Take the user's word for it, unless spot checks refute it."""
        self.constant = self.claimed = self._linearisation_if_linear(claimed=True)

    def _linearisation_if_linear(self, claimed: bool = False) -> Linearisation | None:
        """Return the derivatives, if spot checks find them the same at other states and times."""
        size = self.comm.allreduce(np.abs(self.initial).max(initial=0.0), MPI.MAX) or 1.0
        size = 2.0 ** np.ceil(np.log2(size))
        t = self._times([0])
        zero = np.zeros((len(self.initial), 1))
        rate = zero if self.has_mass else None
        moves = zero + size * (_LARGE_MOVE if claimed else 1.0)
        if self.has_exact_jacobian:
            jacobian = self.exact_jacobian(t, zero)
        elif self.has_users_jacobian:
            jacobian = self._users_jacobian(t, zero, rate)
        else:
            jacobian = self._differences(t, zero, rate, moves)
        mass = self.mass(t, zero, rate) if self.has_mass else None
        found = Linearisation(jacobian, mass, self.border(t, zero, rate, moves))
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
        base = self.evaluate_here(t, w.repeat(len(t), axis=1), None).copy()
        times = np.resize(t, v.shape[1])
        change = self.evaluate_here(times, v, None) - base
        misfit = change - self.change(found, v - w)[0]
        terms = self.change(found, abs(v) + abs(w))[1] + abs(base)
        fits = (abs(misfit) <= _LINEAR * terms).all()
        if found.mass is not None:
            fits &= np.allclose(self.mass(times, v, np.zeros_like(v)), found.mass, _LINEAR, 0)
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
        values = np.full(u.shape, np.nan)
        blamed = False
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
