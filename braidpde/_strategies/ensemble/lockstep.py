"""March members as a batch, each with its own steps, so that they share the cost of every call."""

from collections.abc import Iterator, Sequence
from operator import sub

import numpy as np

from ..._base.types import Array, Indices, States, Times
from ..._methods.known import Known
from ..._methods.protocol import Step
from ..._parallel.partition import batches
from ..._policy import tuning
from ..._policy.auditing import turns
from ..._policy.controller import is_rough, is_stiff
from ..._run.ledger import Ledger
from ..._systems.assumptions import Reached
from ..._systems.diagnosis import is_sliding
from ..._systems.ensemble import Ensemble, Inseparable, Values
from ..._systems.ensemble_audits import mixes_members
from ..._systems.state import Work
from ..driver import CHOSEN
from ..sequential.march import March, Rules
from ..sequential.stiffness import look_at, over_pace
from ..sequential.trajectory import Trajectory
from .starts import Group, Run, Shared, batch_factory, groups_of

_SAME_TIME = 16  # ulps: an output time this near a grid point is that point
_FIRST_AUDIT = 64  # attempts, and then each time that they have doubled


class Lockstep:
    """It raises `Inseparable` if the functions do not keep the members of a batch apart."""

    def __init__(self, shared: Shared) -> None:
        self._shared = shared

    def runs(self, values: Sequence[Values]) -> Iterator[tuple[int, Run]]:
        """Yield the members that have taken the ordinary course, and passed their audits."""
        ensemble, groups = groups_of(self._shared, values)
        for group in groups:
            if not batch_factory(self._shared, ensemble, 0.0).serves(group.method):
                continue
            try:
                for part in batches(len(group.members), group.tools.steppers.fine.width):
                    some = group._replace(members=group.members[part], u=group.u[part])
                    yield from _Batch(some, self._shared.times).runs()
            finally:
                group.tools.steppers.destroy()


