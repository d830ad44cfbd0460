"""What calls of the equations near an orbit tell of them."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..._base.types import Array, Batch, Mask, Times
from ..._parallel.partition import batches
from ..._systems.border import summed
from ..._systems.external import ExternalState
from ..._systems.state import DiscreteProblem
from ..._systems.system import System
from .period import Orbit

ROUND_OFF = 1e-13  # of the terms of a sum of equations
_SPREAD = 0.2  # of an unknown: wide enough for its effect to stand far above round-off
_SHORT_STEP = 0.1  # of a step that the stepper has taken: one that is stable for any nearby state
_AFFINE = 1e-10  # of the terms: a curvature below it spoils no secant
_REACHES = np.array([1.0, 1.0, 1e3, 1e6])  # of those lines, as a threshold may lie far off
_MOST_TIMES = 2000  # of a period, at which the equations are sampled
_FIRST_TIMES = 4  # that are compared first, as they nearly always show a forcing
_MOST_OWN = 64  # states of an orbit, at which the equations are compared between two times
_MOST_SIGNALS = 8  # sums of equations, as a pulse in a small one would be lost in a single sum


def scattered(state: DiscreteProblem, count: int, seed: int = 0) -> Batch:
    """Return columns of numbers in (0, 1), which are the same in every run."""
    return np.random.default_rng([seed, state.comm.rank]).random((len(state.initial), count))


def largest(state: DiscreteProblem, values: Array) -> Array:
    """Return the largest of each entry over the space ranks."""
    if state.comm.size > 1:
        state.comm.Allreduce(MPI.IN_PLACE, values := np.ascontiguousarray(values), MPI.MAX)
    return values


class Samples:
    """Calls f near an orbit. For a user's stepper, a short step stands in for f. Collective."""

    def __init__(self, state: DiscreteProblem, orbit: Orbit, magnitudes: Array) -> None:
        self._state = state
        self._orbit = orbit
        self._magnitudes = magnitudes[:, None]
        self._h = _SHORT_STEP * np.median(np.diff(orbit.grid))

    def times(self, count: int) -> Times:
        """Return so many times, all over the period."""
        t = self._orbit.known.t
        return t[np.arange(count) * len(t) // count]

    def in_every_step(self) -> Times:
        """Return times that miss no pulse which the steps have met."""
        grid = self._orbit.grid
        middles = (grid[1:] + grid[:-1]) / 2
        return np.union1d(middles[:: len(middles) // _MOST_TIMES + 1], self._orbit.known.t)

    def near(self, t: Times, seed: int) -> Batch:
        """Return states near the orbit's at these times, which keep its signs.

        Each field also moves as a whole, as a slow leak would be lost in the noise alone.
        """
        state, known = self._state, self._orbit.known
        u = known.u[np.minimum(known.t.searchsorted(t), len(known.t) - 1)].T
        levels = np.random.default_rng(seed).uniform(_SPREAD, 1, (state.groups or 1, len(t)))
        moves = _SPREAD * scattered(state, len(t), seed) * np.resize(levels, u.shape)
        return u + np.where(u < 0, -moves, moves) * self._magnitudes

    @property
    def width(self) -> int:
        """The most states to hold at once."""
        return self._state.width if isinstance(self._state, System) else _FIRST_TIMES

    def at(self, t: Times, u: Batch) -> tuple[Batch, Batch]:
        """Return f, and the size from which its round-off comes."""
        with self._state.aside() as work:  # what a made-up state raises must blame no true one
            values = self._at(t, u)
        self._state.work.calls += work.calls
        return values

    def _at(self, t: Times, u: Batch) -> tuple[Batch, Batch]:
        state = self._state
        if isinstance(state, ExternalState):
            t = np.minimum(t, state.span[1] - self._h)
            ends = [state.step(a, a + self._h, v.copy()) for a, v in zip(t, u.T, strict=True)]
            return np.transpose(ends) - u, abs(u) + self._magnitudes
        assert isinstance(state, System)
        f = np.empty(u.shape)
        for part in batches(len(t), state.width):
            state.constrain(t[part], v := u[:, part].copy())
            f[:, part] = state.evaluate(t[part], v)
        return f, abs(f)

    def is_affine(self) -> bool:
        """Tell whether f is so on some lines. No answer rests on that, only speed and messages."""
        t = self.times(len(_REACHES))
        a, b = self.near(t, 1), self.near(t, 2)
        if self._state.comm.size == 1:  # on several space ranks no exception can be forgiven
            a, b = a * _REACHES, -b * _REACHES
        (fa, terms), (fb, more), (middle, _) = (self.at(t, u) for u in (a, b, (a + b) / 2))
        bound = _AFFINE * largest(self._state, (terms + more).max(axis=0, initial=0.0))
        return not self._state.anywhere(not (abs(fa + fb - 2 * middle) <= bound).all())

    def in_time(self) -> Callable[[Times], Array]:
        """Return a function of the times, with some sums of the equations at one state in rows."""
        state = self._state
        u = self.near(self.times(1), 4)
        weights = scattered(state, 1, 5) / self._magnitudes
        count = min(state.groups or state.size, _MOST_SIGNALS)

        def sums(t: Times) -> Array:
            f = self._with_sides(t, u.repeat(len(t), axis=1))[0].reshape(-1, len(u), len(t))
            f = (f * weights).sum(axis=0)
            return np.array([f[k::count].sum(axis=0) for k in range(count)])

        return lambda t: summed(
            np.hstack([sums(t[part]) for part in batches(len(t), self.width)]), state.comm
        )

    def is_autonomous(self) -> bool:
        """Tell whether the equations are the same at the middle of every step of the orbit.

        A forcing may act only on the orbit's own states, as through a diode, so those count too.
        """
        state, times, known = self._state, self.in_every_step(), self._orbit.known

        def differ(t: Times, u: Batch, first: Batch, terms: Batch) -> bool:
            f = self._with_sides(t, u)[0]
            return state.anywhere(not (abs(f - first) <= ROUND_OFF * terms).all())

        u = self.near(times[:1], 3)
        first = self._with_sides(times[:1], u)
        step = len(times) // _FIRST_TIMES + 1
        for t in (times[1::step], *(times[part] for part in batches(len(times), self.width))):
            if differ(t, u.repeat(len(t), axis=1), *first):
                return False
        known = known.where(slice(None, None, len(known.t) // _MOST_OWN + 1))
        for part in batches(len(known.t), self.width):
            t, u = known.t[part], known.u[part].T.copy()
            if differ(t, u, *self._with_sides(np.full_like(t, times[0]), u)):
                return False
        return True

    def round_off(self) -> Array:
        """Return the change over a period that the round-off of the equations may explain."""
        t = self.times(2)
        terms = np.nan_to_num(self.at(t, self.near(t, 6))[1], posinf=0.0).max(axis=1)
        start, end = self._state.span
        return ROUND_OFF * terms * (end - start if isinstance(self._state, System) else 1.0)

    def unread(self, candidates: int) -> Mask:
        """Mark the unknowns on which no equation depends. They take turns among the candidates."""
        t = self.in_every_step()
        t = t[:: len(t) // min(_MOST_OWN, self.width) + 1]
        u = self.near(t, 7)
        f = self.at(t, u)[0]
        kinds = np.arange(len(u)) % candidates
        marked = np.zeros(len(u), bool)
        # The stepper's increments have the round-off of the state, so they prove nothing.
        for k in range(candidates * isinstance(self._state, System)):
            move = (kinds == k)[:, None] * self._magnitudes
            moved = (self.at(t, u + far * move)[0] for far in (1.0, _REACHES[-1], -_REACHES[-1]))
            if not any(self._state.anywhere((each != f).any()) for each in moved):
                marked |= kinds == k
        return marked

    def jump_at_the_ends(self) -> Array:
        """Return by how much f differs between the ends of the period, over its range within."""
        start, end = self._state.span
        t = np.append(np.nextafter([start, end], [end, start]), self._orbit.known.t)
        t = np.append(t[:2], t[2 :: len(t) // (2 * _FIRST_TIMES) + 1])
        f, terms = self.at(t, self._orbit.end[:, None].repeat(len(t), axis=1))
        spread = np.ptp(f, axis=1) + np.sqrt(ROUND_OFF) * terms.max(axis=1)
        spread += np.sqrt(ROUND_OFF) * largest(self._state, np.array([spread.max(initial=0.0)]))
        return abs(f[:, 1] - f[:, 0]) / np.where(spread > 0, spread, 1.0)

    def _with_sides(self, t: Times, u: Batch) -> tuple[Batch, Batch]:
        """As `at`, with what else may depend on time: the mass."""
        f, terms = self.at(t, u)
        if isinstance(system := self._state, System) and not system.has_fixed_mass:
            inertia = system.times(system.mass(t, u, np.zeros_like(u)), u)[0]
            return np.vstack([f, inertia]), np.vstack([terms, abs(inertia)])
        return f, terms
