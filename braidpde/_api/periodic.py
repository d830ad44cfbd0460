"""`periodic=True`: the search for the state at the start, and the tools for the period from it."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.errors import InputError, Stopped
from .._base.types import Array, Times
from .._methods.choice import AUTO
from .._methods.consistent import consistent_after_reset
from .._methods.factory import Factory
from .._methods.steppers import Steppers
from .._policy import periodic as policy
from .._run.record import Record
from .._solvers.accuracy import ALGEBRAIC
from .._strategies.periodic import PeriodMap, search, with_first_sides
from .._strategies.tools import Tools
from .._systems.discretisation import Discretisation
from .._systems.findings import Findings
from .._systems.state import Work
from .._systems.system import System
from .options import Options
from .parts import Parts

_OPEN = (
    "no periodic state was found: the last period ends {:.3g} tolerances from its start, which the "
    "errors of its steps do not explain. Some periods have missed a brief feature, such as a "
    "pulse: give its times in --breakpoints, or a --max-step below its length"
)
_UNCLOSED = (
    "The period ends {:.3g} tolerances from its start, which is the periodic state. That is the "
    "error of its steps: lower --tol, or use a method of higher order."
)


@dataclass(frozen=True)
class _SameStages(Factory):
    """Makes Radau's steps with as many stages as at the user's tolerance."""

    asked_digits: float = 0.0

    @property
    def digits(self) -> float:  # type: ignore[override]
        return self.asked_digits


class Periodic(contextlib.AbstractContextManager["Periodic"]):
    """Takes a record's front to the periodic state. All methods are collective.

    `known` is what a checkpoint keeps of a search that has ended.
    """

    def __init__(self, options: Options, parts: Parts, tools: Tools) -> None:
        self._options = options
        self._database = parts.database
        self._tools = tools
        self._final: Steppers | None = None
        self._start: Array | None = None
        self.known: dict[str, Any] | None = None
        self.periods = 0

    def __exit__(self, kind: Any, *details: Any) -> None:
        if self._final is not None and (kind is None or self._tools.layout.space.size == 1):
            self._final.destroy()

    def prepare(self, record: Record, resumed: dict[str, Any] | None) -> Tools:
        """Return the tools for the answer's period, or raise `Stopped`.

        A checkpoint from within that period has `resumed` what was known then.
        """
        tools = self._tools
        method = tools.steppers.method
        if resumed is None:
            self.known, method = self._search(record)
        else:
            self.known, self.periods = resumed, resumed["periods"]
        self.periods += 1
        tools.state.notes += self.known["notes"]
        final = self._at(self.known["scale"], method, tools.steppers.findings)
        self._final = final.steppers
        breakpoints: Times = np.array(self.known["breakpoints"], float)
        final = replace(final, settings=replace(final.settings, breakpoints=breakpoints))
        if self._start is None:
            return final
        return replace(final, discretisation=final.discretisation.with_facts(initial=self._start))

    def judge(self, record: Record) -> None:
        """See that the answer's period is whole, and closes."""
        front, tools = record.front, self._tools
        if front.ending is not None and front.t < tools.settings.t_end:
            raise Stopped(
                f"a terminal event ends the periodic solution at t = {front.t:.10g}, before its "
                "period is over: drop `terminal` to get the whole period",
                "failed",
            )
        assert self.known is not None
        gap = self._gap(record)
        # What the user lets the cycles leave counts as the error of a step.
        scale = max(self.known["scale"], (tools.settings.mgrit_tol or 0.0) / tools.norm.unit)
        if gap > policy.most_unclosed(len(front.grid) - 1, scale, self.known["growth"]):
            raise Stopped(_OPEN.format(gap))
        if gap > policy.UNCLOSED:
            tools.state.notes.append(_UNCLOSED.format(gap))

    def _gap(self, record: Record) -> float:
        """Return the distance between the ends, once all that jumps with the forcing has."""
        tools, state = self._tools, self._tools.state
        end = with_first_sides(state, record.front.u)
        if isinstance(state, System) and state.algebraic:
            with contextlib.suppress(InputError):  # the end is then far from the start
                end = consistent_after_reset(tools.discretisation, state.span[0], end)
        if self._start is None:  # a checkpoint keeps only its size, which bounds the distance
            assert self.known is not None
            is_absolute = isinstance(rtol := self._options.rtol, float) and not rtol
            return abs(tools.size_of(end) - self.known["size"]) * is_absolute
        peaks = np.fmax(-record.auditor.low, record.auditor.high)
        return float(tools.norm((end - self._start)[None], peaks[None])[0])

    def _search(self, record: Record) -> tuple[dict[str, Any], str]:
        tools = self._tools
        lone = replace(tools, discretisation=_without_stage_ranks(tools))
        context = None
        if isinstance(lone.state, System) and lone.state.has_jacobian:
            factory = self._factory(lone.discretisation, Findings())
            context = replace(factory, alone=True).context("")
        with PeriodMap(lone, record, self._for_the_search) as periods:
            try:
                found = periods.led_by(lambda: search(lone, periods, context))
            finally:
                self.periods = periods.count
        record.front.u = self._start = found.start
        method, scale = tools.steppers.method, found.scale
        if self._options.strategy == "paper" or tools.steppers.fine.order < policy.HIGH_ORDER:
            scale = max(scale, policy.FINAL_SCALE)
        if self._options.method == AUTO and isinstance(tools.state, System):
            method = periods.method or method
        known = {"scale": scale, "notes": found.notes, "periods": self.periods}
        known |= {"growth": found.growth, "size": tools.size_of(found.start)}
        return known | {"breakpoints": found.breakpoints.tolist()}, method

    def _search_method(self) -> str:
        """The state belongs to the equations, so any method may find it, unless steps are given."""
        tools, steppers = self._tools, self._tools.steppers
        if self._options.steps is not None or not isinstance(tools.state, System):
            return steppers.method
        traits = self._factory(tools.discretisation, Findings()).traits
        return policy.search_method(steppers.method, self._options.method == AUTO, traits)

    def _for_the_search(self, scale: float, method: str | None) -> Tools:
        """What the user has said of cycles could leave a period unfinished, or far from solved."""
        tools = self._tools
        settings = replace(tools.settings, max_iter=None, mgrit_tol=None, always_cycle=False)
        if tools.layout.size == 1 or settings.strategy == "paper":
            settings = replace(settings, strategy="sequential")
        allowance = tools.allowance._replace(algebraic=ALGEBRAIC)
        tools = replace(tools, settings=settings, allowance=allowance)
        return self._at(scale, method or self._search_method(), Findings(), tools)

    def _at(
        self, scale: float, method: str, findings: Findings, like: Tools | None = None
    ) -> Tools:
        tools = like or self._tools
        discretisation = replace(tools.discretisation, norm=tools.norm.loosened(scale))
        factory = replace(self._factory(discretisation, findings), allowance=tools.allowance)
        own, automatic = tools.steppers, self._options.method == AUTO
        steppers = Steppers(factory, method, automatic, own.lending, own.coarse_shape)
        return replace(tools, discretisation=discretisation, steppers=steppers)

    def _factory(self, discretisation: Discretisation, findings: Findings) -> Factory:
        tools, options = self._tools, self._options
        adaptive = options.steps is None
        parts = discretisation, tools.allowance, self._database, tools.layout, adaptive, findings
        if adaptive and not options.dense_output:
            return Factory(*parts)
        # Given steps define the answer, and dense output is laid out for their degree.
        return _SameStages(*parts, asked_digits=tools.norm.digits(tools.state.initial))


def _without_stage_ranks(tools: Tools) -> Discretisation:
    """Return the problem as one space group can call it while the others wait."""
    if tools.layout.stage.size == 1:
        return tools.discretisation
    system = tools.discretisation.system
    system.colouring  # noqa: B018 - made here, so that there is one to destroy
    # Replicas decide by their own counts, which must therefore stay alike.
    system.work.elsewhere.append((1.0, work := Work()))
    with system.shared_by(None):
        return tools.discretisation.with_facts(work=work)
