"""The equation of a small change of the solution, and what leads into it and out of it.

Prescribed values are no unknowns of it. A change of the state is P s + c, where P puts 0 in their
place and c is what the parameters do to them. So s obeys M s' = J s + (B dp + J c).
"""

from collections.abc import Callable, Collection, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..._base.errors import Stopped
from ..._base.types import Array, Batch, Times
from ..._kernels.matrices import row_sizes
from ..._model.conditions import Dirichlet, conditions_in, functions_of
from ..._space.pattern import Pattern
from ..._trace.derivative import derivative
from ..._trace.graph import READS_TIME
from ..ode import OdeSystem
from ..pde import GridSystem
from ..system import Linearisation, System
from .by_parameters import Differenced, Direction, Gradients, Traced
from .by_state import ByState
from .quotients import derivative_of

_LARGEST_FULL = 2000  # unknowns, for a function that reads beyond its pattern
_STEP = 2.0**-10  # of a scalar's size


class Along(NamedTuple):
    """A batch of the solution's states. `rate` is u', and is None without a mass."""

    t: Times
    u: Batch
    rate: Batch | None


class Variational:
    """For the parameters with some names. All methods are collective over the space ranks."""

    def __init__(
        self, system: System, names: Collection[str], sizes: Callable[[Batch], Batch], is_full: bool
    ) -> None:
        """`sizes` are those of `ByState`. With `is_full`, the Jacobian has no pattern."""
        assert isinstance(system, OdeSystem | GridSystem)
        equations = system.equations
        self.names = names
        self._posed = system
        self._sizes = sizes
        self.system = _without_pattern(system) if is_full else system
        self._by_state = ByState(self.system, sizes)
        self.is_constant = self._by_state.is_constant

        def named_by(functions: Iterable[Any]) -> list[str]:
            offered = {name for each in functions for name in getattr(each, "offered", ())}
            return [name for name in names if name in offered]

        in_mass = named_by([equations.mass])
        self._traced = traced = Traced.if_possible(
            system, [name for name in names if name not in in_mass]
        )
        # Whether f is proved to be continuous in the state and in these parameters:
        self.is_continuous = bool(traced and not traced.may_jump and not in_mass)
        self.is_continuous &= system.has_fixed_mass
        self.is_smooth = self.is_continuous and traced is not None and traced.is_smooth
        # A parameter of 0 may leave the solution on a kink, with another slope on either side.
        has_zero = not all(np.all(system.parameters.values[name]) for name in names)
        self.needs_checking = not self.is_continuous or system.has_limiter
        self.needs_checking |= has_zero and not self.is_smooth
        plain = Differenced(
            lambda t, u, rate, _: system.evaluate_now(t, u, rate), system,
            names if traced is None else in_mass,
        )  # fmt: skip
        self._sources = [each for each in (traced, plain) if each is not None and each.names]
        starts = [equations.initial]
        walls: list[Any] = []
        if isinstance(system, GridSystem):
            starts = [*starts[0]] if isinstance(starts[0], list | tuple) else starts
            starts += [scalar.initial for scalar in system.equations.scalars.values()]
            sides = conditions_in(vars(system.equations.grid))
            walls = [f for each in sides if isinstance(each, Dirichlet) for f in functions_of(each)]
        starts += [equations.mass] * (isinstance(system, OdeSystem) and system.algebraic)
        self._start = Differenced(lambda _: self._initial_now(), system, named_by(starts))
        self._walls = Differenced(lambda t, u, _: system.with_walls(t, u), system, named_by(walls))
        self.is_smooth &= not self._walls.names  # no trace has shown those
        t = np.array(system.span[:1])
        start = system.initial[:, None]
        moved = start + np.where(self.is_hidden, 0.0, abs(system.initial) + 1)[:, None]
        # As P marks them, in a column:
        self.is_free = system.with_walls(t, moved) != system.with_walls(t, start)
        self.is_free |= self.is_hidden[:, None]

    @property
    def has_moving_walls(self) -> bool:
        """Whether a parameter changes prescribed values."""
        return bool(self._walls.names)

    @cached_property
    def only_decays(self) -> bool:
        """Whether no mode oscillates, and J changes only as the solution does.

        That is proved for one real field that diffuses between nearest neighbours.
        """
        system = self.system
        if system.trace is None or system.has_mass or system.has_border or system.groups != 1:
            return False
        is_wider = np.diff(system.pattern.starts).max() > 2 * system.dimension + 1
        changes = derivative(system.trace.expression).outputs
        reads_time = any(each.node.reads & READS_TIME for each in changes)
        return system.diffuses and not system.anywhere(is_wider or reads_time)

    @property
    def follows_the_solution(self) -> bool:
        """Whether every source is linear in the solution, so that what resolves one does both."""
        is_plain = self.is_continuous and not self.has_moving_walls
        return is_plain and self._traced is not None and self._traced.is_linear_and_timeless

    def fastest_growth(self, found: Linearisation) -> float:
        """Return Gershgorin's bound on the real parts of the eigenvalues of J."""
        pattern = self.system.pattern
        diagonal = found.jacobian[pattern.diagonal]
        bounds = row_sizes(pattern.starts, found.jacobian) + 2 * np.minimum(diagonal, 0.0)
        return self.system.comm.allreduce(float(bounds.max()), MPI.MAX)

    def linearised(self, along: Along) -> Linearisation:
        """Return J and M, or raise `ExceedsPattern`."""
        system = self.system
        may_pin = isinstance(system, GridSystem) and system._may_pin
        if may_pin and system.anywhere(system._pinned(along.t).any()):  # type: ignore[attr-defined]
            raise Stopped(
                "derivatives cannot pass through a Robin side whose b is 0 at some point or time: "
                "write Dirichlet for such a side, or keep b above 0",
                "failed",
            )
        return self._by_state.at(*along)

    def start(self, direction: Direction) -> Array:
        if direction.name not in self._start.names:
            return np.zeros(len(self.system.initial))
        return self.is_free[:, 0] * self._start.along(direction)

    def source(self, direction: Direction, along: Along, found: Linearisation) -> Batch:
        (own,) = (each for each in self._sources if direction.name in each.names)
        source = own.along(direction, *along)
        if direction.name in self._walls.names:
            source += self.system.change(found, self._walls.along(direction, *along[:2]))[0]
        return source

    def whole(self, direction: Direction | None, along: Along, s: Batch) -> Batch:
        """Return the change of some states, with that of their prescribed values."""
        change = self.is_free * s
        if direction is not None and direction.name in self._walls.names:
            change += self._walls.along(direction, *along[:2])
        for k in self._scalar_components():
            change += self._moved_by_scalar(*along[:2], k) * s[k]
        return change

    # Their transposes, which add to the gradients by the parameters:

    def pull_start(self, cotangent: Array, totals: Gradients) -> None:
        self._start.pull(self.is_free[:, 0] * cotangent, totals)

    def pull_source(self, cotangent: Batch, along: Along, totals: Gradients) -> None:
        """This leaves out J c, for which `pull_walls` takes J^T times the cotangent."""
        for each in self._sources:
            each.pull(cotangent, totals, *along)

    def pull_walls(self, cotangent: Batch, along: Along, totals: Gradients) -> None:
        self._walls.pull(cotangent, totals, *along[:2])

    def pull_whole(self, cotangent: Batch, along: Along) -> Batch:
        """Return the cotangent of s. That of c is left to `pull_walls`."""
        result = self.is_free * cotangent
        for k in self._scalar_components():
            result[k] += (self._moved_by_scalar(*along[:2], k) * cotangent).sum(axis=0)
        return result

    @property
    def reads_states(self) -> bool:
        """Whether `whole` and its transpose need the solution."""
        return self.has_moving_walls or self.system.walls_follow

    def destroy(self) -> None:
        if self.system is not self._posed:
            self.system.destroy_pattern()

    def _initial_now(self) -> Array:
        """A guess is made consistent along the null space of M, which parameters may turn."""
        system = self._posed
        initial = system.initial_now()
        if isinstance(system, OdeSystem) and system.algebraic and callable(system.equations.mass):
            correction = system.initial - system.equations.u0.view(float)
            return initial - system.over_mass((system.mass_matrix() @ correction)[:, None])[:, 0]
        return initial

    @cached_property
    def is_hidden(self) -> Array:
        """Marks the unknowns that carry scalars."""
        block, groups = self.system.block, self.system.groups or 1
        return np.arange(len(self.system.initial)) % groups >= groups - block.hidden * block.parts

    def _scalar_components(self) -> list[int]:
        """Return the unknowns of the rank's first point that prescribed values may follow."""
        follow = self.system.walls_follow
        return np.flatnonzero(self.is_hidden[: self.system.groups]).tolist() if follow else []

    def _moved_by_scalar(self, t: Times, u: Batch, k: int) -> Batch:
        system = self._posed
        size = np.maximum(abs(u[k]), self._sizes(u)[k]).max()

        here = system.with_walls(t, u)

        def quotients(step: float) -> tuple[Batch, Batch]:
            moved = system.with_walls(t, u + np.eye(len(u), 1, -k) * step * size)
            change = np.where(self.is_hidden[:, None], 0.0, moved - here)
            return change / (step * size), np.spacing(abs(moved)) / abs(step * size)

        return derivative_of(quotients, _STEP, system.comm)


def _without_pattern(system: System) -> System:
    if system.comm.size > 1 or system.size > _LARGEST_FULL:
        raise Stopped(
            "an equation reads unknowns outside the pattern of its Jacobian, and derivatives "
            f"can do without one only up to {_LARGEST_FULL} unknowns on one space rank: use the "
            "operators of `patch`, or complete jac_sparsity",
            "failed",
        )
    return system.on_pattern(Pattern.full(system.size, system.size))
