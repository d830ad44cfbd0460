"""The search for a periodic state: where Newton's method starts from, and what its end means."""

from typing import NamedTuple

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array, Times
from ..._policy import periodic as policy
from ..._solvers.shifted import Context
from ..tools import Tools
from . import verdicts
from .iterate import Iterate
from .newton import SUSPECT_GAP, Newton, Root, Singular
from .period import PeriodMap, Unfinished
from .transient import Transient

_LEAPS = 12  # along the transient before Newton's method is tried again, and so many more each time
_FEW_ROUNDS = 3  # of those, where it is likely that there is nothing to find
_FILTERS = 4  # long steps, after which a mode that decays at all is gone
_GROWN = 100.0  # times the first orbit: worth telling
_JUMP = 1e-3  # of the range of f: less may be a period that was typed with few digits


class Found(NamedTuple):
    start: Array
    scale: float  # at which a period from it is accurate
    notes: list[str]
    growth: float  # of an unstable mode in a period, or 1
    breakpoints: Times  # with which that period misses nothing


def search(tools: Tools, periods: PeriodMap, context: Context | None) -> Found:
    """Return the periodic state, or raise `Stopped`. Collective over one space group."""
    iterate = Iterate(tools, periods, context)
    try:
        found = _Search(iterate).run()
    except Stopped:
        iterate.destroy()  # not after other exceptions, which one space rank may have alone
        raise
    iterate.destroy()
    return found


class _Search:
    def __init__(self, iterate: Iterate) -> None:
        self._at = iterate
        self._first_size = iterate.size
        self._stalls = 0  # times that Newton's method has found no slope, on the way to a sink

    def run(self) -> Found:
        at = self._at
        root = self._newton()
        if root is None and at.finds_meters():
            root = self._newton()
        if root is None and not (at.is_affine or at.is_autonomous() or at.has_drifted):
            root = self._from_the_mean()
        if root is not None:
            return self._stable_if_possible(root)
        if not at.is_affine and at.is_autonomous():
            root = self._along_the_transient(_FEW_ROUNDS, must_be_stable=True)
        elif not at.is_affine:
            root = self._along_the_transient(np.inf)
        if root is None:
            raise self._given_up()
        return self._stable_if_possible(root)

    def _stable_if_possible(self, root: Root) -> Found:
        """Newton's method is drawn to an unstable state as to any, but the transient leaves it."""
        at = self._at
        found = self._found(root)
        way, size = at.measure(root.start - at.first.start), at.size
        if not (root.growth or root.is_suspect) or at.is_affine or policy.is_at_the_state(way):
            return found
        if stable := self._stable_state():
            return stable
        if root.growth and verdicts.STEADY in found.notes and not policy.was_aimed_at(way, size):
            raise Stopped(verdicts.AUTONOMOUS, "failed")  # the oscillation's dead centre
        return found

    def _newton(self) -> Root | None:
        at = self._at
        try:
            root = Newton(at).solve()
            return self._newton() if root is not None and at.drifts_slowly() else root
        except Singular:
            closes = at.measure(at.residual()) <= policy.ARRIVED
            if at.finds_meters():
                return self._newton()
            if at.has_drifted and closes:
                self._stalls += 1
                if self._stalls > _FEW_ROUNDS:
                    raise Stopped(verdicts.TOO_SLOW, "failed") from None
                return None
            if not (closes or at.is_affine):
                return None
        is_steady = self._is_steady()
        if at.is_autonomous() and not is_steady and closes:
            raise Stopped(verdicts.AUTONOMOUS, "failed")
        least = policy.resolution(at.orbit.scale, at.size)
        if not closes and self._is_driven():
            verdict = verdicts.RESONANCE
        elif is_steady and not at.is_affine:
            verdict = verdicts.CREEPS
        else:
            verdict = verdicts.NOT_UNIQUE
        if at.finds_more_invariants():
            return self._newton()
        raise Stopped(verdict.format(least), "failed")

    def _from_the_mean(self) -> Root | None:
        """A free oscillation on top of the forced one is gone from the mean of an orbit."""
        at = self._at
        at.stand_at(first := at.first)
        spans = np.gradient(first.known.t)
        mean = spans @ first.known.u / spans.sum()
        if (orbit := at.trial(at.invariants.free(mean - first.start), first.scale)) is None:
            return None
        at.stand_at(orbit)
        return self._newton()

    def _along_the_transient(self, rounds: float, must_be_stable: bool = False) -> Root | None:
        """Follow that of the guess, and now and then try Newton's method."""
        at, transient, done = self._at, Transient(self._at), 0
        at.stand_at(at.first)
        while done < rounds and at.periods.count < policy.MOST_PERIODS:
            done += 1
            transient.follow(done * _LEAPS)
            at.stand_at(reached := at.orbit)
            if (root := self._newton()) is not None and not (must_be_stable and root.growth):
                return root
            at.stand_at(reached)
        return None

    def _stable_state(self) -> Found | None:
        """Return the state to which the transient leads, if that is soon found."""
        try:
            root = self._along_the_transient(_FEW_ROUNDS, must_be_stable=True)
            return None if root is None else self._found(root)
        except Stopped:
            if self._at.periods.is_over:
                raise
            return None

    def _is_steady(self) -> bool:
        orbit = self._at.orbit
        return self._at.measure(abs(orbit.known.u - orbit.end).max(axis=0)) <= policy.UNCLOSED

    def _is_driven(self) -> bool:
        """Tell whether the residual has a part in the modes that a period leaves unchanged."""
        at = self._at
        r = at.residual()
        if at.averaged is not None:
            at.averaged.linearise(at.orbit)
            inverse = at.averaged.inverse(at.invariants, 1 / SUSPECT_GAP)
            for _ in range(_FILTERS):
                r = inverse(r) * SUSPECT_GAP
        return at.measure(r) > policy.ARRIVED

    def _given_up(self) -> Stopped:
        at = self._at
        growth = at.size / self._first_size
        if at.is_autonomous() and not (growth > _GROWN or at.is_affine):
            return Stopped(verdicts.AUTONOMOUS, "failed")
        grown = verdicts.HAS_GROWN.format(growth) if growth > _GROWN else ""
        change = at.measure(at.residual())
        return Stopped(verdicts.GAVE_UP.format(at.periods.count, change, grown), "failed")

    def _found(self, root: Root) -> Found:
        """The iterate stands at the root."""
        at = self._at
        notes = at.notes_on_meters()
        if at.is_autonomous():
            if not self._is_steady():
                raise Stopped(verdicts.AUTONOMOUS, "failed")
            notes.append(verdicts.STEADY)
        elif where := at.tools.state.locate(at.samples().jump_at_the_ends() > _JUMP):
            notes.append(verdicts.JUMPS.format(where))
        if at.invariants.count:
            notes.append(verdicts.conserved(at.invariants.count))
        if root.growth is not None:
            notes.append(verdicts.unstable(root.growth))
        try:
            start = at.periods.admissible(root.start)
        except Unfinished as failure:
            raise Stopped(verdicts.INADMISSIBLE.format(failure), "failed") from None
        scale = policy.final_scale(at.orbit.scale, root.growth)
        return Found(start, scale, notes, root.growth or 1.0, at.periods.breakpoints)
