"""Audit, along the run, what the solve assumes of the user's functions."""

import numpy as np

from .._base.types import Array, States, Times
from .._parallel.layout import Layout
from .._policy.auditing import audits_due, turns
from .._systems.assumptions import Reached
from .._systems.state import DiscreteProblem

_BLOWN_UP = 1e100  # the terms of a linear function may overflow there, and seem to refute it


class Auditor:
    """Each team audits the steps that it has taken. A failed audit raises `Disproved`.

    A passed one proves nothing of the steps before it. So after a failure the solve starts again.
    """

    def __init__(self, state: DiscreteProblem, layout: Layout, breakpoints: Times) -> None:
        self._state = state
        self._layout = layout
        self._breakpoints = breakpoints
        self.low = state.initial.copy()  # of each unknown so far
        self.high = state.initial.copy()
        self._grids: list[Times] = []  # this rank's, since the last audit
        self._calls = state.work.requests  # at the last audit
        self._settled_calls = self._calls  # at the last one of settled steps
        state.work.batches = 0  # those of the set-up have shaped no step

    def see(self, states: States) -> None:
        """Take in final states, for their extremes."""
        if len(states):
            np.fmin(self.low, np.fmin.reduce(states), out=self.low)
            np.fmax(self.high, np.fmax.reduce(states), out=self.high)

    def follow(self, grid: Times, u: Array) -> None:
        """Take in this rank's steps of a stretch that ends with the state u, and audit if due."""
        if len(grid) > 1 and self._state.audit_cost:
            self._grids.append(grid)
            if count := self._due():
                self._audit_settled(count, u)

    def preview(self, grid: Times, iterate: States) -> None:
        """Audit, if due, on unsettled states. A false assumption may keep them from converging."""
        if len(iterate) and self._state.audit_cost and self._due():
            low = np.fmin(self.low, np.fmin.reduce(iterate))
            high = np.fmax(self.high, np.fmax.reduce(iterate))
            self._audit([Reached(low, high, high, grid, 0, turns(grid, self._breakpoints))])

    def finish(self, u: Array) -> None:
        """Audit the steps that are left. Collective."""
        if self._grids:
            self._audit_settled(1, u)
        self._layout.anywhere(False)  # nobody may call the run finished before all have passed

    def _due(self) -> int:
        calls = self._state.work.requests
        return audits_due(calls - self._calls, calls, self._state.audit_cost)

    def _audit_settled(self, count: int, u: Array) -> None:
        t = np.unique(np.concatenate(self._grids)) if self._grids[1:] else self._grids[0]
        self._grids = []
        parts = np.array_split(t, min(count, len(t))) if count > 1 else [t]
        calls = (self._state.work.requests - self._settled_calls) // len(parts)
        self._settled_calls = self._state.work.requests
        self._audit(
            [Reached(self.low, self.high, u, t, calls, turns(t, self._breakpoints)) for t in parts]
        )

    def _audit(self, evidence: list[Reached]) -> None:
        state, layout = self._state, self._layout
        self._calls = state.work.requests
        layout.watch.stepping = True  # so other ranks may be busy for long, and are not stuck
        fault = None
        for reached in evidence if layout.replica == 0 else ():
            largest = np.abs([reached.low, reached.high]).max(initial=0.0)
            if not state.anywhere(largest > _BLOWN_UP):
                fault = fault or state.audit(reached)
        if layout.in_team(fault is not None):
            if fault is None:
                layout.watch.leave()
            raise fault
