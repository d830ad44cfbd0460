"""A system whose members have parameters of their own."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._base.types import Array, Batch, Entries, Indices, Times
from .._model.parameters import ByColumn
from .._space.colouring import Colouring
from .._space.ghosts import Ghosts
from .._space.pattern import Pattern
from .ode import OdeSystem
from .state import Work
from .system import System

Values = Mapping[str, Any]
_FACTS = (
    "comm block initial span size groups parameters dimension has_jacobian flow_rate diffuses "
    "has_mass has_fixed_mass constrained has_users_jacobian vectorised doubts"
).split()


class Inseparable(Exception):
    """The members cannot be told apart in a batch, so each needs a solve of its own."""


class Ensemble(System):
    """Calls the user's functions, and gives each column of a batch its member's values.

    `select` names the members of the batches to come. A batch then has equally many columns for
    each: next to each other, as stages are, or in turns within a Jacobian, as colours are.

    A member on which a function raises becomes NaN, and is `troubled`. That only its own solve can
    tell a trial state from a true one is the caller's affair.
    """

    def __init__(self, system: System, values: Sequence[Values]) -> None:
        """All members have values for the same names. The others keep the system's."""
        vars(self).update({name: getattr(system, name) for name in _FACTS})
        self._laid_out = system
        self.plain = system.with_facts(trace=None, forgives=False, work=Work())
        self.work = Work()
        self.notes, self.warnings, self._raised = [], [], None
        self.values = values
        self.calls = np.zeros(len(values), int)
        self.troubled: set[int] = set()
        self.members: Indices = np.arange(len(values))
        self.takes_batches = takes_batches(system)
        self._in_turns = False
        self._whole = [{**self.parameters.values, **each} for each in values]
        # An array arrives as it was given, so it cannot differ within a call.
        self._numbers: dict[str, Array] | None = None
        if self.takes_batches and not any(value.ndim for value in values[0].values()):
            self._numbers = {name: np.array([each[name] for each in values]) for name in values[0]}

    def select(self, members: Any) -> None:
        self.members = np.asarray(members, int)

    @contextmanager
    def of(self, members: Any) -> Iterator[None]:
        """Select some members for a while. One may be named several times."""
        before = self.members
        self.select(members)
        try:
            yield
        finally:
            self.members = before

    @property
    def pattern(self) -> Pattern:  # type: ignore[override]
        return self._laid_out.pattern

    @property
    def ghosts(self) -> Ghosts:
        return self._laid_out.ghosts

    @property
    def colouring(self) -> Colouring:
        return self._laid_out.colouring

    @property
    def exceeds_pattern(self) -> bool:
        return self._laid_out.exceeds_pattern

    def evaluate_here(self, t: Times, u: Batch, rate: Batch | None) -> Batch:
        self._count(len(t))
        return self._for_all(self.plain._evaluate, len(u), t, u, rate)

    def constrain(self, t: Times, u: Batch) -> None:
        if self.constrained:
            u[...] = self._for_all(self._constrained, len(u), t, u)

    def mass(
        self, t: Times, u: Batch, rate: Batch | None = None, from_user: bool = True
    ) -> Entries:
        if self.has_fixed_mass:
            return self._laid_out.mass(t, u)
        return self._for_all(self.plain.mass, len(self.pattern), t, u)

    def users_jacobian(self, t: Times, u: Batch, rate: Batch | None) -> Entries:
        self.work.jacobians += len(t)
        return self.one_by_one(self.plain._users_jacobian, len(self.pattern), t, u, rate)

    def one_by_one(
        self, function: Callable[..., Batch], rows: int, t: Times, *batches: Batch | None
    ) -> Batch:
        """Call a function of the plain system for each member, with its columns alone."""
        parameters, count = self.parameters, len(self.members)
        width = self._columns_each(len(t))
        out = np.empty((rows, len(t)))
        before = parameters.values
        try:
            for b, member in enumerate(self.members.tolist()):
                own = slice(b, None, count) if self._in_turns else slice(b * width, (b + 1) * width)
                parameters.values = self._whole[member]
                try:
                    columns = (x if x is None else x[:, own].copy() for x in batches)
                    out[:, own] = function(t[own].copy(), *columns)
                except Exception:
                    out[:, own] = np.nan
                    self.troubled.add(member)
        finally:
            parameters.values = before
        return out

    def _for_all(
        self, function: Callable[..., Batch], rows: int, t: Times, *batches: Batch | None
    ) -> Batch:
        if self._numbers is None:
            return self.one_by_one(function, rows, t, *batches)
        owners = self._owners(len(t))
        try:
            with self.parameters.at({k: ByColumn(v[owners]) for k, v in self._numbers.items()}):
                return function(t, *batches)
        except Exception:
            values = self.one_by_one(function, rows, t, *batches)
        if self.troubled.isdisjoint(self.members.tolist()):  # it cannot bear values that differ
            raise Inseparable
        return values

    def _owners(self, columns: int) -> Indices:
        """Return the member of each column."""
        return (np.tile if self._in_turns else np.repeat)(self.members, self._columns_each(columns))

    def _columns_each(self, columns: int) -> int:
        each, rest = divmod(columns, len(self.members))
        if rest:
            raise Inseparable
        return each

    def _count(self, columns: int) -> None:
        self.calls += self._columns_each(columns) * np.bincount(self.members, None, len(self.calls))

    def _constrained(self, t: Times, u: Batch) -> Batch:
        self.plain.constrain(t, u := u.copy())
        return u

    def _rate(self, t: Times, u: Batch) -> Batch:
        self._count(len(t))
        return self._for_all(self.plain._rate, len(u), t, u)

    def _differences(self, t: Times, u: Batch, rate: Batch | None, delta: Batch) -> Entries:
        self._in_turns = True
        try:
            return super()._differences(t, u, rate, delta)
        finally:
            self._in_turns = False


class EnsembleOfCalls(Ensemble):
    """For ODEs whose function takes one state, where all else must cost less than the call."""

    def __init__(self, system: OdeSystem, values: Sequence[Values]) -> None:
        super().__init__(system, values)
        bound = system.equations.fun
        self._function = getattr(bound, "unbound", bound)
        names = getattr(bound, "offered", ())
        self._keywords = [{name: whole[name] for name in names} for whole in self._whole]

    def evaluate_here(self, t: Times, u: Batch, rate: Batch | None) -> Batch:
        self._count(len(t))
        function, keywords = self._function, self._keywords
        f = np.empty(u.shape[::-1])
        columns = zip(self._owners(len(t)).tolist(), t, u.T.copy(), strict=True)
        for b, (member, time, y) in enumerate(columns):
            try:
                f[b] = function(time, y, **keywords[member])
            except Exception:
                f[b] = np.nan
                self.troubled.add(member)
        return f.T.copy()


def ensemble_of(system: System, values: Sequence[Values]) -> Ensemble:
    is_simple = not (system.block.complex or system.has_mass or system.has_explicit)
    if isinstance(system, OdeSystem) and is_simple and not system.equations.batched:
        return EnsembleOfCalls(system, values)
    return Ensemble(system, values)


def takes_batches(system: System) -> bool:
    """Tell whether the user's functions get more than one state in a call."""
    return not isinstance(system, OdeSystem) or system.equations.batched
