"""Run the compiled loop for one member after another, on tapes that get each one's values."""

import copy
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array
from ..._methods import choice
from ..._methods.known import Known
from ..._methods.members import FactoryInTurn
from ..._methods.steppers import Lending, Steppers
from ..._policy import tuning
from ..._run.auditor import Auditor
from ..._run.front import Front
from ..._run.ledger import Ledger
from ..._run.output import Output
from ..._run.record import Record
from ..._systems.assumptions import Reached
from ..._systems.discretisation import Discretisation
from ..._systems.ensemble import Ensemble, Values
from ..._systems.ensemble_audits import Sample, departing, sample_of
from ..._systems.findings import Findings
from ..._systems.state import Work
from ..driver import CHOSEN
from ..sequential import Sequential
from ..tools import Tools
from .starts import Run, Shared, groups_of

_AUDIT_SECONDS = 0.5  # for which finished members wait for their audit, and could be lost
# Members. The records of more would live long enough to bring on a full collection of garbage.
_AUDITED_AT_ONCE = 32


class _Deferred(Auditor):
    """Keeps its evidence, so that one call of the user's function can audit many members."""

    evidence: list[Reached]

    def _audit(self, evidence: list[Reached]) -> None:
        self._calls = self._state.work.requests
        low, high = self.low.copy(), self.high.copy()
        self.evidence += [each._replace(low=low, high=high) for each in evidence]


class InTurn:
    """Each member takes the steps of a sequential solve, by the same code."""

    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        lender, first = shared.lender, shared.factory
        # The one system that changes: it gets each member's initial value, notes and counts.
        self._system = lender.system.with_facts(constant=lender.constant)
        discretisation = Discretisation(self._system, shared.tools.norm)
        self._factory = FactoryInTurn(
            discretisation, first.allowance, first.database, first.layout, True
        )
        self._tools: Tools | None = None
        self._output = Output(shared.times)
        self._near_start = lender.system._times([0.1, 0.9]), lender.system.generic_states(2)

    def runs(self, values: Sequence[Values]) -> Iterator[tuple[int, Run]]:
        """Yield the members that have taken the ordinary course, and passed their audits."""
        ensemble, groups = groups_of(self._shared, values)
        waiting: list[tuple[Run, Sample]] = []
        due = time.monotonic() + _AUDIT_SECONDS
        for group in groups:
            # The trials of a method of low order are steps, which must be the member's own.
            tries = group.tools.steppers.fine.order < tuning.TREND_ORDER
            steps: Sequence[float | None] = [None] * len(group.u) if tries else group.first_steps()
            group.tools.steppers.destroy()
            for member, u, digits, h in zip(
                group.members, group.u, group.digits, steps, strict=True
            ):
                if found := self._run(member, values[member], group.method, u, digits, h):
                    waiting.append(found)
                if len(waiting) >= _AUDITED_AT_ONCE or time.monotonic() > due:
                    yield from _audited(ensemble, waiting)
                    waiting, due = [], time.monotonic() + _AUDIT_SECONDS
        self._renew()
        yield from _audited(ensemble, waiting)

    def _run(
        self, member: int, values: Values, method: str, u: Array, digits: float, h: float | None
    ) -> tuple[Run, Sample] | None:
        lender = self._shared.lender
        lender.put(values)
        if not lender.renew_constant():
            return None
        system = self._system
        system.initial, system.work, system.notes, system._raised = u, Work(), [], None
        tools = self._tools_for(method, digits)
        record = self._record_for(tools)
        assert isinstance(record.auditor, _Deferred)
        layout, steppers, stop = tools.layout, tools.steppers, None
        before = layout.evaluations
        try:
            with system.parameters.at(values):  # for boundary values, which output takes from those
                try:
                    Sequential(tools, record, h).step_to(tools.settings.t_end, lambda: CHOSEN)
                except Stopped as error:
                    stop = error.with_traceback(None)
            order = steppers.fine.order
        except Exception:  # its own solve will tell why
            return None
        finally:
            if system.work.rounds:  # a solver in Python has run, and keeps this member's factors
                self._renew()
        front = record.front
        record.auditor.finish(front.u)
        record.close(always=False)
        pieces = record.output.pieces or [Known.nothing(len(u))]
        output = Known(*map(np.concatenate, zip(*pieces, strict=True)))
        run = Run(
            output, front.grid, front.u, u, record.ledger, steppers.method, order,
            layout.evaluations - before, system.work, system.notes, stop,
        )  # fmt: skip
        t, near = self._near_start
        start = t, near if lender.shares_initial else system.generic_states(2)
        return run, sample_of(system, member, start, record.auditor.evidence)

    def _renew(self) -> None:
        if self._tools is not None:
            self._tools.steppers.destroy()
        self._tools = None

    def _tools_for(self, method: str, digits: float) -> Tools:
        """Return the last member's, if they suit this one and have learnt nothing."""
        if self._tools is None or self._stages(digits) != self._stages(self._factory.digits):
            self._renew()
            self._factory = factory = replace(
                self._factory, known_digits=digits, findings=Findings()
            )
            steppers = Steppers(factory, method, self._shared.method == choice.AUTO, Lending.NEVER)
            self._tools = replace(
                self._shared.tools, discretisation=factory.discretisation, steppers=steppers
            )
        self._factory.forget()
        self._tools.steppers.method = method
        return self._tools

    def _stages(self, digits: float) -> list[int]:
        """Return all that a stepper takes from the digits."""
        size = self._system.size
        return [choice.radau_stages(choice.RADAU, digits, size, True, x) for x in (False, True)]

    def _record_for(self, tools: Tools) -> Record:
        state = tools.state
        output = copy.copy(self._output)
        output.pieces = []
        auditor = _Deferred(state, tools.layout, tools.settings.breakpoints)
        auditor.evidence = []
        front = Front(np.array(state.span[:1]), state.initial)
        return Record(
            front, Ledger(), output, None, state, tools.layout, tools.norm, auditor,
            lambda: tools.steppers.side,
        )  # fmt: skip


def _audited(ensemble: Ensemble, waiting: list[tuple[Run, Sample]]) -> Iterator[tuple[int, Run]]:
    refuted = departing(ensemble, [sample for _, sample in waiting]) if waiting else set()
    for run, sample in waiting:
        if sample.member not in refuted:
            run.work.calls += int(ensemble.calls[sample.member])
            yield sample.member, run
