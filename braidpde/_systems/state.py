"""What every kind of problem has, a user's own stepper included."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import prod
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from .._base.errors import Disproved, InputError
from .._base.types import Array, Batch, States, Times
from .._model.equations import Span
from .._model.events import Event
from .._model.parameters import Parameters
from .._parallel.doubts import Doubts
from .._parallel.journal import Tally
from .assumptions import Reached
from .block import Block
from .trace import Trace

Self = TypeVar("Self", bound="DiscreteProblem")


@dataclass
class Work:
    """What this rank has done. Each counts one for each state, however they were batched."""

    calls: int = 0  # of the user's function
    requests: int = 0  # for its values, whichever rank has made the calls
    batches: int = 0  # requests for more than one state at once, each counted once
    jacobians: int = 0
    factorisations: int = 0
    solves: int = 0  # of linear systems, one for each stage
    evaluations: int = 0  # of a batch of any width
    rounds: int = 0  # likewise, of the linear solves
    # The work on coarser grids and in attempts that were given up, each with its weight:
    elsewhere: list[tuple[float, "Work"]] = field(default_factory=list)

    def total(self, name: str) -> float:
        """Return a count, with what was done `elsewhere`."""
        return getattr(self, name) + sum(share * work.total(name) for share, work in self.elsewhere)

    def tally(self) -> Tally:
        return Tally(self.total("calls"), self.total("solves"), self.evaluations, self.rounds)


class DiscreteProblem:
    """A state that a space group shares, and its initial value.

    `notes` are for the summary, and `warnings` for the author of the equations.
    """

    forgives = True  # whether an exception on a trial state only fails a step
    has_jacobian = True  # whether an implicit method can be afforded
    flow_rate = 0.0  # at which flows with a limiter cross the cells, which no implicit method helps
    trace: Trace | None = None
    untraced = "it is PETSc's or has a stepper of its own"  # why there is no trace
    events: tuple[Event, ...] | None = None
    observed: tuple[str, ...] = ()  # the names of the observers
    scalars: tuple[str, ...] = ()  # those of the lumped unknowns, with which `observed` begins
    parameters = Parameters({})
    walls_follow = False  # whether a Dirichlet value names one of them
    groups: int | None = None  # the fields among which the unknowns take turns, if they do

    def __init__(self, comm: MPI.Comm, block: Block, initial: Array, span: Span) -> None:
        self.comm = comm
        self.block = block
        self.initial = initial
        self.span = span
        self.size = block.parts * prod(block.shape)
        self.work = Work()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.doubts = Doubts()
        self._raised: tuple[float, Exception] | None = None  # last, on a trial state at this time
        if where := self.locate(~np.isfinite(initial)):
            raise InputError(f"the initial value is not finite in {where}: check u0 or `initial`")

    def with_facts(self: Self, **facts: Any) -> Self:
        """Return a copy with other values for some attributes. It shares the count of work."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **facts)
        return other

    def probe(self) -> Array:
        """Return a sample of the equations, by which a checkpoint knows them."""
        raise NotImplementedError

    @contextmanager
    def aside(self) -> Iterator[Work]:
        """Count some calls apart, and forget what they raise, so that they cannot steer the run."""
        before = self.work, self._raised
        self.work = Work()
        try:
            yield self.work
        finally:
            self.work, self._raised = before

    def event_values(self, t: Times, u: Batch, which: Sequence[int] | None = None) -> Array:
        """Return a row for each event, or for some, with its value for each member."""
        which = range(len(self.events or ())) if which is None else which
        value = self.event_value
        values = [[value(i, time, y) for i in which] for time, y in zip(t, u.T, strict=True)]
        return np.array(values).reshape(len(t), len(which)).T

    def event_value(self, i: int, t: float, u: Array) -> float:
        """Return the value of one event, for one state."""
        raise NotImplementedError

    def reset(self, events: Sequence[int], t: float, u: Array) -> Array:
        """Return a new state, after the resets of these events in turn. Collective."""
        raise NotImplementedError

    def observe(self, t: Times, u: States) -> Array:
        """Return a row for each state, with a value for each name in `observed`. Collective.

        All space ranks get the same values, which are complex if the problem is.
        """
        return np.zeros((len(t), 0), self.block.dtype)

    def shown(self, t: Times, u: States) -> States:
        """Return states as users get them, which `block.visible` describes. It sends no message."""
        return u

    def without_scalars(self, u: States) -> States:
        """As `shown`, for states that have their boundary values, or for changes of states."""
        return u

    @property
    def audit_cost(self) -> int:
        """The calls that `audit` takes at most. Zero if nothing is assumed."""
        return 0

    def audit(self, reached: Reached) -> Disproved | None:
        """Return an assumption that is false where the run has been, if any is. Collective."""
        return None

    def recheck(self, t: float, u: Array) -> None:
        """If a trial state has made the user's code raise, see that this true one does not."""
        if self._raised is not None and t >= self._raised[0]:
            self._raised = None
            self._call_unguarded(t, u)

    def raises(self, call: tuple[str, tuple[Any, ...]]) -> bool:
        """Repeat a call that another rank has forgiven."""
        try:
            getattr(self, call[0])(*call[1])
        except Exception:
            return True
        return False

    def raise_if_to_blame(self, t: float) -> None:
        """Raise the exception of the user's that fails all steps from a true state, if one does."""
        if self._raised is not None and self._raised[0] >= t:
            raise self._raised[1]

    def locate(self, marked: Array) -> str | None:
        """Name the first marked unknown of any space rank. Collective."""
        mine = self.block.name_of(int(marked.argmax())) if marked.any() else None
        return mine if self.comm.size == 1 else next(filter(None, self.comm.allgather(mine)), None)

    def anywhere(self, condition: object) -> bool:
        """Tell whether a condition holds on any space rank. Collective."""
        return bool(condition if self.comm.size == 1 else self.comm.allreduce(bool(condition)))

    def destroy(self) -> None:
        """Release PETSc objects, collectively."""

    def _call_unguarded(self, t: float, u: Array) -> None:
        raise NotImplementedError

    def _require_finite(self, name: str, u: Array) -> None:
        """Refuse what the reset of this name has returned, unless it is finite. Collective."""
        if where := self.locate(~np.isfinite(u)):
            raise InputError(
                f"the reset {name} gave NaN or infinity in {where}: it must return a finite state"
            )

    def _forgive(self, error: Exception, t: float, method: str, *arguments: Any) -> None:
        """Note that one of our methods has raised on a trial state, for later checks of that."""
        self._raised = float(t), error
        self.doubts.note((method, arguments), error)

    def _may_forgive(self, error: Exception) -> bool:
        """A rank that raises may leave its space partners inside a collective, with no way on."""
        is_fatal = isinstance(error, InputError | MemoryError)
        return self.forgives and self.comm.size == 1 and not is_fatal
