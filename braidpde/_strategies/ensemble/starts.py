"""What each member starts with, and what it ends with."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array, States, Times
from ..._methods import choice
from ..._methods.factory import Factory
from ..._methods.known import Known
from ..._methods.members import FactoryOfBatches
from ..._methods.selection import methods_by_rates
from ..._methods.steppers import Lending, Steppers
from ..._run.ledger import Ledger
from ..._space.norm import EPS
from ..._systems.discretisation import Discretisation
from ..._systems.ensemble import Ensemble, Values, ensemble_of
from ..._systems.members import Lender
from ..._systems.state import Work
from ..sequential.first_step import fresh_steps
from ..tools import Tools


class Shared(NamedTuple):
    """What is made once for all members."""

    tools: Tools
    factory: Factory
    lender: Lender
    method: str  # as it was asked for
    times: Times  # of the output


class Run(NamedTuple):
    """What has become of one member."""

    output: Known
    grid: Times
    end: Array  # the state at the grid's end
    initial: Array
    ledger: Ledger
    method: str
    order: int
    attempts: int
    work: Work
    notes: list[str]
    stop: Stopped | None = None


class Group(NamedTuple):
    """Members that start with the same stepper. Their numbers count within an `Ensemble`."""

    members: list[int]
    u: States
    digits: list[float]
    method: str
    tools: Tools  # for batches of them

    def first_steps(self) -> list[float]:
        tools, ensemble = self.tools, self.tools.state
        assert isinstance(ensemble, Ensemble)
        if tools.settings.first_step is not None:
            return [tools.settings.first_step] * len(self.members)
        with ensemble.of(self.members):
            return fresh_steps(
                tools, ensemble.span[0], self.u, ensemble.span[1], tools.steppers.fine
            )


def groups_of(shared: Shared, values: Sequence[Values]) -> tuple[Ensemble, list[Group]]:
    """Leave out the members that need a lay-out of their own, or that a solve would refuse."""
    lender, norm = shared.lender, shared.tools.norm
    ensemble = ensemble_of(lender.system, values)
    starts = {m: u for m, each in enumerate(values) if (u := lender.start_of(each)) is not None}
    if not starts:
        return ensemble, []
    members, u = np.array([*starts]), np.array([*starts.values()])
    ensemble.select(members)
    fit = ~lender.try_out(ensemble, np.ascontiguousarray(u.T)) & (4 * EPS * norm(u, u) <= 1)
    members, u = members[fit], u[fit]
    if not len(members):
        return ensemble, []
    ensemble.select(members)
    digits = [shared.factory.digits] * len(u) if lender.shares_initial else [*map(norm.digits, u)]
    methods = _methods(shared, ensemble, u, digits)
    rows: dict[tuple[str, int], list[int]] = {}
    for row, method in enumerate(methods):
        stages = choice.is_radau(method) and choice.radau_stages(
            method, digits[row], u.shape[1], True
        )
        rows.setdefault((method, stages), []).append(row)
    groups = []
    for (method, _), own in rows.items():
        tools = _tools_for(shared, ensemble, method, digits[own[0]])
        groups.append(Group(members[own].tolist(), u[own], [digits[i] for i in own], method, tools))
    return ensemble, groups


def batch_factory(shared: Shared, ensemble: Ensemble, digits: float) -> FactoryOfBatches:
    first = shared.factory
    discretisation = Discretisation(ensemble, shared.tools.norm)
    return FactoryOfBatches(
        discretisation, first.allowance, first.database, first.layout, True, known_digits=digits
    )


def _methods(shared: Shared, ensemble: Ensemble, u: States, digits: list[float]) -> list[str]:
    if shared.method != choice.AUTO:
        return [shared.method] * len(u)
    first = shared.factory.traits
    traits = [first if each == first.digits else first._replace(digits=each) for each in digits]
    if choice.forced_method(first):
        return [choice.forced_method(each) or "" for each in traits]
    return methods_by_rates(ensemble, shared.tools.norm, u, traits)


def _tools_for(shared: Shared, ensemble: Ensemble, method: str, digits: float) -> Tools:
    factory = batch_factory(shared, ensemble, digits)
    steppers = Steppers(factory, method, shared.method == choice.AUTO, Lending.NEVER)
    return replace(shared.tools, discretisation=factory.discretisation, steppers=steppers)