class _Batch(March):
    """Tells the ensemble whose steps it takes, and makes their output as it goes.

    Its rows count within the group. What `Sequential` would explain or cure, such as a failure or a
    change of method, takes a member out.
    """

    def __init__(self, group: Group, times: Times) -> None:
        tools, count = group.tools, len(group.members)
        assert isinstance(tools.state, Ensemble)
        self._ensemble = tools.state
        self._group = group
        self._numbers = np.array(group.members)
        self._times = times
        self._output = np.empty((count, len(times), group.u.shape[1]))
        self._low, self._high = group.u.copy(), group.u.copy()
        self._attempts = np.zeros(count, int)
        self._matrices = np.zeros((count, 2))  # Jacobians and factorisations
        self._strains = np.zeros(count)
        self._stiff_steps = np.zeros(count)
        self._legs = [[np.array(tools.state.span[:1])] for _ in range(count)]  # of the grid
        self._largest = np.zeros(count)  # of the estimates
        self._audited = [1] * count  # legs
        self._next_chatter = [tuning.CHATTER_REVIEW] * count  # steps
        start, end = (np.full(count, t) for t in tools.state.span)
        h = np.array(group.first_steps())
        stepper, longest = tools.steppers.fine, tools.settings.max_step
        super().__init__(tools, stepper, Rules(), start, group.u, end, h, longest)

    def runs(self) -> Iterator[tuple[int, Run]]:
        is_explicit = self.stepper.stability < np.inf
        self._audit(sorted({0, len(self.all) - 1}))  # before any work is wasted
        if is_explicit and self._ensemble.size >= tuning.FEWEST_FOR_WAVES:
            self._look(0)
        next_audit = _FIRST_AUDIT
        while self._members:
            before = self._members
            leg = min(max(self.attempts // 4, tuning.STIFFNESS_REVIEW), tuning.LONGEST_LEG)
            for _ in range(leg):
                if self._members:
                    self.attempts += 1
                    self._attempt()
            if self._members and is_explicit:
                self._look(leg)
            for row in before:
                self._close_leg(row)
            going = zip(self._members, self._u, strict=True)
            self._drop([row for row, u in going if self._is_irregular(row, u)])
            arrived = [row for row in before if self.all[row].t == self.all[row].end]
            is_due = self.attempts >= next_audit
            next_audit *= 1 + is_due
            self._audit(arrived + self._members * is_due)
            for row in arrived:
                member = self._group.members[row]
                is_allowed = self.all[row].steps <= self._tools.settings.step_limit
                if is_allowed and member not in self._ensemble.troubled:
                    yield member, self._run_of(row)

    def _attempt(self) -> bool:
        rows, ensemble = self._members, self._ensemble
        work = ensemble.work
        before = work.jacobians, work.factorisations
        ensemble.select(self._numbers[rows])
        self._starts = np.array([self.all[row].t for row in rows])
        super()._attempt()
        self._attempts[rows] += 1
        self._matrices[rows] += np.subtract((work.jacobians, work.factorisations), before) / len(
            rows
        )
        if ensemble.troubled:
            self._drop([row for row in self._members if self._numbers[row] in ensemble.troubled])
        self._tools.say(f"{len(self._members)} in a batch after {self.attempts} steps")
        return False

    def _move(self, going: list[Trajectory], step: Step, accepted: list[bool]) -> None:
        """A trajectory is at the end of its step already, if that is accepted."""
        rows = np.array(self._members)
        first = self._times.searchsorted(self._starts)
        counts = self._times.searchsorted([each.t for each in going]) - first
        if counts.any():
            members = np.arange(len(rows)).repeat(counts)
            places = np.arange(len(members)) + (first - np.cumsum(counts) + counts)[members]
            self._output[rows[members], places] = self._states(step, members, self._times[places])
        moved, u = (rows, step.u) if all(accepted) else (rows[accepted], step.u[accepted])
        self._low[moved] = np.fmin(self._low[moved], u)
        self._high[moved] = np.fmax(self._high[moved], u)
        super()._move(going, step, accepted)

    def _states(self, step: Step, members: Indices, times: Times) -> States:
        """Return the states at times in the steps of some members, which count within the batch."""
        ensemble, t0 = self._ensemble, self._starts[members]
        numbers = ensemble.members[members]
        later = times - t0 > _SAME_TIME * np.spacing(np.abs(t0))
        if step.dense_of_all is None or not later.any():
            states = self._u[members]
        else:
            states = step.dense_of_all(members, times)
            if ensemble.constrained:
                with ensemble.of(numbers):
                    ensemble.constrain(times, columns := np.ascontiguousarray(states.T))
                states = columns.T
            states[~later] = self._u[members[~later]]
            later &= ~np.isfinite(states.sum(axis=1))
        lacking = np.flatnonzero(later)
        for part in batches(len(lacking), self.stepper.width) if len(lacking) else ():
            own = lacking[part]
            with ensemble.of(numbers[own]):
                side = self._tools.steppers.side.step(t0[own], times[own], self._u[members[own]])
            states[own] = side.u
            ensemble.troubled.update(numbers[own][side.failed].tolist())
        return states

    def _look(self, steps: int) -> None:
        """As `Stiffness.watch`, after so many steps. A member that would switch is taken out."""
        tools, rows = self._tools, self._members
        going = [self.all[row] for row in rows]
        t = np.array([each.t for each in going])
        self._ensemble.select(self._numbers[rows])
        rates = look_at(tools, self.stepper, going, t, self._u)
        if not steps:
            return
        lately = (each.times[-1 - tuning.RECENT_STEPS :] for each in going)
        recent = np.array([max(map(sub, times[1:], times), default=0.0) for times in lately])
        before, strains = self._strains[rows], recent * rates / self.stepper.stability
        self._strains[rows] = strains
        self._stiff_steps[rows] += steps * (strains > tuning.STIFF)
        far = going[0].end - t > tuning.WORTH_SWITCHING * recent
        suspects = np.flatnonzero(far & (np.minimum(before, strains) > tuning.NEARLY_STIFF))
        if tools.steppers.can_switch and len(suspects):
            ratios = over_pace(tools, rates, t, self._u)
            self._drop([rows[b] for b in suspects if is_stiff(strains[b], before[b], ratios[b])])

    def _close_leg(self, row: int) -> None:
        each = self.all[row]
        if each.errors:
            self._legs[row].append(np.array(each.times[1:]))
            self._largest[row] = max(self._largest[row], *each.errors)
            each.times, each.errors = [each.t], []

    def _is_irregular(self, row: int, u: Array) -> bool:
        """Tell whether a member is rough, has run out of steps, or chatters on a jump."""
        tools, each = self._tools, self.all[row]
        if tools.steppers.can_lower and is_rough(self.attempts, each.steps):
            return True
        if each.steps < self._next_chatter[row]:
            return each.steps >= tools.settings.step_limit
        self._next_chatter[row] = each.steps + max(tuning.CHATTER_REVIEW, each.steps // 4)
        last = self._legs[row][-1]
        if each.end - each.t <= tuning.CHATTER_STEPS * (each.t - self._legs[row][-2][-1]) / len(
            last
        ):
            return False
        self._ensemble.select(self._numbers[[row]])
        tolerances = tools.norm.tolerances(u[:, None].copy())[:, 0]
        return is_sliding(self._ensemble, each.t, u, each.h, tolerances)

    def _drop(self, rows: list[int]) -> None:
        if rows:
            gone = set(rows)
            stay = [row not in gone for row in self._members]
            self._members = [row for row in self._members if row not in gone]
            self._u = self._u[stay]
            self._hint = None if self._hint is None else self._hint[stay]

    def _audit(self, rows: list[int]) -> None:
        if not self._ensemble.takes_batches:
            return
        evidence = []
        for row in rows:
            legs, first = self._legs[row], self._audited[row]
            self._audited[row] = len(legs)
            # Before the first step, the whole span stands in for the steps so far.
            grid = np.concatenate([legs[first - 1][-1:], *legs[first:]])
            grid = grid if self.attempts else np.array(self._ensemble.span)
            at = turns(grid, self._tools.settings.breakpoints)
            evidence.append(Reached(self._low[row], self._high[row], self._high[row], grid, 0, at))
        if mixes_members(self._ensemble, self._numbers[rows].tolist(), evidence):
            raise Inseparable

    def _run_of(self, row: int) -> Run:
        each, output, end = self.all[row], self._output[row].copy(), self._ends[row].copy()
        output[self._times == each.end] = end
        ledger = Ledger()
        ledger.enter(each.steps, self._largest[row], self._stiff_steps[row], CHOSEN)
        jacobians, factorisations = np.ceil(self._matrices[row]).astype(int).tolist()
        calls = int(self._ensemble.calls[self._numbers[row]])
        work = Work(calls, jacobians=jacobians, factorisations=factorisations)
        return Run(
            Known(self._times, output), np.concatenate(self._legs[row]), end, self._group.u[row],
            ledger, self._group.method, self.stepper.order, int(self._attempts[row]), work, [],
        )  # fmt: skip
