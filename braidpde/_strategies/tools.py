"""What strategies work with. None of it changes as the solution grows; that is the `Record`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.errors import Stopped
from .._base.types import Array, Indices, States, Times
from .._methods.protocol import Stepper
from .._methods.steppers import Steppers
from .._mgrit.level import Level
from .._parallel.layout import Layout
from .._policy import tuning
from .._policy.cost import Method
from .._policy.crossings import are_endless, pile_up, reset_horizon
from .._policy.nesting import has_a_kink
from .._policy.settings import Settings
from .._policy.verdicts import target_for
from .._run.pauses import Pauses
from .._run.record import Record
from .._solvers.accuracy import Allowance
from .._space.norm import Norm
from .._systems import diagnosis
from .._systems.discretisation import Discretisation
from .._systems.state import DiscreteProblem


@dataclass(frozen=True)
class Tools:
    settings: Settings
    layout: Layout
    discretisation: Discretisation  # of the fine level
    allowance: Allowance
    steppers: Steppers
    pauses: Pauses
    say: Callable[[str], None]

    @property
    def state(self) -> DiscreteProblem:
        return self.discretisation.state

    @property
    def norm(self) -> Norm:
        return self.discretisation.norm

    def explain_failure(self, t: float, u: Array, h: float) -> str | None:
        """Say why no step from a true state succeeds, if that can be told. Collective."""
        in_equations = diagnosis.explain_failure(self.state, t, u, h)
        return self.steppers.findings.obstacle_after(t, h) or in_equations

    def level(
        self, t: Times, c: Indices, stepper: Stepper | None = None, bounds: Indices | None = None
    ) -> Level:
        """Return a level, by default of the fine method."""
        return Level(t, c, stepper or self.steppers.fine, self.layout, bounds)

    def target(self, t: float) -> float:
        """Return the algebraic error allowed in a window that ends at t."""
        return target_for(*self.allowance, is_last=t == self.settings.t_end)

    def size_of(self, u: Array) -> float:
        """Return the size of one state, in tolerances."""
        return float(self.norm(u[None], u[None])[0])


def model_of(stepper: Stepper) -> Method:
    implicit = stepper.stability == np.inf
    return Method(stepper.estimate_order, stepper.calls, implicit, stepper.width, stepper.overhead)


def cycles_left(tools: Tools, record: Record) -> float:
    return (tools.settings.max_iter or np.inf) - len(record.ledger.residuals)


def count_cycle(tools: Tools, record: Record, residual: float, steps: int) -> None:
    residuals = record.ledger.residuals
    residuals.append(float(residual) * tools.norm.unit)
    tools.say(
        f"t = {record.front.t:.6g}: cycle {len(residuals)} for {steps} steps, "
        f"residual {residuals[-1]:.1e}"
    )


def has_met_a_kink(tools: Tools, since: tuple[int, int] = (0, 0)) -> bool:
    """Tell whether any rank is sure of one, since it had so many finds and failures. Collective."""
    found = tools.steppers.findings
    return tools.layout.anywhere(has_a_kink(found.kinks - since[0], found.failures - since[1]))


def has_room(tools: Tools, record: Record, steps: float) -> bool:
    return bool(record.ledger.steps + steps <= tools.settings.step_limit)


def require_room(tools: Tools, record: Record, steps: float, ahead: States | None = None) -> None:
    """Stop if this many more steps would pass the limit.

    `ahead` holds this rank's guesses of later states, which may show a blow-up to be the cause.
    """
    if has_room(tools, record, steps):
        return
    size = tools.size_of(record.front.u)
    if ahead is not None:
        size = float(tools.layout.largest([max([size, *map(tools.size_of, ahead)])])[0])
    growth = size / max(tools.size_of(tools.state.initial), 1.0)
    cure = "raise --step-limit or --tol"
    if tools.steppers.findings.failures > tuning.FAILING_SHARE * max(record.ledger.steps, steps):
        cure = (
            "Newton's method fails on longer ones. Lower --tol if the equation changes sharply "
            "within it, and try without any PETSc options that you gave"
        )
    if growth > tuning.BLOWN_UP and tools.size_of(tools.state.initial) > 1:
        cure = (
            f"the solution grows {growth:.0e} times, so it blows up, as it does where "
            "diffusion runs backwards, or it needs a relative tolerance (--rtol)"
        )
    raise Stopped(
        f"from t = {record.front.t:.6g} on, the grid would pass the limit of "
        f"{tools.settings.step_limit} steps: {cure}"
    )


def require_time_between_resets(tools: Tools, record: Record) -> None:
    """Stop where an event's resets pile up, as those of a ball do when it comes to rest."""
    events, front, settings = record.events, record.front, tools.settings
    if events is None or not front.resets or front.is_at(settings.t_end):
        return
    may_end_early = settings.until_steady or events.any_terminal
    left = np.inf if may_end_early else settings.step_limit - record.ledger.steps
    for i in events.resetting:
        times = events.times[i]
        if pile_up(times, front.start) or (i in events.holds and np.isnan(events.holds[i].value)):
            raise Stopped(
                f"at t = {front.t:.10g} the resets of the event with index {i} pile up, or leave "
                "the solution at rest on its zero, as when a ball stops bouncing: end the run "
                "before that, as with terminal = N, or let the reset switch to equations for rest",
                "failed",
            )
        if are_endless(times, settings.t_end, left):
            raise Stopped(
                f"at t = {front.t:.10g} the resets of the event with index {i} pile up so that the "
                f"grid would pass the limit of {settings.step_limit} steps: let the reset move the "
                "state further from the event's zero, end the run earlier, or raise --step-limit"
            )


def before_next_reset(record: Record, end: float) -> float:
    """Return `end`, or an earlier time beyond which a reset is likely to discard all work."""
    front = record.front
    return min(end, reset_horizon(front.resets, front.start, front.t)) if front.resets else end


def require_cycles(tools: Tools, record: Record) -> None:
    if cycles_left(tools, record) <= 0:
        raise Stopped(f"the cycles ran out at t = {record.front.t:.6g}: raise --max-iter")


def report(tools: Tools, record: Record) -> None:
    end, steps = tools.settings.t_end, record.ledger.steps
    tools.say(f"t = {record.front.t:.6g} of t = {end:.6g} after {steps} steps")
